/*
 * Scrub: check every symbol of every live run, and say what is wrong. No fragment changes.
 *
 * A pass records each segment that it has checked. A resumed pass skips only the segments that have
 * not changed since, and a pass is finished only when no segment is left unchecked.
 */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>
#include <stdio.h>

#define SAVE_EVERY_MS 10000

/* What was checked longer ago than this is no evidence, and the pass begins anew. */
#define MAX_PASS_US ((int64_t)30 * 24 * 60 * 60 * 1000000)

struct pass {
	struct job *job;
	struct scan_row scan;
	bool resumed;
	uint64_t unchecked; /* members, by number */
};

/* The fragments that this pass has yet to check, but for those of missing members. */
static uint64_t left_in(const struct pass *pass, const struct segment_row *segment)
{
	struct jobs *jobs = pass->job->jobs;
	struct checked_row checked = { .segment = segment->id };
	uint64_t left =
		bits_below((unsigned)segment->width) & ~segment_missing(jobs->segments, segment);

	if (meta_get(jobs->meta, TABLE_CHECKED, &checked) == 0 &&
	    checked.pass == pass->scan.cursor && checked.size == segment->size)
		left &= ~(uint64_t)checked.fragments;
	return left;
}

static void begin(struct pass *pass)
{
	struct job *job = pass->job;
	struct instant instant = instant_now();
	int64_t now = instant.seconds * 1000000 + instant.nanoseconds / 1000;
	struct segment_row segment = { 0 };
	uint64_t done = 0, total = 0;

	meta_get(job->jobs->meta, TABLE_SCAN, &pass->scan);
	if (pass->scan.cursor > now || pass->scan.cursor < now - MAX_PASS_US)
		pass->scan.cursor = now;
	meta_put(job->jobs->meta, TABLE_SCAN, &pass->scan);

	while (job_next_segment(job, &segment) == 0) {
		total += (uint64_t)(segment.size * segment.width);
		done += pass->scan.cursor == now || left_in(pass, &segment)
				? 0
				: (uint64_t)(segment.size * segment.width);
	}
	job_plan(job, done, total);
	pass->resumed = done > 0;
	if (pass->resumed)
		job_say(job, "resuming after %s of %s", size_text(done).text,
			size_text(total).text);
}

/* The notes are saved now and then, so that even a killed scrub resumes. */
static int check(struct pass *pass, const struct segment_row *segment)
{
	struct jobs *jobs = pass->job->jobs;
	uint64_t heard;

	int rc = check_segment(pass->job, segment->id, &heard);
	if (rc < 0)
		return rc;
	if (meta_get(jobs->meta, TABLE_SEGMENT, &(struct segment_row){ .id = segment->id }) == 0)
		meta_put(jobs->meta, TABLE_CHECKED,
			 &(struct checked_row){ segment->id, pass->scan.cursor, segment->size,
						(int64_t)heard });
	if (clock_ms() - journal_saved_at(jobs->journal) > SAVE_EVERY_MS)
		txn_save(jobs->txns);
	return 0;
}

/* What is known to be damaged or lost is checked in any case, so that the report is whole. */
static bool is_due(const struct pass *pass, const struct segment_row *segment)
{
	struct segments *segments = pass->job->jobs->segments;

	return left_in(pass, segment) || segment_damage(segments, segment->id).fragments ||
	       bit_count(segment_missing(segments, segment)) > segment->policy.m;
}

static uint64_t all_if_due(const void *pass, const struct segment_row *segment)
{
	return is_due(pass, segment) ? UINT64_MAX : 0;
}

static int first_round(struct pass *pass)
{
	struct segment_row segment = { 0 };
	int rc;

	while ((rc = job_next_segment(pass->job, &segment)) == 0) {
		if (!is_due(pass, &segment))
			continue;
		walk_expect(pass->job->jobs, segment.id, all_if_due, pass);
		if ((rc = check(pass, &segment)) < 0)
			return rc;
	}
	walk_forget(pass->job->jobs);
	return rc == -ENOENT ? 0 : rc;
}

/* A bit for each member that holds one of `fragments`; with `answering`, unless it is silent. */
static uint64_t holders(struct jobs *jobs, const struct segment_row *segment, uint64_t fragments,
			bool answering)
{
	uint64_t members = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(jobs->segments, segment, i);

		if (member && (fragments & bit(i)) && !(answering && member_silent(member)))
			members |= bit(segment->members[i]);
	}
	return members;
}

/* For what was written meanwhile, and for members that were silent and now answer. */
static int second_round(struct pass *pass)
{
	struct jobs *jobs = pass->job->jobs;
	struct segment_row segment = { 0 };
	int rc;

	while ((rc = job_next_segment(pass->job, &segment)) == 0) {
		if (holders(jobs, &segment, left_in(pass, &segment), true) &&
		    (rc = check(pass, &segment)) < 0)
			return rc;
		if (meta_get(jobs->meta, TABLE_SEGMENT,
			     &(struct segment_row){ .id = segment.id }) == 0)
			pass->unchecked |= holders(jobs, &segment, left_in(pass, &segment), false);
	}
	return rc == -ENOENT ? 0 : rc;
}

static int scrub_journal(struct pass *pass)
{
	struct jobs *jobs = pass->job->jobs;
	unsigned unanswered[MAX_MEMBERS] = { 0 };

	FOR_MEMBERS (jobs->members, member)
		unanswered[member_number(member)] = member_timeouts(member);

	int rc = journal_check(jobs->journal);
	FOR_MEMBERS (jobs->members, member) {
		if (rc < 0 || member_missing(member))
			continue;
		if (member_timeouts(member) != unanswered[member_number(member)] ||
		    member_silent(member))
			pass->unchecked |= bit(member_number(member));
		if (journal_damage(jobs->journal) & bit(member_number(member)))
			rc = findings_add_metadata(jobs, member, "fragments in " JOURNAL_DIRECTORY);
		if (rc == 0 && member_label_damaged(member))
			rc = findings_add_metadata(jobs, member, LABEL_NAME);
	}
	return rc;
}

struct coverage {
	const struct segments *segments;
	uint64_t present_bytes, missing_fragments;
};

static void add_coverage(void *context, const struct segment_row *sum,
			 const struct damage_row *damage, uint64_t count)
{
	struct coverage *coverage = context;
	unsigned missing = bit_count(segment_missing(coverage->segments, sum));

	(void)damage;
	coverage->present_bytes += (uint64_t)(sum->size * (sum->width - missing));
	coverage->missing_fragments += count * missing;
}

static const char *plural(uint64_t count)
{
	return count == 1 ? "" : "s";
}

static void summarise(const struct pass *pass)
{
	struct jobs *jobs = pass->job->jobs;
	struct coverage coverage = { .segments = jobs->segments };
	uint64_t lost = jobs->findings.inodes.count, absent = 0;
	char on_missing[96] = "", beyond_repair[64] = "";

	meta_census(jobs->meta, add_coverage, &coverage);
	FOR_MEMBERS (jobs->members, member)
		absent += member_missing(member);
	if (absent)
		snprintf(on_missing, sizeof(on_missing),
			 ", %" PRIu64 " fragments on %" PRIu64 " missing member%s",
			 coverage.missing_fragments, absent, plural(absent));
	if (lost)
		snprintf(beyond_repair, sizeof(beyond_repair), "; %" PRIu64 " file%s beyond repair",
			 lost, plural(lost));
	job_say(pass->job, "checked %s%s: %" PRIu64 " damaged fragments%s%s",
		pass->unchecked ? "a part of " : "", size_text(coverage.present_bytes).text,
		jobs->findings.damaged_count, on_missing, beyond_repair);
}

static bool any_missing(const struct jobs *jobs)
{
	FOR_MEMBERS (jobs->members, member)
		if (member_missing(member))
			return true;
	return false;
}

/* A member that had failed before a whole pass began has now shown what it can supply. */
static void conclude(struct pass *pass, const unsigned faults[MAX_MEMBERS])
{
	struct job *job = pass->job;
	struct jobs *jobs = job->jobs;

	findings_say(job);
	jobs->unchecked = pass->unchecked;
	FOR_MEMBERS (jobs->members, member) {
		if (pass->unchecked & bit(member_number(member)))
			job_say(job,
				"unchecked: member %s did not answer, which is no sign of damage",
				member_path(member));
		else if (!pass->resumed)
			member_note_scrubbed(member, faults[member_number(member)]);
	}
	if (job->lost_while_away)
		job_say(job,
			"delete nothing yet: files may be whole again if missing members return");
	if (!pass->unchecked && !any_missing(jobs))
		meta_delete(jobs->meta, TABLE_SCAN, &(struct scan_row){ .id = SCAN_OWED });
	if (!pass->unchecked)
		meta_put(jobs->meta, TABLE_SCAN,
			 &(struct scan_row){ .id = pass->scan.id,
					     .finished = time(NULL),
					     .faults = (int64_t)jobs->findings.damaged_count });
	summarise(pass);
}

int scrub_all(struct job *job, enum scan id)
{
	struct pass pass = { .job = job, .scan.id = id };
	unsigned faults[MAX_MEMBERS] = { 0 };

	FOR_MEMBERS (job->jobs->members, member)
		faults[member_number(member)] = member_fault_count(member);
	begin(&pass);

	int rc = first_round(&pass);
	if (rc == 0)
		rc = second_round(&pass);
	if (rc == 0)
		rc = scrub_journal(&pass);
	if (rc == 0)
		conclude(&pass, faults);
	txn_save(job->jobs->txns);
	return rc;
}

static int scrub(struct job *job)
{
	/* Buffered writes are not on the members yet, and would go unchecked. */
	if (!members_paused(job->jobs->members, 0))
		txn_commit(job->jobs->txns);
	return scrub_all(job, SCAN_SCRUB);
}

const struct job_kind scrub_job = { "scrub", scrub, 0, false };
