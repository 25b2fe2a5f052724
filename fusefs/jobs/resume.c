/*
 * A long job belongs to the pool, and not to the command that began it.
 *
 * The database has a row for each kind of job that has begun and not ended. Only the job's end, or
 * the operator's order to stop it, deletes the row. So after an unmount, a crash or a more urgent
 * job, a thread of the mounted pool finds the row and runs the job again. Every job is written to
 * finish when it is run again, so the row needs no record of progress.
 */
#include "fusefs/jobs/internal.h"

#include <stdio.h>
#include <uuid/uuid.h>

#define TICK_MS 500

/* Disks that are a little late for the mount should not miss the job. */
#define FIRST_TICK_MS 2000

/* The row of the missing members whose rebuild the operator has stopped. */
#define REBUILD_STOPPED "stopped-rebuild"

/* The most urgent first. */
static const struct job_kind *const resumable[] = { &replace_job, &repair_job, &remove_job,
						    &rebalance_job, &scrub_job };

static bool load(struct jobs *jobs, const char *name, struct job_row *row)
{
	*row = (struct job_row){ 0 };
	snprintf(row->name, sizeof(row->name), "%s", name);
	return meta_get(jobs->meta, TABLE_JOB, row) == 0;
}

static void forget(struct jobs *jobs, const char *name)
{
	struct job_row row;

	if (load(jobs, name, &row))
		meta_delete(jobs->meta, TABLE_JOB, &row);
}

/* The bit that stands for a job's kind, or 0 if it is never resumed. */
static uint64_t kind_bit(const char *name)
{
	for (unsigned i = 0; i < ARRAY_SIZE(resumable); i++)
		if (strcmp(resumable[i]->name, name) == 0)
			return bit(i);
	return 0;
}

static void remember(struct job *job)
{
	struct jobs *jobs = job->jobs;
	struct job_row row;

	load(jobs, job->name, &row);
	row.rate = (int64_t)job->rate;
	row.members |= (int64_t)job->members;
	meta_put(jobs->meta, TABLE_JOB, &row);
	jobs->deferred &= ~kind_bit(job->name);
	job->remembered = true;
	txn_save(jobs->txns);
}

void resume_note_start(struct job *job, const struct job_kind *kind)
{
	if (kind->writes && job->owner == OWNER_WATCHING)
		forget(job->jobs, REBUILD_STOPPED);
	if (kind->paths == 0 && kind_bit(kind->name) && !job->automatic)
		remember(job);
}

void resume_note_leaving(struct job *job, const struct member *member)
{
	job->members |= bit(member_number(member));
	remember(job);
}

static uint64_t missing_members(const struct jobs *jobs)
{
	uint64_t missing = 0;

	FOR_MEMBERS (jobs->members, member)
		missing |= member_missing(member) ? bit(member_number(member)) : 0;
	return missing;
}

static void note_rebuild_stopped(struct jobs *jobs)
{
	meta_put(jobs->meta, TABLE_JOB,
		 &(struct job_row){ REBUILD_STOPPED, .members = (int64_t)missing_members(jobs) });
}

/* The order holds until those members are back, or another one goes. */
bool resume_rebuild_is_stopped(struct jobs *jobs)
{
	uint64_t missing = missing_members(jobs);
	struct job_row row;

	if (!load(jobs, REBUILD_STOPPED, &row))
		return false;
	if (missing && !(missing & ~(uint64_t)row.members))
		return true;
	meta_delete(jobs->meta, TABLE_JOB, &row);
	return false;
}

/* A job that failed unwatched stays unfinished, as the cause may be gone by the next mount. */
void resume_note_end(struct job *job, int rc)
{
	struct jobs *jobs = job->jobs;
	bool stopped = rc == -EINTR && job->order == ORDER_STOP;
	bool unfinished =
		rc == -EINTR ? !stopped : rc < 0 && rc != -ENODATA && job->owner == OWNER_GONE;
	struct job_row row;

	if (stopped && (job->automatic || strcmp(job->name, replace_job.name) == 0))
		note_rebuild_stopped(jobs);
	if (unfinished && job->order != ORDER_MAKE_WAY)
		jobs->deferred |= kind_bit(job->name);
	if (!unfinished && job->remembered && load(jobs, job->name, &row)) {
		row.members &= (int64_t)~job->members;
		(row.members ? meta_put : meta_delete)(jobs->meta, TABLE_JOB, &row);
	}
	txn_save(jobs->txns);
}

/*
 * The members in a job's row that are still leaving: those with a successor if the job is a
 * replacement, and otherwise those without.
 */
static uint64_t still_leaving(struct jobs *jobs, const struct job_kind *kind,
			      const struct job_row *row)
{
	uint64_t leaving = 0;

	FOR_MEMBERS_IN (jobs->members, (uint64_t)row->members & members_numbers(jobs->members),
			member)
		if (member_row(member)->leaving &&
		    (member_row(member)->successor != NO_MEMBER) == (kind == &replace_job))
			leaving |= bit(member_number(member));
	return leaving;
}

static bool is_unfinished(struct jobs *jobs, const struct job_kind *kind, struct job_row *row)
{
	return load(jobs, kind->name, row) && (kind->paths == 0 || still_leaving(jobs, kind, row));
}

const char *jobs_next_unfinished(struct jobs *jobs)
{
	struct job_row row;

	for (unsigned i = 0; i < ARRAY_SIZE(resumable); i++)
		if (is_unfinished(jobs, resumable[i], &row))
			return resumable[i]->name;
	return NULL;
}

const char *resume_give_up(struct jobs *jobs)
{
	const char *name = jobs_next_unfinished(jobs);

	if (name == replace_job.name)
		note_rebuild_stopped(jobs);
	if (name)
		forget(jobs, name);
	txn_save(jobs->txns);
	return name;
}

struct operands {
	char ids[MAX_MEMBERS / 2][UUID_STR_LEN];
	char *paths[MAX_MEMBERS];
	unsigned count;
};

/* A replacement waits for its new disk, and a removal takes one member at a time. */
static void list_operands(struct jobs *jobs, uint64_t leaving, struct operands *operands)
{
	FOR_MEMBERS_IN (jobs->members, leaving, member) {
		const struct member *successor =
			members_at(jobs->members, member_row(member)->successor);

		if (successor && !member_may(successor, TAKE_FILES))
			continue;

		char *id = operands->ids[operands->count / 2];
		uuid_unparse(member_row(member)->id, id);
		operands->paths[operands->count++] = id;
		if (successor)
			operands->paths[operands->count++] = (char *)member_path(successor);
		if (!successor || operands->count == MAX_MEMBERS)
			return;
	}
}

/* Waits. Returns whether the job was run. */
static bool resume(struct jobs *jobs, const struct job_kind *kind)
{
	struct operands operands = { .count = 0 };
	struct job_row row;

	/* Replacing is how a pool without a majority gets one again. */
	bool allowed = kind == &replace_job ? journal_open_to_jobs(jobs->journal)
					    : !kind->writes || journal_writable(jobs->journal);
	if (!allowed || (jobs->deferred & kind_bit(kind->name)) || !is_unfinished(jobs, kind, &row))
		return false;
	list_operands(jobs, still_leaving(jobs, kind, &row), &operands);
	if (operands.count < kind->paths)
		return false;

	struct job job = { .paths = operands.paths,
			   .path_count = operands.count,
			   .rate = (uint64_t)row.rate,
			   .force = true,
			   .owner = OWNER_GONE };
	env_log(jobs->env, "resuming the unfinished %s", kind->name);
	jobs_run(jobs, kind, &job);
	return true;
}

static bool pool_is_free(const struct jobs *jobs)
{
	return !jobs->stopped && !jobs_current(jobs) && jobs->waiting == 0;
}

void *resume_run(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	jobs->deferred = 0;
	for (int64_t pause = FIRST_TICK_MS; !jobs->upkeep_stopped; pause = TICK_MS) {
		clock_wait(&jobs->tick, &jobs->env->lock, pause);
		for (unsigned i = 0; i < ARRAY_SIZE(resumable) && pool_is_free(jobs); i++)
			if (resume(jobs, resumable[i]))
				break;
	}
	env_unlock(jobs->env);
	return NULL;
}
