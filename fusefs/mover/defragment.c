/*
 * Putting files back in order, once overwrites have scattered them.
 *
 * A file is judged and rewritten a window at a time, and its bytes keep their stripe's shape. Only
 * the seeks that a rewrite would remove are counted, or every pass would rewrite the window again.
 *
 * Bytes that clones share can lie in the order of only one clone. They belong to the first, by
 * inode and offset, and the other clones treat them like a hole. Bytes that cannot be written again
 * in the same stripe just now, for lack of members or of room, are treated like a hole too.
 */
#include "fusefs/mover/internal.h"

#define WINDOW (32 << 20)

struct defragmenter {
	struct selector selector;
	int64_t inode, start; /* of the window */
	int64_t offset;       /* of its next move */
	int64_t fetched;      /* the members have its bytes at hand up to here */
};

/* Which of a window's extents are looked at. Each takes fewer than the one before. */
enum scope {
	ALL_EXTENTS,
	OWN_EXTENTS,     /* whose bytes belong to the file, and are in a segment */
	MOVABLE_EXTENTS, /* and can be read, and keep their stripe */
};

/* An extent; and beyond ALL_EXTENTS, the move that would put it in order. */
struct piece {
	struct extent extent;
	struct move move;
};

/* Bytes that are still in memory have no row for their run. */
static bool plan_move(struct mover *mover, const struct extent *extent, struct move *move)
{
	struct run_row run = { .id = extent->run };

	if (meta_get(mover->meta, TABLE_RUN, &run) < 0)
		return false;
	move->from.id = run.segment;
	if (meta_get(mover->meta, TABLE_SEGMENT, &move->from) < 0)
		return false;
	move->stretch = (struct stretch){ run.id, extent->skip, extent->length };
	move->to = (struct placement){ .policy = move->from.policy,
				       .watermark = WATERMARK_USERS,
				       .stream = extent->inode,
				       .cold = true };
	return true;
}

static bool is_in_scope(struct mover *mover, enum scope scope, struct piece *piece)
{
	const struct move *move = &piece->move;

	if (scope == ALL_EXTENTS)
		return true;
	if (!meta_extent_is_first(mover->meta, &piece->extent) ||
	    !plan_move(mover, &piece->extent, &piece->move))
		return false;
	if (scope == OWN_EXTENTS)
		return true;

	struct placement fit = space_fit(mover->space, &move->to);
	return policy_equal(&fit.policy, &move->to.policy) &&
	       !space_is_tight(mover->space, &fit.policy) &&
	       segment_margin(mover->segments, &move->from) >= 0;
}

/* Waits. Finds the window's next piece from `offset` on. */
static int next_piece(const struct defragmenter *self, int64_t offset, enum scope scope,
		      struct piece *piece)
{
	struct mover *mover = self->selector.mover;
	int rc;

	for (;; offset = piece->extent.offset + piece->extent.length) {
		env_yield(mover->env);
		rc = offset < self->start + WINDOW
			     ? meta_extent_within(mover->meta, self->inode, offset,
						  self->start + WINDOW, &piece->extent)
			     : -ENOENT;
		if (rc < 0 || is_in_scope(mover, scope, piece))
			return rc;
	}
}

/* Whether a read must seek between two extents. A seek across a hole does not count. */
static bool is_break(const struct extent *last, const struct extent *next)
{
	return next->offset == last->offset + last->length &&
	       (next->run != last->run || next->skip != last->skip + last->length);
}

/* A rewrite cannot join stripes of two shapes, nor make runs longer than their stripe allows. */
static bool would_remain(struct mover *mover, const struct move *last, const struct move *next)
{
	return last->stretch.length == 0 || !policy_equal(&last->to.policy, &next->to.policy) ||
	       last->stretch.length >= space_run_capacity(mover->space, &last->to);
}

/* Waits. Whether the window takes many more seeks than it would if written afresh. */
static bool is_scattered(const struct defragmenter *self, const struct policy *policy,
			 enum scope scope)
{
	struct mover *mover = self->selector.mover;
	uint64_t limit = space_fragment_limit(mover->space);
	int64_t allowed = 4 + 2 * (int64_t)WINDOW / run_capacity((unsigned)policy->k, limit / 2);
	struct piece last = { .extent.offset = self->start }, next = { 0 };
	int64_t breaks = 0;

	for (; breaks <= allowed &&
	       next_piece(self, last.extent.offset + last.extent.length, scope, &next) == 0;
	     last = next)
		breaks += is_break(&last.extent, &next.extent) &&
			  (scope == ALL_EXTENTS || !would_remain(mover, &last.move, &next.move));
	return breaks > allowed;
}

/* Waits. The cheapest test comes first, as it settles nearly every window. */
static bool is_to_rewrite(struct defragmenter *self, const struct policy *policy)
{
	if (!is_scattered(self, policy, ALL_EXTENTS) || !is_scattered(self, policy, OWN_EXTENTS))
		return false;
	if (is_scattered(self, policy, MOVABLE_EXTENTS))
		return true;
	self->selector.errand->scattered = true;
	return false;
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
		    is_to_rewrite(self, &row.policy))
			return has_room(self, &row.policy) ? 0 : -ENOSPC;
		if ((rc = selector_step(selector, 0)) < 0)
			break;
	}
	return rc;
}

static int next_move(struct selector *selector, struct move *move)
{
	struct defragmenter *self = (struct defragmenter *)selector;
	struct mover *mover = selector->mover;
	struct piece piece;

	if (self->offset >= self->fetched && self->offset < self->start + WINDOW)
		self->fetched =
			io_fetch(mover->io, (struct range){ self->inode, self->offset,
							    self->start + WINDOW - self->offset });

	int rc = next_piece(self, self->offset, MOVABLE_EXTENTS, &piece);
	if (rc == 0) {
		int64_t done = self->offset - piece.extent.offset;

		*move = piece.move;
		move->stretch.skip += done > 0 ? done : 0;
		move->stretch.length -= done > 0 ? done : 0;
		self->offset = piece.extent.offset + piece.extent.length;
		return 0;
	}
	if (self->offset < self->start + WINDOW)
		self->offset = self->start + WINDOW;
	return rc;
}

/* Only compaction frees the old runs, so the two take turns for as long as they make progress. */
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
