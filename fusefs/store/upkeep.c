/*
 * What a pool does without being asked. The clock probes the members and commits; it must never be
 * kept waiting, so anything long is the janitor's: healing, sweeping and compacting.
 */
#include "fusefs/store/internal.h"

#define TICK_MS 100
#define PROBE_MS 1000
#define COMMIT_AFTER_MS 3000 /* leaves two of the promised five seconds for the disks */
#define IDLE_AFTER_MS 1500

/* Percentages of waste. What an idle pool keeps stays under 1 / 0.85 of its live bytes. */
#define BUSY_WASTE 50
#define IDLE_WASTE 15

static bool writable(const struct store *store)
{
	return !store->options.read_only && !members_read_only(store) && !meta_error(store->meta);
}

static bool commit_due(struct store *store, bool probed)
{
	if (!writable(store) || (store->commit_error && !probed))
		return false;
	if (store->dirty_since && clock_ms() - store->dirty_since >= COMMIT_AFTER_MS)
		return true;
	return meta_unlogged(store->meta) > COMMIT_BYTES ||
	       (probed && (store->commit_error || journal_roll_due(store)));
}

static bool seal_due(const struct store *store)
{
	return writable(store) && !store->journal.sealed && !store->dirty_since &&
	       clock_ms() - store->committed_at >= PROBE_MS;
}

static void announce_failure(struct store *store)
{
	int error = meta_error(store->meta) ? -EBADMSG : store->commit_error;

	if (error == store->announced_error)
		return;
	if (error == -EBADMSG)
		store_log(store,
			  "the pool has stopped at its last commit (%s): unmount it, and mount it "
			  "again",
			  meta_failure(store->meta));
	else if (error)
		store_log(store, "changes cannot be committed: %s", strerror(-error));
	else
		store_log(store, "changes are being committed again");
	store->announced_error = error;
}

void *upkeep_run_clock(void *argument)
{
	struct store *store = argument;
	int64_t probed_at = clock_ms();

	store_lock(store);
	while (!store->upkeep_stopped) {
		bool probe = clock_ms() - probed_at >= PROBE_MS;

		if (probe) {
			store_unlock(store);
			members_refresh(store);
			store_lock(store);
			probed_at = clock_ms();
		}
		if (commit_due(store, probe)) {
			store_unlock(store);
			store_commit(store);
			store_lock(store);
		} else if (probe && seal_due(store)) {
			store_unlock(store);
			commit_seal(store);
			store_lock(store);
		} else if (probe && !store->committing && meta_unsaved(store->meta)) {
			commit_save(store);
		}
		announce_failure(store);
		clock_wait(&store->tick, &store->lock, TICK_MS);
	}
	store_unlock(store);
	return NULL;
}

static void log_line(void *store, const char *line)
{
	store_log(store, "%s", line);
}

/* A read has seen one symbol; the whole segment is checked before anything is rebuilt. */
static void heal(struct store *store)
{
	struct job job = { .background = true, .say = log_line, .context = store };
	size_t cursor = 0;
	int64_t segment;

	store_lock(store);
	bool due = writable(store) && map_next(&store->to_heal, &cursor, &segment);
	store_unlock(store);
	if (!due || job_begin(store, &job, "healing") < 0)
		return;

	store_lock(store);
	map_set(&store->to_heal, segment, 0);
	store_unlock(store);

	int rc = job_require_writable(&job);
	if (rc == 0)
		rc = scrub_segment(&job, segment);
	if (rc > 0)
		rc = repair_segment(&job, segment);
	if (rc > 0)
		store_log(store, "healed %d fragments", rc);
	job_end(&job, rc);
}

static void sweep(struct store *store)
{
	struct job job = { .background = true };
	bool due = false;

	store_lock(store);
	bool collect = sweep_may_collect(store);
	FOR_MEMBERS (store, member)
		due |= member->present && !member_slow(member) &&
		       (collect ? member->swept : member->surveyed) != member->arrivals;
	store_unlock(store);
	if (due && job_begin(store, &job, "sweeping") == 0)
		job_end(&job, sweep_members(store));
}

/* Whether the logs, and an outdated checkpoint, are a noticeable part of what a member holds. */
static bool journal_bloated(const struct store *store)
{
	const uint64_t *now = store->journal.current.size, *before = store->journal.previous.size;
	uint64_t checkpoint = now[JOURNAL_CHECKPOINT], used = 0, members = 0;

	FOR_MEMBERS (store, member) {
		used += member->used;
		members++;
	}
	return now[JOURNAL_LOG] + before[JOURNAL_LOG] +
		       max_u64(before[JOURNAL_CHECKPOINT], checkpoint) >
	       checkpoint + checkpoint / 4 + used / max_u64(members, 1) / 64 + 4 * RUN_ALIGNMENT;
}

/* Not while members are away: it would narrow stripes that are about to be whole again. */
static int compact(struct store *store, bool idle)
{
	struct job job = { .background = true };

	store_lock(store);
	uint64_t *seen = idle ? &store->churn_idle : &store->churn_busy;
	bool due = sweep_may_collect(store) && *seen != store->churn &&
		   (idle || store->durable != store->compacted_at);
	if (due) {
		*seen = store->churn;
		store->compacted_at = store->durable;
	}
	store_unlock(store);
	if (!due)
		return 0;

	job_init(store, &job, "compaction");
	int rc = idle ? commit_and_reap(store) : 0;
	if (rc == 0)
		rc = compact_waste(&job, idle ? IDLE_WASTE : BUSY_WASTE);

	store_lock(store);
	bool trim = rc == 0 && idle && journal_bloated(store) && !store->cramped;
	store_unlock(store);
	return trim ? repair_journal(store, true) : rc;
}

static int tidy(struct store *store, bool idle)
{
	segments_reap(store);
	heal(store);
	sweep(store);

	int rc = compact(store, idle);
	store_lock(store);
	bool may_write = writable(store);
	store_unlock(store);
	if (may_write)
		space_keep_ballast(store);
	return rc;
}

void *upkeep_run_janitor(void *argument)
{
	struct store *store = argument;

	store_lock(store);
	while (!store->upkeep_stopped) {
		store_unlock(store);
		tidy(store, clock_ms() - store->changed_at > IDLE_AFTER_MS);
		store_lock(store);
		if (!store->upkeep_stopped)
			clock_wait(&store->tick, &store->lock,
				   store->to_heal.count ? 10 : 2 * TICK_MS);
	}
	store_unlock(store);
	return NULL;
}

int store_settle(struct store *store)
{
	members_refresh(store);

	int rc = store_commit(store);
	store_lock(store);
	for (size_t left = store->to_heal.count; left > 0; left--) {
		store_unlock(store);
		heal(store);
		store_lock(store);
	}
	store_unlock(store);
	return rc < 0 ? rc : tidy(store, true);
}
