/*
 * Checking one segment on the devices themselves, and recording what that shows.
 *
 * A fragment is sound, damaged, or unheard, which means that its member did not answer. An unheard
 * fragment keeps the state that was recorded for it before. A file is beyond repair only if it
 * would be lost even if every silent member answered with intact data.
 */
#include "fusefs/jobs/internal.h"

struct outcome {
	struct segment_row segment;
	uint64_t damaged, unheard;
	uint64_t missing; /* fragments that were counted as lost, as their members were away */
	bool undecided;   /* some stripe decodes only if unheard fragments are sound */
	bool only_cached; /* some stripe decodes only from the page cache */
	struct map lost_inodes;
};

static bool all_decode(const struct gather *gather)
{
	for (uint32_t s = 0; s < gather->count; s++)
		if (bit_count(gather->good[s]) < gather->layout->run.k)
			return false;
	return true;
}

struct search {
	struct meta *meta;
	const struct gather *gather;
	struct map *lost_inodes;
};

/* A file is lost in every snapshot that has the extent. */
static int note_if_lost(void *context, const struct extent *extent)
{
	const struct search *search = context;
	struct snapshot_row snapshot = { .id = extent->life.born };

	if (!gather_lacks(search->gather, (uint64_t)extent->skip, (uint64_t)extent->length))
		return 0;

	struct tombstone over;
	bool buried = !extent->life.died && meta_tombstone_of(search->meta, extent, &over) == 0;
	int rc = extent->life.died || buried ? 0 : map_set(search->lost_inodes, extent->inode, 1);
	while (rc == 0 && meta_next_snapshot(search->meta, snapshot.id, &snapshot) == 0 &&
	       life_covers(extent->life, snapshot.id) && (!buried || snapshot.id <= over.died))
		rc = map_set(search->lost_inodes, inode_in(snapshot.id, extent->inode), 1);
	return rc;
}

/* Notes the files that have bytes in symbols which are bad and cannot be decoded. */
static int find_losses(struct jobs *jobs, struct gather *gather, uint64_t unheard,
		       struct outcome *outcome)
{
	const struct run *run = &gather->layout->run;
	uint64_t missing = unheard & segment_missing(jobs->segments, &outcome->segment);

	outcome->missing |= missing;
	outcome->undecided |= unheard != 0;
	for (uint32_t s = 0; s < run->stripes; s++)
		gather->good[s] |= unheard & ~missing;

	return meta_visit_extents(jobs->meta, (int64_t)run->sequence, 0, note_if_lost,
				  &(struct search){ jobs->meta, gather, &outcome->lost_inodes });
}

/* Returns the bytes read, -errno, or -ESTALE to be called again. */
static int64_t check_run(struct jobs *jobs, struct visit *visit, struct outcome *outcome)
{
	const struct layout *layout = &visit->layout;
	struct gather *gather = &visit->gather;
	uint64_t unheard;

	int rc = segment_check(jobs->segments, gather, &unheard, &outcome->only_cached);
	if (rc == 0) {
		outcome->damaged |= gather->damaged;
		outcome->unheard |= unheard;
		rc = all_decode(gather) ? 0 : find_losses(jobs, gather, unheard, outcome);
	}
	return rc < 0 ? rc : (int64_t)run_size(&layout->run) * layout_width(layout);
}

static int check_runs(struct job *job, struct outcome *outcome)
{
	struct walk *walk = walk_begin(job->jobs, outcome->segment.id, UINT64_MAX);
	struct visit *visit;
	int rc = walk ? 0 : -ENOMEM;

	while (rc == 0 && (rc = walk_next(walk, &visit)) == 0) {
		int64_t size = check_run(job->jobs, visit, outcome);

		if (size == -ESTALE)
			walk_repeat(walk);
		else
			rc = size < 0 ? (int)size : job_step(job, (uint64_t)size);
	}
	return rc == -ENOENT ? 0 : rc;
}

/* A loss that absence alone explains is not recorded, as it ends when the members return. */
static void record(struct jobs *jobs, const struct outcome *outcome)
{
	struct damage_row known = segment_damage(jobs->segments, outcome->segment.id);
	bool damaged = outcome->damaged || ((uint64_t)known.fragments & outcome->unheard);

	segment_note_checked(jobs->segments, outcome->segment.id,
			     ~(outcome->damaged | outcome->unheard), outcome->damaged,
			     (outcome->lost_inodes.count > 0 && damaged) ||
				     (known.lost && outcome->undecided));
}

static int report(struct job *job, const struct outcome *outcome)
{
	int rc = findings_add_damage(job->jobs, &outcome->segment, outcome->damaged);
	int64_t inode;

	for (size_t cursor = 0; rc == 0 && map_next(&outcome->lost_inodes, &cursor, &inode);)
		rc = findings_add_loss(job->jobs, inode);
	job->lost_while_away |= outcome->lost_inodes.count > 0 && outcome->missing;
	return rc;
}

int check_segment(struct job *job, int64_t segment, uint64_t *heard)
{
	struct jobs *jobs = job->jobs;
	struct outcome outcome = { 0 };
	int rc;

	/* A member that has come back meanwhile may have what seemed lost. */
	do {
		map_clear(&outcome.lost_inodes);
		outcome = (struct outcome){ .segment.id = segment };
		rc = meta_get(jobs->meta, TABLE_SEGMENT, &outcome.segment);
		if (rc == 0)
			rc = check_runs(job, &outcome);
		if (rc == 0)
			rc = meta_get(jobs->meta, TABLE_SEGMENT, &outcome.segment);
	} while (rc == 0 && (outcome.missing & ~segment_missing(jobs->segments, &outcome.segment)));

	*heard = ~outcome.unheard;
	if (rc == 0) {
		record(jobs, &outcome);
		if (outcome.only_cached && !job->background)
			segment_ask_healing(jobs->segments, segment);
		rc = report(job, &outcome);
	}
	map_clear(&outcome.lost_inodes);
	return rc == 0 ? (int)bit_count(outcome.damaged) : rc == -ENOENT ? 0 : rc;
}
