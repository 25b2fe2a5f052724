/*
 * How much fits, and where it goes.
 *
 * Part of each member is held back, so that a full pool can be emptied: room for the journal to
 * roll, and above that, room for compaction to copy a segment before it deletes one. Against a
 * disk that something else fills, each member also keeps a ballast file to give up.
 *
 * Where members differ in size, the smaller ones may fill first. Stripes then keep their m and
 * narrow to the members that have room, for as long as more than m do.
 */
#ifndef LACUNA_STORE_SPACE_H
#define LACUNA_STORE_SPACE_H

#include "fusefs/store/store.h"

/* Which part of the free space a writer may use. */
enum reservation {
	FOR_USERS,
	FOR_PREALLOCATED, /* also what has been promised to files, and a little more */
	FOR_COMPACTION,   /* and what is held back for it */
};

/* How some data is to be stored. */
struct placement {
	struct policy policy;
	enum reservation reservation;

	/*
	 * So many fragments may be left to missing members, unwritten, to keep the stripe wide.
	 * This is for data that lacks as many already: narrower, it could take more room than it
	 * gives back.
	 */
	unsigned gaps;
	int64_t stream; /* the file whose runs these are to be; 0 for shared ones */
};

bool placement_equal(const struct placement *a, const struct placement *b);

/* The size at which a segment's fragments stop growing. */
uint64_t space_fragment_limit(const struct store *store);

/* The bytes of data fragments on a member, and how many more it can take. */
uint64_t space_used(const struct store *store, const struct member *member);
uint64_t space_spare(const struct store *store, const struct member *member,
		     enum reservation reservation);

/* The part of the member's usable space that the pool would fill, with `more` bytes on it. */
double space_fill(const struct store *store, const struct member *member, int64_t more);

/* The most bytes that a fragment can have, summed over stripes of `width` distinct members. */
uint64_t space_depth(const uint64_t sizes[], unsigned count, unsigned width);

/* The source bytes that fragments of this size hold, in full runs. */
uint64_t space_payload(struct store *store, const struct policy *policy, uint64_t fragment_size);

/* What the members allow just now of a placement; and how many losses its stripe is made for. */
struct placement space_fit(const struct store *store, const struct placement *wanted);
int64_t space_parity(const struct store *store, const struct placement *wanted);

/* Whether so few members have room to spare that a stripe of this policy may have to narrow. */
bool space_is_tight(const struct store *store, const struct policy *policy);

/* What the members would hold between them of all that has been promised to files. */
uint64_t space_promised(struct store *store);

/* What can be written so, beyond all that is buffered. */
uint64_t space_room(struct store *store, const struct placement *placement);

/* The members' free bytes that no stripe of this policy will be able to use. */
uint64_t space_stranded(struct store *store, const struct policy *policy);

/* As store_space(), from the last measurements. */
int space_usable(struct store *store, uint64_t *size, uint64_t *free);

/* Whether even metadata must stop growing, lest it take the room that compaction needs. */
bool space_is_low(const struct store *store);

/* The same, for a writer that may use more of the free space. */
bool space_is_low_for(const struct store *store, enum reservation reservation);

/* Waits. Brings each member's ballast to its proper size. */
void space_keep_ballast(struct store *store);

#endif
