/* A file's extents: they never overlap, and neighbours that continue each other are one. */
#include "fusefs/store/internal.h"

/*
 * The work that a punch does at once, in extents. A run costs the next commit as
 * much as several.
 */
#define PUNCH_BUDGET 2048
#define MIN_RUN_COST 8
#define MAX_RUN_COST 64

/* Giving back so many promised bytes frees more than one more row takes. */
#define PAYS_FOR_A_ROW 4096

struct extent extent_part(struct extent extent, int64_t from, int64_t to)
{
	extent.skip += from - extent.offset;
	extent.offset = from;
	extent.length = to - from;
	return extent;
}

static int64_t punch_one(struct store *store, const struct extent *old, int64_t offset, int64_t end)
{
	int64_t old_end = old->offset + old->length;
	struct extent before = extent_part(*old, old->offset, offset);
	struct extent after = extent_part(*old, end, old_end);

	if (before.length > 0)
		meta_put(store->meta, TABLE_EXTENT, &before);
	else
		meta_delete(store->meta, TABLE_EXTENT, old);
	if (after.length > 0)
		meta_put(store->meta, TABLE_EXTENT, &after);
	segments_touch(store, &store->touched_runs, old->run);
	return (old->offset > offset ? old->offset : offset) - (old_end < end ? old_end : end);
}

static int64_t extent_punch(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	int64_t change = 0;

	preallocation_release(store, inode, offset, end);
	for (struct extent old;
	     offset < end && meta_extent_from(store->meta, inode, offset, &old) == 0 &&
	     old.offset < end;
	     offset = old.offset + old.length)
		change += punch_one(store, &old, offset, end);
	return change;
}

/* New bytes are the last in their run, so only the extent before them can continue into them. */
int64_t extent_assign(struct store *store, const struct extent *extent)
{
	int64_t end = extent->offset + extent->length;
	int64_t change = extent->length + trim_uncover(store, extent->inode, extent->offset, end);
	struct extent before;

	change += extent_punch(store, extent->inode, extent->offset, end);
	if (extent->offset > 0 && extent->skip > 0 &&
	    meta_extent_from(store->meta, extent->inode, extent->offset - 1, &before) == 0 &&
	    before.offset + before.length == extent->offset && before.run == extent->run &&
	    before.skip + before.length == extent->skip) {
		before.length += extent->length;
		extent = &before;
	}
	meta_put(store->meta, TABLE_EXTENT, extent);
	return change;
}

/* Short extents have many neighbours in their run, all of which will be counted. */
static int64_t cost_of_punching(const struct store *store, const struct extent *extent)
{
	if (map_get(&store->touched_runs, extent->run))
		return 1;
	return (int64_t)min_u64(MIN_RUN_COST + (256 << 10) / (uint64_t)extent->length,
				MAX_RUN_COST);
}

static int64_t punch_or_bury(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	int64_t change = 0, budget = store->env->options.small_metadata ? 1 : PUNCH_BUDGET;
	struct extent next;

	preallocation_release(store, inode, offset, end);
	while (offset < end && meta_extent_from(store->meta, inode, offset, &next) == 0 &&
	       next.offset < end) {
		int64_t next_end = next.offset + next.length;

		if (budget <= 0) {
			change += extent_punch(store, inode, end - 1, end);
			meta_bury(store->meta, inode, offset, end);
			break;
		}
		budget -= cost_of_punching(store, &next);
		change += punch_one(store, &next, offset, end);
		offset = next_end;
	}
	return change;
}

static bool lies_inside(int64_t offset, int64_t end, int64_t start, int64_t length)
{
	return start < offset && end < start + length;
}

int store_begin_punch(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct extent data;
	struct preallocation range;
	bool cuts = (meta_extent_from(store->meta, inode, offset, &data) == 0 &&
		     lies_inside(offset, end, data.offset, data.length)) ||
		    (end - offset < PAYS_FOR_A_ROW &&
		     meta_preallocation_from(store->meta, inode, offset, &range) == 0 &&
		     lies_inside(offset, end, range.offset, range.length));

	return store_begin_change(store, cuts ? CHANGE_GROW : CHANGE_SHRINK);
}

int64_t store_punch(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	int64_t change = punch_or_bury(store, inode, offset, end);

	store->activity.churn += change != 0;
	return change;
}
