/*
 * Adding, removing and replacing members.
 *
 * To leave, a member is marked in the metadata, so that it gets no new data and the work can be
 * taken up again. Its fragments are then rebuilt elsewhere, a segment a commit, and it is dropped
 * only when no segment names it. Replacing is adding a successor, which gets the fragments.
 */
#include "fusefs/jobs/internal.h"
#include "fusefs/member/enlist.h"

#include <inttypes.h>
#include <uuid/uuid.h>

static void warn_of_shared_device(struct job *job, const struct member *member)
{
	const struct member *sharer = NULL;
	FOR_MEMBERS (job->jobs->members, other)
		if (other != member && other->present && !other->row.leaving &&
		    other->device == member->device)
			sharer = other;
	if (sharer)
		job_say(job, "warning: %s shares a device with %s, so one failure takes both",
			member->path, sharer->path);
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
	if (rc == 0)
		rc = jobs->save_roster(jobs->context, member, &job->why);
	if (rc < 0)
		return rc;
	rc = store_begin_change(jobs->store, CHANGE_UPKEEP);
	if (rc == 0)
		rc = journal_seat(jobs->journal, member);
	if (rc == 0 && predecessor)
		journal_mark_leaving(jobs->journal, predecessor, member);
	if (rc < 0)
		return rc;
	warn_of_shared_device(job, member);
	return store_commit(jobs->store);
}

/* Whether the directory is a member already, as after a run of `add` that was cut short. */
static bool has_joined(struct jobs *jobs, const char *path)
{
	bool joined = false;
	FOR_MEMBERS (jobs->members, member)
		joined |= member->present && strcmp(member->path, path) == 0;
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
static struct member *find_member(struct jobs *jobs, const char *name)
{
	struct member *best = NULL;
	uuid_t id;

	if (uuid_parse(name, id) == 0)
		return members_find(jobs->members, id);
	FOR_MEMBERS (jobs->members, member)
		if (strcmp(member->path, name) == 0 &&
		    (!best || member->row.leaving > best->row.leaving ||
		     (member->row.leaving == best->row.leaving && !member->present)))
			best = member;
	return best;
}

static uint64_t leaving_fragments(struct jobs *jobs, const struct segment_row *segment)
{
	uint64_t fragments = 0;

	for (unsigned i = 0; i < segment->width; i++)
		fragments |= segment_member(jobs->store, segment, i) == jobs->draining ? bit(i) : 0;
	return fragments;
}

/* A segment that is as wide as the pool has nowhere to put the fragment, and is recoded. */
static int drain_segment(struct job *job, int64_t id)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { .id = id };
	struct member *targets[MAX_MEMBERS] = { 0 };
	bool placed = meta_get(jobs->meta, TABLE_SEGMENT, &segment) == 0;
	uint64_t taken = segment_members(&segment), leaving = leaving_fragments(jobs, &segment);

	for (unsigned i = 0; placed && i < segment.width; i++) {
		if (!(leaving & bit(i)))
			continue;
		targets[i] = rebuild_target(jobs, &segment, taken, jobs->draining);
		placed = targets[i] != NULL;
		taken |= placed ? bit(targets[i]->row.number) : 0;
	}

	int rc = placed ? rebuild_fragments(job, id, targets) : -ENODATA;
	return rc == -ENODATA ? repair_salvage(job, id) : rc;
}

/* Returns 0, or -EAGAIN if some segment, finished or being written, still names it. */
static int drop(struct jobs *jobs, struct member *member)
{
	int rc = store_begin_change(jobs->store, CHANGE_UPKEEP);
	if (rc < 0)
		return rc;
	if (segments_close_on(jobs->store, member) || space_used(jobs->store, member) > 0)
		return -EAGAIN;
	segments_count(jobs->store);
	return journal_unseat(jobs->journal, member);
}

static int evacuate(struct job *job, struct member *member)
{
	static const struct mender mender = { leaving_fragments, drain_segment };
	struct jobs *jobs = job->jobs;
	jobs->draining = member;
	segments_close_on(jobs->store, member);

	int rc = store_commit(jobs->store);
	if (rc == 0)
		rc = repair_by_margin(job, &mender);
	if (rc >= 0)
		rc = store_commit_and_reap(jobs->store);
	if (rc < 0)
		return rc;
	return drop(jobs, member);
}

/* The label goes last, after two rolls have left no part of the journal on the member. */
static int drain(struct job *job, struct member *member)
{
	int rc = -EAGAIN;

	for (int round = 0; rc == -EAGAIN && round < 3; round++)
		rc = evacuate(job, member);
	if (rc == -EAGAIN) {
		job_say(job,
			"%s stays listed, as some of its data cannot be rebuilt or has nowhere "
			"to go; bring back or replace the missing members, delete what "
			"'lacuna scrub' names, and run this again",
			member->path);
		return 0;
	}
	if (rc == 0)
		rc = store_renew_journal(job->jobs->store, true);
	if (rc < 0)
		return rc;

	if (member->present &&
	    UNLOCKED(job->jobs->env, member_call(member, REQUEST_ERASE, "", 0)) < 0)
		job_say(job, "%s could not be emptied; its files are of no more use", member->path);
	member_refuse(member, "is no longer a member");
	return job->jobs->save_roster(job->jobs->context, NULL, &job->why);
}

/* Whether the pool's data and its widest policy fit without `member`, and with `extra`. */
static int check_fit(struct job *job, const struct member *member, const uint64_t *extra)
{
	struct jobs *jobs = job->jobs;
	struct policy_row policy = { 0 }, widest = { 0 };
	uint64_t sizes[MAX_MEMBERS + 1], needed = 0;
	unsigned count = 0, staying = extra != NULL, usable = 0;
	int64_t strongest = 0;

	while (meta_next_policy(jobs->meta, policy.inode, &policy) == 0) {
		if (policy.policy.k + policy.policy.m > widest.policy.k + widest.policy.m)
			widest = policy;
		strongest = policy.policy.m > strongest ? policy.policy.m : strongest;
	}
	FOR_MEMBERS (jobs->members, other) {
		needed += space_used(jobs->store, other);
		if (other == member || other->row.leaving)
			continue;
		staying++;
		usable += member_usable(other);
		sizes[count++] =
			space_used(jobs->store, other) +
			(member_usable(other) ? space_spare(jobs->store, other, FOR_USERS) : 0);
	}
	if (extra)
		sizes[count++] = *extra;

	unsigned width = (unsigned)(widest.policy.k + widest.policy.m);
	if (staying < width)
		return why_set(&job->why, -EINVAL,
			       "without %s there would be %u members, and a policy of %" PRId64
			       "+%" PRId64
			       " needs %u; add a member, or narrow it with 'lacuna policy'",
			       member->path, staying, widest.policy.k, widest.policy.m, width);

	if (!extra && (2 * usable <= staying || usable <= strongest))
		return why_set(
			&job->why, -EINVAL,
			"without %s only %u of %u members could be written, and the pool would be "
			"read-only; replace the missing ones first",
			member->path, usable, staying);

	uint64_t room = space_depth(sizes, count, width) * width;
	if (room < needed && !(extra && *extra >= space_used(jobs->store, member)))
		return why_set(&job->why, -ENOSPC,
			       "without %s the members could hold %s, and they must hold %s; add a "
			       "member, or delete files",
			       member->path, size_text(room).text, size_text(needed).text);
	return meta_error(jobs->meta);
}

/* Finishes a removal that was cut short after the member had been dropped. */
static int erase_former_member(struct job *job, const char *name)
{
	struct label label;

	if (enlist_read_label(job->jobs->env, name, &label) < 0 ||
	    uuid_compare(label.pool, job->jobs->env->id) != 0 ||
	    members_find(job->jobs->members, label.member))
		return why_set(&job->why, -ENOENT,
			       "%s is not a member of this pool; 'lacuna status' lists them", name);

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = store_renew_journal(job->jobs->store, true);
	return rc < 0 ? rc : enlist_erase(job->jobs->env, name);
}

static int remove_member(struct job *job)
{
	const char *name = job->paths[0];
	struct jobs *jobs = job->jobs;
	struct member *member = find_member(jobs, name);

	if (!member)
		return erase_former_member(job, name);

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = store_begin_change(jobs->store, CHANGE_UPKEEP);
	if (rc == 0)
		rc = check_fit(job, member, NULL);
	if (rc == 0 && !member->row.leaving)
		journal_mark_leaving(jobs->journal, member, NULL);
	return rc < 0 ? rc : drain(job, member);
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
		rc = check_fit(job, member, &space.free);
	return rc;
}

static bool has_successor_at(struct jobs *jobs, const struct member *member, const char *path)
{
	const struct member *successor = members_at(jobs->members, member->row.successor);
	return successor && successor->present && strcmp(successor->path, path) == 0;
}

static int replace_with(struct job *job, const char *name, const char *path)
{
	struct member *member = find_member(job->jobs, name);

	if (!member)
		return erase_former_member(job, name);

	bool resuming = has_successor_at(job->jobs, member, path);
	int rc = resuming ? 0 : check_successor(job, member, path);
	if (rc == 0 && (resuming || !journal_writable(job->jobs->journal)))
		rc = job_require_writable(job);
	if (rc == 0 && !resuming)
		rc = join(job, path, member);
	if (rc == 0)
		rc = store_commit_and_reap(job->jobs->store);
	return rc < 0 ? rc : drain(job, member);
}

/* Replacing is how a pool without a majority gets one again, so it cannot wait for one. */
static int replace(struct job *job)
{
	struct env *env = job->jobs->env;
	bool degraded = env->options.degraded;
	struct paths paths;
	int rc = paths_resolve(env, &paths, job->paths + 1, 1, &job->why);

	env->options.degraded = true;
	if (rc == 0)
		rc = replace_with(job, job->paths[0], paths.path[0]);
	env->options.degraded = degraded;
	paths_free(&paths);
	return rc;
}

const struct job_kind replace_job = { "replace", replace, 2, true };
