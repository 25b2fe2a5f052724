/*
 * Small syncs. Placing a run takes a round of syncs on its members before the journal's own round.
 * So when little is buffered, the commit carries those bytes itself, as rows. The buffers stay
 * open, and go on to be placed as full runs; the commit that places one deletes its rows.
 *
 * The rows of a run are its bytes from the start, with no gaps. After a crash they are its buffer.
 */
#include "fusefs/store/internal.h"

/* Carried bytes are written twice, which must cost less than the round that it saves. */
#define MAX_CARRIED (256 << 10)

/* More than all buffers can hold, so only a crafted journal has so much. */
#define MAX_RESTORED (512 << 20)

/* The placers must be idle, and the journal as safe as the runs would be. */
bool carry_suits(const struct store *store)
{
	uint64_t size = 0;

	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next) {
		if (buffer->sealed || buffer->placement.policy.m > journal_parity(store->journal))
			return false;
		size += buffer->length - buffer->carried;
	}
	return size <= MAX_CARRIED && (store->buffers ? store->lanes.roomy : !store->space_low) &&
	       journal_margin(store->journal) == journal_parity(store->journal);
}

void carry_buffers(struct store *store)
{
	struct carried_row row;

	for (struct buffer *buffer = store->buffers; buffer; buffer = buffer->next) {
		for (; buffer->carried < buffer->length; buffer->carried += (uint32_t)row.size) {
			row.run = buffer->run;
			row.skip = buffer->carried;
			row.policy = buffer->placement.policy;
			row.size = (int64_t)min_u64(buffer->length - buffer->carried,
						    sizeof(row.bytes));
			memcpy(row.bytes, buffer->bytes + row.skip, (size_t)row.size);
			meta_put(store->meta, TABLE_CARRIED, &row);
		}
	}
}

bool carry_covers_buffers(const struct store *store)
{
	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next)
		if (buffer->carried < buffer->length)
			return false;
	return true;
}

void carry_drop(struct store *store, const struct buffer *buffer)
{
	struct carried_row row;

	while (buffer->carried > 0 && meta_carried_from(store->meta, buffer->run, 0, &row) == 0 &&
	       row.run == buffer->run)
		meta_delete(store->meta, TABLE_CARRIED, &row);
}

void carry_visit(struct store *store, carried_visitor *visit, void *context)
{
	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next) {
		struct segment_row sum = { .policy = buffer->placement.policy };

		if (buffer->carried > 0 && meta_run_live(store->meta, buffer->run, &sum.live) == 0)
			visit(context, &sum);
	}
}

/* Copies as much as `out` has room for, and returns the run's length. */
static int64_t join_rows(struct store *store, int64_t run, struct buffer *out)
{
	struct carried_row row;
	int64_t length = 0;

	while (meta_carried_from(store->meta, run, length, &row) == 0 && row.run == run &&
	       row.skip == length && length + row.size <= RUN_MAX_LENGTH) {
		if (out && length + row.size <= out->capacity)
			memcpy(out->bytes + length, row.bytes, (size_t)row.size);
		length += row.size;
	}
	return length;
}

int carry_restore(struct store *store)
{
	struct carried_row first = { 0 };
	int64_t total = 0;

	while (meta_carried_from(store->meta, first.run + 1, 0, &first) == 0) {
		int64_t length = join_rows(store, first.run, NULL);

		if (length == 0 || (total += length + RUN_ALIGNMENT) > MAX_RESTORED)
			return meta_fail(store->meta, "the journal carries impossible data");

		struct buffer *buffer =
			writer_open_buffer(store, &(struct placement){ .policy = first.policy },
					   first.run, (uint32_t)length);
		if (!buffer)
			return -ENOMEM;
		buffer->length = buffer->carried = (uint32_t)join_rows(store, first.run, buffer);
		store->dirty_since = clock_ms();
	}
	return meta_error(store->meta);
}
