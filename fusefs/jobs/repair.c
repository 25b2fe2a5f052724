/* Repair: rebuild what is known to be bad, weakest first; scrub; rebuild what that found. */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>

/* Damaged fragments stay on their member if it can be written; the rest go where there is room. */
static uint64_t choose_targets(struct jobs *jobs, const struct segment_row *segment,
			       bool move_missing, struct member *targets[MAX_MEMBERS])
{
	uint64_t absent = segment_absent(jobs->store, segment), taken = segment_members(segment),
		 chosen = 0;
	uint64_t damaged = (uint64_t)segment_damage(jobs->store, segment->id).fragments & ~absent;

	for (unsigned i = 0; i < segment->width; i++) {
		struct member *member = segment_member(jobs->store, segment, i);

		targets[i] = NULL;
		if ((damaged & bit(i)) && member_usable(member) &&
		    member->free > (uint64_t)segment->size)
			targets[i] = member;
		else if ((damaged | (move_missing ? absent : 0)) & bit(i))
			targets[i] = rebuild_target(jobs, segment, taken, member);
		if (targets[i]) {
			taken |= bit(targets[i]->row.number);
			chosen |= bit(i);
		}
	}
	return chosen;
}

/* Moves out all that can still be read, so that only the loss itself is left. */
int repair_salvage(struct job *job, int64_t segment)
{
	int rc = compact_rewrite(job, segment, REWRITE_ALL, FOR_USERS);

	return rc < 0 ? rc : store_commit_and_reap(job->jobs->store);
}

/* With more than m of its members away, a segment waits for them. Returns fragments rebuilt. */
int repair_segment(struct job *job, int64_t id)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { .id = id };
	struct member *targets[MAX_MEMBERS];
	uint64_t chosen = 0;

	if (meta_get(jobs->meta, TABLE_SEGMENT, &segment) == 0 &&
	    bit_count(segment_absent(jobs->store, &segment)) <= segment.policy.m)
		chosen = choose_targets(jobs, &segment, !job->background, targets);
	if (!chosen)
		return 0;

	int rc = rebuild_fragments(job, id, targets);
	if (rc == -ENODATA)
		return repair_salvage(job, id);
	return rc < 0 ? rc : (int)bit_count(chosen);
}

static int weigh(struct jobs *jobs, const struct segment_row *segment, const struct mender *mender,
		 uint64_t *cost)
{
	int margin = segment_margin(jobs->store, segment);
	*cost = (uint64_t)segment->size * bit_count(mender->fragments(jobs, segment));
	return margin < 0 ? 0 : margin;
}

/*
 * Mends each segment that has fragments to mend, those that can lose the fewest members first. One
 * that fails does not keep the others waiting. Returns the sum of the results, or the first error.
 */
int repair_by_margin(struct job *job, const struct mender *mender)
{
	struct segment_row segment = { 0 };
	uint64_t total = 0, margins = 0, cost;
	int failure = 0, mended = 0;

	while (job_next_segment(job, &segment) == 0) {
		int margin = weigh(job->jobs, &segment, mender, &cost);

		margins |= cost ? bit((unsigned)margin) : 0;
		total += cost;
	}
	job_plan(job, 0, total);

	for (int margin = 0; margin < MAX_MEMBERS; margin++) {
		for (segment.id = 0;
		     (margins & bit(margin)) && job_next_segment(job, &segment) == 0;) {
			if (weigh(job->jobs, &segment, mender, &cost) != margin || cost == 0)
				continue;

			int rc = mender->mend(job, segment.id);
			if (rc == -EINTR)
				return rc;
			failure = failure < 0 || rc >= 0 ? failure : rc;
			mended += rc > 0 ? rc : 0;
		}
	}
	return failure < 0 ? failure : mended;
}

static uint64_t bad_fragments(struct jobs *jobs, const struct segment_row *segment)
{
	struct member *targets[MAX_MEMBERS];

	return choose_targets(jobs, segment, true, targets);
}

/* A repair is the operator's word that a member which failed a write deserves another try. */
static void give_second_chances(struct jobs *jobs)
{
	FOR_MEMBERS (jobs->members, member) {
		if (!member->present || journal_doubt(jobs->journal) ||
		    jobs->env->options.read_only)
			continue;
		member->write_error = 0;
		UNLOCKED(jobs->env, member_call(member, REQUEST_FURNISH, "", 0));
	}
}

static int repair(struct job *job)
{
	static const struct mender mender = { bad_fragments, repair_segment };

	give_second_chances(job->jobs);
	int rc = job_require_writable(job);
	if (rc == 0)
		rc = sweep_members(job->jobs);
	if (rc < 0)
		return rc;

	/* What fails here is tried again, and reported, after the scrub. */
	int before = repair_by_margin(job, &mender);
	rc = before == -EINTR ? before : scrub_all(job, SCAN_REPAIR);
	if (rc == 0)
		rc = store_renew_journal(job->jobs->store, false);

	int after = rc < 0 ? rc : repair_by_margin(job, &mender);
	if (after < 0)
		return after;
	job_say(job, "rebuilt %d data fragments", (before > 0 ? before : 0) + after);
	return 0;
}

const struct job_kind repair_job = { "repair", repair, 0, true };
