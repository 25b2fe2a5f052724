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

/* Disks that fail together are noticed up to this far apart, and the first waits for the last. */
#define TOGETHER_MS 2000

/* The pause after an attempt that leaves the member as it was; it doubles. */
#define FIRST_PAUSE_MS 10000
#define LAST_PAUSE_MS ((uint64_t)24 * 60 * 60 * 1000)

/* The percentage of the pool that a rebuild on the other members must leave free. */
#define ROOM_TO_LEAVE 10

static struct outage *outage_of(struct jobs *jobs, const struct member *member)
{
	struct outage *outage = &jobs->outages[member_number(member)];

	if (outage->member != member)
		*outage = (struct outage){ .member = member };
	return outage;
}

/* Whether a missing member still holds data. Once rebuilt on the others, it holds none. */
static bool is_missed(struct jobs *jobs, const struct member *member)
{
	return member_missing(member) && segments_used(jobs->segments, member) > 0;
}

struct survey {
	const struct segments *segments;
	bool out_of_reach; /* some segment has more than m members absent */
};

static void note_reach(void *context, const struct segment_row *sum,
		       const struct damage_row *damage, uint64_t count)
{
	struct survey *survey = context;

	(void)damage, (void)count;
	survey->out_of_reach |= bit_count(segment_absent(survey->segments, sum)) > sum->policy.m;
}

/*
 * A member that is being replaced went earlier, and shares its place in the stripes with its
 * successor. So it counts only if some data is out of reach.
 */
static bool too_many_gone(struct jobs *jobs)
{
	struct survey survey = { jobs->segments, false };
	struct policy_row row = { 0 };
	int64_t gone = 0;

	meta_census(jobs->meta, note_reach, &survey);
	FOR_MEMBERS (jobs->members, member)
		if (!member_row(member)->leaving || survey.out_of_reach)
			gone += is_missed(jobs, member) ||
				(member_may(member, BE_READ) && member_silent(member));
	while (meta_next_policy(jobs->meta, row.inode, &row) == 0)
		if (gone > row.policy.m)
			return true;
	return !journal_writable(jobs->journal);
}

/*
 * The members that one job rebuilds, in one pass over the pool. Either each has a spare as its
 * stand-in, or there is just one, which is rebuilt on the other members.
 */
struct rescue {
	struct member *members[MAX_SPARES], *stand_ins[MAX_SPARES];
	unsigned count;
};

static bool is_chosen(const struct rescue *rescue, const struct member *spare)
{
	for (unsigned i = 0; i < rescue->count; i++)
		if (rescue->stand_ins[i] == spare)
			return true;
	return false;
}

/* Prefers the smallest spare that is about as large as some member, or else the largest. */
static bool suits_better(struct jobs *jobs, const struct member *spare, const struct member *other)
{
	uint64_t ample = members_least_size(jobs->members) / 8 * 7;

	return min_u64(member_free_bytes(spare), member_free_bytes(other)) >= ample
		       ? member_free_bytes(spare) < member_free_bytes(other)
		       : member_free_bytes(spare) > member_free_bytes(other);
}

/* The successor that is already being filled, or else a spare with room for the member's data. */
static struct member *stand_in_for(struct jobs *jobs, const struct member *member,
				   const struct rescue *rescue)
{
	struct member *best = members_at(jobs->members, member_row(member)->successor);

	if (member_may(best, TAKE_FILES))
		return best;
	best = NULL;
	FOR_SPARES (jobs->members, spare)
		if (member_writable(spare) && !member_silent(spare) && !is_chosen(rescue, spare) &&
		    member_free_bytes(spare) > segments_used(jobs->segments, member) &&
		    (!best || suits_better(jobs, spare, best)))
			best = spare;
	return best;
}

/* NULL, or why the members that are left should not take on what the missing ones hold. */
static const char *others_obstacle(struct jobs *jobs)
{
	struct policy_row row = { 0 };
	struct space_report space;
	uint64_t missed = 0;
	int64_t usable = 0;

	FOR_MEMBERS (jobs->members, member) {
		usable += member_may(member, BE_WRITTEN) && !member_row(member)->leaving;
		missed += member_missing(member) ? segments_used(jobs->segments, member) : 0;
	}
	while (meta_next_policy(jobs->meta, row.inode, &row) == 0)
		if (row.policy.k + row.policy.m > usable)
			return "no spare fits, and the other members are too few";
	if (meta_policy_of(jobs->meta, ROOT_INODE, &row) < 0 ||
	    space_report(jobs->space, &space) < 0 ||
	    space.free < missed / (uint64_t)(row.policy.k + row.policy.m) * (uint64_t)row.policy.k +
				 space.size / 100 * ROOM_TO_LEAVE)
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

/* The spare that was standing in for a member, if it has stopped taking files; or NULL. */
static struct member *failed_stand_in(struct jobs *jobs, const struct member *member)
{
	struct member *stand_in = members_at(jobs->members, member_row(member)->successor);

	return member_may(stand_in, TAKE_FILES) ? NULL : stand_in;
}

/*
 * Waits. What reached a spare before it failed protects nothing there. So the spare leaves too, for
 * the `successor` that has taken over from it, or with NULL for the other members.
 */
static int dismiss_stand_in(struct job *job, struct member *failed, const struct member *successor)
{
	struct jobs *jobs = job->jobs;
	int rc = txn_begin(jobs->txns);

	if (rc < 0)
		return rc;
	env_log(jobs->env, "%s failed as a spare, and is being dropped", member_path(failed));
	journal_mark_leaving(jobs->journal, failed, successor);
	if (successor)
		resume_note_leaving(job, failed);
	return drain(job, failed);
}

static struct member *present_at(struct jobs *jobs, const char *path)
{
	FOR_MEMBERS (jobs->members, member)
		if (member_may(member, BE_READ) && strcmp(member_path(member), path) == 0)
			return member;
	return NULL;
}

static int replace(struct job *job)
{
	struct member *failed[MAX_SPARES] = { 0 };
	int rc = look_again(job);

	for (unsigned i = 0; rc == 0 && i < job->path_count; i += 2) {
		const struct member *member = reshape_find_member(job->jobs, job->paths[i]);
		const struct member *spare = spare_named(job->jobs, job->paths[i + 1]);

		/* It has just returned. Any others are chosen anew. */
		if (!member_missing(member))
			return job->path_count > 2 ? -EINTR : 0;

		/* Without its label, the path may be only the mount point of the spare's disk. */
		if (spare && !member_may(spare, BE_READ))
			return why_set(&job->why, -ENXIO, "the spare %s has gone too",
				       member_path(spare));
		failed[i / 2] = member ? failed_stand_in(job->jobs, member) : NULL;
	}
	if (rc == 0)
		rc = replace_job.run(job);
	for (unsigned i = 0; rc == 0 && i < job->path_count; i += 2)
		if (failed[i / 2])
			rc = dismiss_stand_in(job, failed[i / 2],
					      present_at(job->jobs, job->paths[i + 1]));
	return rc;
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
	FOR_MEMBERS (job->jobs->members, member) {
		struct member *failed =
			member_missing(member) ? failed_stand_in(job->jobs, member) : NULL;

		if (member_may(failed, BE_READ) && (rc = dismiss_stand_in(job, failed, NULL)) < 0)
			return rc;
	}
	return job_renew_journal(job, true);
}

static void conclude(struct jobs *jobs, struct member *member, bool on_spare, int rc)
{
	bool listed = members_at(jobs->members, member_number(member)) == member;

	if (rc == 0 && listed && member_missing(member) && (on_spare || is_missed(jobs, member)))
		rc = -EAGAIN;
	if (rc == 0 && (!listed || member_missing(member)))
		env_log(jobs->env, "member %s has been rebuilt", member_path(member));

	/* To be stopped is no failure. */
	struct outage *outage = outage_of(jobs, member);
	outage->failed_at = clock_ms();
	if (rc == 0)
		outage->rest_ms = 0;
	else if (rc != -EINTR)
		outage->rest_ms = (int64_t)min_u64(2 * (uint64_t)outage->rest_ms + FIRST_PAUSE_MS,
						   LAST_PAUSE_MS);
}

static void rebuild(struct jobs *jobs, const struct rescue *rescue)
{
	static const struct job_kind on_spares = { "replace", replace, 2, true };
	static const struct job_kind on_others = { "repair", rebuild_on_others, 0, true };
	char ids[MAX_SPARES][UUID_STR_LEN], *paths[2 * MAX_SPARES];
	struct job job = { .paths = paths, .automatic = true, .owner = OWNER_GONE };

	for (unsigned i = 0; i < rescue->count; i++) {
		const struct member *stand_in = rescue->stand_ins[i];

		env_log(jobs->env, "member %s is still missing, and is being rebuilt on %s",
			member_path(rescue->members[i]),
			stand_in ? member_path(stand_in) : "the other members");
		if (!stand_in)
			continue;
		uuid_unparse(member_row(rescue->members[i])->id, ids[i]);
		paths[job.path_count++] = ids[i];
		paths[job.path_count++] = (char *)member_path(stand_in);
	}

	int rc = jobs_run(jobs, job.path_count ? &on_spares : &on_others, &job);
	for (unsigned i = 0; i < rescue->count; i++)
		conclude(jobs, rescue->members[i], job.path_count > 0, rc);
}

/* A member whose rebuild has failed before is rebuilt alone, so that it holds up no other. */
static bool may_join(struct jobs *jobs, const struct rescue *rescue, const struct member *member,
		     const struct member *stand_in)
{
	return rescue->count == 0 ||
	       (rescue->count < MAX_SPARES && stand_in && rescue->stand_ins[0] &&
		outage_of(jobs, member)->rest_ms == 0 &&
		outage_of(jobs, rescue->members[0])->rest_ms == 0);
}

static void consider(struct jobs *jobs, struct member *member, struct rescue *rescue)
{
	struct member *stand_in = stand_in_for(jobs, member, rescue);

	if ((!stand_in && !is_missed(jobs, member)) || !may_join(jobs, rescue, member, stand_in))
		return;

	const char *obstacle = too_many_gone(jobs) ? too_many
			       : stand_in          ? NULL
						   : others_obstacle(jobs);
	if (obstacle && obstacle != outage_of(jobs, member)->obstacle)
		env_log(jobs->env, "member %s is not being rebuilt: %s", member_path(member),
			obstacle);
	outage_of(jobs, member)->obstacle = obstacle;
	if (obstacle)
		return;
	rescue->members[rescue->count] = member;
	rescue->stand_ins[rescue->count++] = stand_in;
}

/* An attempt that is likely to fail again does not stop a scrub, which may be needed to say why. */
static bool is_due(struct jobs *jobs, const struct member *member, int64_t now)
{
	const struct job *running = jobs_current(jobs);
	const struct outage *outage = outage_of(jobs, member);

	return outage->since && now - outage->since >= jobs->env->options.repair_after_ms &&
	       now - outage->failed_at >= outage->rest_ms &&
	       (!running || (!running->writes && outage->rest_ms == 0));
}

void failover_hasten(struct jobs *jobs)
{
	for (struct outage *outage = jobs->outages; outage < jobs->outages + MAX_MEMBERS; outage++)
		outage->rest_ms = (int64_t)min_u64((uint64_t)outage->rest_ms, FIRST_PAUSE_MS);
}

static void tick(struct jobs *jobs)
{
	struct rescue rescue = { 0 };
	int64_t now = clock_ms();

	FOR_MEMBERS (jobs->members, member) {
		struct outage *outage = outage_of(jobs, member);

		if (!member_missing(member))
			*outage = (struct outage){ .member = member };
		else if (!outage->since)
			outage->since = now;
	}
	if (jobs->env->options.read_only || jobs->stopped || resume_rebuild_is_stopped(jobs))
		return;
	FOR_MEMBERS (jobs->members, member)
		if (outage_of(jobs, member)->rest_ms == 0 && !is_due(jobs, member, now) &&
		    is_due(jobs, member, now + TOGETHER_MS))
			return;
	FOR_MEMBERS (jobs->members, member)
		if (is_due(jobs, member, now))
			consider(jobs, member, &rescue);
	if (rescue.count > 0)
		rebuild(jobs, &rescue);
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
