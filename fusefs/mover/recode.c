/*
 * Rewriting bytes to the policies that their files ask for, and in frames: in the whole pool, or in
 * one segment.
 */
#include "fusefs/mover/internal.h"

struct recoder {
	struct segment_selector base;
	enum recoding what;
	bool may_narrow; /* for lack of room */
	bool begun;      /* the segment is being moved, and is not left halfway for lack of room */
};

static struct placement cold_placement(const struct policy *policy)
{
	return (struct placement){ .policy = *policy, .watermark = WATERMARK_USERS, .cold = true };
}

enum verdict {
	STAYS,
	MOVES,
	LACKS_MEMBERS,
	LACKS_ROOM,
};

static enum verdict judge_policy(const struct recoder *recoder, const struct segment_row *segment,
				 const struct policy *asked)
{
	struct mover *mover = recoder->base.selector.mover;
	struct placement wanted = cold_placement(asked);
	struct policy fit = space_fit(mover->space, &wanted).policy;
	int64_t has = segment_parity(mover->segments, segment);
	bool gains = space_parity(mover->space, &wanted) > has;

	if (has >= asked->m &&
	    (recoder->what == RECODE_WEAK || policy_equal(&segment->policy, asked)))
		return STAYS;
	if (!gains && (recoder->what == RECODE_WEAK || policy_equal(&segment->policy, &fit)))
		return LACKS_MEMBERS;
	if (recoder->begun || !space_is_tight(mover->space, asked))
		return MOVES;

	/* If a segment is merely too narrow, rewriting it in a narrow stripe would gain nothing. */
	bool only_narrow = !gains && segment->policy.m == asked->m && segment->policy.k < asked->k;
	return recoder->may_narrow && !only_narrow ? MOVES : LACKS_ROOM;
}

/* A segment is never reopened, so all its runs have the same layout. */
static bool lacks_frames(const struct recoder *recoder, const struct segment_row *segment)
{
	struct run_row run;

	return recoder->what == RECODE_OFF_POLICY &&
	       meta_run_from(recoder->base.selector.mover->meta, segment->id, 0, &run) == 0 &&
	       !run.frames;
}

/* Frames are worth neither a narrower stripe nor less parity, and can wait for room. */
static enum verdict judge(const struct recoder *recoder, const struct segment_row *segment,
			  const struct policy *asked)
{
	struct mover *mover = recoder->base.selector.mover;
	struct placement wanted = cold_placement(asked);
	enum verdict verdict = judge_policy(recoder, segment, asked);

	if (verdict != STAYS || !lacks_frames(recoder, segment))
		return verdict;

	struct policy fit = space_fit(mover->space, &wanted).policy;
	if (!policy_equal(&fit, asked) || space_parity(mover->space, &wanted) < asked->m)
		return STAYS;
	return recoder->begun || !space_is_tight(mover->space, asked) ? MOVES : STAYS;
}

static void note_left(struct errand *errand, enum verdict verdict, int64_t length)
{
	if (verdict != STAYS)
		errand->left[verdict == LACKS_ROOM ? LEFT_FOR_ROOM : LEFT_FOR_MEMBERS] +=
			(uint64_t)length;
}

static bool place(struct segment_selector *self, const struct policy *asked, struct move *move)
{
	struct recoder *recoder = (struct recoder *)self;
	enum verdict verdict = judge(recoder, &move->from, asked);

	move->to = cold_placement(asked);
	recoder->begun |= verdict == MOVES;
	if (verdict != MOVES)
		note_left(self->selector.errand, verdict, move->stretch.length);
	return verdict == MOVES;
}

/* Most segments can be judged without a look at their extents. */
static bool may_have_work(struct recoder *recoder, const struct segment_row *segment)
{
	struct mover *mover = recoder->base.selector.mover;
	struct policy sole;

	if (recoder->what == RECODE_WEAK &&
	    segment_parity(mover->segments, segment) >= members_strongest(mover->members))
		return false;
	return meta_sole_policy(mover->meta, &sole) < 0 || judge(recoder, segment, &sole) != STAYS;
}

static int next_batch(struct selector *selector, uint64_t *frees)
{
	struct recoder *recoder = (struct recoder *)selector;
	struct segment_row segment = recoder->base.segment;
	int rc;

	recoder->begun = false;
	while ((rc = meta_next_segment(selector->mover->meta, segment.id, &segment)) == 0 &&
	       !may_have_work(recoder, &segment)) {
		selector->passed += (uint64_t)segment.live;
		if ((rc = selector_step(selector, 0)) < 0)
			return rc;
	}
	segment_selector_begin(&recoder->base, &segment);
	*frees = (uint64_t)segment.size;
	return rc;
}

int mover_recode(struct mover *mover, enum recoding what, bool may_narrow, struct errand *errand)
{
	struct recoder recoder = { .base = { { .next_batch = next_batch,
					       .next_move = segment_selector_next_move,
					       .mover = mover,
					       .errand = errand,
					       .whole_runs = true },
					     .place = place },
				   .what = what,
				   .may_narrow = may_narrow };

	/* What a compaction is moving, and what is buffered, must be in segments to be found. */
	mover->recodings++;
	while (mover->compacting)
		env_wait(mover->env);

	int rc = txn_commit(mover->txns);
	if (rc == 0)
		rc = mover_run(&recoder.base.selector);
	mover->recodings--;
	return rc;
}

static bool place_any(struct segment_selector *self, const struct policy *asked, struct move *move)
{
	move->to = cold_placement(self->selector.errand->background
					  ? policy_no_worse(asked, &move->from.policy)
					  : asked);
	return true;
}

struct emptier {
	struct segment_selector base;
	int64_t segment; /* until it has been given as the one batch */
};

static int only_batch(struct selector *selector, uint64_t *frees)
{
	struct emptier *emptier = (struct emptier *)selector;
	struct segment_row segment = { .id = emptier->segment };
	int rc = segment.id ? meta_get(selector->mover->meta, TABLE_SEGMENT, &segment) : -ENOENT;

	emptier->segment = 0;
	segment_selector_begin(&emptier->base, &segment);
	*frees = (uint64_t)segment.size;
	return rc;
}

int mover_empty(struct mover *mover, int64_t segment, struct errand *errand)
{
	struct emptier emptier = { .base = { { .next_batch = only_batch,
					       .next_move = segment_selector_next_move,
					       .mover = mover,
					       .errand = errand,
					       .whole_runs = true,
					       .may_narrow = true },
					     .place = place_any },
				   .segment = segment };

	io_close_segment(mover->io, segment);
	return mover_run(&emptier.base.selector);
}
