/* The engine, and the selectors that tell it what to move. */
#ifndef LACUNA_MOVER_INTERNAL_H
#define LACUNA_MOVER_INTERNAL_H

#include "fusefs/io/move.h"
#include "fusefs/journal/journal.h"
#include "fusefs/mover/mover.h"
#include "fusefs/segment/damage.h"
#include "fusefs/space/stripe.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>

struct mover {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txns *txns;
	struct extents *extents;
	struct io *io;

	bool compacting; /* only one compaction runs at a time, as room is held back for one */
	unsigned waiting_writers; /* writers that wait for room */
	unsigned recodings;       /* recodings that are under way */
	uint64_t futile_churn;    /* extents_churn() when compaction last left a writer no room */
};

/* Some bytes, the segment that they lie in, and how they are to be stored instead. */
struct move {
	struct stretch stretch;
	struct segment_row from;
	struct placement to;
};

/*
 * Chooses bytes, a batch at a time. A batch is a segment, or a window of a file. Both calls may
 * wait, and return 0, -ENOENT when there are no more, or another -errno.
 */
struct selector {
	/* Gives the size of each fragment that the batch will free, or 0 if that is not known. */
	int (*next_batch)(struct selector *selector, uint64_t *frees);
	int (*next_move)(struct selector *selector, struct move *move);

	struct mover *mover;
	struct errand *errand;
	bool whole_runs; /* it takes most of each run, in order, so those are best read at once */
	bool may_narrow; /* while members are away, a narrower stripe is better than none */
	bool compacts;   /* it uses the room that is held back for compaction */
	uint64_t passed; /* bytes that it has passed over since the errand's last step */
};

/* engine.c */
int mover_run(struct selector *selector);

/* Waits. Takes the errand's next step, for a selector that is long in finding anything to move. */
int selector_step(struct selector *selector, uint64_t moved);

/* Whether the members allow a move just now. If not, its bytes are counted as left. */
bool selector_admits(struct selector *selector, const struct move *move);

/* segments.c: a selector whose batches are segments. */
struct segment_selector {
	struct selector selector;

	/* Sets move->to for bytes that ask for this policy. Returns whether they should move. */
	bool (*place)(struct segment_selector *self, const struct policy *asked, struct move *move);

	struct segment_row segment;
	struct run_row run;
	struct stretch stretch; /* the last that was looked at */
};

void segment_selector_begin(struct segment_selector *self, const struct segment_row *segment);
int segment_selector_next_move(struct selector *selector, struct move *move);

/* The policy that is asked for, unless it has less parity than the segment's or takes more room. */
const struct policy *policy_no_worse(const struct policy *asked, const struct policy *own);

/* compact.c */
io_reclaimer mover_reclaim;

#endif
