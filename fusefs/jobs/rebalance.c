/*
 * Rebalancing: recode to the present policies, put files in order, compact, and level the members.
 *
 * Each of those can make room, or work, for another. So they go round until a round has written
 * nothing, and a second rebalance then finds nothing to do either.
 */
#include "fusefs/jobs/internal.h"

#define REBALANCE_WASTE 5

/* Two or three rounds do all the work. This bounds a pool that users keep changing meanwhile. */
#define MAX_ROUNDS 8

/* A fragment moves only if, after the move, its old member is still fuller than its new one. */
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
					: space_fill(jobs->space,
						     segment_member(jobs->segments, segment, i),
						     -segment->size);
			index = fill > fullest ? i : index;
			fullest = fill > fullest ? fill : fullest;
		}
		if (!target || fullest < space_fill(jobs->space, target, segment->size))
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
		used += (double)segments_used(jobs->segments, member);
		usable += (double)(segments_used(jobs->segments, member) +
				   space_spare(jobs->space, member, WATERMARK_USERS));
	}
	FOR_MEMBERS (jobs->members, member) {
		double fill = space_fill(jobs->space, member, 0);

		excess += fill > used / usable ? (double)segments_used(jobs->segments, member) *
							 (1 - used / usable / fill)
					       : 0;
	}
	return (uint64_t)excess;
}

static int level(struct job *job, struct errand *errand)
{
	struct segment_row segment = { 0 };
	struct member *targets[MAX_MEMBERS];
	int rc;

	job_plan(job, 0, imbalance(job->jobs));
	while ((rc = job_next_segment(job, &segment)) == 0) {
		bool moves = choose_moves(job->jobs, &segment, targets);

		rc = moves ? rebuild_fragments(job, segment.id, targets) : job_step(job, 0);
		errand->moved += moves && rc == 0 ? (uint64_t)segment.size : 0;
		if (rc < 0 && rc != -ENODATA)
			break;
	}
	return rc == -ENOENT ? 0 : rc;
}

static void add_live(void *total, const struct segment_row *sum, const struct damage_row *damage,
		     uint64_t count)
{
	(void)damage, (void)count;
	*(uint64_t *)total += (uint64_t)sum->live;
}

/* Each pass looks at all data, so the last one alone says what is left. */
static int recode_once(struct job *job, enum recoding what, bool may_narrow, struct errand *errand)
{
	uint64_t total = 0;

	meta_census(job->jobs->meta, add_live, &total);
	job_plan(job, 0, total);
	memset(errand->left, 0, sizeof(errand->left));
	return mover_recode(job->jobs->mover, what, may_narrow, errand);
}

/*
 * A wide stripe needs room on every member, and in a pool that has just grown only the new ones
 * have any. Stripes narrow only once levelling and compacting have made all the room that they can.
 */
int rebalance_recode(struct job *job, enum recoding what, struct errand *errand)
{
	for (int round = 0; round < MAX_ROUNDS; round++) {
		uint64_t before = errand->moved;
		int rc = recode_once(job, what, false, errand);

		if (rc != -ENOSPC && (rc < 0 || !errand->left[LEFT_FOR_ROOM]))
			return rc;
		rc = mover_compact(job->jobs->mover, REBALANCE_WASTE, errand);
		if (rc == 0 || rc == -ENOSPC)
			rc = level(job, errand);
		if (rc < 0)
			return rc;
		if (errand->moved == before)
			break;
	}
	return recode_once(job, what, true, errand);
}

/* What one round has left undone. */
struct undone {
	struct errand recoding;
	bool scattered; /* files, for lack of room or of members */
};

/* Returns the bytes that it wrote, or -errno. */
static int64_t run_round(struct job *job, struct undone *undone)
{
	struct mover *mover = job->jobs->mover;
	struct errand rest = undone->recoding = job_errand(job);

	int rc = rebalance_recode(job, RECODE_OFF_POLICY, &undone->recoding);
	if (rc == -ENOSPC)
		return why_set(
			&job->why, rc,
			"there is no room to give all data its policy; add a member, or delete "
			"files, and run this again");
	job_plan(job, 0, 0);
	if (rc == 0)
		rc = mover_defragment(mover, REBALANCE_WASTE, &rest);
	undone->scattered = rc == -ENOSPC || rest.scattered;
	if (rc == 0 || rc == -ENOSPC)
		rc = mover_compact(mover, REBALANCE_WASTE, &rest);
	if (rc == 0)
		rc = level(job, &rest);
	return rc < 0 ? rc : (int64_t)(undone->recoding.moved + rest.moved);
}

static void report(struct job *job, const struct undone *undone)
{
	static const char *const causes[LEFT_COUNT] = {
		[LEFT_FOR_MEMBERS] = "too few members can be written; see 'lacuna status'",
		[LEFT_FOR_ROOM] = "too few members have room for a whole stripe",
		[LEFT_UNREADABLE] = "it cannot be read; 'lacuna scrub' names its files",
	};

	for (int why = 0; why < LEFT_COUNT; why++)
		if (undone->recoding.left[why] > 0)
			job_say(job, "%s of data was not recoded to its policy, as %s",
				size_text(undone->recoding.left[why]).text, causes[why]);
	if (undone->scattered)
		job_say(job,
			"too few members can be written, or have room, to put every file in order");
}

static int rebalance(struct job *job)
{
	struct jobs *jobs = job->jobs;
	struct undone undone = { 0 };
	int64_t written = 1;
	int rounds = 0, rc = job_require_writable(job);
	if (rc < 0)
		return rc;

	while (written > 0 && rounds++ < MAX_ROUNDS)
		written = run_round(job, &undone);
	rc = written < 0 ? (int)written : sweep_members(jobs);
	if (rc < 0)
		return rc;
	report(job, &undone);

	/* The journal follows the strongest policy, which may now be a weaker one. */
	unsigned strongest = members_strongest(jobs->members);
	segments_count(jobs->segments);
	return job_renew_journal(job, rounds > 1 || members_strongest(jobs->members) != strongest);
}

const struct job_kind rebalance_job = { "rebalance", rebalance, 0, true };
