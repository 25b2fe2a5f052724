#include "fusefs/fs/internal.h"

#include <stdlib.h>

#define BLOCK_SIZE 4096

/* Roughly what an empty file costs in metadata, for the count of free inodes. */
#define BYTES_PER_INODE 256

int fs_begin(struct fs *fs, enum change change)
{
	store_lock(fs->store);
	return store_begin_change(fs->store, change);
}

int64_t fs_end(struct fs *fs, int64_t result)
{
	int rc = meta_error(fs->meta);

	store_unlock(fs->store);
	return rc < 0 ? rc : result;
}

/* No reference outlasts a mount, so what only references kept can go at either end of one. */
static void delete_orphans(struct fs *fs)
{
	store_lock(fs->store);
	map_clear(&fs->references);
	map_clear(&fs->exposed);
	inode_delete_orphans(fs);
	store_unlock(fs->store);
}

int fs_open(struct fs **fs, struct store *store, const struct fs_options *options)
{
	*fs = calloc(1, sizeof(**fs));
	if (!*fs)
		return -ENOMEM;

	(*fs)->store = store;
	(*fs)->options = *options;
	(*fs)->meta = store_lock(store);
	store_unlock(store);
	delete_orphans(*fs);
	return 0;
}

void fs_close(struct fs *fs)
{
	delete_orphans(fs);
	free(fs);
}

int fs_statfs(struct fs *fs, struct statvfs *status)
{
	uint64_t size, free;

	store_lock(fs->store);
	int rc = store_space(fs->store, &size, &free);
	if (rc < 0)
		return (int)fs_end(fs, rc);

	uint64_t files = (uint64_t)meta_count(fs->meta, COUNTER_FILES, 0);
	*status = (struct statvfs){ .f_bsize = BLOCK_SIZE,
				    .f_frsize = BLOCK_SIZE,
				    .f_blocks = size / BLOCK_SIZE,
				    .f_bfree = free / BLOCK_SIZE,
				    .f_bavail = free / BLOCK_SIZE,
				    .f_files = files + free / BYTES_PER_INODE,
				    .f_ffree = free / BYTES_PER_INODE,
				    .f_favail = free / BYTES_PER_INODE,
				    .f_namemax = NAME_MAX };
	return (int)fs_end(fs, 0);
}

int fs_flush(struct fs *fs)
{
	store_lock(fs->store);
	return (int)fs_end(fs, store_write_error(fs->store));
}

int fs_sync(struct fs *fs)
{
	store_lock(fs->store);
	return (int)fs_end(fs, store_commit(fs->store));
}
