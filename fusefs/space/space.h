/*
 * How much more fits in the pool, and which members are to take it.
 *
 * Asking the disks for each write would be slow, and their answer would leave out what is still in
 * memory. So the members are measured now and then, and everything since is counted:
 *
 *	1. A writer asks space_room() whether its bytes fit. That takes constant time.
 *	2. Before it lets go of the lock, it takes a reservation for them with space_reserve().
 *	3. When the bytes are on the members, space_note_written() charges those members, and
 *	   space_release() ends the reservation.
 *	4. The next space_measure() finds the bytes on the disks, and drops the charge.
 *
 * What fallocate has promised to files is a reservation too, which lasts until it is written.
 *
 * Where members differ in size, the smaller ones may fill first. Stripes then keep their m and
 * narrow to the members that have room, for as long as more than m do.
 */
#ifndef LACUNA_SPACE_SPACE_H
#define LACUNA_SPACE_SPACE_H

#include "fusefs/common/rooms.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/member/members.h"

/*
 * Part of each member is held back, so that a full pool can always be emptied. A watermark says how
 * far into that part a writer may go. Each goes further than the one before.
 */
enum watermark {
	WATERMARK_NEW_PROMISE, /* leaves room for the metadata to grow before the promise is used */
	WATERMARK_USERS,       /* leaves room to compact two segments, and for the journal's peak */
	WATERMARK_PROMISED,    /* a write into a preallocated range: leaves room to compact one */
	WATERMARK_COMPACTION,  /* gives back more than it takes, so it leaves room only to commit */
	WATERMARK_COUNT,
};

/* How some data is to be stored. */
struct placement {
	struct policy policy;
	enum watermark watermark;

	/*
	 * This many fragments may be assigned to missing members, and left unwritten, to keep the
	 * stripe wide. That is for moving data which lacks as many already: in a narrower stripe,
	 * it could take more room than moving it gives back.
	 */
	unsigned gaps;
	int64_t stream; /* the file whose runs these are to be; 0 for runs that files share */
	bool cold; /* moved data, which is likely to live long and is kept apart from new data */
};

static inline struct placement placement_for_users(const struct policy *policy)
{
	return (struct placement){ .policy = *policy, .watermark = WATERMARK_USERS };
}

bool placement_equal(const struct placement *a, const struct placement *b);

/* A policy as one number, which is never 0, for use in a map; and the reverse. */
int64_t policy_key(const struct policy *policy);
struct policy policy_of_key(int64_t key);

/* Returns NULL if out of memory. Freeing accepts NULL. */
struct space *space_new(const struct rooms *rooms);
void space_free(struct space *space);

/* Measuring and counting. */

/* Waits. Asks each member how much room it has, which also finds those that have come or gone. */
void space_measure(struct space *space);

/* The age of the last measurement. Only a measurement shows what other programs put on disks. */
int64_t space_measured_ms_ago(const struct space *space);

/* Works out the watermarks again, as the size of the journal or the members' states changed. */
void space_recount(struct space *space);

/* Charges so many bytes, which have been written, to each of the members in a mask by number. */
void space_note_written(struct space *space, uint64_t members, uint64_t bytes);

/* Reserving. All but space_reclaimable() take constant time. */

/* The bytes of files that can still be written with this placement, beyond all that is reserved. */
uint64_t space_room(struct space *space, const struct placement *placement);

/* Whether a writer with this placement may add to the metadata. */
bool space_admits_rows(struct space *space, const struct placement *placement);

/* Whether even the metadata must stop growing, lest it take the room that compaction needs. */
bool space_is_low(const struct space *space);

/* Room on the members for bytes that are still in memory. One that is all zeros is empty. */
struct reservation {
	uint64_t bytes; /* with their parity */
};

void space_reserve(struct space *space, struct reservation *reservation,
		   const struct policy *policy, uint64_t size);
void space_release(struct space *space, struct reservation *reservation);

/* Adds to the bytes that are promised under a policy, or takes some off. Returns 0 or -ENOMEM. */
int space_promise(struct space *space, const struct policy *policy, int64_t size);

/* A promise of so many bytes needs this much room, as small writes bring padding and metadata. */
uint64_t space_promise_cost(uint64_t size);

/* At most so many more bytes would fit under the policy if every dead byte were reclaimed. */
uint64_t space_reclaimable(struct space *space, const struct policy *policy);

/* Whether so many bytes of rows can be added by a rollback, which cannot stop halfway. */
bool space_admits_rollback(const struct space *space, uint64_t size);

/* The bytes by which each member's log may run past its limit, even in a full pool. */
uint64_t space_log_allowance(const struct space *space);

/* Reporting, in bytes of files under the root's policy. Returns 0 or -EIO. */

struct space_report {
	uint64_t size, free;
	uint64_t promisable; /* the part of `free` that could be preallocated */
	uint64_t stranded;   /* free bytes of members that no stripe will be able to use */
};

int space_report(struct space *space, struct space_report *report);

/* What the members would hold between them of all that has been promised to files. */
uint64_t space_promised(const struct space *space);

/* Members. */

/* How many more bytes a member can take from a writer. */
uint64_t space_spare(const struct space *space, const struct member *member,
		     enum watermark watermark);

/* The part of the member's usable space that the pool would fill, with `more` bytes on it. */
double space_fill(const struct space *space, const struct member *member, int64_t more);

/*
 * Waits. In case another program fills its disk, each member has a ballast file, which can be
 * deleted to make room. The first function brings those files to their proper size. The second
 * deletes them on the members that are full.
 */
void space_keep_ballast(struct space *space);
void space_drop_ballast(struct space *space);

#endif
