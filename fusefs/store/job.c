/* What all jobs share: taking turns, reporting, pacing and stopping. */
#include "fusefs/store/internal.h"

#include <stdarg.h>
#include <stdio.h>

/* The filesystem counts as busy for this long after a request. */
#define BUSY_MS 100
#define MAX_NAP_MS 100

/* Readies a job that needs no turn, as compaction does not: it is safe beside any other. */
void job_init(struct store *store, struct job *job, const char *name)
{
	job->store = store;
	job->name = name;
	job->done = job->total = job->paced = 0;
	job->began = job->stepped = clock_ms();
	job->why.text[0] = '\0';
}

/* A user's job waits for the pool's own, which are short, and is refused by another user's. */
int job_begin(struct store *store, struct job *job, const char *name)
{
	job_init(store, job, name);
	store_lock(store);
	while (store->job && store->job->background && !job->background)
		pthread_cond_wait(&store->changed, &store->lock);

	const char *other = store->job ? store->job->name : NULL;
	if (!other)
		store->job = job;
	store_unlock(store);
	if (other)
		return why_set(&job->why, -EBUSY, JOB_CONFLICT, name, other);
	if (!job->background)
		members_refresh(store);
	return 0;
}

/* Starts from a durable state, in which no deletion is waiting that could hit a new file. */
int job_require_writable(struct job *job)
{
	const char *reason = store_read_only(job->store);

	if (reason)
		return why_set(&job->why, -EROFS,
			       "cannot %s, as the pool is read-only: %s; see 'lacuna status'",
			       job->name, reason);
	return commit_and_reap(job->store);
}

int job_end(struct job *job, int rc)
{
	struct store *store = job->store;

	store_lock(store);
	if (meta_error(store->meta))
		rc = why_set(&job->why, -EIO,
			     "%s failed, as the pool has stopped (%s); open the pool again",
			     job->name, meta_failure(store->meta));
	store->job = NULL;
	pthread_cond_broadcast(&store->changed);
	store_unlock(store);

	if (rc == -EINTR)
		return why_set(&job->why, rc, "%s was stopped; run it again to finish", job->name);
	if (rc < 0 && !job->why.text[0])
		return why_set(&job->why, rc,
			       "%s failed: %s; see 'lacuna status', then run it again", job->name,
			       strerror(-rc));
	return rc;
}

void job_plan(struct job *job, uint64_t done, uint64_t total)
{
	store_lock(job->store);
	job->done = done;
	job->total = total;
	store_unlock(job->store);
}

static bool may_go_on(struct job *job)
{
	store_lock(job->store);
	bool stopped = job->store->jobs_stopped && !job->urgent;
	store_unlock(job->store);
	return !stopped &&
	       (!job->progress ||
		job->progress(job->context, min_u64(job->done, job->total), job->total));
}

/* Beside a busy filesystem, a job rests as long as it works. */
int job_step(struct job *job, uint64_t bytes)
{
	int64_t now = clock_ms(), until = now;

	job_plan(job, job->done + bytes, job->total);
	job->paced += bytes;
	if (!job->urgent && now - job->store->used_at < BUSY_MS)
		until += (int64_t)min_u64((uint64_t)(now - job->stepped), MAX_NAP_MS);
	if (job->rate)
		until = (int64_t)max_u64((uint64_t)until,
					 (uint64_t)job->began + job->paced * 1000 / job->rate);

	while (may_go_on(job)) {
		job->stepped = clock_ms();
		if (job->stepped >= until)
			return 0;
		clock_sleep((int64_t)min_u64((uint64_t)(until - job->stepped), MAX_NAP_MS));
	}
	return -EINTR;
}

void job_say(struct job *job, const char *format, ...)
{
	struct why line;
	va_list list;

	va_start(list, format);
	vsnprintf(line.text, sizeof(line.text), format, list);
	va_end(list);
	if (job->say)
		job->say(job->context, line.text);
}

/* A walk over segments that the pool may change meanwhile. Returns 0, -ENOENT or -EIO. */
int job_next_segment(struct job *job, struct segment_row *segment)
{
	int rc = meta_next_segment(store_lock(job->store), segment->id, segment);

	store_unlock(job->store);
	return rc;
}

void store_stop_jobs(struct store *store)
{
	store_lock(store);
	store->jobs_stopped = true;
	store_unlock(store);
}
