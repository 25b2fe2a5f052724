/* A file's extents: they never overlap, and neighbours that continue each other are one. */
#include "fusefs/store/internal.h"

struct extent extent_part(struct extent extent, int64_t from, int64_t to)
{
	extent.skip += from - extent.offset;
	extent.offset = from;
	extent.length = to - from;
	return extent;
}

static int64_t extent_punch(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct extent old;
	int64_t change = 0;

	preallocation_release(store, inode, offset, end);
	while (offset < end && meta_extent_from(store->meta, inode, offset, &old) == 0 &&
	       old.offset < end) {
		int64_t old_end = old.offset + old.length;
		struct extent before = extent_part(old, old.offset, offset);
		struct extent after = extent_part(old, end, old_end);

		if (before.length > 0)
			meta_put(store->meta, TABLE_EXTENT, &before);
		else
			meta_delete(store->meta, TABLE_EXTENT, &old);
		if (after.length > 0)
			meta_put(store->meta, TABLE_EXTENT, &after);

		change -= (old_end < end ? old_end : end) -
			  (old.offset > offset ? old.offset : offset);
		segments_touch(store, &store->touched_runs, old.run);
		offset = old_end;
	}
	return change;
}

/* New bytes are the last in their run, so only the extent before them can continue into them. */
int64_t extent_assign(struct store *store, const struct extent *extent)
{
	int64_t change = extent->length + extent_punch(store, extent->inode, extent->offset,
						       extent->offset + extent->length);
	struct extent before;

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

int64_t store_punch(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	int64_t change = extent_punch(store, inode, offset, end);

	store->activity.churn += change != 0;
	return change;
}
