/*
 * Changes, and the commits that make them durable.
 *
 * A change is all that a thread does to the rows between txn_begin() and the next time that it lets
 * go of the lock. Changes collect in the open epoch. A commit closes that epoch, makes the data
 * that its rows refer to durable, and then appends the rows to the journal. So the journal never
 * refers to data that a power cut could lose, and no change is ever half committed.
 *
 * commit.c has the states that a commit goes through.
 */
#ifndef LACUNA_TXN_TXN_H
#define LACUNA_TXN_TXN_H

#include "fusefs/space/space.h"

/* Returns NULL if out of memory. Freeing accepts NULL, and drops what was not committed. */
struct txns *txns_new(const struct rooms *rooms);
void txns_free(struct txns *txns);

/* The part that file data plays in a commit. The write buffer, a room above, provides it. */
struct txn_data {
	void *context;

	/* Waits. Writes most of what is buffered, while changes go on; and syncs it, if asked. */
	int (*prepare)(void *context, bool sync);

	/*
	 * Waits, while no change may begin. Gives every buffered byte a place that the rows name.
	 * With `may_carry`, that place may be the rows themselves. Returns TXN_CARRIED if it took
	 * that way, 0, -ENXIO if unsynced data needs members that have gone, or another -errno.
	 */
	int (*close)(void *context, bool may_carry);

	/* Waits. Makes those places durable. Returns 0, -EAGAIN if a member failed, or -ENOMEM. */
	int (*sync)(void *context);

	/* Whether any bytes are in memory; or with `uncarried`, any that the rows do not have. */
	bool (*is_buffering)(void *context, bool uncarried);

	/*
	 * For an epoch that holds nothing but writes. The first says whether a file's writes can be
	 * made durable ahead of the rest. The second then puts rows that repeat those writes,
	 * called intents, and the third deletes those rows again.
	 */
	bool (*intents_suit)(void *context, int64_t inode);
	void (*put_intents)(void *context);
	void (*delete_intents)(void *context);
};

#define TXN_CARRIED 1

void txns_attach(struct txns *txns, const struct txn_data *data);

/* Ends all waiting for hung members, as the pool is closing. */
void txns_stop(struct txns *txns);

/* Beginning a change. */

enum author {
	BY_USER,   /* through the filesystem or a command; it must get its policy's tolerance */
	BY_WRITER, /* as BY_USER, for a change that only writes bytes to a file */
	BY_POOL,   /* upkeep and jobs, which go on even where a job has forced too few members */
};

/* The lock was let go: look at everything again, and ask again. */
#define WAITED 1

/*
 * Returns 0 if a change has begun, WAITED, -EROFS or -EIO. A user's change is refused unless more
 * than `m` members can be written, where m is that of the policy it falls under, or 0 for none.
 * While that is only because members hang, it waits for them, for up to PAUSE_MS.
 */
int txn_try_begin(struct txns *txns, enum author author, int64_t m);

/* Begins a change BY_POOL. It may wait, so call it before reading the rows that are to change. */
int txn_begin(struct txns *txns);

/* For a change whose loss would be no error. It never waits, and gives -EAGAIN instead. */
int txn_begin_lazily(struct txns *txns);

/* Has the clock commit soon, for the sake of rows that were put outside any change. */
void txn_ask_commit(struct txns *txns);

/* 0, or why nothing can be committed just now: -EROFS or -EIO. */
int txn_refusal(const struct txns *txns);

/* Waits for as long as too many members hang for a commit, up to PAUSE_MS. */
void txn_await_members(struct txns *txns);

/* Committing. Each of these waits until every change before the call would survive a power cut. */

enum commit_goal {
	COMMIT_ACKNOWLEDGE, /* by the quickest way, which may be to carry bytes in the journal */
	COMMIT_PLACE,       /* and all bytes that were buffered are in segments */
	COMMIT_SAVE, /* and the database is saved, as the changes touched many of its pages */
	COMMIT_SEAL, /* and an empty record follows the last one that matters */
};

int txn_commit_for(struct txns *txns, enum commit_goal goal);

static inline int txn_commit(struct txns *txns)
{
	return txn_commit_for(txns, COMMIT_PLACE);
}

/* For fsync. It also fails if a job has forced users' changes onto less than a quorum. */
int txn_sync(struct txns *txns);

/* The same, except that it may leave out large writes to other files than this one. */
int txn_sync_file(struct txns *txns, int64_t inode);

/*
 * Asks for new checkpoints if the journal is damaged, or if `in_any_case`, and then commits twice.
 * That completes the checkpoints of small metadata, but only begins those of large metadata.
 */
int txn_renew_journal(struct txns *txns, bool in_any_case);

/* Waits. Takes a step of the checkpoints that are due. Returns 1 until none is, 0, or -errno. */
int txn_advance_checkpoint(struct txns *txns);

/* Saves the database, unless changes are waiting for a commit. It may wait. */
void txn_save(struct txns *txns);

/* Waits. Makes the last commit, and saves the database. An error means that changes are lost. */
int txns_finish(struct txns *txns, struct why *why);

/* After a commit. */

/* Has a fragment's file deleted after the next commit, unless a row names it then. Accepts NULL. */
void txn_discard(struct txns *txns, struct member *member, int64_t segment, unsigned index);

/* Waits. Deletes the files that durable commits have dropped. The second one commits first. */
void txn_reap(struct txns *txns);
int txn_commit_and_reap(struct txns *txns);

/* Watching. */

/* The number of the last epoch that is durable, which grows with each commit. */
uint64_t txn_durable_epoch(const struct txns *txns);

/* 0, or why the last commit failed. */
int txn_error(const struct txns *txns);

/* When these last happened, in clock_ms(). */
struct pool_activity {
	int64_t used_at, changed_at; /* by users */
	int64_t committed_at;
};

/* It lasts as long as `txns`. Whoever serves a user's request sets used_at and changed_at. */
struct pool_activity *txn_activity(struct txns *txns);

/* Waits. Measures the members, takes in those that have arrived, and logs what has changed. */
void txn_refresh(struct txns *txns);

/* Waits. Commits if that is due. Call it often, with `refreshed` after each txn_refresh(). */
void txn_tick(struct txns *txns, bool refreshed);

#endif
