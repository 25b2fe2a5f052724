/*
 * Rebalancing: recode to the present policies, put files in order, compact, and
 * level the members.
 */
#include "fusefs/jobs/internal.h"

#define REBALANCE_WASTE 5

static int recode(struct job *job)
{
	struct segment_row segment = { 0 };
	uint64_t total = 0;

	int rc = compact_make_way(job);
	if (rc < 0)
		return rc;
	while (job_next_segment(job, &segment) == 0)
		total += (uint64_t)segment.live;
	job_plan(job, 0, total);

	for (segment.id = 0; (rc = job_next_segment(job, &segment)) == 0;) {
		rc = compact_rewrite(job, segment.id, REWRITE_OFF_POLICY);
		if (rc == 0)
			rc = store_commit_and_reap(job->jobs->store);
		if (rc < 0)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* A fragment moves only if its member is then still the fuller of the two. */
static bool choose_moves(struct jobs *jobs, const struct segment_row *segment,
			 struct member *targets[MAX_MEMBERS])
{
	uint64_t taken = segment_members(segment),
		 settled = segment_absent(jobs->segments, segment);
	bool any = false;

	memset(targets, 0, MAX_MEMBERS * sizeof(*targets));
	for (;;) {
		struct member *target = rebuild_target(jobs, segment, taken, NULL);
		double fullest = -1;
		unsigned index = 0;

		for (unsigned i = 0; i < segment->width; i++) {
			double fill =
				settled & bit(i)
					? -1
					: space_fill(jobs->store,
						     segment_member(jobs->segments, segment, i),
						     -segment->size);
			index = fill > fullest ? i : index;
			fullest = fill > fullest ? fill : fullest;
		}
		if (!target || fullest < space_fill(jobs->store, target, segment->size))
			return any;
		targets[index] = target;
		taken |= bit(member_number(target));
		settled |= bit(index);
		any = true;
	}
}

/* What the fuller members hold beyond their share: about what levelling will move. */
static uint64_t imbalance(struct jobs *jobs)
{
	double used = 0, usable = 1, excess = 0;
	FOR_MEMBERS (jobs->members, member) {
		used += (double)space_used(jobs->store, member);
		usable += (double)(space_used(jobs->store, member) +
				   space_spare(jobs->store, member, FOR_USERS));
	}
	FOR_MEMBERS (jobs->members, member) {
		double fill = space_fill(jobs->store, member, 0);

		excess += fill > used / usable ? (double)space_used(jobs->store, member) *
							 (1 - used / usable / fill)
					       : 0;
	}
	return (uint64_t)excess;
}

static int level(struct job *job)
{
	struct segment_row segment = { 0 };
	struct member *targets[MAX_MEMBERS];
	int rc;

	job_plan(job, 0, imbalance(job->jobs));
	while ((rc = job_next_segment(job, &segment)) == 0) {
		bool moves = choose_moves(job->jobs, &segment, targets);

		rc = moves ? rebuild_fragments(job, segment.id, targets) : job_step(job, 0);
		if (rc < 0 && rc != -ENODATA)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int rebalance(struct job *job)
{
	struct jobs *jobs = job->jobs;
	int rc = job_require_writable(job);

	if (rc == 0)
		rc = recode(job);
	if (rc == 0)
		rc = defragment(job, REBALANCE_WASTE);
	if (rc == 0)
		rc = compact_waste(job, REBALANCE_WASTE);
	if (rc == 0)
		rc = level(job);
	if (rc == 0)
		rc = sweep_members(jobs);
	if (rc < 0)
		return rc;

	/* The journal follows the strongest policy, which may now be a weaker one. */
	segments_count(jobs->segments);
	return job_renew_journal(job, true);
}

const struct job_kind rebalance_job = { "rebalance", rebalance, 0, true };
