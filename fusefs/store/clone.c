/* Clones: a range of one file gets extents that refer to the bytes of another's. */
#include "fusefs/store/internal.h"

#define EXTENTS_IN_A_STEP 256

/* Each of those may displace a thousand others. */
#define CHANGES_IN_A_STEP (8 << 10)

/* What is known to be lost, or out of reach, is read, so that the copy fails as any other would. */
static bool protects(struct store *store, int64_t id, const struct policy *wanted)
{
	const struct buffer *buffer = writer_find(store, id);
	struct run_row run = { .id = id };

	if (buffer)
		return buffer->placement.policy.m >= wanted->m;
	if (meta_get(store->meta, TABLE_RUN, &run) < 0)
		return false;

	struct segment_row segment = { .id = run.segment };
	return meta_get(store->meta, TABLE_SEGMENT, &segment) == 0 &&
	       segment_parity(store->segments, &segment) >= wanted->m &&
	       !segment_damage(store->segments, segment.id).lost &&
	       bit_count(segment_absent(store->segments, &segment)) <= segment.policy.m;
}

struct cloned store_clone(struct store *store, const struct range *from, int64_t inode,
			  int64_t offset)
{
	int64_t end = from->offset + from->length, shift = offset - from->offset, at = from->offset;
	size_t most_changes = meta_unlogged(store->meta) + CHANGES_IN_A_STEP;
	struct cloned cloned = { 0 };
	struct policy_row policy;

	if (meta_policy_of(store->meta, inode, &policy) < 0)
		return cloned;
	for (int step = 0; step < EXTENTS_IN_A_STEP && at < end && !cloned.to_copy &&
			   meta_unlogged(store->meta) < most_changes;
	     step++) {
		struct extent extent;

		if (meta_extent_within(store->meta, from->inode, at, end, &extent) < 0)
			extent.offset = end;
		if (extent.offset > at) {
			cloned.stored +=
				store_punch(store, inode, at + shift, extent.offset + shift);
			at = extent.offset;
			continue;
		}

		int64_t extent_end = extent.offset + extent.length;
		extent = extent_part(extent, at, extent_end < end ? extent_end : end);
		if (!protects(store, extent.run, &policy.policy)) {
			cloned.to_copy = extent.length;
			continue;
		}
		extent.inode = inode;
		extent.offset += shift;
		cloned.stored += extent_assign(store, &extent);
		if (extent.life.died)
			segments_touch(store, &store->touched_runs, extent.run);
		at += extent.length;
	}
	store->activity.churn++;
	cloned.length = at - from->offset;
	return cloned;
}
