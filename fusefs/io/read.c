/* Reading file data: from the write buffer, or from the members with every symbol checked. */
#include "fusefs/io/internal.h"
#include "fusefs/io/readahead.h"

int io_read_run(struct io *io, const struct run_row *run, struct layout *layout,
		struct gather *gather, int64_t patience_ms)
{
	int rc = segment_run_layout(io->segments, run, layout);

	gather_stripes(gather, layout, 0, rc == 0 ? layout->run.stripes : 0);
	gather->patience_ms = patience_ms;
	if (rc < 0)
		return rc == -EIO ? -EBADMSG : rc;
	rc = segment_read(io->segments, gather, bits_below(layout->run.k), NULL, NULL);
	return rc == -ESTALE ? -EIO : rc;
}

struct delivery {
	struct reading *reading;
	uint32_t skip;
	size_t size;
};

static void deliver(void *context, struct gather *gather)
{
	const struct delivery *delivery = context;

	reading_take(delivery->reading, gather, delivery->skip, delivery->size);
	gather_free(gather);
}

/*
 * Waits. Reads as much as one gather serves: whole stripes, or the needed symbols of a single one.
 * Returns the count or -errno.
 */
static int64_t read_stripes(struct io *io, const struct layout *layout, uint32_t skip, size_t size,
			    struct reading *reading)
{
	const struct run *run = &layout->run;
	uint32_t stripe_size = run->k * run->symbol_size, within = skip % stripe_size;
	uint32_t count = within == 0 && size >= stripe_size ? (uint32_t)(size / stripe_size) : 1;
	struct gather gather;

	size = min_u64(size, count * stripe_size - within);
	uint64_t wanted =
		bits_below((unsigned)min_u64(div_up(within + size, run->symbol_size), run->k)) &
		~bits_below(within / run->symbol_size);

	gather_stripes(&gather, layout, skip / stripe_size, count);
	gather_only(&gather, segments_tables(io->segments), skip, (uint32_t)size);
	gather.waiter = reading->waiter;
	gather.patience_ms = PAUSE_MS;
	int rc = segment_read(io->segments, &gather, wanted, deliver,
			      &(struct delivery){ reading, skip, size });
	gather_free(&gather);
	return rc < 0 ? rc : (int64_t)size;
}

/* Waits. Returns the count, -errno, or 0 if the bytes have moved meanwhile. */
static int64_t read_placed(struct io *io, int64_t id, int64_t skip, size_t size,
			   struct reading *reading)
{
	struct run_row run = { .id = id };
	struct layout layout;

	if (meta_get(io->meta, TABLE_RUN, &run) < 0 || skip + (int64_t)size > run.length)
		return -EIO;

	int64_t count = segment_run_layout(io->segments, &run, &layout);
	if (count == 0)
		count = read_stripes(io, &layout, (uint32_t)skip, size, reading);
	return count == -ESTALE ? 0 : count;
}

int io_read_stretch(struct io *io, struct stretch stretch, uint8_t *out)
{
	struct run_row run = { .id = stretch.run };
	if (meta_get(io->meta, TABLE_RUN, &run) == -ENOENT)
		return -ESTALE;

	struct reading reading = { .copies = malloc((size_t)stretch.length) };
	int64_t count = reading.copies ? 1 : -ENOMEM;

	while (count > 0 && (int64_t)reading.size < stretch.length)
		count = read_placed(io, stretch.run, stretch.skip + (int64_t)reading.size,
				    (size_t)stretch.length - reading.size, &reading);
	for (unsigned i = 0; count > 0 && i < reading.count; i++)
		out = mempcpy(out, reading.pieces[i].iov_base, reading.pieces[i].iov_len);
	reading_free(&reading);
	return count > 0 ? 0 : count < 0 ? (int)count : -ESTALE;
}

static int64_t read_piece(struct io *io, int64_t inode, int64_t offset, size_t size,
			  struct reading *reading)
{
	struct extent extent;
	int rc = meta_extent_within(io->meta, inode, offset, offset + (int64_t)size, &extent);

	if (rc == -EIO)
		return rc;
	if (rc == -ENOENT || extent.offset > offset) {
		size = rc == 0 ? min_u64(size, (uint64_t)(extent.offset - offset)) : size;
		memset(reading_extend(reading, size), 0, size);
		return (int64_t)size;
	}

	const struct buffer *buffer = buffer_find(io, extent.run);
	int64_t skip = extent.skip + offset - extent.offset;

	size = min_u64(size, (uint64_t)(extent.offset + extent.length - offset));
	if (!buffer)
		return read_placed(io, extent.run, skip, size, reading);
	if (skip + (int64_t)size > buffer->length)
		return -EIO;
	memcpy(reading_extend(reading, size), buffer->bytes + skip, size);
	return (int64_t)size;
}

int io_read(struct io *io, struct range range, struct reading *reading)
{
	size_t size = (size_t)range.length;

	reading->copies = malloc(size + 1);
	int64_t count = reading->copies ? 0 : -ENOMEM;

	txn_activity(io->txns)->used_at = clock_ms();
	readahead_prepare(io->readahead, range, &reading->waiter);
	while (count >= 0 && reading->size < size)
		count = read_piece(io, range.inode, range.offset + (int64_t)reading->size,
				   size - reading->size, reading);
	return count >= 0 ? 0 : count == -ENOMEM ? -ENOMEM : -EIO;
}

int64_t io_fetch(struct io *io, struct range range)
{
	return readahead_fetch(io->readahead, range);
}
