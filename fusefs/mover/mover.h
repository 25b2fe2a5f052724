/*
 * Moving live bytes to new runs. An old segment is deleted once no extent refers to it.
 *
 * Compaction, recoding, emptying a segment and putting files in order differ only in which bytes
 * they choose, and where those are to go. One engine (engine.c) does the moving for all of them. It
 * never gives bytes less parity for lack of members, and it never moves what it has itself just
 * written, so every call comes to an end.
 *
 * Every function here waits, and commits what it has moved. Each returns 0 or -errno.
 */
#ifndef LACUNA_MOVER_MOVER_H
#define LACUNA_MOVER_MOVER_H

#include "fusefs/io/io.h"

/* Returns NULL if out of memory. Until mover_free(), a writer that finds no room calls on it. */
struct mover *mover_new(const struct rooms *rooms);
void mover_free(struct mover *mover); /* accepts NULL */

/* Why chosen bytes stayed where they were. */
enum leftover {
	LEFT_FOR_MEMBERS, /* too few members take data just now */
	LEFT_FOR_ROOM,
	LEFT_UNREADABLE,
	LEFT_COUNT,
};

/* One use of the mover: who asks for it, and what came of it. */
struct errand {
	/*
	 * Waits. Is told of the bytes that were moved, and of those passed over, since its last
	 * call. It may rest, and an error from it ends the errand. It may be NULL.
	 */
	int (*step)(void *context, uint64_t moved, uint64_t passed);
	void *context;
	bool background; /* nobody asked for it, so it may neither lower m nor take more room */

	/* Sums of live bytes, to which the mover adds. */
	uint64_t moved, left[LEFT_COUNT];
	bool scattered; /* a file stays out of order, as a rewrite would narrow its stripe */
};

/* Rewrites the segments of which `percent` or more is dead, the emptiest first. */
int mover_compact(struct mover *mover, int percent, struct errand *errand);

enum recoding {
	RECODE_OFF_POLICY, /* what is not stored as its files' policies say, or not in frames */
	RECODE_WEAK,       /* only what has less parity than that */
};

/*
 * Rewrites those bytes. If members are too full for a whole stripe, it narrows the stripe with
 * `may_narrow`, and otherwise leaves the bytes.
 */
int mover_recode(struct mover *mover, enum recoding what, bool may_narrow, struct errand *errand);

/* Rewrites all that can be read of one segment, to its files' policies. */
int mover_empty(struct mover *mover, int64_t segment, struct errand *errand);

/* Puts scattered files back in order. To make room for that, it compacts at `percent`. */
int mover_defragment(struct mover *mover, int percent, struct errand *errand);

#endif
