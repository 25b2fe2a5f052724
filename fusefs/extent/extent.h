/*
 * Which bytes belong to which files, and so which are live.
 *
 * An extent maps a range of a file to bytes of a run. A file's extents never overlap, but clones
 * and snapshots share bytes, so any number of extents may overlap in a run. A run that no extent
 * refers to is dead, and so is a segment whose runs all are.
 *
 * Unless a function says that it waits, it is called within a change (txn.h), and its failures
 * show in meta_error().
 */
#ifndef LACUNA_EXTENT_EXTENT_H
#define LACUNA_EXTENT_EXTENT_H

#include "fusefs/txn/txn.h"
#include "meta/shares.h"

/* Returns NULL if out of memory. Freeing accepts NULL. */
struct extents *extents_new(const struct rooms *rooms);
void extents_free(struct extents *extents);

/* Some bytes of a file. */
struct range {
	int64_t inode, offset, length;
};

static inline int64_t range_end(struct range range)
{
	return range.offset + range.length;
}

/* Changing files. The first two return the change in the file's stored bytes. */

/* Points a range of a file at some bytes, in place of whatever it had. */
int64_t extents_assign(struct extents *extents, const struct extent *extent);

/*
 * Makes a range a hole. If it has many extents, they are only "buried" under a tombstone, and
 * extents_trim() deletes them later.
 */
int64_t extents_punch(struct extents *extents, struct range range);

/* Whether punching would cut a row in two, and so might take more room than it frees. */
bool extents_punch_adds_row(struct extents *extents, struct range range);

struct cloned {
	int64_t length;  /* how much of the range was cloned, from its start */
	int64_t stored;  /* the change in the file's stored bytes */
	int64_t to_copy; /* the next so many bytes could not be shared */
};

/* Whether the bytes of a run are safe enough to be shared with the file that is being cloned to. */
typedef bool share_judge(void *context, int64_t run);

/* Gives a file the bytes and holes of a range, as far as one short step goes. */
struct cloned extents_clone(struct extents *extents, struct range from, int64_t inode,
			    int64_t offset, share_judge *may_share, void *context);

/* Moving bytes. Where they lie is no part of a file's history, so snapshots follow too. */

/*
 * A stretch has been copied to another run: points the extents that refer to it at the copy. There
 * may be thousands, so this does as many as one short step allows, and returns whether that was
 * all.
 */
bool extents_repoint(struct extents *extents, const struct stretch *from, int64_t run,
		     int64_t skip);

/* The same for the first `size` bytes of one extent. Any other that shares them stays behind. */
void extents_repoint_one(struct extents *extents, const struct extent *old, int64_t size,
			 int64_t run, int64_t skip);

/* Counting live bytes. */

/* Has the live bytes of a run, or of a segment, counted again by the next commit. */
void extents_touch_run(struct extents *extents, int64_t run);
void extents_touch_segment(struct extents *extents, int64_t segment);

/* As an epoch closes, recounts those runs and segments, and drops the dead. Returns 0 or -EIO. */
int extents_account(struct extents *extents);

/* Grows whenever bytes may have died, so an unchanged count means nothing new to reclaim. */
uint64_t extents_churn(const struct extents *extents);

/* Waits. Each takes one short step, and returns 1, 0 if nothing is left to do, or -errno. */
int extents_trim(struct extents *extents);  /* in deleting buried extents */
int extents_purge(struct extents *extents); /* in freeing what deleted snapshots held */

/* Waits, only to let others in. The bytes that only this snapshot has. Returns 0 or -errno. */
int extents_held_by(struct extents *extents, int64_t snapshot, uint64_t *bytes);

/*
 * Preallocating. Every write takes new space, so fallocate sets no bytes aside. It promises room
 * for the next write to each hole, and to each range whose bytes a clone or a snapshot would keep
 * alive. Writing or punching a range ends its promise.
 */

/*
 * How many bytes of the range need a promise and have none. With `as_hole`, the range counts as if
 * it had been punched.
 */
int64_t extents_unpromised(struct extents *extents, struct range range, bool as_hole);

/* Promises room for those bytes. The caller has checked that there is enough. */
void extents_promise(struct extents *extents, struct range range);
void extents_end_promise(struct extents *extents, struct range range);

/* Whether a write to the range may use promised room; and the bytes promised to a whole file. */
bool extents_promise_covers(struct extents *extents, struct range range);
int64_t extents_promised(const struct extents *extents, int64_t inode);

/* After policies have changed, counts each file's promises under the policy that it has now. */
void extents_recount_promises(struct extents *extents);

#endif
