/* Runs that several extents share: moving their bytes once, and counting what snapshots hold. */
#include "fusefs/store/internal.h"

/* Where bytes are is no part of a file's history, so no snapshot keeps the old extent. */
static void amend(struct store *store, const struct extent *extent, bool put)
{
	meta_amend(store->meta, extent->life.died ? TABLE_PAST_EXTENT : TABLE_EXTENT, extent, put);
}

static void put_joined(struct store *store, const struct extent *extent)
{
	struct extent before;

	if (extent->offset > 0 && extent->skip > 0 &&
	    meta_extent_before(store->meta, extent, &before) == 0 && before.run == extent->run &&
	    before.skip + before.length == extent->skip) {
		before.length += extent->length;
		extent = &before;
	}
	amend(store, extent, true);
}

void share_repoint(struct store *store, const struct stretch *from, int64_t run, int64_t skip)
{
	struct extent old;

	while (meta_extent_over(store->meta, from, &old) == 0) {
		int64_t old_end = old.offset + old.length;
		int64_t start = old.offset + from->skip - old.skip, end = start + from->length;
		struct extent before = extent_part(old, old.offset, start);
		struct extent after = extent_part(old, end, old_end);
		struct extent moved = extent_part(old, before.length > 0 ? start : old.offset,
						  after.length > 0 ? end : old_end);

		amend(store, before.length > 0 ? &before : &old, before.length > 0);
		if (after.length > 0)
			amend(store, &after, true);
		moved.run = run;
		moved.skip += skip - from->skip;
		put_joined(store, &moved);
	}
	segments_touch(store, &store->touched_runs, from->run);
}

void share_repoint_one(struct store *store, const struct extent *old, int64_t size, int64_t run,
		       int64_t skip)
{
	struct extent moved = extent_part(*old, old->offset, old->offset + size);
	struct extent after = extent_part(*old, old->offset + size, old->offset + old->length);

	amend(store, old, false);
	if (after.length > 0)
		amend(store, &after, true);
	moved.run = run;
	moved.skip = skip;
	put_joined(store, &moved);
	segments_touch(store, &store->touched_runs, old->run);
}

void share_account(struct store *store, int64_t run)
{
	struct held_row counted = { .run = run }, held = { .run = run };

	meta_get(store->meta, TABLE_HELD, &counted);
	if (meta_run_held(store->meta, run, &held.bytes) < 0 || held.bytes == counted.bytes)
		return;
	meta_count(store->meta, COUNTER_HELD, held.bytes - counted.bytes);
	if (held.bytes > 0)
		meta_put(store->meta, TABLE_HELD, &held);
	else
		meta_delete(store->meta, TABLE_HELD, &held);
}
