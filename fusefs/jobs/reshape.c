/*
 * Adding, removing and replacing members.
 *
 * To leave, a member is marked in the metadata, so that it gets no new data and the work can be
 * taken up again. It is then drained. Replacing is adding a successor, which gets the fragments.
 */
#include "fusefs/jobs/internal.h"
#include "fusefs/member/enlist.h"

#include <uuid/uuid.h>

static void warn_of_shared_device(struct job *job, const struct member *member)
{
	const struct member *sharer = NULL;
	FOR_MEMBERS (job->jobs->members, other)
		if (other != member && member_may(other, BE_READ) && !member_row(other)->leaving &&
		    member_device(other) == member_device(member))
			sharer = other;
	if (sharer)
		job_say(job, "warning: %s shares a device with %s, so one failure takes both",
			member_path(member), member_path(sharer));
}

static int check_vacancies(struct job *job, unsigned count)
{
	FOR_MEMBERS (job->jobs->members, member)
		count++;
	return count > MAX_MEMBERS
		       ? why_set(&job->why, -E2BIG,
				 "a pool has at most %d members, one being replaced included",
				 MAX_MEMBERS)
		       : 0;
}

/* The roster must name the member before the journal can come to depend on it. */
static int join(struct job *job, const char *path, struct member *predecessor)
{
	struct jobs *jobs = job->jobs;
	struct member *member;

	int rc = enlist(jobs->env, jobs->members, path, &member, &job->why);
	if (rc < 0)
		return rc;
	rc = jobs->save_roster(jobs->context, member, &job->why);
	if (rc == 0)
		rc = txn_begin(jobs->txns);
	if (rc == 0)
		rc = journal_add_member(jobs->journal, member);
	if (rc == 0)
		spares_forget_absent(jobs, path);

	/* The lock of a member that failed to join would block a retry, and keep its disk busy. */
	if (member_number(member) == NO_MEMBER)
		member_retire(member, "could not join");
	if (rc == 0 && predecessor)
		journal_mark_leaving(jobs->journal, predecessor, member);
	if (rc < 0)
		return rc;
	warn_of_shared_device(job, member);
	return txn_commit(jobs->txns);
}

/* Whether the directory is a member already, as after a run of `add` that was cut short. */
static bool has_joined(struct jobs *jobs, const char *path)
{
	bool joined = false;
	FOR_MEMBERS (jobs->members, member)
		joined |= member_may(member, BE_READ) && strcmp(member_path(member), path) == 0;
	return joined;
}

static int add_paths(struct job *job, const struct paths *paths)
{
	unsigned fresh = 0;
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < paths->count; i++) {
		if (has_joined(job->jobs, paths->path[i]))
			continue;
		rc = enlist_check(job->jobs->env, job->jobs->members, paths->path[i], &job->why);
		fresh++;
	}
	if (rc == 0 && fresh == 0)
		rc = why_set(&job->why, -EEXIST, "%s is already a member of this pool",
			     paths->path[0]);
	if (rc == 0 && !job->force)
		rc = enlist_check_sites(job->jobs->env, job->jobs->members, paths, 0, &job->why);
	if (rc == 0)
		rc = check_vacancies(job, fresh);
	if (rc == 0)
		rc = job_require_writable(job);

	for (unsigned i = 0; rc == 0 && i < paths->count; i++) {
		if (!has_joined(job->jobs, paths->path[i]))
			rc = join(job, paths->path[i], NULL);
		if (rc == 0)
			job_say(job, "added %s", paths->path[i]);
	}
	return rc;
}

static int add(struct job *job)
{
	struct paths paths;
	int rc = paths_resolve(job->jobs->env, &paths, job->paths, job->path_count, &job->why);

	if (rc == 0)
		rc = add_paths(job, &paths);
	paths_free(&paths);
	return rc;
}

const struct job_kind add_job = { "add", add, 1, true };

/* A dead member and its successor may have one path. The name then means the one that is to go. */
struct member *reshape_find_member(struct jobs *jobs, const char *name)
{
	struct member *best = NULL;
	uuid_t id;

	if (uuid_parse(name, id) == 0)
		return members_find(jobs->members, id);
	FOR_MEMBERS (jobs->members, member)
		if (strcmp(member_path(member), name) == 0 &&
		    (!best || member_row(member)->leaving > member_row(best)->leaving ||
		     (member_row(member)->leaving == member_row(best)->leaving &&
		      !member_may(member, BE_READ))))
			best = member;
	return best;
}

/* Finishes a removal that was cut short after the member had been dropped. */
static int erase_former_member(struct job *job, const char *name)
{
	struct label label;

	if (enlist_read_label(job->jobs->env, name, &label) < 0 ||
	    uuid_compare(label.pool, job->jobs->env->id) != 0 ||
	    members_find(job->jobs->members, label.member) || spare_named(job->jobs, name))
		return why_set(&job->why, -ENOENT,
			       "%s is not a member of this pool; 'lacuna status' lists them", name);

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = job_renew_journal(job, true);
	if (rc == 0 && enlist_erase(job->jobs->env, name) < 0)
		job_say(job, NOT_EMPTIED, name);
	return rc;
}

static int remove_member(struct job *job)
{
	const char *name = job->paths[0];
	struct jobs *jobs = job->jobs;
	struct member *member = reshape_find_member(jobs, name), *spare = spare_named(jobs, name);

	if (!member)
		return spare ? spare_remove(job, spare) : erase_former_member(job, name);

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = drain_check_fit(job, member, NULL);
	if (rc == 0)
		rc = txn_begin(jobs->txns);
	if (rc == 0 &&
	    !member_may(members_at(jobs->members, member_row(member)->successor), BE_WRITTEN))
		journal_mark_leaving(jobs->journal, member, NULL);
	if (rc < 0)
		return rc;
	resume_note_leaving(job, member);
	return drain(job, member);
}

const struct job_kind remove_job = { "remove", remove_member, 1, true };

static int check_successor(struct job *job, const struct member *member, const char *path)
{
	struct jobs *jobs = job->jobs;
	struct disk_space space = { 0 };

	int rc = enlist_check(jobs->env, jobs->members, path, &job->why);
	if (rc == 0)
		rc = check_vacancies(job, 1);
	if (rc < 0)
		return rc;

	rc = enlist_measure(jobs->env, path, &space);
	if (rc == 0)
		rc = drain_check_fit(job, member, &space.free);
	return rc;
}

static bool has_successor_at(struct jobs *jobs, const struct member *member, const char *path)
{
	const struct member *successor = members_at(jobs->members, member_row(member)->successor);
	return successor && member_may(successor, BE_READ) &&
	       strcmp(member_path(successor), path) == 0;
}

/* Resuming is the operator's word that the new disk deserves another try. */
static void retry_successor(struct jobs *jobs, const struct member *member)
{
	members_retry_one(jobs->members, members_at(jobs->members, member_row(member)->successor));
	txn_refresh(jobs->txns);
}

static int appoint(struct job *job, struct member *member, const char *path)
{
	bool resuming = has_successor_at(job->jobs, member, path);
	int rc = resuming ? 0 : check_successor(job, member, path);

	if (resuming)
		retry_successor(job->jobs, member);
	if (rc == 0 && (resuming || !journal_writable(job->jobs->journal)))
		rc = job_require_writable(job);
	if (rc == 0 && !resuming)
		rc = join(job, path, member);
	if (rc == 0 && !job->automatic)
		resume_note_leaving(job, member);
	return rc < 0 ? rc : txn_commit_and_reap(job->jobs->txns);
}

/* One pair that fails does not keep the others waiting. Returns the first error. */
static int drain_all(struct job *job, struct member *const members[], size_t count)
{
	struct why first = { 0 };
	int failure = 0, rc = 0;

	for (size_t i = 0; rc != -EINTR && i < count; i++) {
		rc = members[i] ? drain(job, members[i]) : 0;
		if (failure == 0 || rc == -EINTR) {
			failure = rc;
			first = job->why;
		}
	}
	job->why = first;
	return failure;
}

/* Every successor joins before anything moves, so that one pass over the data serves them all. */
static int replace_all(struct job *job, const struct paths *successors)
{
	struct member *members[MAX_MEMBERS / 2];
	uint64_t outgoing = 0;
	int rc = 0;

	for (size_t i = 0; i < successors->count; i++) {
		members[i] = reshape_find_member(job->jobs, job->paths[2 * i]);
		outgoing |= members[i] ? bit(member_number(members[i])) : 0;
		for (size_t j = 0; j < i; j++)
			if (members[i] && members[i] == members[j])
				return why_set(&job->why, -EINVAL, "%s is named twice",
					       job->paths[2 * i]);
	}
	if (outgoing && !job->force)
		rc = enlist_check_sites(job->jobs->env, job->jobs->members, successors, outgoing,
					&job->why);
	for (size_t i = 0; rc == 0 && i < successors->count; i++)
		rc = members[i] ? appoint(job, members[i], successors->path[i])
				: erase_former_member(job, job->paths[2 * i]);
	return rc < 0 ? rc : drain_all(job, members, successors->count);
}

/* Replacing is how a pool without a majority gets one again, so it need not begin with one. */
static int replace(struct job *job)
{
	struct members *members = job->jobs->members;
	char *successors[MAX_MEMBERS / 2];
	struct paths paths;

	if (job->path_count % 2 || job->path_count > MAX_MEMBERS)
		return why_set(&job->why, -EINVAL, "replace takes up to %d pairs of OLD and NEW",
			       MAX_MEMBERS / 2);
	for (unsigned i = 1; i < job->path_count; i += 2)
		successors[i / 2] = job->paths[i];

	int rc = paths_resolve(job->jobs->env, &paths, successors, job->path_count / 2, &job->why);
	members_force(members, members_refusal(members) && !members_paused(members, 0));
	if (rc == 0)
		rc = replace_all(job, &paths);

	/* Afterwards there may be no majority for this commit. */
	int committed = rc == 0 || rc == -ENODATA ? txn_commit(job->jobs->txns) : 0;
	rc = committed < 0 ? committed : rc;
	members_force(members, false);
	paths_free(&paths);
	return rc;
}

const struct job_kind replace_job = { "replace", replace, 2, true };

/* What has moved stays where it is, so a successor stays too, as a member like any other. */
static int cancel(struct job *job)
{
	struct jobs *jobs = job->jobs;
	struct member *member = reshape_find_member(jobs, job->paths[0]);

	if (!member || !member_row(member)->leaving)
		return why_set(&job->why, -ENOENT,
			       "%s is not leaving this pool; 'lacuna status' lists its members",
			       job->paths[0]);

	const struct member *successor = members_at(jobs->members, member_row(member)->successor);
	int rc = job_require_writable(job);
	if (rc == 0)
		rc = txn_begin(jobs->txns);
	if (rc == 0 && !journal_mark_staying(jobs->journal, member))
		return why_set(
			&job->why, -EROFS,
			"%s is missing, and counting it again would cost the pool its majority",
			member_path(member));
	if (rc == 0)
		rc = txn_commit(jobs->txns);
	if (rc == 0)
		job_say(job, "kept %s", member_path(member));
	if (rc == 0 && successor)
		job_say(job, "%s is a member too, until 'lacuna remove' takes it out",
			member_path(successor));
	return rc;
}

const struct job_kind cancel_job = { "cancel", cancel, 1, true };
