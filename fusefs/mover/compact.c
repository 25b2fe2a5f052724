/* Compaction: rewriting the segments that are partly dead, so that their room comes back. */
#include "fusefs/mover/internal.h"

/*
 * This much waste for each policy in use is not worth a pass: a rewrite would add as much padding.
 */
#define NEGLIGIBLE_WASTE (4 * RUN_ALIGNMENT)
#define MAX_POLICIES_COUNTED 8

/* For a writer that would otherwise fail, a segment is worth rewriting to gain so many percent. */
#define URGENT_WASTE 3

struct compaction {
	struct segment_selector base;
	int percent;
	struct sparse_cursor cursor;

	/* The writer that is waiting for `needed` bytes of room; or NULL. */
	const struct placement *writer;
	uint64_t needed;
};

/* Fragments are left to missing members only when a writer would otherwise fail. */
static struct placement placement_for(const struct compaction *compaction,
				      const struct segment_row *segment,
				      const struct policy *policy)
{
	uint64_t absent = segment_absent(compaction->base.selector.mover->segments, segment);
	uint64_t gaps = min_u64(bit_count(absent), (uint64_t)segment->policy.m);

	return (struct placement){ .policy = *policy,
				   .watermark = WATERMARK_COMPACTION,
				   .gaps = compaction->writer ? (unsigned)gaps : 0,
				   .cold = true };
}

static bool place(struct segment_selector *self, const struct policy *asked, struct move *move)
{
	const struct policy *own = &move->from.policy, *policy = policy_no_worse(asked, own);

	/* Widening would take the last room of members that are full, and give them none back. */
	if (policy->k + policy->m > own->k + own->m &&
	    space_is_tight(self->selector.mover->space, policy))
		policy = own;
	move->to = placement_for((struct compaction *)self, &move->from, policy);
	return true;
}

/* The bytes of each fragment that a rewrite would save, or 0 if they are too few to be worth it. */
static uint64_t waste(const struct compaction *compaction, const struct segment_row *segment)
{
	struct mover *mover = compaction->base.selector.mover;
	struct placement wanted = placement_for(compaction, segment, &segment->policy);
	struct policy fit = space_fit(mover->space, &wanted).policy;
	uint64_t payload = space_payload(mover->space, &fit, (uint64_t)segment->size);

	if (payload <= (uint64_t)segment->live || segment_damage(mover->segments, segment->id).lost)
		return 0;

	uint64_t saved = (payload - (uint64_t)segment->live) / (uint64_t)fit.k;
	return saved * 100 > (uint64_t)(segment->size * compaction->percent) ? saved : 0;
}

static int next_sparse(const struct compaction *compaction, struct sparse_cursor *cursor,
		       struct segment_row *segment)
{
	struct mover *mover = compaction->base.selector.mover;

	env_yield(mover->env);
	return meta_next_sparse_segment(mover->meta, 100 - compaction->percent, cursor, segment);
}

static bool is_worth_a_pass(const struct compaction *compaction)
{
	struct meta *meta = compaction->base.selector.mover->meta;
	struct sparse_cursor cursor = { 0 };
	struct policy_row policy = { 0 };
	struct segment_row segment;
	uint64_t total = 0, least = 0;

	for (int i = 0;
	     i < MAX_POLICIES_COUNTED && meta_next_policy(meta, policy.inode, &policy) == 0; i++)
		least += NEGLIGIBLE_WASTE;
	while (total <= least && next_sparse(compaction, &cursor, &segment) == 0)
		total += waste(compaction, &segment);
	return total > least;
}

static bool has_room(struct mover *mover, const struct placement *writer, uint64_t needed)
{
	return space_admits_rows(mover->space, writer) &&
	       space_room(mover->space, writer) >= max_u64(needed, MAX_WRITE);
}

/*
 * A recoding must find every segment that lacks parity. Compacting such a segment would put its
 * bytes in another with as little parity, which the recoding may have passed already.
 */
static bool is_left_to_recoding(const struct selector *selector, const struct segment_row *segment)
{
	struct mover *mover = selector->mover;

	return selector->errand->background && mover->recodings > 0 &&
	       segment_parity(mover->segments, segment) < members_strongest(mover->members);
}

static int next_batch(struct selector *selector, uint64_t *frees)
{
	struct compaction *compaction = (struct compaction *)selector;
	struct mover *mover = selector->mover;
	struct segment_row segment;
	int rc;

	if (compaction->writer && has_room(mover, compaction->writer, compaction->needed))
		return -ENOENT;
	while ((rc = next_sparse(compaction, &compaction->cursor, &segment)) == 0) {
		if (!waste(compaction, &segment) || io_segment_is_growing(mover->io, segment.id) ||
		    is_left_to_recoding(selector, &segment))
			continue;
		segment_selector_begin(&compaction->base, &segment);
		*frees = (uint64_t)segment.size;
		break;
	}
	return rc;
}

static bool is_wasteful(void *context, const struct segment_row *open)
{
	const struct compaction *compaction = context;
	struct segment_row segment = { .id = open->id };

	return meta_get(compaction->base.selector.mover->meta, TABLE_SEGMENT, &segment) == 0 &&
	       waste(compaction, &segment) > 0;
}

/* The wasteful segments are closed first, so that none of them takes this pass's output. */
static int compact(struct mover *mover, struct compaction *compaction, struct errand *errand)
{
	compaction->base = (struct segment_selector){ { .next_batch = next_batch,
							.next_move = segment_selector_next_move,
							.mover = mover,
							.errand = errand,
							.whole_runs = true,
							.may_narrow = compaction->writer != NULL,
							.compacts = true },
						      .place = place };
	if (!is_worth_a_pass(compaction))
		return meta_error(mover->meta);
	io_close_segments(mover->io, is_wasteful, compaction);
	return mover_run(&compaction->base.selector);
}

int mover_compact(struct mover *mover, int percent, struct errand *errand)
{
	return compact(mover, &(struct compaction){ .percent = percent }, errand);
}

/* Gives back the room that takes no moving: that of deletions, and of logs past their limit. */
static void finish_deleting(struct mover *mover)
{
	while (extents_trim(mover->extents) > 0 || extents_purge(mover->extents) > 0)
		continue;
	txn_commit_and_reap(mover->txns);
	for (struct journal_usage usage = journal_usage(mover->journal);
	     usage.log > usage.log_limit && txn_advance_checkpoint(mover->txns) > 0;)
		usage = journal_usage(mover->journal);
	space_measure(mover->space);
}

void mover_reclaim(void *context, const struct placement *writer, uint64_t needed)
{
	struct mover *mover = context;
	struct compaction compaction = { .percent = URGENT_WASTE,
					 .writer = writer,
					 .needed = needed };

	finish_deleting(mover);

	uint64_t churn = extents_churn(mover->extents);
	if (has_room(mover, writer, needed) || churn == mover->futile_churn ||
	    needed > space_room(mover->space, writer) +
			     space_reclaimable(mover->space, &writer->policy))
		return;

	mover->waiting_writers++;
	compact(mover, &compaction, &(struct errand){ 0 });
	mover->waiting_writers--;
	space_measure(mover->space);
	if (!has_room(mover, writer, needed))
		mover->futile_churn = churn;
}
