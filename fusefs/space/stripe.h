/* Choosing the shape of a stripe and its members, from what the members allow just now. */
#ifndef LACUNA_SPACE_STRIPE_H
#define LACUNA_SPACE_STRIPE_H

#include "fusefs/space/space.h"

/* The size at which a segment's fragments stop growing. */
uint64_t space_fragment_limit(const struct space *space);

/* The bytes of files that fragments of this size hold, in full runs. */
uint64_t space_payload(struct space *space, const struct policy *policy, uint64_t fragment_size);

/*
 * Given the room on each member, the greatest total of fragment sizes that fits when each stripe
 * needs `width` distinct members. The stripes then take `width` times that in all.
 */
uint64_t space_depth(const uint64_t sizes[], unsigned count, unsigned width);

/* A policy cut down to so many members. It gives up data fragments first, and parity last. */
struct policy space_narrow(const struct policy *wanted, int64_t width);

/*
 * The first narrows a placement to the members that take data. The second gives the number of
 * losses that the narrowed stripe survives.
 */
struct placement space_fit(const struct space *space, const struct placement *wanted);
int64_t space_parity(const struct space *space, const struct placement *wanted);

/* As space_fit(), and cut down further to the members that have room for a run of this length. */
struct placement space_fit_run(const struct space *space, const struct placement *wanted,
			       uint64_t length);

/* How many bytes the next run of this placement should take. */
uint32_t space_run_capacity(const struct space *space, const struct placement *wanted);

/* Whether so few members have room to spare that a stripe of this policy may have to narrow. */
bool space_is_tight(const struct space *space, const struct policy *policy);

/*
 * Chooses members for a new segment of segment->policy, each with `size` bytes free. The last
 * `gaps` fragments go to missing members. Returns 0, -ENOSPC or -EROFS.
 */
int space_choose_members(struct space *space, uint64_t size, unsigned gaps,
			 struct segment_row *segment);

/* Whether each member of a segment, but for those of its `gaps`, can take `size` more bytes. */
bool space_can_extend(const struct space *space, const struct segment_row *segment, uint64_t gaps,
		      uint64_t size);

#endif
