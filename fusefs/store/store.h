/*
 * File data: extents, the write buffer, segments, and committing them with the metadata.
 *
 * This is what the filesystem and the pool use. segment.h, space.h and rewrite.h add what jobs
 * need.
 */
#ifndef LACUNA_STORE_STORE_H
#define LACUNA_STORE_STORE_H

#include "fusefs/fragment/reading.h"
#include "fusefs/journal/journal.h"

struct store;

/* Starts the placers' threads. The members and the journal must outlive the store. */
int store_open(struct store **out, struct env *env, struct members *members,
	       struct journal *journal, struct why *why);

/* Waits. Makes the last commit. An error means that changes since the one before are lost. */
int store_finish(struct store *store, struct why *why);

/* Waits. Drops what was not committed. Accepts NULL. */
void store_free(struct store *store);

/* Names who is asked for space when a write of `size` bytes to an inode finds none. It may wait. */
typedef void store_reclaimer(void *context, int64_t inode, size_t size);
void store_on_full(struct store *store, store_reclaimer *reclaim, void *context);

/* The pool's lock, for the filesystem, which keeps its rows in the same metadata. */
struct meta *store_lock(struct store *store);
void store_unlock(struct store *store);
void store_yield(struct store *store); /* waits, only to let others in */

/* Changing. */

enum change {
	CHANGE_GROW,   /* refused when the pool is full */
	CHANGE_SHRINK, /* always has room, so repeating it must not make the rows grow and grow */
	CHANGE_LAZY,   /* its loss would be no error, so it never waits: -EAGAIN during a commit */
	CHANGE_UPKEEP, /* as shrinking, by the pool itself, which does not count as being in use */
};

/*
 * Waits until a change may begin, so call it before reading what is to change. All that is then
 * done before the lock is next let go lands in one commit. Returns 0, -EROFS, -ENOSPC or -EIO.
 * While too many members hang, it waits for them, for up to PAUSE_MS.
 */
int store_begin_change(struct store *store, enum change change);

/* For a change that has begun, and turns out to add a row after all. Returns 0 or -errno. */
int store_check_room(struct store *store);

#define MAX_WRITE (1 << 20)

/* Waits. As store_begin_change(), and makes room for one store_write() of up to MAX_WRITE. */
int store_begin_write(struct store *store, int64_t inode, int64_t offset, size_t size);

/* Waits. The same for store_clone() into this range, which may have been promised its room. */
int store_begin_clone(struct store *store, int64_t inode, int64_t offset, int64_t end);

/* Waits. The same for store_punch(), which needs room only if it may take more than it frees. */
int store_begin_punch(struct store *store, int64_t inode, int64_t offset, int64_t end);

/* Each returns the change in the file's stored bytes; failures show in meta_error(). */
int64_t store_write(struct store *store, int64_t inode, int64_t offset, const uint8_t *bytes,
		    size_t size);
int64_t store_punch(struct store *store, int64_t inode, int64_t offset, int64_t end);

/*
 * Waits. A punch of many extents only buries them. This takes one step of deleting those, and
 * lowers their file's stored bytes. Returns 1, 0 if nothing is left to do, or -errno.
 */
int store_trim(struct store *store);

/* Some bytes of a file. */
struct range {
	int64_t inode, offset, length;
};

struct cloned {
	int64_t length;  /* of the range, from its start */
	int64_t stored;  /* the change in the file's stored bytes */
	int64_t to_copy; /* the next so many have less parity than the file asks for */
};

/* Within a change: gives a file the bytes and holes of a range, as far as one short step goes. */
struct cloned store_clone(struct store *store, const struct range *from, int64_t inode,
			  int64_t offset);

/*
 * Waits. Reads a range of a file, with zeros for holes. Returns 0, -ENOMEM, or -EIO: never wrong
 * bytes. The caller frees the reading in any case.
 */
int store_read(struct store *store, int64_t inode, int64_t offset, size_t size,
	       struct reading *reading);

/* Preallocating. Writing or punching a range ends its promise. */

/*
 * Waits. As store_begin_change(), and finds room to promise the range's holes; or with
 * `ignore_data`, all of it, for a caller that will punch it first.
 */
int store_begin_preallocation(struct store *store, int64_t inode, int64_t offset, int64_t end,
			      bool ignore_data);

/* Promises that a first write to the holes in the range will find room. */
void store_preallocate(struct store *store, int64_t inode, int64_t offset, int64_t end);

/* The bytes that are promised to a file. */
int64_t store_preallocated(const struct store *store, int64_t inode);

/* Committing. */

/* Waits until every change made before the call would survive a power cut. */
int store_commit(struct store *store);

/* Waits. As that, for fsync: it fails unless users' changes would survive m losses as well. */
int store_sync(struct store *store);

/* Waits. Deletes the fragments that durable commits have dropped; or commits first. */
void store_reap(struct store *store);
int store_commit_and_reap(struct store *store);

/*
 * Waits. Commits twice, having asked for new checkpoints if the journal is damaged or
 * `in_any_case`. That finishes small ones, and only begins large ones.
 */
int store_renew_journal(struct store *store, bool in_any_case);

/* Waits. Takes a step of the checkpoints that are due. Returns 1 until none is, 0, or -errno. */
int store_advance_checkpoint(struct store *store);

/* Writes the database file, unless a commit is under way or changes are waiting for one. */
void store_save(struct store *store);

/* Waits. Commits if that is due. Call it often, with `refreshed` after each store_refresh(). */
void store_tick(struct store *store, bool refreshed);

/* 0, or why writes are not reaching the members. It lasts until they do. */
int store_write_error(const struct store *store);

/* Watching. */

/*
 * Waits. Measures the members; a refresh also takes in those that have arrived,
 * and logs changes.
 */
void store_probe(struct store *store);
void store_refresh(struct store *store);

/* Waits. Measures the members, and gives the usable bytes under the root's policy. */
int store_space(struct store *store, uint64_t *size, uint64_t *free);

/* How much of so many free bytes can be preallocated, as a promise costs more than its size. */
uint64_t store_promisable(uint64_t free);

struct store_activity {
	int64_t used_at, changed_at; /* by the filesystem, in clock_ms() */
	uint64_t churn;              /* writes and deletions so far */
	uint64_t durable;            /* grows with each commit */
	int64_t committed_at;        /* when it last did */
};

/* It lasts as long as the store, and keeps up with it. */
const struct store_activity *store_activity(const struct store *store);

/* Policies: the code, k and m that new data follows. */

/* Within a change, after a policy has been set or taken away. */
void store_note_policies(struct store *store);

/* Within a change, before an inode gains a name in `parent`, whose policy may ask more of it. */
void store_note_link(struct store *store, int64_t inode, int64_t parent);

/* Waits, only to let others in. Whether any data has less parity than its policy asks for. */
bool store_below_policy(struct store *store);

#endif
