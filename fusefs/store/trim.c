/*
 * Deleting buried extents, in steps that each leave the metadata whole.
 *
 * Counting a run's live bytes reads all its extents, and a scattered file comes back to each run
 * many times. So a run that is still in use is only listed, to be counted once no tombstone is
 * left. Until then it seems fuller than it is, which is safe.
 */
#include "fusefs/store/internal.h"

#define EXTENTS_IN_A_STEP 128

/* Each extent of a scattered file dirties a page of an index, and writers wait for the save. */
#define CHANGES_IN_A_COMMIT (8 << 10)

/* Writers wait while a commit deals with these: runs that have died, and runs to be counted. */
#define DEAD_RUNS_IN_A_COMMIT 256
#define RECOUNTS_IN_A_COMMIT 32

static void release_run(struct store *store, int64_t run)
{
	struct recount_row recount = { run };

	if (meta_run_in_use(store->meta, run) == -ENOENT)
		segments_touch(store, &store->touched_runs, run);
	else if (meta_get(store->meta, TABLE_RECOUNT, &recount) == -ENOENT)
		meta_put(store->meta, TABLE_RECOUNT, &recount);
}

/* Deletes up to `*limit` extents that reach into a buried range. Returns their bytes. */
static int64_t delete_buried(struct store *store, int64_t inode, int64_t offset, int64_t end,
			     size_t *limit)
{
	struct extent extent;
	int64_t bytes = 0;

	for (; *limit > 0 && meta_any_extent_within(store->meta, inode, offset, end, &extent) == 0;
	     --*limit) {
		meta_delete(store->meta, TABLE_EXTENT, &extent);
		release_run(store, extent.run);
		bytes += extent.length;
		offset = extent.offset;
	}
	return bytes;
}

int64_t trim_uncover(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct tombstone old;
	int64_t change = 0;

	while (meta_tombstone_from(store->meta, inode, offset, &old) == 0 && old.offset < end) {
		struct tombstone before = { inode, old.offset, offset, old.died };
		struct tombstone after = { inode, end, old.end, old.died };

		change -= delete_buried(store, inode, old.offset > offset ? old.offset : offset,
					old.end < end ? old.end : end, &(size_t){ SIZE_MAX });
		if (before.offset < before.end)
			meta_put(store->meta, TABLE_TOMBSTONE, &before);
		else
			meta_delete(store->meta, TABLE_TOMBSTONE, &old);
		if (after.offset < after.end)
			meta_put(store->meta, TABLE_TOMBSTONE, &after);
	}
	return change;
}

/* The file's count of stored bytes follows, which is no change that a snapshot need keep. */
static void trim_extents(struct store *store, const struct tombstone *tombstone)
{
	struct inode inode = { .id = tombstone->inode };
	size_t limit = EXTENTS_IN_A_STEP;
	int64_t bytes = delete_buried(store, inode.id, tombstone->offset, tombstone->end, &limit);

	if (limit > 0)
		meta_delete(store->meta, TABLE_TOMBSTONE, tombstone);
	if (bytes > 0 && meta_get(store->meta, TABLE_INODE, &inode) == 0) {
		inode.stored -= bytes < inode.stored ? bytes : inode.stored;
		meta_amend(store->meta, TABLE_INODE, &inode, true);
	}
}

static void recount_runs(struct store *store)
{
	struct recount_row recount;

	for (int i = 0; i < RECOUNTS_IN_A_COMMIT && meta_any_recount(store->meta, &recount) == 0;
	     i++) {
		meta_delete(store->meta, TABLE_RECOUNT, &recount);
		segments_touch(store, &store->touched_runs, recount.run);
	}
}

int store_trim(struct store *store)
{
	struct tombstone tombstone;
	struct recount_row recount;

	if (meta_any_tombstone(store->meta, &tombstone) < 0 &&
	    meta_any_recount(store->meta, &recount) < 0)
		return meta_error(store->meta);

	int rc = journal_writable(store->journal) ? store_begin_change(store, CHANGE_UPKEEP)
						  : -EROFS;
	if (rc < 0)
		return rc;

	bool buried = meta_any_tombstone(store->meta, &tombstone) == 0;
	if (buried)
		trim_extents(store, &tombstone);
	else
		recount_runs(store);
	store->activity.churn++;

	if (!buried || store->touched_runs.count >= DEAD_RUNS_IN_A_COMMIT ||
	    meta_unlogged(store->meta) > CHANGES_IN_A_COMMIT) {
		store->save_asked = buried;
		rc = store_commit_and_reap(store);
	}
	env_yield(store->env);
	return rc < 0 ? rc : 1;
}
