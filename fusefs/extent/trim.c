/*
 * Deleting buried extents, in steps that each leave the metadata whole.
 *
 * Counting a run's live bytes reads all its extents, and a scattered file comes back to each run
 * many times. So a run that is still in use is only listed, to be counted once no tombstone is
 * left. Until then it seems fuller than it is, which is safe.
 */
#include "fusefs/extent/internal.h"

#define EXTENTS_IN_A_STEP 128

/* Each extent of a scattered file dirties a page of an index, which a save then has to copy. */
#define CHANGES_IN_A_COMMIT (8 << 10)

/* Writers wait while a commit deals with these: runs that have died, and runs to be counted. */
#define DEAD_RUNS_IN_A_COMMIT 256
#define RECOUNTS_IN_A_COMMIT 32

static void release_run(struct extents *extents, int64_t run)
{
	struct recount_row recount = { run };

	if (meta_run_in_use(extents->meta, run) == -ENOENT)
		extents_touch_run(extents, run);
	else if (meta_get(extents->meta, TABLE_RECOUNT, &recount) == -ENOENT)
		meta_put(extents->meta, TABLE_RECOUNT, &recount);
}

/* Deletes up to `*limit` extents that reach into a buried range. Returns their bytes. */
static int64_t delete_buried(struct extents *extents, int64_t inode, struct interval buried,
			     size_t *limit)
{
	struct extent extent;
	int64_t bytes = 0;

	for (; *limit > 0 &&
	       meta_any_extent_within(extents->meta, inode, buried.start, buried.end, &extent) == 0;
	     --*limit) {
		meta_delete(extents->meta, TABLE_EXTENT, &extent);
		release_run(extents, extent.run);
		bytes += extent.length;
		buried.start = extent.offset;
	}
	return bytes;
}

static struct interval tombstone_interval(const struct tombstone *tombstone)
{
	return (struct interval){ tombstone->offset, tombstone->end };
}

static void write_tombstone(struct meta *meta, const void *row, struct interval part, bool put)
{
	const struct tombstone *whole = row;

	(put ? meta_put
	     : meta_delete)(meta, TABLE_TOMBSTONE,
			    &(struct tombstone){ whole->inode, part.start, part.end, whole->died });
}

/* The extents go while the tombstone is whole, as it says which snapshots still have them. */
int64_t trim_uncover(struct extents *extents, struct range range)
{
	struct interval cut = interval_of(range);
	struct tombstone old;
	int64_t change = 0;

	while (meta_tombstone_from(extents->meta, range.inode, cut.start, &old) == 0 &&
	       old.offset < cut.end) {
		change -= delete_buried(extents, range.inode,
					interval_overlap(tombstone_interval(&old), cut),
					&(size_t){ SIZE_MAX });
		range_cut(extents->meta, &old, tombstone_interval(&old), cut, write_tombstone);
	}
	return change;
}

/* The file's count of stored bytes follows, which is no change that a snapshot need keep. */
static void trim_extents(struct extents *extents, const struct tombstone *tombstone)
{
	struct inode inode = { .id = tombstone->inode };
	size_t limit = EXTENTS_IN_A_STEP;
	int64_t bytes = delete_buried(extents, inode.id, tombstone_interval(tombstone), &limit);

	if (limit > 0)
		meta_delete(extents->meta, TABLE_TOMBSTONE, tombstone);
	if (bytes > 0 && meta_get(extents->meta, TABLE_INODE, &inode) == 0) {
		inode.stored -= bytes < inode.stored ? bytes : inode.stored;
		meta_amend(extents->meta, TABLE_INODE, &inode, true);
	}
}

static void recount_runs(struct extents *extents)
{
	struct recount_row recount;

	for (int i = 0; i < RECOUNTS_IN_A_COMMIT && meta_any_recount(extents->meta, &recount) == 0;
	     i++) {
		meta_delete(extents->meta, TABLE_RECOUNT, &recount);
		extents_touch_run(extents, recount.run);
	}
}

int extents_trim(struct extents *extents)
{
	struct tombstone tombstone;
	struct recount_row recount;

	if (meta_any_tombstone(extents->meta, &tombstone) < 0 &&
	    meta_any_recount(extents->meta, &recount) < 0)
		return meta_error(extents->meta);

	int rc = journal_writable(extents->journal) ? txn_begin(extents->txns) : -EROFS;
	if (rc < 0)
		return rc;

	bool buried = meta_any_tombstone(extents->meta, &tombstone) == 0;
	if (buried)
		trim_extents(extents, &tombstone);
	else
		recount_runs(extents);
	extents->churn++;

	if (!buried || extents->touched_runs.count >= DEAD_RUNS_IN_A_COMMIT ||
	    meta_unlogged(extents->meta) > CHANGES_IN_A_COMMIT) {
		rc = txn_commit_for(extents->txns, buried ? COMMIT_SAVE : COMMIT_PLACE);
		txn_reap(extents->txns);
	}
	env_yield(extents->env);
	return rc < 0 ? rc : 1;
}
