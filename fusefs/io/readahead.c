/*
 * Reading ahead. A stream is a series of reads of one file, each about where the last one ended.
 *
 * The reader is in one window while the disks fetch the next. Windows grow with the stream, until a
 * seek costs a tenth of the time that one takes to read. A reader waits for its window rather than
 * overtake it, so however many streams there are, each has the disks for a whole window at a time.
 *
 * A long stream that has the pool to itself gets more windows, which reach into the next segment.
 * That sets to work the members that hold only parity in this one.
 *
 * All this is for members that seek. Flash is read past its page cache, and is kept busy by the
 * mount's own read-ahead, whose requests it serves side by side.
 */
#include "fusefs/io/readahead.h"
#include "fusefs/common/clock.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_STREAMS 256
#define MAX_WINDOW (32 << 20)
#define MIN_WINDOW (2 << 20)
#define MAX_WINDOWS 12       /* of one stream */
#define MAX_LEAD (320 << 20) /* shared among the streams */

/*
 * What must have been read in order: from the start of a file, and in several
 * reads from elsewhere.
 */
#define PROOF_FROM_START (256 << 10)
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
	struct window *windows[MAX_WINDOWS]; /* in order of offset */
	unsigned count;
};

struct readahead {
	const struct rooms *rooms;
	struct stream streams[MAX_STREAMS];
	uint64_t budget; /* of the page cache, for all windows */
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
	for (unsigned i = 0; i < stream->count; i++)
		window_release(stream->windows[i]);
	*stream = (struct stream){ 0 };
}

struct readahead *readahead_new(const struct rooms *rooms)
{
	struct readahead *readahead = calloc(1, sizeof(*readahead));
	if (!readahead)
		return NULL;

	readahead->rooms = rooms;
	readahead->budget = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE) / 8;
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
	int64_t slack = stream->count ? MAX_DISORDER
			: read->read_at - stream->read_at < DISORDER_MS
				? DISORDER_READS * read->bytes
				: 0;

	return stream->inode == read->inode && llabs(read->start - stream->end) <= slack;
}

/* Random reads each begin a stream, and must not push out those that have proved themselves. */
static int64_t worth(const struct stream *stream)
{
	return stream->read_at + (stream->count ? STREAM_ENDS_AFTER_MS : 0);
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

/* Counts this one, even if it has no window yet. */
static uint64_t count_streams(const struct readahead *readahead, const struct stream *stream)
{
	uint64_t count = stream->count == 0;

	for (size_t i = 0; i < MAX_STREAMS; i++)
		count += worth(&readahead->streams[i]) > stream->read_at;
	return max_u64(count, 1);
}

static int64_t window_size(const struct readahead *readahead, const struct stream *stream)
{
	uint64_t earned = (uint64_t)stream->bytes * (stream->start ? 1 : 4);
	uint64_t share = readahead->budget / count_streams(readahead, stream);

	return (int64_t)max_u64(min_u64(min_u64(earned, MAX_WINDOW), share / 2), MIN_WINDOW);
}

static bool wants_window(const struct readahead *readahead, const struct stream *stream,
			 int64_t offset)
{
	if (stream->count == 0 || offset >= stream->windows[stream->count - 1]->start)
		return true;

	uint64_t lead = (uint64_t)(stream->windows[stream->count - 1]->end - offset) + MAX_WINDOW;
	return stream->count < MAX_WINDOWS && lead <= 2 * (uint64_t)stream->bytes &&
	       lead * count_streams(readahead, stream) <= min_u64(MAX_LEAD, readahead->budget);
}

/* The mount has a page cache of its own, so the members need not keep what has been read. */
static void close_first_window(struct readahead *readahead, struct stream *stream)
{
	struct window *window = stream->windows[0];

	batch_detach(prefetch(readahead->rooms, stream->inode, window->start,
			      &(int64_t){ window->end }, REQUEST_EVICT));
	window_release(window);
	memmove(stream->windows, stream->windows + 1, --stream->count * sizeof(*stream->windows));
}

/* Returns false for lack of memory. */
static bool open_window(struct readahead *readahead, struct stream *stream, int64_t offset)
{
	struct window *window = malloc(sizeof(*window));
	if (!window)
		return false;

	int64_t start = stream->count && stream->windows[stream->count - 1]->end > offset
				? stream->windows[stream->count - 1]->end
				: offset;
	*window = (struct window){ start, start + window_size(readahead, stream), NULL, 1 };
	window->batch =
		prefetch(readahead->rooms, stream->inode, start, &window->end, REQUEST_READ_AHEAD);
	if (stream->count == MAX_WINDOWS)
		close_first_window(readahead, stream);
	stream->windows[stream->count++] = window;
	return true;
}

/* A member that hangs is not waited for: the read itself will go around it. */
static void await(struct readahead *readahead, struct batch *batch, const struct waiter *waiter)
{
	if (!batch || !batch_pending(batch))
		return;
	env_unlock(readahead->rooms->env);
	if (waiter->warn)
		waiter->warn(waiter->context);
	batch_wait(batch, SLOW_MS);
	env_lock(readahead->rooms->env);
}

/* Returns whether the read belongs to a stream. */
static bool follow_stream(struct readahead *readahead, int64_t inode, int64_t offset, int64_t end,
			  const struct waiter *waiter)
{
	struct stream read = { .inode = inode,
			       .start = offset,
			       .end = end,
			       .bytes = end - offset,
			       .read_at = clock_ms() };
	struct stream *stream = stream_for(readahead, &read);

	if (stream->start ? stream->bytes < PROOF || stream->bytes == read.bytes
			  : stream->bytes < PROOF_FROM_START)
		return false;
	while (wants_window(readahead, stream, offset))
		if (!open_window(readahead, stream, offset))
			return false;
	if (stream->windows[0]->end + MAX_DISORDER <= offset)
		close_first_window(readahead, stream);

	for (unsigned i = 0; i < stream->count; i++) {
		struct window *window = stream->windows[i];

		if (offset >= window->start && offset < window->end) {
			window->users++;
			await(readahead, window->batch, waiter);
			window_release(window);
			break;
		}
	}
	return true;
}

static bool in_one_extent(struct readahead *readahead, int64_t inode, int64_t offset, int64_t end)
{
	struct extent extent;

	return meta_extent_within(readahead->rooms->meta, inode, offset, end, &extent) < 0 ||
	       extent.offset + extent.length >= end;
}

static bool any_disk(const struct readahead *readahead)
{
	FOR_MEMBERS (readahead->rooms->members, member)
		if (member_may(member, BE_READ) && member_seeks(member))
			return true;
	return false;
}

static int64_t fetch(struct readahead *readahead, struct range range, enum request_type type,
		     const struct waiter *waiter)
{
	int64_t end = range_end(range);
	struct batch *batch = prefetch(readahead->rooms, range.inode, range.offset, &end, type);

	await(readahead, batch, waiter);
	batch_free(batch);
	return end;
}

int64_t readahead_fetch(struct readahead *readahead, struct range range)
{
	return any_disk(readahead)
		       ? fetch(readahead, range, REQUEST_READ_AHEAD, &(struct waiter){ 0 })
		       : range_end(range);
}

void readahead_prepare(struct readahead *readahead, struct range range, const struct waiter *waiter)
{
	int64_t end = range_end(range);

	if (range.length == 0 || !any_disk(readahead) ||
	    follow_stream(readahead, range.inode, range.offset, end, waiter))
		return;
	if (range.length >= LONG_READ || !in_one_extent(readahead, range.inode, range.offset, end))
		fetch(readahead, range, REQUEST_PREFETCH, waiter);
}
