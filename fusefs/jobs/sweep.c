/*
 * Comparing a member's files with the metadata: noting the fragments that it lacks, and deleting
 * the files that nothing refers to. Such strays are left by a crash, or on a member that was away
 * while its fragments were deleted.
 *
 * Strays are deleted only when every member is present and the pool can commit. They go through the
 * same list, and the same last check, as any other dead fragment. The caller must be the running
 * job.
 */
#include "fusefs/jobs/internal.h"

#include <stdio.h>

static int by_name(const void *a, const void *b)
{
	return strcmp(((const struct listed *)a)->name.text, ((const struct listed *)b)->name.text);
}

static void check_fragment(struct jobs *jobs, const struct segment_row *segment, unsigned index,
			   const struct listed *files, size_t count)
{
	struct listed key;

	snprintf(key.name.text, FILE_NAME_SIZE, "%s",
		 segment_name(segment->id, index).text + sizeof(DATA_DIRECTORY));

	const struct listed *file =
		count ? bsearch(&key, files, count, sizeof(key), by_name) : NULL;
	if (file && file->size >= (uint64_t)segment->size)
		return;

	bool gone = files && (!file || (file->size == 0 && !file->unreadable));
	segment_note_lacking(jobs->segments, segment->id, bit(index), gone ? bit(index) : 0);
}

/* The segments that were finished before the listing: any other may have grown since. */
static int note_finished(struct jobs *jobs, struct map *finished)
{
	struct segment_row segment = { 0 };
	int rc;

	while ((rc = meta_next_segment(jobs->meta, segment.id, &segment)) == 0) {
		rc = io_segment_is_open(jobs->io, segment.id) ? 0
							      : map_set(finished, segment.id, 1);
		if (jobs->stopped)
			return -EINTR;
		if (rc < 0)
			break;
		env_yield(jobs->env);
	}
	return rc == -ENOENT ? 0 : rc;
}

static void find_missing(struct jobs *jobs, const struct member *member, const struct map *finished,
			 const struct listed *files, size_t count)
{
	struct segment_row segment;

	for (size_t cursor = 0; map_next(finished, &cursor, &segment.id);) {
		env_yield(jobs->env);
		if (meta_get(jobs->meta, TABLE_SEGMENT, &segment) == 0 &&
		    member_may(member, BE_READ))
			for (unsigned i = 0; i < segment.width; i++)
				if (segment_member(jobs->segments, &segment, i) == member)
					check_fragment(jobs, &segment, i, files, count);
	}
}

static void find_strays(struct jobs *jobs, struct member *member, const struct listed *files,
			size_t count)
{
	for (size_t i = 0; i < count; i++) {
		int64_t segment;
		unsigned index;
		bool draft;

		if (!segment_parse_name(files[i].name.text, &segment, &index, &draft))
			continue;
		if (draft) {
			UNLOCKED(jobs->env,
				 member_unlink(member, DATA_DIRECTORY, files[i].name.text));
			continue;
		}
		env_yield(jobs->env);
		if (segment_claims(jobs->segments, member, segment, index) == 0 &&
		    !io_segment_is_busy(jobs->io, segment))
			txn_discard(jobs->txns, member, segment, index);
	}
}

/* *files is NULL only if what the member holds is unknown. */
static int64_t list_sorted(struct member *member, struct listed **files)
{
	int64_t count = member_list(member, DATA_DIRECTORY, SLOW_MS, files);

	if (count == 0)
		*files = calloc(1, sizeof(**files));
	if (count > 0)
		qsort(*files, (size_t)count, sizeof(**files), by_name);
	return count;
}

static void sweep_member(struct jobs *jobs, struct member *member, const struct map *finished,
			 bool collect)
{
	unsigned arrival = member_arrival(member);
	struct listed *files;
	int64_t count = UNLOCKED(jobs->env, list_sorted(member, &files));

	/*
	 * A slow or a missing member is swept later. If the listing fails in any other way, all of
	 * the member's fragments count as missing.
	 */
	if (count == -ETIMEDOUT || count == -ENODEV || count == -ENOMEM || count == -EMFILE ||
	    count == -ENFILE)
		return;
	count = count < 0 ? 0 : count;

	/* An emptied member lists nothing, too. */
	space_measure(jobs->space);
	find_missing(jobs, member, finished, files, (size_t)count);
	if (collect)
		find_strays(jobs, member, files, (size_t)count);
	free(files);
	jobs->surveyed[member_number(member)] = arrival;
	jobs->swept[member_number(member)] = collect ? arrival : jobs->swept[member_number(member)];
}

int sweep_members(struct jobs *jobs)
{
	struct map finished = { 0 };
	int rc = note_finished(jobs, &finished);
	bool collect = journal_may_collect(jobs->journal);
	FOR_MEMBERS (jobs->members, member) {
		rc = rc == 0 && jobs->stopped ? -EINTR : rc;
		if (rc == 0 && member_may(member, BE_READ) && member_prompt(member))
			sweep_member(jobs, member, &finished, collect);
	}
	map_clear(&finished);
	return rc == 0 && collect ? txn_commit_and_reap(jobs->txns) : rc;
}

void jobs_survey(struct jobs *jobs)
{
	struct job job = { .background = true };

	if (job_begin(jobs, &job, "sweeping") == 0)
		job_end(&job, sweep_members(jobs));
}
