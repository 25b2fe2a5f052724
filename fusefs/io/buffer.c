/*
 * The write buffer. Bytes are appended to a run in memory, and the file's extents point at it at
 * once. lanes.c chooses the run and queues it, and a placer then writes it out.
 */
#include "fusefs/io/internal.h"

const struct buffer *buffer_find(const struct io *io, int64_t run)
{
	const struct buffer *buffer = io->buffers;

	while (buffer && buffer->run != run)
		buffer = buffer->next;
	return buffer;
}

struct buffer *buffer_allocate(uint32_t capacity)
{
	return aligned_new(sizeof(struct buffer) + capacity);
}

struct buffer *buffer_open(struct io *io, const struct placement *placement, int64_t run,
			   uint32_t capacity)
{
	struct buffer *buffer = buffer_allocate(capacity);
	struct buffer **link = &io->buffers;

	if (!buffer)
		return NULL;
	while (*link)
		link = &(*link)->next;

	*buffer = (struct buffer){ .run = run,
				   .placement = *placement,
				   .policy_changes = io->audit.policy_changes,
				   .capacity = capacity };
	*link = buffer;
	return buffer;
}

/* Every byte in a buffer has a reservation, from here until the buffer is freed. */
uint8_t *buffer_extend(struct io *io, struct buffer *buffer, size_t size)
{
	space_reserve(io->space, &buffer->reservation, &buffer->placement.policy, size);
	buffer->length += (uint32_t)size;
	return buffer->bytes + buffer->length - size;
}

void buffer_free(struct io *io, struct buffer *buffer)
{
	struct buffer **link = &io->buffers;

	while (*link != buffer)
		link = &(*link)->next;
	*link = buffer->next;
	space_release(io->space, &buffer->reservation);
	aligned_release(buffer);
}

int buffers_flush(struct io *io)
{
	io->placers.error = 0;
	lanes_queue_all(io);
	while (io->buffers && !io->placers.error)
		env_wait(io->env);
	return io->placers.error;
}

/* In a pool that is nearly full, a run takes no more memory than there is room left for. */
static struct buffer *open_next(struct io *io, const struct placement *placement, size_t size)
{
	uint64_t capacity = space_run_capacity(io->space, placement);
	uint64_t room = space_room(io->space, placement);

	lanes_make_room(io, capacity, room);
	return buffer_open(io, placement, meta_count(io->meta, COUNTER_RUN, 1),
			   (uint32_t)min_u64(capacity, max_u64(room, size)));
}

/*
 * Takes as many of a range's bytes as one run has room for, and says where they are. Bytes that are
 * only moved have inode 0, and count as out of order.
 */
static struct stretch append(struct io *io, const struct placement *placement, struct range range,
			     const uint8_t *bytes)
{
	struct buffer *buffer = lane_open_buffer(io, placement);
	size_t size = (size_t)range.length;

	if (!buffer)
		buffer = open_next(io, placement, size);
	if (!buffer) {
		meta_fail(io->meta, "out of memory");
		return (struct stretch){ .length = range.length };
	}

	size = min_u64(size, buffer->capacity - buffer->length);
	memcpy(buffer_extend(io, buffer, size), bytes, size);
	lane_note_append(io, buffer, range.inode, range.offset);
	return (struct stretch){ buffer->run, buffer->length - (int64_t)size, (int64_t)size };
}

int64_t io_write(struct io *io, const struct write *write, const uint8_t *bytes)
{
	int64_t change = 0;

	lanes_note_write(io, write->range);
	intents_note_write(&io->intents, write->range, bytes);
	for (struct range rest = write->range; rest.length > 0;) {
		struct stretch to = append(io, &write->placement, rest, bytes);

		change += extents_assign(io->extents, &(struct extent){ .inode = rest.inode,
									.offset = rest.offset,
									.length = to.length,
									.run = to.run,
									.skip = to.skip });
		bytes += to.length;
		rest.offset += to.length;
		rest.length -= to.length;
	}
	return change;
}

/*
 * Waits. The copy stays alive for as long as an extent refers to it. If all that did have been
 * deleted during a wait, the rest stay where they are.
 */
static int repoint_the_rest(struct io *io, const struct stretch *from, const struct stretch *to)
{
	do {
		env_yield(io->env);

		int rc = txn_begin(io->txns);
		if (rc < 0 || meta_extent_over(io->meta, to, &(struct extent){ 0 }) < 0)
			return rc;

		/* A clone that was made during the wait may ask for more than the copy has. */
		io->audit.due++;
	} while (!extents_repoint(io->extents, from, to->run, to->skip));
	return 0;
}

int64_t io_move(struct io *io, const struct placement *placement, struct stretch from,
		const uint8_t *bytes)
{
	int64_t length = from.length, done = 0;

	audit_note_move(io);
	for (; done < length; from.skip += from.length) {
		struct stretch to = append(io, placement, (struct range){ .length = length - done },
					   bytes + done);

		done += from.length = to.length;
		if (!extents_repoint(io->extents, &from, to.run, to.skip)) {
			int rc = repoint_the_rest(io, &from, &to);

			return rc < 0 ? rc : done;
		}
	}
	return done;
}

struct clone_target {
	struct io *io;
	int64_t m;
};

/* What is known to be lost, or out of reach, is read, so that the copy fails as any other would. */
static bool is_safe_to_share(void *context, int64_t id)
{
	const struct clone_target *target = context;
	struct io *io = target->io;
	const struct buffer *buffer = buffer_find(io, id);
	struct run_row run = { .id = id };

	if (buffer)
		return buffer->placement.policy.m >= target->m;
	if (meta_get(io->meta, TABLE_RUN, &run) < 0)
		return false;

	struct segment_row segment = { .id = run.segment };
	return meta_get(io->meta, TABLE_SEGMENT, &segment) == 0 &&
	       segment_parity(io->segments, &segment) >= target->m &&
	       !segment_damage(io->segments, segment.id).lost &&
	       bit_count(segment_absent(io->segments, &segment)) <= segment.policy.m;
}

struct cloned io_clone(struct io *io, struct range from, int64_t inode, int64_t offset)
{
	struct policy_row row;

	if (meta_policy_of(io->meta, inode, &row) < 0)
		return (struct cloned){ 0 };
	return extents_clone(io->extents, from, inode, offset, is_safe_to_share,
			     &(struct clone_target){ io, row.policy.m });
}

int io_write_error(const struct io *io)
{
	if (meta_error(io->meta))
		return -EIO;
	return io->placers.error ? io->placers.error : txn_error(io->txns);
}
