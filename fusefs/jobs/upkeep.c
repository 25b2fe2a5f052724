/*
 * What a pool does without being asked. The clock probes the members and commits; it must never be
 * kept waiting, so anything long is the janitor's: healing, sweeping and compacting. A third
 * thread writes checkpoints, which must wait for neither.
 */
#include "fusefs/jobs/internal.h"

#define TICK_MS 100
#define REFRESH_MS 1000
#define IDLE_AFTER_MS 1500
#define PURGE_MS 500

/* Percentages of waste. What an idle pool keeps stays under 1 / 0.85 of its live bytes. */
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
			store_refresh(jobs->store);
			refreshed_at = clock_ms();
		}
		store_tick(jobs->store, refresh);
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

/* A read has seen one symbol; the whole segment is checked before anything is rebuilt. */
static void heal(struct jobs *jobs)
{
	struct job job = { .background = true, .say = job_log, .context = jobs->env };

	if (!journal_writable(jobs->journal) || !segments_to_heal(jobs->segments) ||
	    job_begin(jobs, &job, "healing") < 0)
		return;

	int64_t segment = segment_begin_healing(jobs->segments);
	int rc = job_require_writable(&job);
	if (rc == 0)
		rc = check_segment(&job, segment, &(uint64_t){ 0 });
	if (rc > 0)
		rc = repair_and_check(&job, segment);
	if (rc > 0)
		env_log(jobs->env, "healed %d fragments", rc);
	segment_end_healing(jobs->segments);
	job_end(&job, rc);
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
		used += space_used(jobs->store, member);
		members++;
	}
	return usage.log + usage.old_log + max_u64(usage.old_checkpoint, checkpoint) >
	       checkpoint + checkpoint / 4 + used / max_u64(members, 1) / 64 + 4 * RUN_ALIGNMENT;
}

/* Not while members are away: it would narrow stripes that are about to be whole again. */
static int compact(struct jobs *jobs, bool idle)
{
	struct job job = { .background = true };
	uint64_t *seen = idle ? &jobs->churn_idle : &jobs->churn_busy;
	bool due = journal_may_collect(jobs->journal) && *seen != jobs->activity->churn &&
		   (idle || jobs->activity->durable != jobs->compacted_at);
	if (due) {
		*seen = jobs->activity->churn;
		jobs->compacted_at = jobs->activity->durable;
	}
	if (!due)
		return 0;

	job_init(jobs, &job, "compaction");
	int rc = idle ? store_commit_and_reap(jobs->store) : 0;
	if (rc == 0)
		rc = compact_waste(&job, idle ? IDLE_WASTE : BUSY_WASTE);
	bool trim = rc == 0 && idle && journal_bloated(jobs) && !space_is_low(jobs->store);
	return trim ? store_renew_journal(jobs->store, true) : rc;
}

/* The janitor has other work too, and comes back for the rest. */
static void purge(struct jobs *jobs)
{
	int64_t until = jobs->thread_count > 0 ? clock_ms() + PURGE_MS : INT64_MAX;

	while (!jobs->upkeep_stopped && clock_ms() < until &&
	       (store_trim(jobs->store) > 0 || snapshot_purge(jobs->store)))
		continue;
}

static int tidy(struct jobs *jobs, bool idle)
{
	store_reap(jobs->store);
	heal(jobs);
	sweep(jobs);
	purge(jobs);

	int rc = compact(jobs, idle);
	if (journal_writable(jobs->journal))
		space_keep_ballast(jobs->store);
	return rc;
}

static void *run_janitor(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped) {
		tidy(jobs, clock_ms() - jobs->activity->changed_at > IDLE_AFTER_MS);
		if (!jobs->upkeep_stopped)
			clock_wait(&jobs->tick, &jobs->env->lock,
				   segments_to_heal(jobs->segments) ? 10 : 2 * TICK_MS);
	}
	env_unlock(jobs->env);
	return NULL;
}

int jobs_start_upkeep(struct jobs *jobs, struct why *why)
{
	static void *(*const runners[])(void *) = { run_clock, run_janitor, run_checkpointer,
						    failover_run };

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
	store_refresh(jobs->store);

	int rc = store_commit(jobs->store);
	for (size_t left = segments_to_heal(jobs->segments); left > 0; left--)
		heal(jobs);
	if (rc == 0)
		rc = tidy(jobs, true);
	while (rc >= 0 && (rc = store_advance_checkpoint(jobs->store)) > 0)
		continue;
	return rc;
}
