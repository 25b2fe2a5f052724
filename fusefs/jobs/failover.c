/*
 * Rebuilding, unasked, a member that has been missing for long enough.
 *
 * With a spare, this is `replace`. Without one, its fragments are rebuilt on the other members,
 * and it stays listed: if it returns it is used again, and until then the status asks for a disk.
 * Either way a fragment is given up only once its copy is durable, so a return part-way is
 * harmless.
 */
#include "fusefs/jobs/internal.h"

#include <uuid/uuid.h>

#define TICK_MS 200

/* The pause after an attempt that leaves the member as it was; it doubles. */
#define FIRST_PAUSE_MS 10000
#define LAST_PAUSE_MS ((uint64_t)24 * 60 * 60 * 1000)

/* The percentage of the pool that a rebuild on the other members must leave free. */
#define ROOM_TO_LEAVE 10

/* One that has been rebuilt on the others is no longer missed. */
static bool is_missed(struct jobs *jobs, const struct member *member)
{
	return member_missing(member) && space_used(jobs->store, member) > 0;
}

static bool too_many_gone(struct jobs *jobs)
{
	struct policy_row row = { 0 };
	int64_t gone = 0;

	FOR_MEMBERS (jobs->members, member)
		gone += is_missed(jobs, member) || (member->present && member_silent(member));
	while (meta_next_policy(jobs->meta, row.inode, &row) == 0)
		if (gone > row.policy.m)
			return true;
	return !journal_writable(jobs->journal);
}

/* The one that has begun already, or else the smallest spare that is large enough. */
static struct member *stand_in_for(struct jobs *jobs, const struct member *member)
{
	struct member *best = members_at(jobs->members, member->row.successor);

	if (member_usable(best))
		return best;
	best = NULL;
	FOR_SPARES(jobs->members, spare)
	if (member_writable(spare) && !member_silent(spare) &&
	    spare->free > space_used(jobs->store, member) && (!best || spare->free < best->free))
		best = spare;
	return best;
}

/* NULL, or why the members that are left should not take on what the missing ones hold. */
static const char *others_obstacle(struct jobs *jobs)
{
	struct policy_row row = { 0 };
	uint64_t missed = 0, size, free;
	int64_t usable = 0;

	FOR_MEMBERS (jobs->members, member) {
		usable += member_usable(member) && !member->row.leaving;
		missed += member_missing(member) ? space_used(jobs->store, member) : 0;
	}
	while (meta_next_policy(jobs->meta, row.inode, &row) == 0)
		if (row.policy.k + row.policy.m > usable)
			return "no spare fits, and the other members are too few";
	if (meta_policy_of(jobs->meta, ROOT_INODE, &row) < 0 ||
	    space_usable(jobs->store, &size, &free) < 0 ||
	    free < missed / (uint64_t)(row.policy.k + row.policy.m) * (uint64_t)row.policy.k +
			    size / 100 * ROOM_TO_LEAVE)
		return "no spare fits, and the other members would be left without room";
	return NULL;
}

static const char too_many[] =
	"so many members are gone that a cable or a controller is the likelier cause";

/* A job begins by asking every disk, which may show that more are gone. */
static int look_again(struct job *job)
{
	return too_many_gone(job->jobs)
		       ? why_set(&job->why, -EAGAIN, "%s did not begin, as %s", job->name, too_many)
		       : 0;
}

static int replace(struct job *job)
{
	int rc = look_again(job);
	uuid_t id;

	if (rc < 0 || uuid_parse(job->paths[0], id) < 0 ||
	    !member_missing(members_find(job->jobs->members, id)))
		return rc;

	/* Without its label, the path may be only the mount point of the spare's disk. */
	const struct member *spare = spare_named(job->jobs, job->paths[1]);
	if (spare && !spare->present)
		return why_set(&job->why, -ENXIO, "the spare %s has gone too", spare->path);
	return replace_job.run(job);
}

static int rebuild_on_others(struct job *job)
{
	int rc = look_again(job);

	if (rc == 0)
		rc = job_require_writable(job);
	if (rc == 0)
		rc = repair_known(job);
	if (rc < 0)
		return rc;
	job_say(job, "rebuilt %d data fragments", rc);
	return job_renew_journal(job, true);
}

/* Returns 0 if the member needs no more, or else -errno. */
static int rebuild(struct jobs *jobs, struct member *member, const struct member *stand_in)
{
	static const struct job_kind on_spare = { "replace", replace, 2, true };
	static const struct job_kind on_others = { "repair", rebuild_on_others, 0, true };
	char id[UUID_STR_LEN], *paths[] = { id, stand_in ? stand_in->path : NULL };
	struct job job = { .paths = paths,
			   .path_count = stand_in ? 2 : 0,
			   .automatic = true,
			   .say = job_log,
			   .context = jobs->env };

	uuid_unparse(member->row.id, id);
	env_log(jobs->env, "member %s is still missing, and is being rebuilt on %s", member->path,
		stand_in ? stand_in->path : "the other members");

	int rc = jobs_run(jobs, stand_in ? &on_spare : &on_others, &job);
	if (rc < 0) {
		env_log(jobs->env, "%s", job.why.text);
		return rc;
	}
	if (members_at(jobs->members, member->row.number) == member && member_missing(member) &&
	    (stand_in || is_missed(jobs, member)))
		return -EAGAIN;
	env_log(jobs->env, "member %s has been rebuilt", member->path);
	return 0;
}

/* Returns whether it began a job. */
static bool consider(struct jobs *jobs, struct member *member)
{
	const struct member *stand_in = stand_in_for(jobs, member);

	if (!stand_in && !is_missed(jobs, member))
		return false;

	const char *obstacle = too_many_gone(jobs) ? too_many
			       : stand_in          ? NULL
						   : others_obstacle(jobs);
	if (obstacle && obstacle != member->not_rebuilt)
		env_log(jobs->env, "member %s is not being rebuilt: %s", member->path, obstacle);
	member->not_rebuilt = obstacle;
	if (obstacle)
		return false;

	/* To be stopped is no failure. */
	int rc = rebuild(jobs, member, stand_in);
	member->failed_at = clock_ms();
	if (rc == 0)
		member->rest_ms = 0;
	else if (rc != -EINTR)
		member->rest_ms = (int64_t)min_u64(2 * (uint64_t)member->rest_ms + FIRST_PAUSE_MS,
						   LAST_PAUSE_MS);
	return true;
}

/* An attempt that is likely to fail again does not stop a scrub, which may be needed to say why. */
static bool is_due(struct jobs *jobs, const struct member *member, int64_t now)
{
	const struct job *running = jobs_current(jobs);

	return member->missing_since &&
	       now - member->missing_since >= jobs->env->options.repair_after_ms &&
	       now - member->failed_at >= member->rest_ms &&
	       (!running || (!running->writes && member->rest_ms == 0));
}

void failover_hasten(struct jobs *jobs)
{
	FOR_MEMBERS (jobs->members, member)
		member->rest_ms = (int64_t)min_u64((uint64_t)member->rest_ms, FIRST_PAUSE_MS);
}

static void tick(struct jobs *jobs)
{
	int64_t now = clock_ms();

	FOR_MEMBERS (jobs->members, member) {
		if (!member_missing(member)) {
			member->missing_since = member->rest_ms = 0;
			member->not_rebuilt = NULL;
		} else if (!member->missing_since) {
			member->missing_since = now;
		}
	}
	if (jobs->env->options.read_only || jobs->stopped)
		return;
	FOR_MEMBERS (jobs->members, member)
		if (is_due(jobs, member, now) && consider(jobs, member))
			return;
}

void *failover_run(void *argument)
{
	struct jobs *jobs = argument;

	env_lock(jobs->env);
	while (!jobs->upkeep_stopped && jobs->env->options.repair_after_ms > 0) {
		clock_wait(&jobs->tick, &jobs->env->lock, TICK_MS);
		if (!jobs->upkeep_stopped)
			tick(jobs);
	}
	env_unlock(jobs->env);
	return NULL;
}
