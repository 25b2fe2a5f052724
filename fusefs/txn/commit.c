/*
 * Group commit. One thread commits at a time, and the others wait for its result.
 *
 *	NONE --> PREPARING --> CLOSING --> SYNCING or SYNCING_ALONE --> NONE
 *	             ^                              |
 *	             +------- a member failed ------+
 *
 * PREPARING      Most buffered data is written out, while changes go on in the open epoch.
 * CLOSING        Changes wait. The rest of the data is written, and live bytes are counted. The
 *                epoch is then closed, and the next one opens.
 * SYNCING        The segments are synced, and then the epoch's rows are appended to the journal and
 *                synced. That makes the epoch durable. Changes go on, in the next epoch.
 * SYNCING_ALONE  The same, but changes go on waiting, because the database must equal the journal
 *                when the commit ends: a save is overdue, or a checkpoint is to be made at once.
 * AHEAD          Apart from all that, small writes are appended to the journal as intents, ahead of
 *                their epoch. It stays open, and changes go on.
 *
 * After a failure the closed epoch's rows are still unlogged, so the next attempt takes them along
 * with the next epoch's, and does without the member that failed.
 */
#include "fusefs/txn/internal.h"

/*
 * A commit begins a save of the database at most once in SAVE_AFTER_MS. If none has begun for
 * SAVE_BY_MS, writers wait so that one can.
 */
#define SAVE_AFTER_MS 1000
#define SAVE_BY_MS 30000

/* After ENOSPC, the first attempt may drop the ballast, and the second exclude full members. */
#define ATTEMPTS_WITHOUT_ROOM 3

/* The one place where the state changes. Writers, and those who wait to commit, watch it. */
static void enter(struct txns *txns, enum commit_state state)
{
	bool held_writers = txns->state == COMMIT_CLOSING || txns->state == COMMIT_SYNCING_ALONE;

	txns->state = state;
	if (held_writers || state == COMMIT_NONE)
		env_wake(txns->env);
}

/* The database file must never refer to bytes that a crash would lose. */
static int begin_save(struct txns *txns)
{
	return txns->data.is_buffering(txns->data.context, true) &&
			       !meta_only_provisional(txns->meta)
		       ? 0
		       : journal_begin_save(txns->journal);
}

/* A pool with background threads leaves the writing to its saver thread. */
static void finish_save(struct txns *txns)
{
	if (!txns->env->options.background)
		journal_await_save(txns->journal);
}

void txn_save(struct txns *txns)
{
	/* Nothing can be saved while lazy changes wait, so they are hurried along. */
	if (txns->open.contents & HOLDS_LAZY)
		txn_ask_commit(txns);
	if (txns->state == COMMIT_NONE)
		begin_save(txns);
	finish_save(txns);
}

/* Writers are refused while the database's disk is full, until a save shows that it has room. */
static bool save_overdue(const struct txns *txns)
{
	size_t unsaved = meta_retained(txns->meta);

	return journal_database_full(txns->journal) || unsaved > COMMIT_BYTES ||
	       (unsaved > 0 && clock_ms() - journal_saved_at(txns->journal) > SAVE_BY_MS);
}

/* Returns as txn_data.close does. */
static int close_epoch(struct txns *txns, bool may_carry)
{
	int rc = txns->data.close(txns->data.context, may_carry);
	if (rc < 0)
		return rc;

	segments_close_epoch(txns->segments, txns->open.number);
	if (meta_flush(txns->meta) < 0)
		return -EIO;
	txns->error = txns->error == -ENXIO ? 0 : txns->error;
	txns->closed_contents |= txns->open.contents;
	txns->open = (struct epoch){ .number = txns->open.number + 1 };
	if (txns->data.is_buffering(txns->data.context, false))
		epoch_add(&txns->open, HOLDS_CARRIED);
	return rc;
}

static void note_durable(struct txns *txns, bool carried, bool quorum)
{
	txns->durable = txns->open.number - 1;
	if (!carried)
		txns->placed = txns->durable;
	txns->below_quorum =
		!quorum && (txns->below_quorum || (txns->closed_contents & HOLDS_USERS));
	txns->closed_contents = 0;
	txns->activity.committed_at = clock_ms();
	segments_epoch_durable(txns->segments, txns->durable);
}

/* What one attempt has decided. */
struct attempt {
	enum commit_goal goal;
	bool roll;    /* the record begins a new generation of the journal */
	bool alone;   /* changes wait until the end, and the database is saved then */
	bool carried; /* the record has buffered bytes in it */
	size_t size;  /* of the closed epoch's rows */
};

static int write_record(struct txns *txns, const struct attempt *attempt)
{
	if (attempt->carried)
		journal_expect_more(txns->journal);
	if (attempt->roll)
		return journal_roll(txns->journal);
	return attempt->size > 0 ||
			       journal_needs_record(txns->journal, attempt->goal == COMMIT_SEAL)
		       ? journal_append(txns->journal, attempt->size)
		       : 0;
}

static int prepare_and_close(struct txns *txns, struct attempt *attempt)
{
	attempt->roll = journal_roll_due(txns->journal);
	attempt->alone = !journal_saving(txns->journal) &&
			 (attempt->goal == COMMIT_SAVE || save_overdue(txns));

	int rc = txns->data.prepare(txns->data.context, attempt->alone);
	if (rc < 0)
		return rc;

	enter(txns, COMMIT_CLOSING);
	rc = close_epoch(txns,
			 attempt->goal == COMMIT_ACKNOWLEDGE && !attempt->roll && !attempt->alone);
	attempt->carried = rc == TXN_CARRIED;
	if (rc >= 0 && attempt->roll && (rc = journal_prepare_roll(txns->journal)) > 0)
		attempt->alone = true;
	attempt->size = meta_unlogged(txns->meta);
	return rc < 0 ? rc : 0;
}

/* Returns 0, -EAGAIN or -ENOSPC if another attempt may do better, or another -errno. */
static int try_committing(struct txns *txns, enum commit_goal goal)
{
	struct attempt attempt = { .goal = goal };
	int rc = prepare_and_close(txns, &attempt);
	if (rc < 0)
		return rc;

	enter(txns, attempt.alone ? COMMIT_SYNCING_ALONE : COMMIT_SYNCING);
	rc = txns->data.sync(txns->data.context);

	/* A member that has failed meanwhile must not leave the record to a minority. */
	bool quorum = !members_refusal(txns->members);
	if (rc == 0)
		rc = txn_refusal(txns);
	if (rc == 0)
		rc = write_record(txns, &attempt);
	if (rc < 0)
		return rc == -ENOSPC || rc == -ENOMEM ? rc : -EAGAIN;

	note_durable(txns, attempt.carried, quorum);
	return attempt.alone || clock_ms() - journal_saved_at(txns->journal) > SAVE_AFTER_MS
		       ? begin_save(txns)
		       : 0;
}

/* Every failure but ENOSPC loses a member or takes a long wait, so retrying comes to an end. */
static int commit(struct txns *txns, enum commit_goal goal)
{
	unsigned without_room = 0;

	for (unsigned attempts = 0; attempts < MAX_MEMBERS; attempts++) {
		enter(txns, COMMIT_PREPARING);
		txn_await_members(txns);

		int rc = txn_refusal(txns);
		if (rc == 0)
			rc = try_committing(txns, goal);
		space_recount(txns->space);
		if (rc != -EAGAIN && (rc != -ENOSPC || ++without_room == ATTEMPTS_WITHOUT_ROOM))
			return rc == -EROFS ? -EIO : rc;
	}
	return -EIO;
}

static bool anyone_would_miss(const struct txns *txns)
{
	return (txns->open.contents | txns->closed_contents) & (HOLDS_POOLS | HOLDS_USERS);
}

int txn_error(const struct txns *txns)
{
	return txns->error == -ENXIO ? -EIO : txns->error;
}

int txn_commit_for(struct txns *txns, enum commit_goal goal)
{
	const uint64_t *reached = goal == COMMIT_ACKNOWLEDGE ? &txns->durable : &txns->placed;
	uint64_t needed = txns->open.number;

	txns->queued++;
	while (txns->state != COMMIT_NONE && *reached < needed)
		env_wait(txns->env);
	txns->queued--;

	/* A pool that cannot be written has nothing to fail at, unless it has taken changes. */
	int rc = meta_error(txns->meta);
	if (rc < 0 || *reached >= needed || (!anyone_would_miss(txns) && txn_refusal(txns) < 0))
		return rc;

	txns->error = commit(txns, goal);
	rc = txn_error(txns);
	enter(txns, COMMIT_NONE);
	finish_save(txns);
	return rc;
}

int txn_sync(struct txns *txns)
{
	int rc = txn_commit_for(txns, COMMIT_ACKNOWLEDGE);

	return rc == 0 && txns->below_quorum ? -EIO : rc;
}

/* Intents apply to the last commit, so nothing but writes may have happened since. */
static bool may_go_ahead(const struct txns *txns)
{
	return !(txns->open.contents & HOLDS_ORDER) && !txns->closed_contents && !txns->queued &&
	       !txns->error && journal_writable(txns->journal) && !journal_roll_due(txns->journal);
}

/* Waits. The deletions of the intents stay unlogged, so the epoch's own record removes them. */
static int commit_ahead(struct txns *txns)
{
	meta_flush(txns->meta);

	size_t start = meta_unlogged(txns->meta);
	txns->data.put_intents(txns->data.context);
	meta_flush(txns->meta);

	size_t end = meta_unlogged(txns->meta);
	txns->data.delete_intents(txns->data.context);
	if (meta_flush(txns->meta) < 0 || end == start)
		return meta_error(txns->meta);

	enter(txns, COMMIT_AHEAD);
	journal_expect_more(txns->journal);

	int rc = journal_append_ahead(txns->journal, start, end - start);
	if (rc < 0)
		epoch_add(&txns->open, HOLDS_ORDER);
	space_recount(txns->space);
	enter(txns, COMMIT_NONE);
	return rc;
}

int txn_sync_file(struct txns *txns, int64_t inode)
{
	uint64_t needed = txns->open.number;

	while (txns->state != COMMIT_NONE && txns->durable < needed)
		env_wait(txns->env);
	if (txns->durable < needed && !(txns->data.intents_suit(txns->data.context, inode) &&
					may_go_ahead(txns) && commit_ahead(txns) == 0))
		return txn_sync(txns);
	return txns->below_quorum ? -EIO : meta_error(txns->meta);
}

int txn_renew_journal(struct txns *txns, bool in_any_case)
{
	if (in_any_case || journal_damage(txns->journal))
		journal_ask_checkpoints(txns->journal);

	int rc = txn_commit(txns);
	return rc < 0 ? rc : txn_commit(txns);
}

int txn_advance_checkpoint(struct txns *txns)
{
	int rc = journal_advance_checkpoint(txns->journal);

	if (rc != 0 || txn_refusal(txns) < 0 || !journal_roll_due(txns->journal))
		return rc;
	rc = txn_commit(txns);
	return rc < 0 ? rc : 1;
}

int txns_finish(struct txns *txns, struct why *why)
{
	txn_refresh(txns);

	int rc = txn_commit_and_reap(txns);
	bool whole = rc == 0 || !anyone_would_miss(txns);
	if (rc == 0 && txn_commit_for(txns, COMMIT_SEAL) == 0 && journal_writable(txns->journal))
		space_keep_ballast(txns->space);
	journal_await_save(txns->journal);
	txn_save(txns);
	journal_await_save(txns->journal);
	if (whole)
		return 0;
	return why_set(why, rc,
		       "the last changes to %s are lost, as they could not be committed: %s",
		       txns->env->directory,
		       meta_error(txns->meta) ? meta_failure(txns->meta) : strerror(-rc));
}

uint64_t txn_durable_epoch(const struct txns *txns)
{
	return txns->durable;
}
