/* Bytes that several extents share: cloning them, and having all those follow when they move. */
#include "fusefs/extent/internal.h"

#define EXTENTS_IN_A_STEP 256

/* Each of those may displace a thousand others. */
#define CHANGES_IN_A_STEP (8 << 10)

struct cloned extents_clone(struct extents *extents, struct range from, int64_t inode,
			    int64_t offset, share_judge *may_share, void *context)
{
	int64_t end = range_end(from), shift = offset - from.offset, at = from.offset;
	size_t most_changes = meta_unlogged(extents->meta) + CHANGES_IN_A_STEP;
	struct cloned cloned = { 0 };

	for (int step = 0; step < EXTENTS_IN_A_STEP && at < end && !cloned.to_copy &&
			   meta_unlogged(extents->meta) < most_changes;
	     step++) {
		struct extent extent;

		if (meta_extent_within(extents->meta, from.inode, at, end, &extent) < 0)
			extent.offset = end;
		if (extent.offset > at) {
			cloned.stored += extents_punch(
				extents, (struct range){ inode, at + shift, extent.offset - at });
			at = extent.offset;
			continue;
		}

		extent = extent_part(&extent, interval_overlap(extent_interval(&extent),
							       (struct interval){ at, end }));
		if (!may_share(context, extent.run)) {
			cloned.to_copy = extent.length;
			continue;
		}
		extent.inode = inode;
		extent.offset += shift;
		cloned.stored += extents_assign(extents, &extent);

		/* Bytes that only a snapshot held now belong to the present again. */
		if (extent.life.died)
			extents_touch_run(extents, extent.run);
		at += extent.length;
	}
	cloned.length = at - from.offset;
	return cloned;
}

static void amend(struct meta *meta, const struct extent *extent, bool put)
{
	meta_amend(meta, extent->life.died ? TABLE_PAST_EXTENT : TABLE_EXTENT, extent, put);
}

static void amend_part(struct meta *meta, const void *row, struct interval part, bool put)
{
	struct extent extent = extent_part(row, part);

	amend(meta, &extent, put);
}

/*
 * Points the part of an extent that lies within `cut` at another run, and adds `shift` to its
 * offset in the run.
 */
static void repoint_part(struct meta *meta, const struct extent *old, struct interval cut,
			 int64_t run, int64_t shift)
{
	struct interval part = range_cut(meta, old, extent_interval(old), cut, amend_part);
	struct extent moved = extent_part(old, part), before;

	moved.run = run;
	moved.skip += shift;
	if (moved.offset > 0 && moved.skip > 0 && meta_extent_before(meta, &moved, &before) == 0 &&
	    before.run == run && before.skip + before.length == moved.skip) {
		before.length += moved.length;
		moved = before;
	}
	amend(meta, &moved, true);
}

bool extents_repoint(struct extents *extents, const struct stretch *from, int64_t run, int64_t skip)
{
	struct extent old;

	extents_touch_run(extents, from->run);
	extents_touch_run(extents, run);
	for (int step = 0; meta_extent_over(extents->meta, from, &old) == 0; step++) {
		int64_t start = old.offset + from->skip - old.skip;

		if (step == EXTENTS_IN_A_STEP)
			return false;
		repoint_part(extents->meta, &old, (struct interval){ start, start + from->length },
			     run, skip - from->skip);
	}
	return true;
}

void extents_repoint_one(struct extents *extents, const struct extent *old, int64_t size,
			 int64_t run, int64_t skip)
{
	repoint_part(extents->meta, old, (struct interval){ old->offset, old->offset + size }, run,
		     skip - old->skip);
	extents_touch_run(extents, old->run);
}
