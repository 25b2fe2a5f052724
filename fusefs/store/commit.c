/*
 * Group commit. In order:
 *
 *	1. Freeze: let no change begin. Write out the buffered runs, and count live bytes.
 *	2. Close the epoch, which is the changes so far, and thaw.
 *	3. Sync the segments that were written.
 *	4. Append the changes to the journal, and sync that. The commit is now acknowledged.
 *	5. Later, delete the fragments that it no longer refers to.
 *
 * So the journal never refers to data that is not durable, and nothing is deleted that the journal
 * refers to. If a member fails in step 3 or 4, the whole is tried again without it, with the same
 * changes and any new ones.
 *
 * For an fsync of little data, step 1 turns the buffered bytes into rows instead (carry.c), which
 * leaves step 3 nothing to do.
 *
 * The store stays frozen to the end if the commit must equal the database exactly, as when that is
 * overdue to be saved.
 */
#include "fusefs/store/internal.h"

#define MAX_UNLOGGED (4 * COMMIT_BYTES)
#define PAUSE_POLL_MS 100
#define PAUSE_REFRESH_MS 1000
#define SAVE_AFTER_MS 1000
#define SAVE_BY_MS 30000

int commit_refusal(const struct store *store)
{
	if (meta_error(store->meta))
		return -EIO;
	return journal_open_to_jobs(store->journal) && members_allow_commit(store->members)
		       ? 0
		       : -EROFS;
}

int commit_await_members(struct store *store)
{
	if (!journal_open_to_jobs(store->journal) || store->stopping ||
	    !members_paused(store->members))
		return 0;
	clock_wait(&store->env->changed, &store->env->lock, PAUSE_POLL_MS);

	/* The clock may be among those who wait, and a member that arrives may end the pause. */
	if (clock_ms() - store->measured_at > PAUSE_REFRESH_MS)
		store_refresh(store);
	return WAITED;
}

/* Only upkeep goes on when a job has forced the members, and nothing does that could not commit. */
static int change_refusal(const struct store *store, enum change change)
{
	int rc = commit_refusal(store);

	if (rc == 0 && change != CHANGE_UPKEEP && members_refusal(store->members))
		return -EROFS;
	return rc == 0 && store->stranded ? -EIO : rc;
}

static int note_change(struct store *store)
{
	if (!store->dirty_since)
		store->dirty_since = clock_ms();
	return 0;
}

/*
 * Changes must not outrun the journal, or a full pool could never commit the one
 * that empties it.
 */
static int await_journal(struct store *store)
{
	if (meta_unlogged(store->meta) > min_u64(store->max_unlogged, MAX_UNLOGGED)) {
		int rc = store_commit(store);

		store_probe(store);
		return rc < 0 ? rc : WAITED;
	}
	if (journal_checkpoint_lag(store->journal) <= store->max_lag)
		return 0;
	journal_advance_checkpoint(store->journal);
	return WAITED;
}

int commit_await_thaw(struct store *store, enum change change)
{
	int rc = change_refusal(store, change);

	if (rc < 0 && commit_await_members(store) == WAITED)
		return WAITED;
	if (rc < 0)
		return rc;
	if (store->frozen ||
	    (journal_saving(store->journal) && meta_retained(store->meta) > 2 * COMMIT_BYTES)) {
		env_wait(store->env);
		return WAITED;
	}
	rc = await_journal(store);
	if (rc != 0)
		return rc;
	store->owed = store->epoch + 1;
	if (change != CHANGE_UPKEEP)
		store->promised = store->owed;
	return note_change(store);
}

int commit_begin_lazily(struct store *store)
{
	if (store->frozen || store->space_low || journal_database_full(store->journal) ||
	    meta_unlogged(store->meta) > COMMIT_BYTES)
		return -EAGAIN;
	if (change_refusal(store, CHANGE_LAZY) < 0)
		return -EROFS;
	if (!store->lazy_since)
		store->lazy_since = clock_ms();
	return 0;
}

int commit_begin_change(struct store *store, enum change change)
{
	int rc;

	while ((rc = commit_await_thaw(store, change)) == WAITED)
		continue;
	return rc;
}

static void thaw(struct store *store)
{
	store->frozen = false;
	env_wake(store->env);
}

static int write_again(struct store *store, const struct run_row *run,
		       const struct open_segment *open)
{
	struct layout layout;
	struct gather gather;
	int64_t live;

	if (meta_run_live(store->meta, run->id, &live) == -ENOENT)
		return 0;

	int rc = read_run(store, run, &layout, &gather, PAUSE_MS);
	if (rc == 0) {
		struct buffer *buffer =
			writer_open_buffer(store, &open->wanted, run->id, layout.run.length);

		if (buffer) {
			buffer->length = layout.run.length;
			gather_copy(&gather, 0, buffer->length, buffer->bytes);
		}
		rc = buffer ? 0 : -ENOMEM;
	}
	gather_free(&gather);
	if (rc == 0)
		return writer_flush(store);
	store->stranded =
		rc == -ETIMEDOUT ||
		(rc == -EIO && (segment_absent(store->segments, &open->row) & ~open->gaps));
	if (rc != -EIO || store->stranded || commit_refusal(store) < 0)
		return store->stranded ? -EIO : rc;

	/* Committing now would delete the old bytes that these replace, or were copied from. */
	return meta_fail(store->meta,
			 "more than m members failed before recent writes were synced");
}

/* Runs that a member failed to sync have less than their m, so they are read and placed anew. */
static int replace_suspect_runs(struct store *store)
{
	for (struct open_segment *open = store->open_segments; open; open = open->next) {
		struct run_row run;

		while (open->suspect &&
		       meta_run_from(store->meta, open->row.id, open->synced, &run) == 0) {
			int rc = write_again(store, &run, open);
			if (rc < 0)
				return rc;
			open->synced = run.position + RUN_ALIGNMENT;
		}
		if (open->suspect)
			open->synced = open->row.size;
		open->suspect = false;
	}
	return meta_error(store->meta);
}

static bool any_suspect(const struct store *store)
{
	for (const struct open_segment *open = store->open_segments; open; open = open->next)
		if (open->suspect)
			return true;
	return false;
}

static int close_epoch(struct store *store, bool carry)
{
	int rc = 0;

	if (carry)
		carry_buffers(store);
	else if ((rc = writer_flush(store)) == 0)
		rc = replace_suspect_runs(store);
	if (rc == 0)
		rc = segments_account(store);
	if (rc == 0) {
		segments_close_epoch(store->segments, store->epoch + 1);
		rc = meta_flush(store->meta);
	}
	if (rc < 0)
		return rc;
	store->stranded = false;
	store->epoch++;
	store->dirty_since = store->buffers ? clock_ms() : 0;
	store->lazy_since = 0;
	return 0;
}

static bool needs_sync(const struct open_segment *open)
{
	return open->syncing > open->synced && !open->suspect;
}

static int submit_syncs(struct store *store, struct batch **batch)
{
	unsigned count = 0;

	for (struct open_segment *open = store->open_segments; open; open = open->next) {
		open->syncing = open->row.size;
		count += needs_sync(open) ? (unsigned)open->row.width : 0;
	}
	*batch = batch_new(count);
	if (!*batch)
		return -ENOMEM;

	count = 0;
	for (const struct open_segment *open = store->open_segments; open; open = open->next) {
		for (unsigned i = 0; needs_sync(open) && i < open->row.width; i++, count++) {
			struct member *member = segment_member(store->segments, &open->row, i);

			(*batch)->requests[count].type = REQUEST_SYNC;
			(*batch)->requests[count].name = segment_name(open->row.id, i);
			if (member && !(open->gaps & bit(i)))
				batch_submit(*batch, count, member);
		}
	}
	return 0;
}

/* Returns 0, -EAGAIN if some runs are suspect now, or -ENOMEM. Drops the finished segments. */
static int sync_segments(struct store *store)
{
	struct batch *batch;
	unsigned first = 0;

	int rc = submit_syncs(store, &batch);
	if (rc < 0)
		return rc;
	UNLOCKED(store->env, batch_finish(batch));

	for (struct open_segment **link = &store->open_segments, *open; (open = *link);) {
		if (needs_sync(open)) {
			bool sound = placer_faults(store, &open->row) == open->faults;

			for (unsigned i = 0; i < open->row.width; i++)
				sound &= batch_result(batch, first++) == 0 || (open->gaps & bit(i));
			open->synced = sound ? open->syncing : open->synced;
			open->suspect = !sound;
			open->closed |= !sound;
		}
		rc = open->suspect ? -EAGAIN : rc;
		if (open->closed && !open_segment_busy(open) && !open->suspect &&
		    open->synced == open->row.size) {
			*link = open->next;
			free(open);
		} else {
			link = &open->next;
		}
	}
	batch_free(batch);
	return rc;
}

static int save(struct store *store)
{
	store->save_asked = false;
	return carry_covers_buffers(store) ? journal_begin_save(store->journal) : 0;
}

void commit_hasten(struct store *store)
{
	if (store->lazy_since)
		note_change(store);
}

void store_save(struct store *store)
{
	commit_hasten(store);
	if (!store->committing)
		save(store);
	if (!store->env->options.background)
		journal_await_save(store->journal);
}

/* Writers are refused until a save shows that the database's disk has room again. */
static bool save_overdue(const struct store *store)
{
	if (journal_saving(store->journal))
		return false;
	return store->save_asked || journal_database_full(store->journal) ||
	       meta_retained(store->meta) > COMMIT_BYTES ||
	       (meta_retained(store->meta) > 0 &&
		clock_ms() - journal_saved_at(store->journal) > SAVE_BY_MS);
}

/* Returns 0, -EAGAIN or -ENOSPC if another attempt may do better, or another -errno. */
static int attempt(struct store *store, bool for_sync)
{
	bool seal = store->seal_asked;
	store->seal_asked = false;

	bool roll = journal_roll_due(store->journal), hold = save_overdue(store);

	/* Most of a long flush or sync is got through before anything has to wait for it. */
	lanes_drain(store);
	int rc = hold ? sync_segments(store) : 0;
	if (rc == -ENOMEM)
		return rc;

	bool carry = for_sync && !roll && !hold && !any_suspect(store) && carry_suits(store);
	store->frozen = true;
	rc = close_epoch(store, carry);
	if (rc == 0 && roll)
		rc = journal_prepare_roll(store->journal);
	if (rc < 0)
		return rc;
	hold |= rc > 0;

	size_t size = meta_unlogged(store->meta);
	if (!hold)
		thaw(store);
	rc = sync_segments(store);

	/* A member that has failed meanwhile must not leave the record to a minority. */
	bool whole = !members_refusal(store->members);
	if (carry)
		journal_expect_more(store->journal);
	if (rc == 0)
		rc = commit_refusal(store);
	if (rc == 0 && roll)
		rc = journal_roll(store->journal);
	else if (rc == 0 && (size > 0 || journal_needs_record(store->journal, seal)))
		rc = journal_append(store->journal, size);
	if (rc < 0)
		return rc == -ENOSPC || rc == -ENOMEM ? rc : -EAGAIN;

	store->activity.durable = store->epoch;
	store->flushed = carry ? store->flushed : store->epoch;
	store->kept = whole ? store->epoch : store->kept;
	store->activity.committed_at = clock_ms();
	segments_epoch_durable(store->segments, store->epoch);
	return hold || clock_ms() - journal_saved_at(store->journal) > SAVE_AFTER_MS ? save(store)
										     : 0;
}

/* Each failure but a full disk costs a member or a long wait, so the attempts come to an end. */
static int commit(struct store *store, bool for_sync)
{
	unsigned full = 0;

	for (unsigned attempts = 0; attempts < MAX_MEMBERS; attempts++) {
		while (commit_await_members(store) == WAITED)
			continue;

		int rc = commit_refusal(store);
		if (rc == 0)
			rc = attempt(store, for_sync);
		thaw(store);
		if (rc != -EAGAIN && (rc != -ENOSPC || ++full == 3))
			return rc;
	}
	return -EIO;
}

/* Jobs need more than a sync does: that no run which was begun before is still to be placed. */
static int await_commit(struct store *store, bool for_sync)
{
	const uint64_t *reached = for_sync ? &store->activity.durable : &store->flushed;

	/* Any epoch closed from now on holds the caller's changes. */
	uint64_t needed = store->epoch + 1;
	while (store->committing && *reached < needed)
		env_wait(store->env);

	int rc = meta_error(store->meta);
	if (rc == 0 && *reached < needed &&
	    (store->activity.durable < store->owed || commit_refusal(store) == 0)) {
		store->committing = true;
		rc = commit(store, for_sync);
		store->commit_error = rc = rc == -EROFS ? -EIO : rc;
		store->committing = false;
		env_wake(store->env);
	}
	if (!store->env->options.background)
		journal_await_save(store->journal);
	return rc;
}

int store_commit(struct store *store)
{
	return await_commit(store, false);
}

int store_sync(struct store *store)
{
	uint64_t promised = store->promised;

	lanes_hurry(store);
	int rc = await_commit(store, true);
	return rc == 0 && store->kept < promised ? -EIO : rc;
}

/*
 * Damage to the very last record would pass for a torn write, and the record be dropped. So when
 * commits pause, an empty one follows them.
 */
int commit_seal(struct store *store)
{
	store->seal_asked = true;
	return store_commit(store);
}

int store_commit_and_reap(struct store *store)
{
	int rc = store_commit(store);

	store_reap(store);
	return rc;
}

int store_renew_journal(struct store *store, bool in_any_case)
{
	if (in_any_case || journal_damage(store->journal))
		journal_ask_checkpoints(store->journal);

	int rc = store_commit(store);
	return rc < 0 ? rc : store_commit(store);
}

int store_advance_checkpoint(struct store *store)
{
	int rc = journal_advance_checkpoint(store->journal);

	if (rc != 0 || commit_refusal(store) < 0 || !journal_roll_due(store->journal))
		return rc;
	rc = store_commit(store);
	return rc < 0 ? rc : 1;
}
