/*
 * What a pool does without being asked. Each kind of work has a thread, so none waits for another.
 * The clock measures the members and commits. The checkpointer writes checkpoints. The healer
 * rebuilds the damage that reads have met. The janitor sweeps, deletes and compacts.
 */
#include "fusefs/jobs/internal.h"

#define TICK_MS 100
#define REFRESH_MS 1000
#define IDLE_AFTER_MS 1500
#define PURGE_MS 500

/*
 * A segment is compacted once this percentage of it is dead. So the space that an idle pool uses
 * stays under 1 / 0.85 of its live bytes.
 */
#define BUSY_WASTE 50
#define IDLE_WASTE 15

static void *run_clock(void *argument)
{
	struct jobs *jobs = argument;
	int64_t refreshed_at = clock_ms();

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped) {
		bool refresh = clock_ms() - refreshed_at >= REFRESH_MS;

		if (refresh) {
			txn_refresh(jobs->txns);
			refreshed_at = clock_ms();
		}
		txn_tick(jobs->txns, refresh);
		clock_wait(&jobs->tick, &jobs->env->lock, TICK_MS);
	}
	env_unlock(jobs->env);
	return NULL;
}

static void *run_checkpointer(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped)
		if (journal_advance_checkpoint(jobs->journal) <= 0)
			clock_wait(&jobs->tick, &jobs->env->lock, TICK_MS);
	env_unlock(jobs->env);
	return NULL;
}

static void heal(struct jobs *jobs)
{
	struct job job = { .background = true, .say = job_log, .context = jobs->env };

	if (!journal_writable(jobs->journal) || !segments_to_heal(jobs->segments) ||
	    job_begin(jobs, &job, "healing") < 0)
		return;

	int rc = job_require_writable(&job);
	if (rc == 0)
		rc = heal_next(&job);
	job_end(&job, rc);
}

static void *run_healer(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped) {
		io_fill_gaps(jobs->io);
		heal(jobs);
		if (!jobs->upkeep_stopped)
			clock_wait(&jobs->tick, &jobs->env->lock,
				   segments_to_heal(jobs->segments) ? 10 : 2 * TICK_MS);
	}
	env_unlock(jobs->env);
	return NULL;
}

static void sweep(struct jobs *jobs)
{
	const unsigned *done = journal_may_collect(jobs->journal) ? jobs->swept : jobs->surveyed;
	bool due = false;

	FOR_MEMBERS (jobs->members, member)
		due |= member_may(member, BE_READ) && member_prompt(member) &&
		       done[member_number(member)] != member_arrival(member);
	if (due)
		jobs_survey(jobs);
}

/* Whether the logs, and an outdated checkpoint, are a noticeable part of what a member holds. */
static bool journal_bloated(const struct jobs *jobs)
{
	struct journal_usage usage = journal_usage(jobs->journal);
	uint64_t checkpoint = usage.checkpoint, used = 0, members = 0;

	FOR_MEMBERS (jobs->members, member) {
		used += segments_used(jobs->segments, member);
		members++;
	}
	return usage.log + usage.old_log + max_u64(usage.old_checkpoint, checkpoint) >
	       checkpoint + checkpoint / 4 + used / max_u64(members, 1) / 64 + 4 * RUN_ALIGNMENT;
}

/* Does nothing while members are away, as the mover would leave nearly everything in place. */
static int compact(struct jobs *jobs, bool idle)
{
	uint64_t *seen = idle ? &jobs->churn_idle : &jobs->churn_busy;
	uint64_t churn = extents_churn(jobs->extents), epoch = txn_durable_epoch(jobs->txns);
	struct job job = { .background = true };

	if (!journal_may_collect(jobs->journal) || *seen == churn ||
	    (!idle && epoch == jobs->compacted_at))
		return 0;
	jobs->compacted_at = epoch;
	job_init(jobs, &job, "compaction");

	struct errand errand = job_errand(&job);
	int rc = idle ? txn_commit_and_reap(jobs->txns) : 0;
	if (rc == 0)
		rc = mover_compact(jobs->mover, idle ? IDLE_WASTE : BUSY_WASTE, &errand);

	/* A pass that a member's absence cut short is made again once that is back. */
	if (journal_may_collect(jobs->journal))
		*seen = churn;

	bool shed = rc == 0 && idle && journal_bloated(jobs) && !space_is_low(jobs->space);
	return shed ? txn_renew_journal(jobs->txns, true) : rc;
}

/* The janitor has other work too, and comes back for the rest. */
static void purge(struct jobs *jobs)
{
	int64_t until = jobs->thread_count > 0 ? clock_ms() + PURGE_MS : INT64_MAX;

	while (!jobs->upkeep_stopped && clock_ms() < until &&
	       (extents_trim(jobs->extents) > 0 || extents_purge(jobs->extents) > 0))
		continue;
}

static int tidy(struct jobs *jobs, bool idle)
{
	txn_reap(jobs->txns);
	sweep(jobs);
	purge(jobs);

	int rc = compact(jobs, idle);
	if (journal_writable(jobs->journal))
		space_keep_ballast(jobs->space);
	return rc;
}

static void *run_janitor(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped) {
		tidy(jobs, clock_ms() - jobs->activity->changed_at > IDLE_AFTER_MS);
		if (!jobs->upkeep_stopped)
			clock_wait(&jobs->tick, &jobs->env->lock, 2 * TICK_MS);
	}
	env_unlock(jobs->env);
	return NULL;
}

int jobs_start_upkeep(struct jobs *jobs, struct why *why)
{
	static void *(*const runners[])(void *) = { run_clock,        run_healer,   run_janitor,
						    run_checkpointer, failover_run, resume_run };

	jobs->upkeep_stopped = jobs->stopped = false;
	for (; jobs->thread_count < ARRAY_SIZE(runners); jobs->thread_count++) {
		int error = pthread_create(&jobs->threads[jobs->thread_count], NULL,
					   runners[jobs->thread_count], jobs);
		if (error)
			return why_set(why, -error, "cannot start a thread: %s", strerror(error));
	}
	return 0;
}

void jobs_stop_upkeep(struct jobs *jobs)
{
	jobs->upkeep_stopped = jobs->stopped = true;
	pthread_cond_broadcast(&jobs->tick);
	for (; jobs->thread_count > 0; jobs->thread_count--)
		UNLOCKED(jobs->env, pthread_join(jobs->threads[jobs->thread_count - 1], NULL));
}

int jobs_settle(struct jobs *jobs)
{
	txn_refresh(jobs->txns);

	int rc = txn_commit(jobs->txns);
	io_fill_gaps(jobs->io);
	for (size_t left = segments_to_heal(jobs->segments); left > 0; left--)
		heal(jobs);
	if (rc == 0)
		rc = tidy(jobs, true);
	while (rc >= 0 && (rc = txn_advance_checkpoint(jobs->txns)) > 0)
		continue;
	return rc;
}
