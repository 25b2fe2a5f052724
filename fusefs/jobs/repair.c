/*
 * Repair, in four steps: rebuild what is known to be bad, the least protected first; scrub; rebuild
 * what the scrub found; and recode the data that has less parity than its policy.
 */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>

/* Damaged fragments stay on their member if it can be written; the rest go where there is room. */
static uint64_t choose_targets(struct jobs *jobs, const struct segment_row *segment,
			       bool move_missing, struct member *targets[MAX_MEMBERS])
{
	uint64_t absent = segment_absent(jobs->segments, segment), taken = segment_members(segment),
		 chosen = 0;
	uint64_t damaged =
		(uint64_t)segment_damage(jobs->segments, segment->id).fragments & ~absent;

	for (unsigned i = 0; i < segment->width; i++) {
		struct member *member = segment_member(jobs->segments, segment, i);

		targets[i] = NULL;
		if ((damaged & bit(i)) && member_may(member, BE_WRITTEN) &&
		    member_free_bytes(member) > (uint64_t)segment->size)
			targets[i] = member;
		else if ((damaged | (move_missing ? absent : 0)) & bit(i))
			targets[i] = rebuild_target(jobs, segment, taken, member);
		if (targets[i]) {
			taken |= bit(member_number(targets[i]));
			chosen |= bit(i);
		}
	}
	return chosen;
}

/* Moves out all that can still be read, so that only the loss itself is left. */
int repair_salvage(struct job *job, int64_t segment)
{
	struct errand errand = job_errand(job);

	walk_forget(job->jobs); /* the write buffer needs its memory */
	return mover_empty(job->jobs->mover, segment, &errand);
}

/* With more than m of its members away, a segment waits for them. Returns fragments rebuilt. */
static int rebuild_bad(struct job *job, int64_t id, bool move_missing)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { .id = id };
	struct member *targets[MAX_MEMBERS];
	uint64_t chosen = 0;

	if (meta_get(jobs->meta, TABLE_SEGMENT, &segment) == 0 &&
	    bit_count(segment_absent(jobs->segments, &segment)) <= segment.policy.m)
		chosen = choose_targets(jobs, &segment, move_missing, targets);
	if (!chosen)
		return 0;

	int rc = rebuild_fragments(job, id, targets);
	if (rc == -ENODATA)
		return repair_salvage(job, id);
	return rc < 0 ? rc : (int)bit_count(chosen);
}

/* As rebuild_bad(), and then reads back from the devices what it has rebuilt. */
static int rebuild_and_check(struct job *job, int64_t id, bool move_missing)
{
	int rebuilt = rebuild_bad(job, id, move_missing);
	int rc = rebuilt > 0 ? check_segment(job, id, &(uint64_t){ 0 }) : 0;

	return rc < 0 ? rc : rebuilt;
}

static int repair_segment(struct job *job, int64_t id)
{
	return rebuild_bad(job, id, true);
}

static int repair_and_check(struct job *job, int64_t id)
{
	return rebuild_and_check(job, id, true);
}

/* A read has seen only some symbols, so the whole segment is checked before anything is rebuilt. */
int heal_next(struct job *job)
{
	struct segments *segments = job->jobs->segments;
	int64_t segment = segment_begin_healing(segments);
	uint64_t done = job->done;

	int rc = segment ? check_segment(job, segment, &(uint64_t){ 0 }) : 0;
	if (rc > 0)
		rc = rebuild_and_check(job, segment, false);
	if (rc > 0)
		job_say(job, "healed %d fragments", rc);
	segment_end_healing(segments);
	if (rc == -EINTR)
		segment_ask_healing(segments, segment);
	job->done = done; /* this was no part of the job's plan */
	return rc;
}

/* What cannot be healed stays recorded, and the pool's status shows it. */
int heal_all(struct job *job)
{
	for (size_t left = segments_to_heal(job->jobs->segments); left > 0; left--) {
		walk_forget(job->jobs);
		if (heal_next(job) == -EINTR)
			return -EINTR;
	}
	return 0;
}

/* One round mends the segments that can lose exactly `margin` more members. */
struct round {
	struct jobs *jobs;
	const struct mender *mender;
	unsigned margin;
};

static unsigned margin_of(struct jobs *jobs, const struct segment_row *segment)
{
	int margin = segment_margin(jobs->segments, segment);

	return margin < 0 ? 0 : (unsigned)margin;
}

static uint64_t to_mend_in(const void *context, const struct segment_row *segment)
{
	const struct round *round = context;

	return margin_of(round->jobs, segment) == round->margin
		       ? round->mender->fragments(round->jobs, segment)
		       : 0;
}

/* Returns a bit for each margin that has segments to mend. */
static uint64_t plan_rounds(struct job *job, const struct mender *mender)
{
	struct segment_row segment = { 0 };
	uint64_t total = 0, margins = 0;

	while (job_next_segment(job, &segment) == 0) {
		uint64_t cost =
			(uint64_t)segment.size * bit_count(mender->fragments(job->jobs, &segment));

		margins |= cost ? bit(margin_of(job->jobs, &segment)) : 0;
		total += cost;
	}
	job_plan(job, 0, total);
	return margins;
}

/*
 * Mends each segment that has fragments to mend, those that can lose the fewest members first. One
 * that fails does not keep the others waiting, unless with -ENXIO. Returns the sum of the results,
 * or the first error.
 */
int repair_by_margin(struct job *job, const struct mender *mender)
{
	uint64_t margins = plan_rounds(job, mender);
	int failure = 0, mended = 0;

	for (struct round round = { job->jobs, mender, 0 }; round.margin < MAX_MEMBERS;
	     round.margin++) {
		for (struct segment_row segment = { 0 };
		     (margins & bit(round.margin)) && job_next_segment(job, &segment) == 0;) {
			if (!to_mend_in(&round, &segment))
				continue;
			walk_expect(job->jobs, segment.id, to_mend_in, &round);

			int rc = mender->mend(job, segment.id);
			if (rc == -EINTR || rc == -ENXIO)
				return rc;
			if (heal_all(job) < 0)
				return -EINTR;
			failure = failure < 0 || rc >= 0 ? failure : rc;
			mended += rc > 0 ? rc : 0;
		}
		walk_forget(job->jobs);
	}
	return failure < 0 ? failure : mended;
}

static uint64_t bad_fragments(struct jobs *jobs, const struct segment_row *segment)
{
	struct member *targets[MAX_MEMBERS];

	return choose_targets(jobs, segment, true, targets);
}

/* Rebuilds what is known to be damaged or on a missing member. Returns fragments, or -errno. */
int repair_known(struct job *job)
{
	return repair_by_margin(job, &(struct mender){ bad_fragments, repair_segment });
}

/* A repair is the operator's word that a member which failed a write deserves another try. */
static void give_second_chances(struct jobs *jobs)
{
	if (!journal_open_to_jobs(jobs->journal))
		return;
	members_retry(jobs->members);
	txn_refresh(jobs->txns);
	members_restore_files(jobs->members, true);
}

static int strengthen(struct job *job)
{
	struct errand errand = job_errand(job);
	int rc = io_below_policy(job->jobs->io) ? rebalance_recode(job, RECODE_WEAK, &errand) : 0;

	if (rc == -ENOSPC)
		return why_set(&job->why, rc,
			       "there is no room to give all data the parity of its policy; add a "
			       "member, or delete files, and run this again");
	return rc;
}

struct remainder {
	const struct segments *segments;
	uint64_t damaged;
	bool lost;
};

static void add_remainder(void *context, const struct segment_row *sum,
			  const struct damage_row *damage, uint64_t count)
{
	struct remainder *left = context;

	left->damaged += count * bit_count((uint64_t)damage->fragments &
					   ~segment_absent(left->segments, sum));
	left->lost |=
		damage->lost || bit_count(segment_missing(left->segments, sum)) > sum->policy.m;
}

static int admit_remainder(struct job *job)
{
	struct remainder left = { .segments = job->jobs->segments };

	meta_census(job->jobs->meta, add_remainder, &left);
	if (left.lost)
		return why_set(&job->why, -ENODATA, "some data is beyond repair");
	return left.damaged
		       ? why_set(&job->why, -ENODATA,
				 "%" PRIu64 " damaged fragments could not be rebuilt", left.damaged)
		       : 0;
}

static int repair(struct job *job)
{
	static const struct mender checker = { bad_fragments, repair_and_check };

	give_second_chances(job->jobs);
	int rc = job_require_writable(job);
	if (rc == 0)
		rc = sweep_members(job->jobs);
	if (rc < 0)
		return rc;

	/* What fails here is tried again, and reported, after the scrub. */
	int before = repair_known(job);
	rc = before == -EINTR ? before : scrub_all(job, SCAN_REPAIR);
	if (rc == 0)
		rc = job_renew_journal(job, false);

	int after = rc < 0 ? rc : repair_by_margin(job, &checker);
	if (after < 0)
		return after;
	job_say(job, "rebuilt %d data fragments", (before > 0 ? before : 0) + after);
	rc = strengthen(job);
	if (rc == 0)
		rc = heal_all(job);
	return rc < 0 ? rc : admit_remainder(job);
}

const struct job_kind repair_job = { "repair", repair, 0, true };

static void name_what_is_given_up(struct job *job)
{
	job_say(job, "giving up every change that the members which are present cannot show, with "
		     "the data that only those changes refer to");
	FOR_MEMBERS (job->jobs->members, member)
		if (!member_may(member, BE_READ))
			job_say(job,
				"giving up what %s may know; if it returns with a later history, "
				"it is refused",
				member_path(member));
}

/* The pool may lack a majority still, which only replacing members can mend. */
static int accept_loss(struct job *job)
{
	struct jobs *jobs = job->jobs;

	if (!journal_doubt(jobs->journal) || jobs->env->options.read_only)
		return repair(job);
	FOR_MEMBERS (jobs->members, member)
		if (member_silent(member))
			return -ETIMEDOUT;

	name_what_is_given_up(job);
	journal_accept_loss(jobs->journal);
	members_force(jobs->members, true);
	int rc = txn_begin(jobs->txns);
	if (rc == 0)
		rc = job_renew_journal(job, true);
	members_force(jobs->members, false);
	if (rc < 0)
		return rc;
	if (journal_writable(jobs->journal))
		return repair(job);
	rc = sweep_members(jobs);
	return rc < 0 ? rc : scrub_all(job, SCAN_REPAIR);
}

const struct job_kind accept_loss_job = { "accept-loss", accept_loss, 0, true };
