/* Letting a change begin: only when it could be committed, and no commit is closing the epoch. */
#include "fusefs/txn/internal.h"

#define COMMIT_AFTER_MS 3000 /* leaves two of the promised five seconds for the disks */

/* A commit wakes every disk, so lazy changes wait for another change, or for a day. */
#define LAZY_FOR_MS (24 * 3600 * 1000)

/* Writers wait once the journal, or a database whose disk has stalled, is this far behind. */
#define MAX_UNLOGGED (4 * COMMIT_BYTES)
#define MAX_UNSAVED (2 * COMMIT_BYTES)

#define PAUSE_POLL_MS 100
#define PAUSE_REFRESH_MS 1000

struct txns *txns_new(const struct rooms *rooms)
{
	struct txns *txns = malloc(sizeof(*txns));

	if (txns)
		*txns = (struct txns){ .env = rooms->env,
				       .members = rooms->members,
				       .journal = rooms->journal,
				       .meta = rooms->meta,
				       .segments = rooms->segments,
				       .space = rooms->space,
				       .open.number = 1,
				       .activity.changed_at = clock_ms() };
	return txns;
}

void txns_free(struct txns *txns)
{
	for (struct deletion *deletion = txns ? txns->deletions : NULL, *next; deletion;
	     deletion = next) {
		next = deletion->next;
		free(deletion);
	}
	free(txns);
}

void txns_attach(struct txns *txns, const struct txn_data *data)
{
	txns->data = *data;
}

void txns_stop(struct txns *txns)
{
	txns->stopping = true;
}

struct pool_activity *txn_activity(struct txns *txns)
{
	return &txns->activity;
}

void epoch_add(struct epoch *epoch, enum contents contents)
{
	if (epoch->contents & contents)
		return;

	int64_t due_at = clock_ms() + (contents == HOLDS_LAZY ? LAZY_FOR_MS : COMMIT_AFTER_MS);
	if (!epoch->contents || due_at < epoch->due_at)
		epoch->due_at = due_at;
	epoch->contents |= contents;
}

void txn_ask_commit(struct txns *txns)
{
	epoch_add(&txns->open, HOLDS_NOTES);
}

int txn_refusal(const struct txns *txns)
{
	if (meta_error(txns->meta))
		return -EIO;
	return journal_open_to_jobs(txns->journal) && members_allow_commit(txns->members) ? 0
											  : -EROFS;
}

/* Waits a moment if hung members leave too few for a stripe of parity m. Returns whether it did. */
static bool pause_for_members(struct txns *txns, int64_t m)
{
	if (!journal_open_to_jobs(txns->journal) || txns->stopping ||
	    !members_paused(txns->members, (unsigned)m))
		return false;
	clock_wait(&txns->env->changed, &txns->env->lock, PAUSE_POLL_MS);

	/* The clock may be among those who wait, and a member that arrives may end the pause. */
	if (space_measured_ms_ago(txns->space) > PAUSE_REFRESH_MS)
		txn_refresh(txns);
	return true;
}

void txn_await_members(struct txns *txns)
{
	while (pause_for_members(txns, 0))
		continue;
}

/* The members are asked one by one only when the last review of them found something amiss. */
static int change_refusal(const struct txns *txns, enum author author, int64_t m)
{
	int rc = 0;

	if (!journal_open_to_jobs(txns->journal) || !members_met_all_policies(txns->members)) {
		rc = txn_refusal(txns);
		if (rc == 0 && author != BY_POOL && members_refusal_of(txns->members, (unsigned)m))
			rc = -EROFS;
	}
	return rc == 0 && txns->error == -ENXIO ? -EIO : rc;
}

static bool changes_must_wait(const struct txns *txns)
{
	return txns->state == COMMIT_CLOSING || txns->state == COMMIT_SYNCING_ALONE ||
	       (journal_saving(txns->journal) && meta_retained(txns->meta) > MAX_UNSAVED);
}

/* Changes must not outrun the journal, or a full pool could not commit the one that empties it. */
static int await_journal(struct txns *txns)
{
	uint64_t allowance = space_log_allowance(txns->space);

	if (meta_unlogged(txns->meta) >
	    min_u64(allowance * journal_k(txns->journal), MAX_UNLOGGED)) {
		int rc = txn_commit(txns);

		space_measure(txns->space);
		return rc < 0 ? rc : WAITED;
	}
	if (journal_checkpoint_lag(txns->journal) <= allowance)
		return 0;
	journal_advance_checkpoint(txns->journal);
	return WAITED;
}

int txn_try_begin(struct txns *txns, enum author author, int64_t m)
{
	int rc = change_refusal(txns, author, m);

	if (rc < 0)
		return pause_for_members(txns, m) ? WAITED : rc;
	if (changes_must_wait(txns)) {
		env_wait(txns->env);
		return WAITED;
	}
	rc = await_journal(txns);
	if (rc != 0)
		return rc;
	epoch_add(&txns->open, author == BY_POOL ? HOLDS_POOLS : HOLDS_USERS);
	if (author != BY_WRITER)
		epoch_add(&txns->open, HOLDS_ORDER);
	return 0;
}

int txn_begin(struct txns *txns)
{
	int rc;

	while ((rc = txn_try_begin(txns, BY_POOL, 0)) == WAITED)
		continue;
	return rc;
}

int txn_begin_lazily(struct txns *txns)
{
	if (changes_must_wait(txns) || space_is_low(txns->space) ||
	    journal_database_full(txns->journal) || meta_unlogged(txns->meta) > COMMIT_BYTES)
		return -EAGAIN;
	if (change_refusal(txns, BY_USER, 0) < 0)
		return -EROFS;
	epoch_add(&txns->open, HOLDS_LAZY);
	return 0;
}
