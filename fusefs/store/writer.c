/*
 * The write buffer. Bytes are appended to a run in memory, and the file's extents point at it at
 * once. lanes.c chooses the run and seals it, and a placer then writes it out.
 */
#include "fusefs/store/internal.h"

const struct buffer *writer_find(const struct store *store, int64_t run)
{
	const struct buffer *buffer = store->buffers;

	while (buffer && buffer->run != run)
		buffer = buffer->next;
	return buffer;
}

struct buffer *writer_open_buffer(struct store *store, const struct placement *placement,
				  int64_t run, uint32_t capacity)
{
	struct buffer *buffer = malloc(sizeof(*buffer) + capacity);
	struct buffer **link = &store->buffers;

	if (!buffer)
		return NULL;
	while (*link)
		link = &(*link)->next;

	*buffer = (struct buffer){ .run = run,
				   .placement = *placement,
				   .policy_changes = store->policy_changes,
				   .capacity = capacity };
	*link = buffer;
	return buffer;
}

int writer_await(struct store *store, const struct placement *placement, size_t size)
{
	int rc = commit_await_thaw(store, CHANGE_UPKEEP);
	if (rc != 0)
		return rc;
	if (store->write_error)
		return store->write_error;

	/* What is left of a buffer may have been promised since it was opened. */
	const struct buffer *buffer = lane_open_buffer(store, placement);
	if (buffer && buffer->capacity - buffer->length >= size &&
	    (store->preallocated.count == 0 || space_room(store, placement) >= size))
		return 0;
	if (lane_must_wait(store, placement)) {
		env_wait(store->env);
		return WAITED;
	}
	if (space_is_stale(store)) {
		store_probe(store);
		return WAITED;
	}
	if (space_room(store, placement) >= size)
		return 0;

	/* Bytes count twice while they are being sorted or placed. */
	if (placement->reservation != FOR_PREALLOCATED || !placers_have_work(store))
		return -ENOSPC;
	env_wait(store->env);
	return WAITED;
}

/* A buffer is no larger than the room that is left, so that what it accepts has a place. */
static struct buffer *open_next(struct store *store, const struct placement *placement, size_t size)
{
	uint64_t capacity = space_run_capacity(store, placement);
	uint64_t room = space_room(store, placement);

	lanes_make_room(store, capacity, room);
	return writer_open_buffer(store, placement, meta_count(store->meta, COUNTER_RUN, 1),
				  (uint32_t)min_u64(capacity, max_u64(room, size)));
}

/*
 * Takes as many of the bytes as one run has room for, and says where they are. Bytes that are only
 * moved have inode 0, and count as out of order.
 */
static struct stretch append(struct store *store, const struct placement *placement, int64_t inode,
			     int64_t offset, const uint8_t *bytes, size_t size)
{
	struct buffer *buffer = lane_open_buffer(store, placement);

	if (!buffer)
		buffer = open_next(store, placement, size);
	if (!buffer) {
		meta_fail(store->meta, "out of memory");
		return (struct stretch){ .length = (int64_t)size };
	}

	size = min_u64(size, buffer->capacity - buffer->length);
	memcpy(buffer->bytes + buffer->length, bytes, size);
	buffer->length += size;
	lane_note_append(store, buffer, inode, offset);
	return (struct stretch){ buffer->run, buffer->length - (int64_t)size, (int64_t)size };
}

void writer_move(struct store *store, const struct placement *placement, struct stretch stretch,
		 const uint8_t *bytes)
{
	audit_note_move(store);
	while (stretch.length > 0) {
		struct stretch to = append(store, placement, 0, 0, bytes, (size_t)stretch.length);

		share_repoint(store, &(struct stretch){ stretch.run, stretch.skip, to.length },
			      to.run, to.skip);
		bytes += to.length;
		stretch.skip += to.length;
		stretch.length -= to.length;
	}
}

/* Seals every buffer and waits until all are written. The store is frozen. */
int writer_flush(struct store *store)
{
	store->write_error = 0;
	lanes_seal_all(store);
	while (store->buffers && !store->write_error)
		env_wait(store->env);
	return store->write_error;
}

int writer_placement(struct store *store, int64_t inode, bool promised, struct placement *placement)
{
	struct policy_row policy = { 0 };
	int rc = meta_policy_of(store->meta, inode, &policy);

	*placement = (struct placement){ policy.policy, promised ? FOR_PREALLOCATED : FOR_USERS, 0,
					 lanes_stream_of(store, inode) };
	return rc;
}

int64_t store_write(struct store *store, int64_t inode, int64_t offset, const uint8_t *bytes,
		    size_t size)
{
	bool promised = preallocation_covers(store, inode, offset, offset + (int64_t)size);
	struct placement placement;

	store->activity.churn++;
	if (writer_placement(store, inode, promised, &placement) < 0)
		return 0;

	int64_t change = 0;

	lanes_note_write(store, inode, offset, size);
	for (size_t done = 0; done < size;) {
		struct stretch to = append(store, &placement, inode, offset + (int64_t)done,
					   bytes + done, size - done);

		change += extent_assign(store, &(struct extent){ .inode = inode,
								 .offset = offset + (int64_t)done,
								 .length = to.length,
								 .run = to.run,
								 .skip = to.skip });
		done += (size_t)to.length;
	}
	return change;
}

int store_write_error(const struct store *store)
{
	if (meta_error(store->meta))
		return -EIO;
	return store->write_error ? store->write_error : store->commit_error;
}
