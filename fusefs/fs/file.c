/* The contents of regular files. Wherever a file has no extent, it has a hole. */
#include "fusefs/fs/internal.h"

#include <fcntl.h>
#include <unistd.h>

/* So many are walked through before others get a turn. */
#define EXTENTS_IN_A_TURN 512

int file_get(struct fs *fs, int64_t id, struct inode *inode)
{
	int rc = inode_get(fs, id, inode);

	if (rc < 0 || S_ISREG(inode->mode))
		return rc;
	return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
}

int file_check_range(int64_t offset, int64_t length)
{
	if (offset < 0 || length < 0)
		return -EINVAL;
	return offset > MAX_FILE_SIZE || length > MAX_FILE_SIZE - offset ? -EFBIG : 0;
}

ssize_t fs_read(struct fs *fs, int64_t id, int64_t offset, size_t size, struct reading *reading)
{
	struct inode inode;

	env_lock(fs->env);
	int rc = offset < 0 ? -EINVAL : file_get(fs, id, &inode);
	if (rc == 0)
		rc = map_set(&fs->exposed, id, 1);
	if (rc == 0) {
		size = offset < inode.size ? min_u64(size, (uint64_t)(inode.size - offset)) : 0;
		inode_note_access(fs, &inode);
		rc = io_read(fs->io, (struct range){ id, offset, (int64_t)size }, reading);
	}

	/* If the snapshot was deleted meanwhile, its extents would have passed for holes. */
	if (rc == 0 && in_snapshot(id))
		rc = inode_get(fs, id, &inode);
	return fs_end(fs, rc < 0 ? rc : (int64_t)size);
}

int file_check_flags(const struct inode *inode, bool changes_bytes)
{
	return inode->flags & (changes_bytes ? FLAGS_PROTECTING : FS_IMMUTABLE_FL) ? -EPERM : 0;
}

static ssize_t write_bytes(struct fs *fs, int64_t id, int64_t offset, const void *bytes,
			   size_t size, bool heed_flags)
{
	struct inode inode;

	size = min_u64(size, MAX_WRITE);
	int rc = file_check_range(offset, (int64_t)size);
	if (rc < 0 || size == 0)
		return rc;

	struct write write = { .range = { id, offset, (int64_t)size } };
	env_lock(fs->env);
	fs_find_policy(fs, id);
	rc = fs_frozen(fs, id) ? -EROFS : io_begin_write(fs->io, &write);
	if (rc == 0)
		rc = file_get(fs, id, &inode);
	if (rc == 0 && heed_flags)
		rc = file_check_flags(&inode, offset < inode.size);
	if (rc == 0 && heed_flags)
		rc = guard_check_write(fs, id, offset, bytes, size);
	if (rc == 0) {
		inode.stored += io_write(fs->io, &write, bytes);
		inode.size = (int64_t)max_u64((uint64_t)inode.size, (uint64_t)offset + size);
		inode_put_modified(fs, &inode);
	}
	return fs_end(fs, rc < 0 ? rc : (int64_t)size);
}

ssize_t fs_write(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size)
{
	return write_bytes(fs, id, offset, bytes, size, true);
}

ssize_t fs_write_back(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size)
{
	return write_bytes(fs, id, offset, bytes, size, false);
}

/*
 * The kernel drops the whole pages of a new hole, but keeps one in which the hole begins or ends.
 * Unless it was read, a page is cached only if one write filled it.
 */
static bool splits_full_page(const struct inode *inode, int64_t edge)
{
	int64_t page = sysconf(_SC_PAGESIZE);

	return edge % page != 0 && edge - edge % page + page <= inode->size;
}

static int allocate(struct fs *fs, int64_t id, int mode, int64_t offset, int64_t end)
{
	int kind = mode & ~FALLOC_FL_KEEP_SIZE;
	struct range range = { id, offset, end - offset };
	struct inode inode;

	if (fs_frozen(fs, id))
		return -EROFS;

	int rc = kind == FALLOC_FL_PUNCH_HOLE ? io_begin_punch(fs->io, range)
					      : io_begin_promise(fs->io, range, kind != 0);
	if (rc == 0)
		rc = file_get(fs, id, &inode);
	if (rc == 0)
		rc = file_check_flags(&inode, kind != 0);
	if (rc == 0 && kind != 0 &&
	    (splits_full_page(&inode, offset) || splits_full_page(&inode, end)))
		rc = map_set(&fs->exposed, id, 1);
	if (rc != 0)
		return rc;

	if (kind != 0)
		inode.stored += extents_punch(fs->extents, range);
	if (kind != FALLOC_FL_PUNCH_HOLE)
		extents_promise(fs->extents, range);
	if (!(mode & FALLOC_FL_KEEP_SIZE) && end > inode.size)
		inode.size = end;
	inode_put_modified(fs, &inode);
	return 0;
}

static int64_t end_of_turn(struct fs *fs, int64_t id, int64_t offset, int64_t end)
{
	struct extent extent;

	for (int count = 0; count < EXTENTS_IN_A_TURN; count++) {
		if (meta_extent_within(fs->meta, id, offset, end, &extent) < 0)
			return end;
		offset = extent.offset + extent.length;
	}
	return offset < end ? offset : end;
}

/* A fragmented file is promised its holes in parts, so after ENOSPC it may have some of them. */
int fs_fallocate(struct fs *fs, int64_t id, int mode, int64_t offset, int64_t length)
{
	int kind = mode & ~FALLOC_FL_KEEP_SIZE;

	if (kind != 0 && kind != FALLOC_FL_PUNCH_HOLE && kind != FALLOC_FL_ZERO_RANGE)
		return -EOPNOTSUPP;

	int rc = length == 0 ? -EINVAL : file_check_range(offset, length);
	if (rc < 0)
		return rc;

	env_lock(fs->env);
	fs_find_policy(fs, id);
	for (int64_t end = offset + length, next; rc == 0 && offset < end; offset = next) {
		next = kind == 0 ? end_of_turn(fs, id, offset, end) : end;
		rc = allocate(fs, id, mode, offset, next);
		if (next < end)
			env_yield(fs->env);
	}
	return fs_end_change(fs, rc);
}

bool fs_exposed(struct fs *fs, int64_t id)
{
	env_lock(fs->env);
	bool exposed = map_get(&fs->exposed, id) != 0;
	env_unlock(fs->env);
	return exposed;
}

static int64_t seek_data(struct fs *fs, int64_t id, int64_t offset)
{
	struct extent extent;

	for (int64_t horizon;; offset = horizon, env_yield(fs->env)) {
		horizon = meta_extent_horizon(fs->meta, id, offset);
		if (meta_extent_within(fs->meta, id, offset, horizon, &extent) == 0)
			return extent.offset > offset ? extent.offset : offset;
		if (horizon == INT64_MAX)
			return -ENXIO;
	}
}

static int64_t seek_hole(struct fs *fs, const struct inode *inode, int64_t offset)
{
	struct extent extent;
	uint64_t steps = 0;

	if (inode->stored == inode->size)
		return inode->size;
	for (; meta_extent_within(fs->meta, inode->id, offset, offset + 1, &extent) == 0;
	     fs_pace(fs, &steps))
		offset = extent.offset + extent.length;
	return offset;
}

static int64_t seek(struct fs *fs, int64_t id, int64_t offset, int whence)
{
	struct inode inode;

	int rc = whence == SEEK_DATA || whence == SEEK_HOLE ? file_get(fs, id, &inode) : -EINVAL;
	if (rc != 0)
		return rc;
	if (offset < 0 || offset >= inode.size)
		return -ENXIO;
	offset = whence == SEEK_DATA ? seek_data(fs, id, offset) : seek_hole(fs, &inode, offset);

	/* If its snapshot was deleted meanwhile, the rest would have passed for a hole. */
	rc = inode_get(fs, id, &inode);
	return rc < 0 ? rc : offset;
}

int64_t fs_seek(struct fs *fs, int64_t id, int64_t offset, int whence)
{
	env_lock(fs->env);
	return fs_end(fs, seek(fs, id, offset, whence));
}
