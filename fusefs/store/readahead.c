/*
 * Reading ahead. A stream is a series of reads of one file, each about where the last one ended.
 *
 * A stream has two windows: the reader is in one while the disks fetch the other. They grow with
 * the stream, until a seek costs a tenth of the time that one takes to read. A reader waits for its
 * window rather than overtake it, so however many streams there are, each has the disks for a whole
 * window at a time.
 */
#include "fusefs/store/internal.h"

#include <unistd.h>

#define MAX_STREAMS 256
#define MAX_WINDOW (32 << 20)
#define MIN_WINDOW (2 << 20)

/* What must have been read in order: from the start of a file, and from anywhere else. */
#define PROOF_FROM_START (1 << 20)
#define PROOF (3 << 20)

/* The kernel's own read-ahead sends several requests at once, and any of them may come first. */
#define MAX_DISORDER (8 << 20)
#define DISORDER_MS 20
#define DISORDER_READS 3

#define STREAM_ENDS_AFTER_MS 10000

/* A read this long may need several stripes, and would wait for each in turn. */
#define LONG_READ (256 << 10)

struct window {
	int64_t start, end;
	struct batch *batch;
	unsigned users; /* its stream, and those who wait for it */
};

struct stream {
	int64_t inode, start, end;
	int64_t bytes, read_at;
	struct window *current, *next;
};

struct readahead {
	struct stream streams[MAX_STREAMS];
	int64_t budget; /* of the page cache, for all windows */
};

static void window_release(struct window *window)
{
	if (!window || --window->users > 0)
		return;
	batch_free(window->batch);
	free(window);
}

static void stream_end(struct stream *stream)
{
	window_release(stream->current);
	window_release(stream->next);
	*stream = (struct stream){ 0 };
}

struct readahead *readahead_new(void)
{
	struct readahead *readahead = calloc(1, sizeof(*readahead));

	if (readahead)
		readahead->budget = (int64_t)sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE) / 8;
	return readahead;
}

void readahead_free(struct readahead *readahead)
{
	for (size_t i = 0; readahead && i < MAX_STREAMS; i++)
		stream_end(&readahead->streams[i]);
	free(readahead);
}

static bool continues(const struct stream *stream, const struct stream *read)
{
	int64_t slack = stream->next ? MAX_DISORDER
			: read->read_at - stream->read_at < DISORDER_MS
				? DISORDER_READS * read->bytes
				: 0;

	return stream->inode == read->inode && llabs(read->start - stream->end) <= slack;
}

/* Random reads each begin a stream, and must not push out those that have proved themselves. */
static int64_t worth(const struct stream *stream)
{
	return stream->read_at + (stream->next ? STREAM_ENDS_AFTER_MS : 0);
}

/* A read is given as a stream of its own, which it becomes if it continues no other. */
static struct stream *stream_for(struct readahead *readahead, const struct stream *read)
{
	struct stream *least = readahead->streams, *found = NULL;

	for (struct stream *stream = least; stream < readahead->streams + MAX_STREAMS; stream++) {
		if (continues(stream, read) && (!found || stream->bytes > found->bytes))
			found = stream;
		least = worth(stream) < worth(least) ? stream : least;
	}
	if (!found) {
		stream_end(least);
		*least = *read;
		return least;
	}
	found->start = read->start < found->start ? read->start : found->start;
	found->end = read->end > found->end ? read->end : found->end;
	found->bytes += read->bytes;
	found->read_at = read->read_at;
	return found;
}

static int64_t window_size(const struct readahead *readahead, const struct stream *stream)
{
	int64_t windows = 2, earned = stream->bytes * (stream->start ? 1 : 4);

	for (size_t i = 0; i < MAX_STREAMS; i++)
		windows += worth(&readahead->streams[i]) > stream->read_at ? 2 : 0;
	return (int64_t)max_u64(min_u64(min_u64((uint64_t)earned, MAX_WINDOW),
					(uint64_t)(readahead->budget / windows)),
				MIN_WINDOW);
}

/* Opens the window after the last. Returns false for lack of memory. */
static bool advance(struct store *store, struct stream *stream, int64_t offset)
{
	struct window *window = malloc(sizeof(*window));
	if (!window)
		return false;

	int64_t start = stream->next && stream->next->end > offset ? stream->next->end : offset;
	*window = (struct window){ start, start + window_size(store->readahead, stream), NULL, 1 };
	window->batch = prefetch(store, stream->inode, start, &window->end, true);
	window_release(stream->current);
	stream->current = stream->next;
	stream->next = window;
	return true;
}

/* A member that hangs is not waited for: the read itself will go around it. */
static void await(struct store *store, struct batch *batch, const struct waiter *waiter)
{
	if (!batch || !batch_pending(batch))
		return;
	store_unlock(store);
	if (waiter->warn)
		waiter->warn(waiter->context);
	batch_wait(batch, SLOW_MS);
	store_lock(store);
}

/* Returns whether the read belongs to a stream. */
static bool follow_stream(struct store *store, int64_t inode, int64_t offset, int64_t end,
			  const struct waiter *waiter)
{
	struct stream read = { inode, offset, end, end - offset, clock_ms(), NULL, NULL };
	struct stream *stream = stream_for(store->readahead, &read);

	if (stream->bytes < (stream->start ? PROOF : PROOF_FROM_START) ||
	    stream->bytes == read.bytes)
		return false;
	while (!stream->next || offset >= stream->next->start)
		if (!advance(store, stream, offset))
			return false;

	struct window *window = stream->current;
	if (!window || offset < window->start)
		return true;
	window->users++;
	await(store, window->batch, waiter);
	window_release(window);
	return true;
}

static bool in_one_extent(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct extent extent;

	return meta_extent_within(store->meta, inode, offset, end, &extent) < 0 ||
	       extent.offset + extent.length >= end;
}

static bool any_disk(const struct store *store)
{
	FOR_MEMBERS (store->members, member)
		if (member->present && !member->in_memory)
			return true;
	return false;
}

int64_t read_in_advance(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct batch *batch = any_disk(store) ? prefetch(store, inode, offset, &end, true) : NULL;

	await(store, batch, &(struct waiter){ 0 });
	batch_free(batch);
	return end;
}

void readahead_prepare(struct store *store, int64_t inode, int64_t offset, size_t size,
		       const struct waiter *waiter)
{
	int64_t end = offset + (int64_t)size;

	if (size == 0 || !any_disk(store) || follow_stream(store, inode, offset, end, waiter) ||
	    (size < LONG_READ && in_one_extent(store, inode, offset, end)))
		return;

	struct batch *batch = prefetch(store, inode, offset, &end, false);
	await(store, batch, waiter);
	batch_free(batch);
}
