/*
 * Checking one segment on the devices themselves, and recording what that shows.
 *
 * A fragment is sound, damaged, or unheard. What was known of an unheard one stands. A file is
 * beyond repair only if it would be although every silent member were to answer, and well.
 */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>

struct findings {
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

/* Unlocked. What only the page cache still has can be read, and saved. */
static int add_cached(struct gather *gather, struct findings *findings)
{
	struct gather cached;

	gather_stripes(&cached, gather->layout, 0, gather->count);
	int rc = gather_fetch(&cached, bits_below(gather->layout->run.k));
	for (uint32_t s = 0; s < gather->count; s++) {
		findings->only_cached |= (cached.good[s] & ~gather->good[s] & gather->damaged) != 0;
		gather->good[s] |= cached.good[s];
	}
	gather_free(&cached);
	return rc == -ENOMEM ? rc : 0;
}

struct search {
	struct meta *meta;
	const struct gather *gather;
	struct map *lost_inodes;
};

static bool decodes(const struct gather *gather, const struct extent *extent)
{
	const struct run *run = &gather->layout->run;
	uint64_t end = min_u64((uint64_t)(extent->skip + extent->length), run->length);

	for (uint64_t at = (uint64_t)extent->skip; at < end;
	     at += run->symbol_size - at % run->symbol_size)
		if (!gather_has(gather, (uint32_t)at))
			return false;
	return true;
}

/* A file is lost in every snapshot that has the extent. */
static int note_if_lost(void *context, const struct extent *extent)
{
	const struct search *search = context;
	struct snapshot_row snapshot = { .id = extent->life.born };

	if (decodes(search->gather, extent))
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
		       struct findings *findings)
{
	const struct run *run = &gather->layout->run;
	uint64_t missing = unheard & segment_missing(jobs->store, &findings->segment);

	findings->missing |= missing;
	findings->undecided |= unheard != 0;
	for (uint32_t s = 0; s < run->stripes; s++)
		gather->good[s] |= unheard & ~missing;

	return meta_visit_extents(jobs->meta, (int64_t)run->sequence, 0, note_if_lost,
				  &(struct search){ jobs->meta, gather, &findings->lost_inodes });
}

/* Returns the bytes read, -errno, or -EAGAIN to be called again. */
static int64_t check_run(struct jobs *jobs, struct visit *visit, struct findings *findings)
{
	const struct layout *layout = &visit->layout;
	struct gather *gather = &visit->gather;

	int rc = UNLOCKED(jobs->env, gather_check(gather));

	/* A member that was emptied is missing, not damaged. */
	if (gather->damaged)
		store_probe(jobs->store);

	uint64_t damaged = gather->damaged & layout_reachable(layout);
	uint64_t unheard = bits_below(layout_width(layout)) & ~(damaged | gather->good[0]);
	if (rc == 0 && damaged && !all_decode(gather))
		rc = UNLOCKED(jobs->env, add_cached(gather, findings));
	if (rc == 0 && gather->damaged && jobs->activity->deletions != visit->deletions)
		rc = -EAGAIN;
	if (rc == 0) {
		findings->damaged |= damaged;
		findings->unheard |= unheard;
		rc = all_decode(gather) ? 0 : find_losses(jobs, gather, unheard, findings);
	}
	return rc < 0 ? rc : (int64_t)run_size(&layout->run) * layout_width(layout);
}

static int check_runs(struct job *job, struct findings *findings)
{
	struct walk *walk = walk_begin(job->jobs, findings->segment.id, UINT64_MAX);
	struct visit *visit;
	int rc = walk ? 0 : -ENOMEM;

	while (rc == 0 && (rc = walk_next(walk, &visit)) == 0) {
		int64_t size = check_run(job->jobs, visit, findings);

		if (size == -EAGAIN)
			walk_repeat(walk);
		else
			rc = size < 0 ? (int)size : job_step(job, (uint64_t)size);
	}
	return rc == -ENOENT ? 0 : rc;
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
			job_say(job, "beyond repair: deleted file, inode %" PRId64,
				bare_inode(inode));
	}
}

static void record(struct jobs *jobs, const struct findings *findings)
{
	const struct segment_row *segment = &findings->segment;
	struct damage_row known = segment_damage(jobs->store, segment->id);
	uint64_t damaged = findings->damaged | ((uint64_t)known.fragments & findings->unheard);

	for (unsigned i = 0; i < segment->width; i++) {
		struct member *member = segment_member(jobs->store, segment, i);

		if (member && (findings->damaged & ~(uint64_t)known.fragments & bit(i)))
			member->checksum_errors++;
	}

	/* A loss that absence alone explains ends when the members return. */
	segment_set_damage(
		jobs->store,
		&(struct damage_row){ .segment = segment->id,
				      .fragments = (int64_t)damaged,
				      .gone = known.gone & (int64_t)findings->unheard,
				      .lost = (findings->lost_inodes.count > 0 && damaged) ||
					      (known.lost && findings->undecided) });
}

static void report(struct job *job, const struct findings *findings)
{
	for (unsigned i = 0; i < findings->segment.width; i++) {
		const struct member *member =
			segment_member(job->jobs->store, &findings->segment, i);

		if (member && (findings->damaged & bit(i)))
			job_say(job, "damaged: member %s, fragment %s", member->path,
				segment_name(findings->segment.id, i).text);
	}
	name_lost_files(job, &findings->lost_inodes);
	job->lost_while_away |= findings->lost_inodes.count > 0 && findings->missing;
}

int check_segment(struct job *job, int64_t segment, uint64_t *heard)
{
	struct jobs *jobs = job->jobs;
	struct findings findings = { 0 };
	int rc;

	/* A member that has come back meanwhile may have what seemed lost. */
	do {
		map_clear(&findings.lost_inodes);
		findings = (struct findings){ .segment.id = segment };
		rc = meta_get(jobs->meta, TABLE_SEGMENT, &findings.segment);
		if (rc == 0)
			rc = check_runs(job, &findings);
		if (rc == 0)
			rc = meta_get(jobs->meta, TABLE_SEGMENT, &findings.segment);
	} while (rc == 0 && (findings.missing & ~segment_missing(jobs->store, &findings.segment)));

	*heard = ~findings.unheard;
	if (rc == 0) {
		record(jobs, &findings);
		if (findings.only_cached && !job->background)
			segment_ask_healing(jobs->store, segment);
		report(job, &findings);
	}
	map_clear(&findings.lost_inodes);
	return rc == 0 ? (int)bit_count(findings.damaged) : rc == -ENOENT ? 0 : rc;
}
