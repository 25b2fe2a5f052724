/* The bytes that snapshots hold: measuring them, and giving them back. */
#include "fusefs/extent/internal.h"

#define ROWS_IN_A_STEP 256

/* Writers wait while a commit counts the live bytes of these. */
#define RUNS_IN_A_COMMIT 256

static void on_release(void *context, int64_t run)
{
	struct extents *extents = context;

	extents_touch_run(extents, run);
	extents->churn++;
}

int extents_purge(struct extents *extents)
{
	struct snapshot_row deleted;

	if (meta_deleted_snapshot(extents->meta, &deleted) < 0)
		return meta_error(extents->meta);

	int rc = journal_writable(extents->journal) ? txn_begin(extents->txns) : -EROFS;
	if (rc < 0)
		return rc;
	meta_purge_snapshot(extents->meta, deleted.id, ROWS_IN_A_STEP, on_release, extents);
	if (extents->touched_runs.count >= RUNS_IN_A_COMMIT)
		rc = txn_commit_and_reap(extents->txns);
	env_yield(extents->env);
	return rc < 0 ? rc : 1;
}

int extents_held_by(struct extents *extents, int64_t snapshot, uint64_t *bytes)
{
	struct extent extent = { 0 };
	struct map counted = { 0 };
	int rc;

	*bytes = 0;
	while ((rc = meta_next_own_extent(extents->meta, snapshot, &extent)) == 0) {
		int64_t held = 0;

		if (!map_get(&counted, extent.run))
			meta_run_held_by(extents->meta, extent.run, snapshot, &held);
		*bytes += (uint64_t)held;
		rc = map_set(&counted, extent.run, 1);
		if (rc < 0)
			break;
		env_yield(extents->env);
	}
	map_clear(&counted);
	return rc == -ENOENT ? 0 : rc;
}
