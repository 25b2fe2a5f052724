/*
 * Small syncs. Placing a run takes a round of syncs on its members before the journal's own round.
 * So when little is buffered, the commit carries those bytes itself, as rows. The buffers stay
 * open, and go on to be placed as full runs; the commit that places one deletes its rows.
 *
 * The rows of a run are its bytes from the start, with no gaps. After a crash they are its buffer.
 */
#include "fusefs/io/internal.h"

/* Carried bytes are written twice, which must cost less than the round that it saves. */
#define MAX_CARRIED (256 << 10)

/* More than all buffers can hold, so only a crafted journal has so much. */
#define MAX_RESTORED (512 << 20)

/* Parity counts members, and a margin devices. No run outlasts m devices if there are no more. */
bool carry_is_safe(const struct io *io, int64_t m)
{
	return journal_is_whole(io->journal) && journal_parity(io->journal) >= m &&
	       (journal_margin(io->journal) >= m || !members_keep_apart(io->members, (unsigned)m));
}

/* The placers must be idle, and the journal as safe as the runs would be. */
bool carry_suits(const struct io *io)
{
	uint64_t size = 0;

	for (const struct buffer *buffer = io->buffers; buffer; buffer = buffer->next) {
		if (buffer->state != BUFFER_OPEN || !carry_is_safe(io, buffer->placement.policy.m))
			return false;
		size += buffer->length - buffer->carried;
	}
	return size <= MAX_CARRIED &&
	       (io->buffers ? io->lanes.ample_room : !space_is_low(io->space)) &&
	       journal_is_whole(io->journal);
}

void carry_buffers(struct io *io)
{
	struct carried_row row;

	for (struct buffer *buffer = io->buffers; buffer; buffer = buffer->next) {
		for (; buffer->carried < buffer->length; buffer->carried += (uint32_t)row.size) {
			row.run = buffer->run;
			row.skip = buffer->carried;
			row.policy = buffer->placement.policy;
			row.size = (int64_t)min_u64(buffer->length - buffer->carried,
						    sizeof(row.bytes));
			memcpy(row.bytes, buffer->bytes + row.skip, (size_t)row.size);
			meta_put(io->meta, TABLE_CARRIED, &row);
		}
	}
}

void carry_drop(struct io *io, const struct buffer *buffer)
{
	struct carried_row row;

	while (buffer->carried > 0 && meta_carried_from(io->meta, buffer->run, 0, &row) == 0 &&
	       row.run == buffer->run)
		meta_delete(io->meta, TABLE_CARRIED, &row);
}

void io_visit_carried(struct io *io, carried_visitor *visit, void *context)
{
	for (const struct buffer *buffer = io->buffers; buffer; buffer = buffer->next) {
		struct segment_row sum = { .policy = buffer->placement.policy };

		if (buffer->carried > 0 && meta_run_live(io->meta, buffer->run, &sum.live) == 0)
			visit(context, &sum);
	}
}

/* Copies as much as `out` has room for, and returns the run's length. */
static int64_t join_rows(struct io *io, int64_t run, struct buffer *out)
{
	struct carried_row row;
	int64_t length = 0;

	while (meta_carried_from(io->meta, run, length, &row) == 0 && row.run == run &&
	       row.skip == length && length + row.size <= RUN_MAX_LENGTH) {
		if (out && length + row.size <= out->capacity)
			memcpy(out->bytes + length, row.bytes, (size_t)row.size);
		length += row.size;
	}
	return length;
}

int carry_restore(struct io *io)
{
	struct carried_row first = { 0 };
	int64_t total = 0;

	while (meta_carried_from(io->meta, first.run + 1, 0, &first) == 0) {
		int64_t length = join_rows(io, first.run, NULL);

		if (length == 0 || (total += length + RUN_ALIGNMENT) > MAX_RESTORED)
			return meta_fail(io->meta, "the journal carries impossible data");

		struct placement placement = placement_for_users(&first.policy);
		struct buffer *buffer = buffer_open(io, &placement, first.run, (uint32_t)length);
		if (!buffer)
			return -ENOMEM;
		buffer_extend(io, buffer, (size_t)length);
		buffer->carried = (uint32_t)join_rows(io, first.run, buffer);
		txn_ask_commit(io->txns);
	}
	return meta_error(io->meta);
}
