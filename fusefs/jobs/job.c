/* What all jobs share: taking turns, reporting, pacing and stopping. */
#include "fusefs/jobs/internal.h"

#include <stdarg.h>
#include <stdio.h>

/* The filesystem counts as busy for this long after a request. */
#define BUSY_MS 100
#define MAX_NAP_MS 100
#define MIN_MEASURED_MS 500

struct jobs *jobs_new(const struct rooms *rooms, roster_saver *save_roster, void *context)
{
	struct jobs *jobs = malloc(sizeof(*jobs));

	if (jobs)
		*jobs = (struct jobs){ .env = rooms->env,
				       .members = rooms->members,
				       .journal = rooms->journal,
				       .meta = rooms->meta,
				       .segments = rooms->segments,
				       .space = rooms->space,
				       .txns = rooms->txns,
				       .extents = rooms->extents,
				       .io = rooms->io,
				       .mover = rooms->mover,
				       .activity = txn_activity(rooms->txns),
				       .save_roster = save_roster,
				       .context = context,
				       .tick = PTHREAD_COND_INITIALIZER };
	return jobs;
}

void jobs_free(struct jobs *jobs)
{
	free(jobs);
}

/* Readies a job without taking the turn. Compaction needs no more, as it is safe beside any job. */
void job_init(struct jobs *jobs, struct job *job, const char *name)
{
	job->jobs = jobs;
	job->name = name;
	job->done = job->total = job->paced = 0;
	job->lost_while_away = job->remembered = false;
	job->members = job->planned_done = 0;
	job->began = job->stepped = job->planned_at = clock_ms();
	job->why.text[0] = '\0';
}

/* A user's job waits for a background job, which is short. Any other running job refuses it. */
int job_begin(struct jobs *jobs, struct job *job, const char *name)
{
	job_init(jobs, job, name);
	while (jobs->job && jobs->job->background && !job->background)
		env_wait(jobs->env);

	const char *other = jobs->job ? jobs->job->name : NULL;
	if (!other)
		jobs->job = job;
	if (other)
		return why_set(&job->why, -EBUSY, JOB_CONFLICT, name, other);
	if (!job->background) {
		members_check(jobs->members);
		txn_refresh(jobs->txns);
	}
	return 0;
}

/* Commits and finishes pending deletions, so that none can hit a file that the job then makes. */
int job_require_writable(struct job *job)
{
	const char *reason = job->jobs->env->options.read_only
				     ? "it was opened read-only"
				     : journal_refusal(job->jobs->journal);

	if (reason && (!journal_open_to_jobs(job->jobs->journal) ||
		       !members_allow_commit(job->jobs->members)))
		return why_set(&job->why, -EROFS,
			       "cannot %s, as the pool is read-only: %s; see 'lacuna status'",
			       job->name, reason);
	return txn_commit_and_reap(job->jobs->txns);
}

static int explain_interruption(struct job *job)
{
	if (job->order == ORDER_STOP || !(job->remembered || job->automatic))
		return why_set(&job->why, -EINTR, "%s was stopped; run it again to finish",
			       job->name);
	if (job->order == ORDER_MAKE_WAY)
		return why_set(
			&job->why, -EINTR,
			"%s has made way for a more urgent job, and will be resumed after it",
			job->name);
	return why_set(&job->why, -EINTR,
		       "%s was paused; the next mount resumes it, or you can run it again",
		       job->name);
}

int job_end(struct job *job, int rc)
{
	struct jobs *jobs = job->jobs;
	if (meta_error(jobs->meta))
		rc = why_set(&job->why, -EIO,
			     "%s failed, as the pool has stopped (%s); open the pool again",
			     job->name, meta_failure(jobs->meta));
	walk_forget(jobs);
	findings_end(job);
	if (!job->background)
		resume_note_end(job, rc);
	jobs->job = NULL;
	jobs->draining = NULL;
	env_wake(jobs->env);

	if (rc == -EINTR)
		return explain_interruption(job);
	if (rc == -ETIMEDOUT && !job->why.text[0])
		return why_set(&job->why, rc,
			       "%s stopped, as members do not answer; see 'lacuna status', and run "
			       "it again once they do",
			       job->name);
	if (rc < 0 && !job->why.text[0])
		return why_set(&job->why, rc,
			       "%s failed: %s; see 'lacuna status', then run it again", job->name,
			       strerror(-rc));
	return rc;
}

void job_plan(struct job *job, uint64_t done, uint64_t total)
{
	job->done = done;
	job->total = total;
	job->planned_done = done;
	job->planned_at = clock_ms();
}

/* A rate-limited job does its first step before it rests, so its speed is capped at the rate. */
uint64_t job_speed(const struct job *job)
{
	int64_t elapsed = clock_ms() - job->planned_at;
	uint64_t speed = elapsed < MIN_MEASURED_MS
				 ? 0
				 : (job->done - job->planned_done) * 1000 / (uint64_t)elapsed;

	return job->rate ? min_u64(speed, job->rate) : speed;
}

void job_skip(struct job *job, uint64_t bytes)
{
	job->done += bytes;
}

static void give_order(struct job *job, enum job_order order)
{
	job->order = order > job->order ? order : job->order;
}

/* Unlocked. Returns whether the job is to go on. */
static bool report_and_rest(struct job *job, int64_t until)
{
	if (job->progress &&
	    !job->progress(job->context, min_u64(job->done, job->total), job->total))
		give_order(job, ORDER_STOP);
	if (job->order != ORDER_NONE)
		return false;

	int64_t left = until - clock_ms();
	if (left > 0)
		clock_sleep(left < MAX_NAP_MS ? left : MAX_NAP_MS);
	return true;
}

bool jobs_hold_up_users(const struct jobs *jobs)
{
	return clock_ms() - jobs->activity->used_at < BUSY_MS;
}

/* Beside a busy filesystem, a job rests as long as it works. */
int job_step(struct job *job, uint64_t bytes)
{
	int64_t now = clock_ms(), until = now;

	job_skip(job, bytes);
	job->paced += bytes;
	if (jobs_hold_up_users(job->jobs))
		until += (int64_t)min_u64((uint64_t)(now - job->stepped), MAX_NAP_MS);
	if (job->rate)
		until = (int64_t)max_u64((uint64_t)until,
					 (uint64_t)job->began + job->paced * 1000 / job->rate);

	while (!job->jobs->stopped && UNLOCKED(job->jobs->env, report_and_rest(job, until))) {
		job->stepped = clock_ms();
		if (job->stepped >= until)
			return 0;
	}
	return -EINTR;
}

static int take_step(void *job, uint64_t moved, uint64_t passed)
{
	job_skip(job, passed);
	return job_step(job, moved);
}

struct errand job_errand(struct job *job)
{
	return (struct errand){ .step = take_step, .context = job, .background = job->background };
}

void job_log(void *env, const char *line)
{
	env_log(env, "%s", line);
}

void job_say(struct job *job, const char *format, ...)
{
	struct why line;
	va_list list;

	va_start(list, format);
	vsnprintf(line.text, sizeof(line.text), format, list);
	va_end(list);
	if (job->owner == OWNER_GONE) {
		env_log(job->jobs->env, "%s", line.text);
	} else if (job->say) {
		env_unlock(job->jobs->env);
		job->say(job->context, line.text);
		env_lock(job->jobs->env);
	}
}

/* A walk over segments that the pool may change meanwhile. Returns 0, -ENOENT or -EIO. */
int job_next_segment(struct job *job, struct segment_row *segment)
{
	env_yield(job->jobs->env);
	return meta_next_segment(job->jobs->meta, segment->id, segment);
}

int job_await_journal(struct job *job)
{
	int rc;

	while ((rc = txn_advance_checkpoint(job->jobs->txns)) > 0 && (rc = job_step(job, 0)) == 0)
		continue;
	return rc;
}

int job_renew_journal(struct job *job, bool in_any_case)
{
	const struct journal *journal = job->jobs->journal;
	int rc = txn_renew_journal(job->jobs->txns, in_any_case || !journal_is_whole(journal));

	return rc < 0 ? rc : job_await_journal(job);
}

/*
 * A scrub makes way for a rebuild. Otherwise the operator knows better than the pool, so a job that
 * nobody watches makes way for one that somebody has just asked for.
 */
static bool is_more_urgent(struct jobs *jobs, const struct job_kind *kind, const struct job *job)
{
	const struct job *running = jobs_current(jobs);

	if (!running)
		return false;
	if (kind == &cancel_job && jobs->draining &&
	    jobs->draining == reshape_find_member(jobs, job->paths[0]))
		return true;
	if (!running->writes && (job->automatic || kind == &replace_job))
		return true;
	return job->owner == OWNER_WATCHING && running->owner == OWNER_GONE &&
	       (kind->writes || !running->writes);
}

/* A job learns that its command was killed only between naps, so it is given time to. */
static void let_watcher_leave(struct jobs *jobs)
{
	for (int naps = 0; naps < 4; naps++) {
		const struct job *running = jobs_current(jobs);

		if (!running || running->owner != OWNER_WATCHING)
			return;
		env_unlock(jobs->env);
		clock_sleep(MAX_NAP_MS);
		env_lock(jobs->env);
	}
}

/* Without a mount there is no janitor to heal what the job has met. */
static int run_and_heal(const struct job_kind *kind, struct job *job)
{
	int rc = kind->run(job);

	if (kind->writes && (rc == 0 || rc == -ENODATA) && journal_writable(job->jobs->journal) &&
	    heal_all(job) < 0)
		return -EINTR;
	return rc;
}

int jobs_run(struct jobs *jobs, const struct job_kind *kind, struct job *job)
{
	const struct env_options *options = &jobs->env->options;

	if (job->path_count < kind->paths)
		return why_set(&job->why, -EINVAL, "%s needs %u paths", kind->name, kind->paths);
	job->order = ORDER_NONE;
	job->writes = kind->writes;

	jobs->waiting++;
	let_watcher_leave(jobs);
	while (is_more_urgent(jobs, kind, job)) {
		give_order(jobs->job, ORDER_MAKE_WAY);
		env_wait(jobs->env);
	}
	int rc = job_begin(jobs, job, kind->name);
	jobs->waiting--;
	if (rc < 0)
		return rc;

	resume_note_start(job, kind);
	rc = job_end(job, run_and_heal(kind, job));
	if (kind->writes && !job->automatic)
		failover_hasten(jobs);
	if (rc < 0 && job->owner == OWNER_GONE)
		env_log(jobs->env, "%s", job->why.text);
	if (options->job_ended)
		options->job_ended(options->context, kind->name, rc < 0 ? job->why.text : NULL);
	return rc;
}

const char *jobs_order(struct jobs *jobs, enum job_order order)
{
	struct job *job = jobs->job;

	if (!jobs_current(jobs))
		return order == ORDER_STOP ? resume_give_up(jobs) : NULL;

	const char *name = job->name;
	give_order(job, order);
	while (jobs->job == job && job->order != ORDER_NONE)
		env_wait(jobs->env);
	return name;
}

const struct job *jobs_current(const struct jobs *jobs)
{
	return jobs->job && !jobs->job->background ? jobs->job : NULL;
}

uint64_t jobs_unchecked(const struct jobs *jobs)
{
	return jobs->unchecked;
}

void jobs_stop(struct jobs *jobs)
{
	jobs->stopped = true;
}
