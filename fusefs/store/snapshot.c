/* The space that snapshots hold: measuring it, and giving it back. */
#include "fusefs/store/snapshot.h"

#include "fusefs/store/internal.h"

#define ROWS_IN_A_STEP 256

/* Writers wait while a commit counts the live bytes of these. */
#define RUNS_IN_A_COMMIT 256

static void on_release(void *context, int64_t run)
{
	struct store *store = context;

	segments_touch(store, &store->touched_runs, run);
	store->activity.churn++;
}

bool snapshot_purge(struct store *store)
{
	struct snapshot_row deleted;

	if (meta_deleted_snapshot(store->meta, &deleted) < 0 || !journal_writable(store->journal) ||
	    store_begin_change(store, CHANGE_UPKEEP) < 0)
		return false;
	meta_purge_snapshot(store->meta, deleted.id, ROWS_IN_A_STEP, on_release, store);
	if (store->touched_runs.count >= RUNS_IN_A_COMMIT)
		return store_commit_and_reap(store) == 0;
	env_yield(store->env);
	return true;
}

int snapshot_own_bytes(struct store *store, int64_t snapshot, uint64_t *bytes)
{
	struct extent extent = { 0 };
	struct map counted = { 0 };
	int rc;

	*bytes = 0;
	while ((rc = meta_next_own_extent(store->meta, snapshot, &extent)) == 0) {
		int64_t held = 0;

		if (!map_get(&counted, extent.run))
			meta_run_held_by(store->meta, extent.run, snapshot, &held);
		*bytes += (uint64_t)held;
		rc = map_set(&counted, extent.run, 1);
		if (rc < 0)
			break;
		env_yield(store->env);
	}
	map_clear(&counted);
	return rc == -ENOENT ? 0 : rc;
}
