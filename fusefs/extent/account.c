/*
 * Counting live bytes, and dropping the runs and segments that have none.
 *
 * Live bytes are never adjusted, only counted again from the extents, so no error can build up
 * towards deleting something that is in use.
 */
#include "fusefs/extent/internal.h"
#include "fusefs/segment/damage.h"

static void touch(struct extents *extents, struct map *touched, int64_t id)
{
	if (map_set(touched, id, 1) < 0)
		meta_fail(extents->meta, "out of memory");
}

void extents_touch_run(struct extents *extents, int64_t run)
{
	touch(extents, &extents->touched_runs, run);
}

void extents_touch_segment(struct extents *extents, int64_t segment)
{
	touch(extents, &extents->touched_segments, segment);
}

/* Counts the bytes of a run that only snapshots refer to. */
static void account_held(struct meta *meta, int64_t run)
{
	struct held_row counted = { .run = run }, held = { .run = run };

	meta_get(meta, TABLE_HELD, &counted);
	if (meta_run_held(meta, run, &held.bytes) < 0 || held.bytes == counted.bytes)
		return;
	meta_count(meta, COUNTER_HELD, held.bytes - counted.bytes);
	if (held.bytes > 0)
		meta_put(meta, TABLE_HELD, &held);
	else
		meta_delete(meta, TABLE_HELD, &held);
}

static void account_run(struct extents *extents, int64_t id)
{
	struct run_row run = { .id = id };

	account_held(extents->meta, id);
	if (meta_get(extents->meta, TABLE_RUN, &run) < 0)
		return;

	int64_t counted = run.live;
	int rc = meta_run_live(extents->meta, id, &run.live);
	if (rc == 0 && run.live == counted)
		return;
	if (rc == 0)
		meta_put(extents->meta, TABLE_RUN, &run);
	else if (rc == -ENOENT)
		meta_delete(extents->meta, TABLE_RUN, &run);
	extents_touch_segment(extents, run.segment);
}

static void account_segment(struct extents *extents, int64_t id)
{
	struct segment_row segment = { .id = id };

	if (meta_get(extents->meta, TABLE_SEGMENT, &segment) < 0)
		return;

	int64_t counted = segment.live;
	int rc = meta_segment_live(extents->meta, id, &segment.live);
	if (rc == 0 && segment.live != counted)
		meta_put(extents->meta, TABLE_SEGMENT, &segment);

	/* The bytes that were beyond repair may be the ones just deleted. */
	if (rc == 0 && segment_damage(extents->segments, id).lost)
		segment_ask_healing(extents->segments, id);
	if (rc != -ENOENT)
		return;

	for (unsigned i = 0; i < segment.width; i++)
		txn_discard(extents->txns, segment_member(extents->segments, &segment, i), id, i);
	segment_delete(extents->segments, &segment);
}

int extents_account(struct extents *extents)
{
	int64_t id;

	for (size_t cursor = 0; map_next(&extents->touched_runs, &cursor, &id);)
		account_run(extents, id);
	map_clear(&extents->touched_runs);

	for (size_t cursor = 0; map_next(&extents->touched_segments, &cursor, &id);)
		account_segment(extents, id);
	map_clear(&extents->touched_segments);
	return meta_error(extents->meta);
}
