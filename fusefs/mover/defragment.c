/*
 * Putting files back in order, once overwrites have scattered them.
 *
 * A file is judged and rewritten a window at a time, and its bytes keep their stripe's shape.
 * Bytes that clones share can lie in the order of only one of them. They belong to the first, by
 * inode and offset, and the others treat them as they do a hole. Otherwise each clone would scatter
 * the one before, and no number of passes would finish.
 */
#include "fusefs/mover/internal.h"

#define WINDOW (32 << 20)

struct defragmenter {
	struct selector selector;
	int64_t inode, start; /* of the window */
	int64_t offset;       /* of its next move */
	int64_t fetched;      /* the members have its bytes at hand up to here */
};

/* Finds the window's next extent from `offset` on; with `own`, one whose bytes belong to the file.
 */
static int next_extent(const struct defragmenter *self, int64_t offset, bool own,
		       struct extent *extent)
{
	struct mover *mover = self->selector.mover;
	int rc;

	for (;; offset = extent->offset + extent->length) {
		env_yield(mover->env);
		rc = offset < self->start + WINDOW
			     ? meta_extent_within(mover->meta, self->inode, offset,
						  self->start + WINDOW, extent)
			     : -ENOENT;
		if (rc < 0 || !own || meta_extent_is_first(mover->meta, extent))
			return rc;
	}
}

/* Whether the window takes many more seeks than it would if written afresh. Holes excuse theirs. */
static bool is_scattered(const struct defragmenter *self, const struct policy *policy, bool own)
{
	uint64_t limit = space_fragment_limit(self->selector.mover->space);
	int64_t allowed = 4 + 2 * (int64_t)WINDOW / run_capacity((unsigned)policy->k, limit / 2);
	struct extent last = { .offset = self->start }, extent;
	int64_t breaks = 0;

	for (; breaks <= allowed && next_extent(self, last.offset + last.length, own, &extent) == 0;
	     last = extent)
		breaks += extent.offset == last.offset + last.length &&
			  (extent.run != last.run || extent.skip != last.skip + last.length);
	return breaks > allowed;
}

/* It leaves other writers as much room as it takes. */
static bool has_room(const struct defragmenter *self, const struct policy *policy)
{
	struct mover *mover = self->selector.mover;
	struct placement users = placement_for_users(policy);
	struct inode file = { .id = self->inode };

	return meta_get(mover->meta, TABLE_INODE, &file) < 0 ||
	       space_room(mover->space, &users) >= 2 * min_u64((uint64_t)file.stored, WINDOW);
}

/* After -ENOSPC, the next call looks at the same window again. */
static int next_batch(struct selector *selector, uint64_t *frees)
{
	struct defragmenter *self = (struct defragmenter *)selector;
	struct extent first = { .inode = self->inode, .offset = self->offset };
	struct policy_row row;
	int rc;

	*frees = 0;
	for (; (rc = meta_next_extent(selector->mover->meta, &first)) == 0;
	     first.offset += WINDOW) {
		self->inode = first.inode;
		self->start = self->offset = self->fetched = first.offset;
		if (meta_policy_of(selector->mover->meta, self->inode, &row) == 0 &&
		    is_scattered(self, &row.policy, false) && is_scattered(self, &row.policy, true))
			return has_room(self, &row.policy) ? 0 : -ENOSPC;
		if ((rc = selector_step(selector, 0)) < 0)
			break;
	}
	return rc;
}

/* Bytes that are still in memory have no row for their run, and are passed over. */
static int next_move(struct selector *selector, struct move *move)
{
	struct defragmenter *self = (struct defragmenter *)selector;
	struct mover *mover = selector->mover;
	struct extent extent;
	int rc;

	if (self->offset >= self->fetched && self->offset < self->start + WINDOW)
		self->fetched =
			io_fetch(mover->io, (struct range){ self->inode, self->offset,
							    self->start + WINDOW - self->offset });
	while ((rc = next_extent(self, self->offset, true, &extent)) == 0) {
		int64_t done = self->offset > extent.offset ? self->offset - extent.offset : 0;
		struct run_row run = { .id = extent.run };

		self->offset = extent.offset + extent.length;
		if (meta_get(mover->meta, TABLE_RUN, &run) < 0)
			continue;
		move->stretch =
			(struct stretch){ run.id, extent.skip + done, extent.length - done };
		move->from.id = run.segment;
		rc = meta_get(mover->meta, TABLE_SEGMENT, &move->from);
		move->to = (struct placement){ .policy = move->from.policy,
					       .watermark = WATERMARK_USERS,
					       .stream = self->inode,
					       .cold = true };
		return rc;
	}
	if (self->offset < self->start + WINDOW)
		self->offset = self->start + WINDOW;
	return rc;
}

/* The old runs come back only by compaction, so the two take turns while both get anywhere. */
int mover_defragment(struct mover *mover, int percent, struct errand *errand)
{
	struct defragmenter self = { .selector = { .next_batch = next_batch,
						   .next_move = next_move,
						   .mover = mover,
						   .errand = errand } };
	struct extent stuck = { 0 };
	int rc;

	while ((rc = mover_run(&self.selector)) == -ENOSPC) {
		if (stuck.inode == self.inode && stuck.offset == self.offset)
			break;
		stuck = (struct extent){ .inode = self.inode, .offset = self.offset };
		rc = mover_compact(mover, percent, errand);
		if (rc < 0)
			break;
	}
	return rc;
}
