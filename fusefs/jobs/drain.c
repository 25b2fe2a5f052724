/*
 * Moving all data off a member that is leaving, segment by segment. It is dropped only when no
 * segment names it. If it has a successor, nothing moves unless that can be written.
 */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>

static int check_successor(struct job *job, const struct member *member)
{
	const struct member *successor =
		members_at(job->jobs->members, member_row(member)->successor);

	if (!successor || member_may(successor, TAKE_FILES))
		return 0;
	return why_set(&job->why, -ENXIO,
		       "%s stopped, as %s cannot be written; bring it back and run this again, or "
		       "keep %s with 'lacuna remove --cancel'",
		       job->name, member_path(successor), member_path(member));
}

static uint64_t leaving_fragments(struct jobs *jobs, const struct segment_row *segment)
{
	uint64_t fragments = 0;

	for (unsigned i = 0; i < segment->width; i++)
		fragments |=
			segment_member(jobs->segments, segment, i) == jobs->draining ? bit(i) : 0;
	return fragments;
}

/*
 * The stripes have to be read in any case, so other members' successors get their share too.
 * Returns whether any does.
 */
static bool serve_other_successors(struct jobs *jobs, const struct segment_row *segment,
				   uint64_t taken, struct member *targets[MAX_MEMBERS])
{
	bool any = false;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(jobs->segments, segment, i);

		if (targets[i] || !member || member_row(member)->successor == NO_MEMBER)
			continue;

		struct member *target = rebuild_target(jobs, segment, taken, member);
		if (target && member_number(target) == member_row(member)->successor) {
			targets[i] = target;
			taken |= bit(member_number(target));
			any = true;
		}
	}
	return any;
}

static bool any_failed(struct member *const targets[MAX_MEMBERS])
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (targets[i] && !member_may(targets[i], BE_WRITTEN))
			return true;
	return false;
}

/* A segment that is as wide as the pool has nowhere to put the fragment, and is recoded. */
static int try_draining(struct job *job, int64_t id, bool alone)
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
		taken |= placed ? bit(member_number(targets[i])) : 0;
	}

	bool shared = placed && !alone && serve_other_successors(jobs, &segment, taken, targets);
	int rc = check_successor(job, jobs->draining);
	if (rc == 0)
		rc = placed ? rebuild_fragments(job, id, targets) : -ENODATA;
	if (rc < 0 && rc != -EINTR && check_successor(job, jobs->draining) < 0)
		return -ENXIO;
	if (rc < 0 && rc != -EINTR && (any_failed(targets) || (rc != -ENODATA && shared)))
		return -EAGAIN;
	return rc == -ENODATA ? repair_salvage(job, id) : rc;
}

/* A target that dies or fills must not cost the others their fragments. */
static int drain_segment(struct job *job, int64_t id)
{
	int rc = try_draining(job, id, false);

	return rc == -EAGAIN ? try_draining(job, id, true) : rc;
}

/* Returns 0, or -EAGAIN if some segment, finished or being written, still names it. */
static int drop(struct jobs *jobs, struct member *member)
{
	int rc = txn_begin(jobs->txns);
	if (rc < 0)
		return rc;
	if (io_close_segments_on(jobs->io, member) || segments_used(jobs->segments, member) > 0)
		return -EAGAIN;
	segments_count(jobs->segments);
	return journal_drop_member(jobs->journal, member);
}

static int evacuate(struct job *job, struct member *member)
{
	static const struct mender mender = { leaving_fragments, drain_segment };
	struct jobs *jobs = job->jobs;
	jobs->draining = member;
	io_close_segments_on(jobs->io, member);

	int rc = txn_commit(jobs->txns);
	if (rc == 0)
		rc = repair_by_margin(job, &mender);
	if (rc >= 0)
		rc = txn_commit_and_reap(jobs->txns);
	if (rc == 0)
		rc = job_await_journal(job);
	if (rc == -ENOSPC)
		return why_set(
			&job->why, rc,
			"the other members have no room for what is left on %s; add a member or "
			"delete files and run this again, or keep it with 'lacuna remove --cancel'",
			member_path(member));
	if (rc < 0)
		return rc;

	/*
	 * If the successor has died meanwhile, the leaving member may be all that can replace its
	 * fragments. So check the successor once more before dropping the member.
	 */
	members_check(jobs->members);
	rc = check_successor(job, member);
	return rc < 0 ? rc : drop(jobs, member);
}

/* The label goes last, after two checkpoints have left no part of the journal on the member. */
int drain(struct job *job, struct member *member)
{
	int rc = -EAGAIN;

	for (int round = 0; rc == -EAGAIN && round < 3; round++)
		rc = evacuate(job, member);
	if (rc == -EAGAIN)
		return why_set(
			&job->why, -ENODATA,
			"%s stays listed, as some of its data cannot be rebuilt or has nowhere "
			"to go; bring back or replace the missing members, delete what "
			"'lacuna scrub' names, and run this again",
			member_path(member));
	if (rc == 0)
		rc = job_renew_journal(job, true);
	if (rc < 0)
		return rc;

	if (member_may(member, BE_READ) &&
	    UNLOCKED(job->jobs->env, member_call(member, REQUEST_ERASE, "", 0)) < 0)
		job_say(job, NOT_EMPTIED, member_path(member));
	member_retire(member, "is no longer a member");
	return job->jobs->save_roster(job->jobs->context, NULL, &job->why);
}

/*
 * Counts the bytes that the remaining members would have to hold. A segment that has no member left
 * to take its fragment counts at its size after recoding.
 */
static int count_needed(struct job *job, const struct member *member, unsigned staying,
			uint64_t *needed)
{
	struct segment_row segment = { 0 };
	int rc;

	*needed = 0;
	while ((rc = job_next_segment(job, &segment)) == 0) {
		struct demand demand = { .stored = (uint64_t)(segment.size * segment.width) };

		if (segment.width > staying &&
		    (segment_members(&segment) & bit(member_number(member))))
			io_demand(job->jobs->io, &segment, &demand);
		*needed += demand.stored;
	}
	return rc == -ENOENT ? 0 : rc;
}

static struct policy widest_policy(struct meta *meta, int64_t *strongest)
{
	struct policy_row row = { 0 };
	struct policy widest = { 0 };

	*strongest = 0;
	while (meta_next_policy(meta, row.inode, &row) == 0) {
		if (row.policy.k + row.policy.m > widest.k + widest.m)
			widest = row.policy;
		*strongest = row.policy.m > *strongest ? row.policy.m : *strongest;
	}
	return widest;
}

/* Whether the pool's data and its widest policy fit without `member`, and with `extra` bytes. */
int drain_check_fit(struct job *job, const struct member *member, const uint64_t *extra)
{
	struct jobs *jobs = job->jobs;
	uint64_t sizes[MAX_MEMBERS + 1], needed;
	unsigned staying = 0, usable = 0;
	int64_t strongest;

	members_retry_full(jobs->members);

	struct policy widest = widest_policy(jobs->meta, &strongest);
	FOR_MEMBERS (jobs->members, other) {
		if (other == member || member_row(other)->leaving)
			continue;
		usable += member_may(other, BE_WRITTEN);
		sizes[staying++] = segments_used(jobs->segments, other) +
				   (member_may(other, BE_WRITTEN)
					    ? space_spare(jobs->space, other, WATERMARK_USERS)
					    : 0);
	}
	if (extra)
		sizes[staying++] = *extra;

	unsigned width = (unsigned)(widest.k + widest.m);
	if (staying < width)
		return why_set(&job->why, -EINVAL,
			       "without %s there would be %u members, and a policy of %" PRId64
			       "+%" PRId64
			       " needs %u; add a member, or narrow it with 'lacuna policy'",
			       member_path(member), staying, widest.k, widest.m, width);

	struct snapshot_row snapshot;
	if (meta_snapshot_asking(jobs->meta, staying, &snapshot) == 0)
		return why_set(&job->why, -EINVAL,
			       "without %s there would be %u members, too few for a policy in the "
			       "snapshot '%s'; add a member, or delete the snapshots that have it",
			       member_path(member), staying, snapshot.name);
	if (!extra && (2 * usable <= staying || usable <= strongest))
		return why_set(
			&job->why, -EINVAL,
			"without %s only %u of %u members could be written, and the pool would be "
			"read-only; replace the missing ones first",
			member_path(member), usable, staying);
	if (extra && *extra >= segments_used(jobs->segments, member))
		return 0;

	/* Recoding writes to those that can be written, however many are listed. */
	uint64_t room = space_depth(sizes, staying, width) * width;
	int rc = count_needed(job, member, usable + (extra != NULL), &needed);

	/* Preallocated space counts only against removing a healthy member, never a failing one. */
	if (!extra && member_may(member, BE_WRITTEN))
		needed += space_promised(jobs->space);
	if (rc == 0 && room < needed)
		return why_set(&job->why, -ENOSPC,
			       "without %s the members could hold %s, and they must hold %s; add a "
			       "member, or delete files",
			       member_path(member), size_text(room).text, size_text(needed).text);
	return rc;
}
