/* Which snapshots are being read, so that pruning leaves them. */
#include "fusefs/fs/internal.h"

/* A backup has nothing open between two files, and an NFS client may never have. */
#define GRACE_MS (5 * 60 * 1000)

/* The time is noted at both ends, so that closing needs no memory. */
int fs_count_reader(struct fs *fs, int64_t id, int step)
{
	int64_t snapshot = snapshot_of(id);

	if (!in_snapshot(id) || id == SNAPSHOTS_DIRECTORY)
		return 0;

	env_lock(fs->env);
	int64_t count = map_get(&fs->readers, snapshot) + step;
	int rc = map_set(&fs->read_until, snapshot, clock_ms() + (int64_t)GRACE_MS);
	if (rc == 0)
		rc = map_set(&fs->readers, snapshot, count > 0 ? count : 0);
	env_unlock(fs->env);
	return rc;
}

bool fs_is_reading(const struct fs *fs, int64_t snapshot)
{
	return map_get(&fs->readers, snapshot) > 0 ||
	       clock_ms() < map_get(&fs->read_until, snapshot);
}
