/* Rebalancing: recode to the present policies, compact, and level the members. */
#include "fusefs/store/internal.h"

#define REBALANCE_WASTE 5

static int recode(struct job *job)
{
	struct segment_row segment = { 0 };
	uint64_t total = 0;
	int rc;

	while (job_next_segment(job, &segment) == 0)
		total += (uint64_t)segment.live;
	job_plan(job, 0, total);

	for (segment.id = 0; (rc = job_next_segment(job, &segment)) == 0;) {
		rc = compact_rewrite(job, segment.id, REWRITE_OFF_POLICY, PURSE_USERS);
		if (rc == 0)
			rc = commit_and_reap(job->store);
		if (rc < 0)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* Locked. A fragment moves only if its member is then still the fuller of the two. */
static bool choose_moves(struct store *store, const struct segment_row *segment,
			 struct member *targets[MAX_MEMBERS])
{
	uint64_t taken = segment_members(segment), settled = segment_absent(store, segment);
	bool any = false;

	memset(targets, 0, MAX_MEMBERS * sizeof(*targets));
	for (;;) {
		struct member *target = rebuild_target(store, segment, taken, NULL);
		double fullest = -1;
		unsigned index = 0;

		for (unsigned i = 0; i < segment->width; i++) {
			double fill = settled & bit(i)
					      ? -1
					      : space_fill(store, segment_member(store, segment, i),
							   -segment->size);
			index = fill > fullest ? i : index;
			fullest = fill > fullest ? fill : fullest;
		}
		if (!target || fullest < space_fill(store, target, segment->size))
			return any;
		targets[index] = target;
		taken |= bit(target->row.number);
		settled |= bit(index);
		any = true;
	}
}

/* What the fuller members hold beyond their share: about what levelling will move. */
static uint64_t imbalance(struct store *store)
{
	double used = 0, usable = 1, excess = 0;

	store_lock(store);
	FOR_MEMBERS (store, member) {
		used += (double)member->used;
		usable += (double)(member->used + space_spare(store, member, PURSE_USERS));
	}
	FOR_MEMBERS (store, member) {
		double fill = space_fill(store, member, 0);

		excess += fill > used / usable ? (double)member->used * (1 - used / usable / fill)
					       : 0;
	}
	store_unlock(store);
	return (uint64_t)excess;
}

static int level(struct job *job)
{
	struct segment_row segment = { 0 };
	struct member *targets[MAX_MEMBERS];
	int rc;

	job_plan(job, 0, imbalance(job->store));
	while ((rc = job_next_segment(job, &segment)) == 0) {
		store_lock(job->store);
		bool moves = choose_moves(job->store, &segment, targets);
		store_unlock(job->store);

		rc = moves ? rebuild_fragments(job, segment.id, targets) : job_step(job, 0);
		if (rc < 0 && rc != -ENODATA)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

static int rebalance(struct job *job)
{
	struct store *store = job->store;
	int rc = job_require_writable(job);

	if (rc == 0)
		rc = recode(job);
	if (rc == 0)
		rc = compact_waste(job, REBALANCE_WASTE);
	if (rc == 0)
		rc = level(job);
	if (rc == 0)
		rc = sweep_members(store);
	if (rc < 0)
		return rc;

	/* The journal follows the strongest policy, which may now be a weaker one. */
	store_lock(store);
	segments_count(store);
	store_unlock(store);
	return repair_journal(store, true);
}

int store_rebalance(struct store *store, struct job *job)
{
	int rc = job_begin(store, job, "rebalance");

	return rc < 0 ? rc : job_end(job, rebalance(job));
}
