/*
 * Having the members bring a range of a file into their page caches, each in one sweep.
 *
 * This is only a hint. Nothing is checked or kept here, so nothing can go stale: the read that
 * follows takes the usual path, and merely finds that it need not wait.
 */
#include "fusefs/common/clock.h"
#include "fusefs/io/readahead.h"
#include "fusefs/segment/segment.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <stdlib.h>

/* Planning holds the lock. Between a snapshot's extents lie any number of other snapshots'. */
#define MAX_EXTENTS 4096
#define MAX_SNAPSHOT_MS 20

/* A disk passes over this much in far less time than it takes to seek. */
#define MAX_GAP (256 << 10)

/* Another read may have to wait for a whole request. */
#define MAX_REQUEST (4 << 20)

/* The ends of a short span may be another stream's too. */
#define MIN_EVICTED (1 << 20)

/* At first some source bytes of a run; then the same bytes of several fragments of a segment. */
struct span {
	int64_t id, start, end;
	uint64_t fragments;
};

static int compare_spans(const void *a, const void *b)
{
	const struct span *first = a, *second = b;

	if (first->id != second->id)
		return first->id < second->id ? -1 : 1;
	return (first->start > second->start) - (first->start < second->start);
}

/* Sorts spans, and joins those that are close. Returns how many are left. */
static size_t join(struct span spans[], size_t count)
{
	size_t left = 0;

	qsort(spans, count, sizeof(*spans), compare_spans);
	for (size_t i = 0; i < count; i++) {
		struct span *last = left > 0 ? &spans[left - 1] : NULL;

		if (last && last->id == spans[i].id && spans[i].start <= last->end + MAX_GAP &&
		    spans[i].end - last->start <= MAX_REQUEST) {
			last->end = spans[i].end > last->end ? spans[i].end : last->end;
			last->fragments |= spans[i].fragments;
		} else {
			spans[left++] = spans[i];
		}
	}
	return left;
}

/* Lowers *end if there are too many extents before it. */
static size_t find_in_runs(const struct rooms *rooms, int64_t inode, int64_t offset, int64_t *end,
			   struct span spans[MAX_EXTENTS])
{
	int64_t until = clock_ms() + MAX_SNAPSHOT_MS;
	struct extent extent;
	size_t count = 0;

	while (meta_extent_within(rooms->meta, inode, offset, *end, &extent) == 0) {
		int64_t from = extent.offset > offset ? extent.offset : offset;
		int64_t origin = extent.offset - extent.skip;

		offset =
			extent.offset + extent.length < *end ? extent.offset + extent.length : *end;
		spans[count++] = (struct span){ extent.run, from - origin, offset - origin, 0 };
		if (count == MAX_EXTENTS || (in_snapshot(inode) && clock_ms() > until))
			*end = offset;
	}
	return count;
}

/* The bytes of each fragment that a read of some stripes takes, and the table that it will use. */
static struct span span_of_stripes(const struct run *run, uint32_t first, uint32_t last,
				   bool with_table)
{
	size_t start = run_symbol_offset(run, first), end = run_symbol_end(run, last);

	if (run->frames && with_table) {
		size_t table = frames_table_offset(run, frames_nearest_table(run, first, last));

		start = min_u64(start, table);
		end = max_u64(end, table + frames_table_size(run));
	}
	return (struct span){ (int64_t)run->segment, (int64_t)(run->position + start),
			      (int64_t)(run->position + end), 0 };
}

/* Returns false for a run that is not on the members. */
static bool find_in_segment(const struct rooms *rooms, struct span *span, bool with_table)
{
	struct run_row row = { .id = span->id };
	struct layout layout;

	if (meta_get(rooms->meta, TABLE_RUN, &row) < 0 || span->end > row.length ||
	    segment_run_layout(rooms->segments, &row, &layout) < 0)
		return false;

	const struct run *run = &layout.run;
	uint32_t first = (uint32_t)span->start / run->symbol_size;
	uint32_t last = (uint32_t)(span->end - 1) / run->symbol_size;
	uint64_t wanted = 0;

	for (uint32_t symbol = first; symbol <= last && symbol < first + run->k; symbol++)
		wanted |= bit(symbol % run->k);
	*span = span_of_stripes(run, first / run->k, last / run->k, with_table);
	span->fragments = gather_first_choice(&layout, wanted);
	for (unsigned i = 0; i < layout_width(&layout); i++)
		if ((span->fragments & bit(i)) && !member_seeks(layout.members[i]))
			span->fragments &= ~bit(i);
	return true;
}

static struct batch *submit(const struct rooms *rooms, const struct span spans[], size_t count,
			    enum request_type type)
{
	unsigned requests = 0;

	for (size_t i = 0; i < count; i++)
		requests += bit_count(spans[i].fragments);

	struct batch *batch = batch_new(requests);
	for (const struct span *span = spans; batch && span < spans + count; span++) {
		struct segment_row segment = { .id = span->id };

		if (meta_get(rooms->meta, TABLE_SEGMENT, &segment) < 0)
			break;
		for (unsigned i = 0; i < segment.width; i++) {
			if (!(span->fragments & bit(i)) ||
			    (type == REQUEST_EVICT && span->end - span->start < MIN_EVICTED))
				continue;
			batch->requests[--requests] =
				(struct request){ .type = type,
						  .name = segment_name(segment.id, i),
						  .offset = (uint64_t)span->start,
						  .size = (size_t)(span->end - span->start) };
			batch_submit(batch, requests, segment_member(rooms->segments, &segment, i));
		}
	}
	return batch;
}

struct batch *prefetch(const struct rooms *rooms, int64_t inode, int64_t offset, int64_t *end,
		       enum request_type type)
{
	struct span *spans = malloc(MAX_EXTENTS * sizeof(*spans));
	if (!spans)
		return NULL;

	size_t found = find_in_runs(rooms, inode, offset, end, spans), count = 0;

	/* A window that begins within a run leaves its table to the window before. */
	bool continues = type != REQUEST_PREFETCH && found > 0 && spans[0].start > 0;
	int64_t begun = continues ? spans[0].id : 0;

	found = join(spans, found);
	for (size_t i = 0; i < found; i++)
		if (find_in_segment(rooms, &spans[i], spans[i].id != begun))
			spans[count++] = spans[i];

	struct batch *batch = submit(rooms, spans, join(spans, count), type);
	free(spans);
	return batch;
}
