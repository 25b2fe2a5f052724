#include "fusefs/fs/internal.h"

#include <stdlib.h>

#define STATFS_UNIT 4096
#define STEPS_IN_A_TURN 32

/* Roughly what an empty file costs in metadata, for the count of free inodes. */
#define BYTES_PER_INODE 256

int64_t fs_shown(struct fs *fs, int64_t id)
{
	int64_t target = meta_count(fs->meta, COUNTER_ROLLBACK, 0);

	return id == ROOT_INODE && target <= MAX_SNAPSHOT ? inode_in(target, id) : id;
}

bool fs_frozen(struct fs *fs, int64_t id)
{
	return in_snapshot(id) || meta_count(fs->meta, COUNTER_ROLLBACK, 0) != 0;
}

int fs_begin(struct fs *fs, enum change change, int64_t id)
{
	env_lock(fs->env);
	if (fs_frozen(fs, id))
		return -EROFS;
	if (change == CHANGE_GROW)
		fs_find_policy(fs, id);
	return io_begin_change(fs->io, change, id);
}

void fs_find_policy(struct fs *fs, int64_t id)
{
	struct policy_search search = { .inode = id };
	uint64_t steps = 0;

	while (id != 0 && meta_search_policy(fs->meta, &search))
		fs_pace(fs, &steps);
}

int fs_begin_naming(struct fs *fs, enum change change, int64_t directory, int64_t id)
{
	env_lock(fs->env);
	if (fs_frozen(fs, directory) || in_snapshot(id))
		return -EROFS;
	fs_find_policy(fs, directory);
	fs_find_policy(fs, id);
	return io_begin_change(fs->io, change, directory);
}

void fs_pace(struct fs *fs, uint64_t *steps)
{
	if (++*steps % STEPS_IN_A_TURN == 0)
		env_yield(fs->env);
}

int64_t fs_end(struct fs *fs, int64_t result)
{
	int rc = meta_error(fs->meta);

	env_unlock(fs->env);
	return rc < 0 ? rc : result;
}

int fs_end_naming(struct fs *fs, int result)
{
	return (int)fs_end(fs, result == 0 && fs->options.sync_names ? io_sync(fs->io) : result);
}

int fs_end_change(struct fs *fs, int result)
{
	return (int)fs_end(fs, result == 0 && fs->options.sync_inodes ? io_sync(fs->io) : result);
}

/* No reference outlasts a mount, so what only references kept can go at either end of one. */
static void delete_orphans(struct fs *fs)
{
	env_lock(fs->env);
	map_clear(&fs->references);
	map_clear(&fs->exposed);
	map_clear(&fs->own_copies);
	map_clear(&fs->xattr_names);
	inode_delete_orphans(fs);
	env_unlock(fs->env);
}

int fs_open(struct fs **fs, const struct rooms *rooms, const struct fs_options *options)
{
	*fs = calloc(1, sizeof(**fs));
	if (!*fs)
		return -ENOMEM;

	**fs = (struct fs){ .env = rooms->env,
			    .meta = rooms->meta,
			    .space = rooms->space,
			    .txns = rooms->txns,
			    .extents = rooms->extents,
			    .io = rooms->io,
			    .options = *options };
	delete_orphans(*fs);
	return 0;
}

void fs_close(struct fs *fs)
{
	delete_orphans(fs);
	map_clear(&fs->readers);
	map_clear(&fs->read_until);
	free(fs);
}

void fs_retry_orphans(struct fs *fs)
{
	env_lock(fs->env);
	if (fs->orphans_left)
		inode_delete_orphans(fs);
	env_unlock(fs->env);
}

void fs_configure(struct fs *fs, const struct fs_options *options)
{
	env_lock(fs->env);
	fs->options = *options;
	env_unlock(fs->env);
}

int fs_statfs(struct fs *fs, struct statvfs *status)
{
	struct space_report space;

	env_lock(fs->env);
	space_measure(fs->space);

	int rc = space_report(fs->space, &space);
	if (rc < 0)
		return (int)fs_end(fs, rc);

	uint64_t files = (uint64_t)meta_count(fs->meta, COUNTER_FILES, 0);
	*status = (struct statvfs){ .f_bsize = STATFS_UNIT,
				    .f_frsize = STATFS_UNIT,
				    .f_blocks = space.size / STATFS_UNIT,
				    .f_bfree = space.free / STATFS_UNIT,
				    .f_bavail = space.promisable / STATFS_UNIT,
				    .f_files = files + space.free / BYTES_PER_INODE,
				    .f_ffree = space.free / BYTES_PER_INODE,
				    .f_favail = space.free / BYTES_PER_INODE,
				    .f_namemax = NAME_MAX };
	return (int)fs_end(fs, 0);
}

int fs_flush(struct fs *fs)
{
	env_lock(fs->env);
	return (int)fs_end(fs, io_write_error(fs->io));
}

int fs_sync(struct fs *fs)
{
	env_lock(fs->env);
	return (int)fs_end(fs, io_sync(fs->io));
}

int fs_sync_file(struct fs *fs, int64_t id)
{
	env_lock(fs->env);
	return (int)fs_end(fs, io_sync_file(fs->io, id));
}
