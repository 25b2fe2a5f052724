/* The counters of a pool's space. */
#ifndef LACUNA_SPACE_INTERNAL_H
#define LACUNA_SPACE_INTERNAL_H

#include "fusefs/common/map.h"
#include "fusefs/journal/journal.h"
#include "fusefs/segment/segment.h"
#include "fusefs/space/stripe.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>

/* The least size of a ballast file, which is enough for a few commits. */
#define MIN_BALLAST (24 << 10)

/* Bytes that the pool has written. These only grow, so a measurement can note where they stood. */
struct written {
	uint64_t data[MAX_MEMBERS]; /* of segments and of the journal */
};

/* What space_recount() works out. Sizes are bytes on each member. */
struct margins {
	uint64_t fragment_limit;
	uint64_t held_back[WATERMARK_COUNT];
	bool rows_fit[WATERMARK_COUNT];
	uint64_t log_allowance;
	uint64_t journal_size; /* on a member that is in the set of every kept generation */
};

struct space {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;

	struct written written;
	struct written measured; /* the part of `written` that the last measurement shows */
	int64_t measured_at;
	uint64_t journal_on[MAX_MEMBERS]; /* the journal's bytes on each member, at last recount */

	struct margins margins;
	size_t recount_at;     /* the size of unlogged rows at which to recompute margins */
	struct map capacities; /* cached capacity_of() results, each stored as its value + 1 */

	uint64_t reserved;     /* the sum of all reservations */
	struct map promises;   /* bytes, by policy */
	double promised_share; /* the fraction of users' room that is promised */
	int64_t promised_m;    /* the greatest among the promises' policies, or 0 */

	uint64_t rotation; /* of the next segment's members */
	struct ballast {
		unsigned arrival; /* member_arrival() when the file was made */
		uint64_t size;
	} ballasts[MAX_MEMBERS];
};

static inline uint64_t less(uint64_t value, uint64_t amount)
{
	return value > amount ? value - amount : 0;
}

/* margins.c */
uint64_t space_free_on(const struct space *space, const struct member *member);
void margins_compute(struct space *space);

/* stripe.c. What each device that takes data can spare, the most first. Returns their count. */
unsigned rank_spare(const struct space *space, int64_t m, enum watermark watermark,
		    int64_t spare[MAX_MEMBERS]);
bool may_narrow(const struct placement *fit, unsigned devices);

/* capacity.c. What fits in the members' free space; or with `with_used`, in an emptied pool. */
struct capacity {
	uint64_t usable;   /* in bytes of files */
	uint64_t stranded; /* in bytes of members, for lack of m others with room */
};

/*
 * Writes take the widest stripe first, and so use up the small members, without which a promise
 * under a greater m cannot be kept. So with `promised_m`, a weaker policy is given only what fits
 * while more than that many members have room.
 */
struct capacity capacity_of(struct space *space, const struct placement *wanted, int64_t promised_m,
			    bool with_used);

#endif
