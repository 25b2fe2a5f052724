/*
 * The write buffer. Bytes are appended to a run in memory, and the file's extents point at it at
 * once. lanes.c chooses the run and seals it, and a placer then writes it out.
 */
#include "fusefs/store/internal.h"

/* Free space is measured again for a new run, unless that was done this recently. */
#define FRESH_MS 100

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
	if (clock_ms() - store->measured_at > FRESH_MS) {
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

/* What a change needs room for, beside its metadata. */
struct need {
	enum {
		NEED_NOTHING,
		NEED_WRITE,
		NEED_CLONE,
		NEED_HOLES,
		NEED_RANGE
	} kind;
	int64_t inode, offset, end;
};

static int placement_of(struct store *store, const struct need *write, struct placement *placement)
{
	struct policy_row policy = { 0 };
	int rc = meta_policy_of(store->meta, write->inode, &policy);
	bool promised = (write->kind == NEED_WRITE || write->kind == NEED_CLONE) &&
			preallocation_covers(store, write->inode, write->offset, write->end);

	*placement = (struct placement){ policy.policy, promised ? FOR_PREALLOCATED : FOR_USERS, 0,
					 lanes_stream_of(store, write->inode) };
	return rc;
}

/* Returns 0, WAITED or -errno, and in *size the bytes that it looked for. */
static int find_room(struct store *store, const struct need *need, size_t *size)
{
	struct placement placement;
	bool only_metadata = need->kind == NEED_NOTHING || need->kind == NEED_CLONE;

	if (only_metadata && store->preallocated.count == 0)
		return store->space_low ? -ENOSPC : 0;

	int rc = placement_of(store, need, &placement);
	if (rc < 0)
		return rc;
	if (space_is_low_for(store, placement.reservation))
		return -ENOSPC;

	/* Metadata must not grow into what has been promised, either. */
	if (only_metadata)
		return space_room(store, &placement) > 0 ? 0 : -ENOSPC;
	if (need->kind == NEED_WRITE)
		return writer_await(store, &placement, *size = (size_t)(need->end - need->offset));

	uint64_t cost = preallocation_cost(preallocation_lack(store, need->inode, need->offset,
							      need->end, need->kind == NEED_RANGE));
	*size = min_u64(cost, SIZE_MAX);
	return space_room(store, &placement) >= cost ? 0 : -ENOSPC;
}

int store_check_room(struct store *store)
{
	return find_room(store, &(struct need){ .inode = ROOT_INODE }, &(size_t){ 0 });
}

/* Out of room, a writer first has the pool give back whatever it can. */
static int await_room(struct store *store, enum change change, struct need need)
{
	store->activity.used_at = store->activity.changed_at = clock_ms();
	for (bool reclaimed = false;;) {
		int rc = commit_await_thaw(store, change);
		size_t size = 0;

		if (rc == 0 && change == CHANGE_GROW)
			rc = journal_database_full(store->journal) ? -ENOSPC
								   : find_room(store, &need, &size);
		if (rc == -ENOSPC && !reclaimed && store->reclaim) {
			store->reclaim(store->context, need.inode, size);
			reclaimed = true;
		} else if (rc != WAITED) {
			return rc;
		}
	}
}

int store_begin_change(struct store *store, enum change change)
{
	if (change == CHANGE_LAZY)
		return commit_begin_lazily(store);
	if (change == CHANGE_UPKEEP)
		return commit_begin_change(store, change);
	return await_room(store, change, (struct need){ .inode = ROOT_INODE });
}

int store_begin_write(struct store *store, int64_t inode, int64_t offset, size_t size)
{
	return await_room(store, CHANGE_GROW,
			  (struct need){ NEED_WRITE, inode, offset, offset + (int64_t)size });
}

int store_begin_clone(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	return await_room(store, CHANGE_GROW, (struct need){ NEED_CLONE, inode, offset, end });
}

int store_begin_preallocation(struct store *store, int64_t inode, int64_t offset, int64_t end,
			      bool ignore_data)
{
	if (clock_ms() - store->measured_at > FRESH_MS)
		store_probe(store);
	return await_room(
		store, CHANGE_GROW,
		(struct need){ ignore_data ? NEED_RANGE : NEED_HOLES, inode, offset, end });
}

int64_t store_write(struct store *store, int64_t inode, int64_t offset, const uint8_t *bytes,
		    size_t size)
{
	struct need write = { NEED_WRITE, inode, offset, offset + (int64_t)size };
	struct placement placement;

	store->activity.churn++;
	if (placement_of(store, &write, &placement) < 0)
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
