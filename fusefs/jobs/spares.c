/* Adding and removing spares. One becomes a member as any directory does, by add or replace. */
#include "fusefs/jobs/internal.h"
#include "fusefs/member/enlist.h"

#include <uuid/uuid.h>

struct member *spare_named(struct jobs *jobs, const char *name)
{
	uuid_t id;
	bool is_id = uuid_parse(name, id) == 0;

	FOR_SPARES (jobs->members, spare)
		if (is_id ? uuid_compare(member_row(spare)->id, id) == 0
			  : strcmp(member_path(spare), name) == 0)
			return spare;
	return NULL;
}

static void forget(struct jobs *jobs, struct member *spare)
{
	journal_mark_spare(jobs->journal, spare, false);
	member_retire(spare, "is no longer a spare");
}

void spares_forget_absent(struct jobs *jobs, const char *path)
{
	FOR_SPARES (jobs->members, spare)
		if (!member_may(spare, BE_READ) && strcmp(member_path(spare), path) == 0)
			forget(jobs, spare);
}

int spare_remove(struct job *job, struct member *spare)
{
	struct jobs *jobs = job->jobs;

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = txn_begin(jobs->txns);
	if (rc < 0)
		return rc;

	bool reachable = member_may(spare, BE_READ) && !member_silent(spare);
	forget(jobs, spare);
	rc = txn_commit(jobs->txns);
	if (rc == 0 && reachable && enlist_erase(jobs->env, member_path(spare)) < 0)
		job_say(job, "%s could not be emptied; its label is of no more use",
			member_path(spare));
	return rc;
}

static int check_paths(struct job *job, const struct paths *paths)
{
	struct jobs *jobs = job->jobs;
	unsigned count = 0;
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < paths->count; i++) {
		rc = enlist_check(jobs->env, jobs->members, paths->path[i], &job->why);
		count += !spare_named(jobs, paths->path[i]);
	}
	FOR_SPARES (jobs->members, spare)
		count++;
	if (rc == 0 && count > MAX_SPARES)
		return why_set(&job->why, -E2BIG, "a pool has at most %d spares", MAX_SPARES);
	return rc < 0 || job->force
		       ? rc
		       : enlist_check_sites(jobs->env, jobs->members, paths, 0, &job->why);
}

static int add_one(struct job *job, const char *path)
{
	struct jobs *jobs = job->jobs;
	struct member *spare;

	int rc = enlist(jobs->env, jobs->members, path, &spare, &job->why);
	if (rc < 0)
		return rc;
	rc = txn_begin(jobs->txns);
	if (rc < 0) {
		member_retire(spare, "could not be added");
		return rc;
	}

	spares_forget_absent(jobs, path);
	journal_mark_spare(jobs->journal, spare, true);
	rc = txn_commit(jobs->txns);
	if (rc == 0)
		job_say(job, "added %s as a spare", path);
	return rc;
}

static int add_spares(struct job *job)
{
	struct paths paths;
	int rc = paths_resolve(job->jobs->env, &paths, job->paths, job->path_count, &job->why);

	if (rc == 0)
		rc = check_paths(job, &paths);
	if (rc == 0)
		rc = job_require_writable(job);
	for (unsigned i = 0; rc == 0 && i < paths.count; i++)
		rc = add_one(job, paths.path[i]);
	paths_free(&paths);
	return rc;
}

const struct job_kind add_spare_job = { "add-spare", add_spares, 1, true };
