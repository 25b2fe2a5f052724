/* Scrub: check every symbol of every live run, and say what is wrong. No member changes. */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>

#define SAVE_EVERY_MS 10000

struct findings {
	struct damage_row damage;
	struct map lost_inodes;
};

/* Notes the files that have bytes in symbols which are bad and cannot be decoded. */
static int find_losses(struct jobs *jobs, const struct gather *gather, struct findings *findings)
{
	const struct run *run = &gather->layout->run;
	struct extent extent = { 0 };
	bool all_decode = true;

	for (uint32_t s = 0; s < run->stripes; s++)
		all_decode &= bit_count(gather->good[s]) >= run->k;

	while (!all_decode && meta_extent_in_run(jobs->meta, (int64_t)run->sequence, extent.inode,
						 extent.offset + extent.length, &extent) == 0) {
		uint64_t end = min_u64((uint64_t)(extent.skip + extent.length), run->length);

		for (uint64_t at = (uint64_t)extent.skip; at < end;
		     at += run->symbol_size - at % run->symbol_size)
			if (!gather_has(gather, (uint32_t)at) &&
			    map_set(&findings->lost_inodes, extent.inode, 1) < 0)
				return -ENOMEM;
	}
	return 0;
}

/* Returns the bytes read, -errno, or -EAGAIN to be called again. */
static int64_t scrub_run(struct jobs *jobs, const struct run_row *run, struct findings *findings)
{
	uint64_t moves = jobs->activity->deletions;
	struct layout layout;
	struct gather gather;

	int rc = segment_run_layout(jobs->store, run, &layout);
	if (rc < 0)
		return rc;
	gather_whole(&gather, &layout);
	rc = UNLOCKED(jobs->env, gather_check(&gather));
	if (gather.damaged)
		store_probe(jobs->store);

	if (rc == 0 && gather.damaged && jobs->activity->deletions != moves)
		rc = -EAGAIN;
	if (rc == 0) {
		/* A fragment that did not answer has not been shown to be sound. */
		uint64_t bad = gather.damaged | (gather.asked & ~gather.answered);

		findings->damage.fragments |= (int64_t)(bad & layout_reachable(&layout));
		rc = find_losses(jobs, &gather, findings);
	}
	gather_free(&gather);
	return rc < 0 ? rc : (int64_t)run_size(&layout.run) * layout_width(&layout);
}

static void name_lost_files(struct job *job, const struct map *inodes)
{
	char path[PATH_MAX];
	int64_t inode;

	for (size_t cursor = 0; map_next(inodes, &cursor, &inode);) {
		int rc = meta_path_of(job->jobs->meta, inode, path);
		if (rc == 0)
			job_say(job, "beyond repair: %s", path);
		else
			job_say(job, "beyond repair: deleted file, inode %" PRId64, inode);
	}
}

/* Replaces what was known of the segment's damage, except on members that could not be checked. */
static unsigned report(struct job *job, struct findings *findings)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { .id = findings->damage.segment };
	const struct member *damaged[MAX_MEMBERS] = { 0 };
	uint64_t found = (uint64_t)findings->damage.fragments;

	if (meta_get(jobs->meta, TABLE_SEGMENT, &segment) < 0)
		return 0;

	uint64_t known = (uint64_t)segment_damage(jobs->store, segment.id).fragments;
	uint64_t absent = segment_absent(jobs->store, &segment);
	for (unsigned i = 0; i < segment.width; i++) {
		struct member *member = segment_member(jobs->store, &segment, i);

		if (member && (found & bit(i))) {
			member->checksum_errors += !(known & bit(i));
			damaged[i] = member;
		}
	}
	findings->damage.fragments |= (int64_t)(known & absent);

	/* A loss that absence alone explains ends when the members return. */
	findings->damage.lost = findings->lost_inodes.count > 0 && findings->damage.fragments != 0;
	segment_set_damage(jobs->store, &findings->damage);

	for (unsigned i = 0; i < segment.width; i++)
		if (damaged[i])
			job_say(job, "damaged: member %s, fragment %s", damaged[i]->path,
				segment_name(segment.id, i).text);
	name_lost_files(job, &findings->lost_inodes);
	return bit_count(found);
}

int scrub_segment(struct job *job, int64_t segment)
{
	struct jobs *jobs = job->jobs;
	struct findings findings = { .damage.segment = segment };
	struct run_row run;
	int64_t position = 0;
	int rc;
	while ((rc = meta_run_from(jobs->meta, segment, position, &run)) == 0) {
		int64_t size = scrub_run(jobs, &run, &findings);

		if (size == -EAGAIN)
			continue;
		rc = size < 0 ? (int)size : job_step(job, (uint64_t)size);
		if (rc < 0)
			break;
		position = run.position + 1;
	}

	if (rc == -ENOENT)
		rc = (int)report(job, &findings);
	map_clear(&findings.lost_inodes);
	return rc;
}

static int scrub_journal(struct job *job)
{
	struct jobs *jobs = job->jobs;
	int rc = journal_check(jobs->journal);

	FOR_MEMBERS (jobs->members, member) {
		if (rc >= 0 && member->present &&
		    (journal_damage(jobs->journal) & bit(member->row.number))) {
			job_say(job, "damaged: member %s, its fragments in " JOURNAL_DIRECTORY,
				member->path);
			rc++;
		}
	}
	return rc;
}

static void plan_scan(struct job *job, int64_t cursor)
{
	struct segment_row segment = { 0 };
	uint64_t done = 0, total = 0;

	while (job_next_segment(job, &segment) == 0) {
		total += (uint64_t)(segment.size * segment.width);
		done = segment.id <= cursor ? total : done;
	}
	job_plan(job, done, total);
	if (cursor)
		job_say(job, "resuming after %s of %s", size_text(done).text,
			size_text(total).text);
}

/* The position is saved now and then, so that even a killed scan resumes. */
static void note_scan(struct jobs *jobs, const struct scan_row *scan)
{
	meta_put(jobs->meta, TABLE_SCAN, scan);
	if (clock_ms() - journal_saved_at(jobs->journal) > SAVE_EVERY_MS)
		store_save(jobs->store);
}

/* A resumed scan checks again what the stopped one found damaged, so that its report is whole. */
int scrub_all(struct job *job, enum scan id)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { 0 };
	struct scan_row scan = { .id = id };
	int rc;

	meta_get(jobs->meta, TABLE_SCAN, &scan);
	plan_scan(job, scan.cursor);

	int64_t faults = 0, resume_after = scan.cursor;
	while ((rc = job_next_segment(job, &segment)) == 0) {
		if (segment.id <= resume_after &&
		    !segment_damage(jobs->store, segment.id).fragments)
			continue;
		rc = scrub_segment(job, segment.id);
		if (rc < 0)
			return rc;
		faults += rc;
		scan.cursor = segment.id > scan.cursor ? segment.id : scan.cursor;
		note_scan(jobs, &scan);
	}
	if (rc == -ENOENT)
		rc = scrub_journal(job);
	if (rc < 0)
		return rc;

	note_scan(jobs,
		  &(struct scan_row){ .id = id, .finished = time(NULL), .faults = faults + rc });
	job_say(job, "checked %s: %" PRId64 " damaged fragments", size_text(job->total).text,
		faults + rc);
	return 0;
}

static int scrub(struct job *job)
{
	/* Buffered writes are not on the members yet, and would go unchecked. */
	store_commit(job->jobs->store);
	return scrub_all(job, SCAN_SCRUB);
}

const struct job_kind scrub_job = { "scrub", scrub, 0, false };
