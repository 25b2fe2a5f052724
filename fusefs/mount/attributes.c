/* The callbacks for an inode's attributes, ordinary and extended. */
#include "fusefs/mount/callbacks.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#define PREFERRED_IO_SIZE (128 << 10)

static struct timespec timespec_of(struct instant instant)
{
	return (struct timespec){ instant.seconds, instant.nanoseconds };
}

/* Buried extents count until they are deleted, but never beyond the file's end. */
static uint64_t bytes_taken(const struct inode *inode)
{
	return min_u64((uint64_t)inode->stored, (uint64_t)inode->size) +
	       (uint64_t)inode->preallocated;
}

static struct stat stat_of(const struct inode *inode)
{
	return (struct stat){ .st_ino = (ino_t)inode->id,
			      .st_mode = (mode_t)inode->mode,
			      .st_nlink = (nlink_t)inode->links,
			      .st_uid = (uid_t)inode->uid,
			      .st_gid = (gid_t)inode->gid,
			      .st_rdev = (dev_t)inode->device,
			      .st_size = inode->size,
			      .st_blksize = PREFERRED_IO_SIZE,
			      .st_blocks = (blkcnt_t)div_up(bytes_taken(inode), 512),
			      .st_atim = timespec_of(inode->atime),
			      .st_mtim = timespec_of(inode->mtime),
			      .st_ctim = timespec_of(inode->ctime) };
}

/* A crash may take back an inode and let its number be used again. Its handles must go stale. */
static uint32_t generation_of(const struct inode *inode)
{
	return inode->id == ROOT_INODE
		       ? 0
		       : (uint32_t)(inode->btime.seconds ^ inode->btime.nanoseconds);
}

/* Not for the directory of snapshots, nor for what it holds. */
static double cache_seconds(const struct inode *inode)
{
	return in_snapshot(inode->id) && bare_inode(inode->id) <= ROOT_INODE ? 0 : CACHE_SECONDS;
}

struct fuse_entry_param entry_of(const struct inode *inode)
{
	return (struct fuse_entry_param){ .ino = (fuse_ino_t)inode->id,
					  .generation = generation_of(inode),
					  .attr = stat_of(inode),
					  .attr_timeout = cache_seconds(inode),
					  .entry_timeout = cache_seconds(inode) };
}

/* tar takes a file without blocks for one hole, and does not read it. */
static struct stat current_stat_of(struct mount *mount, const struct inode *inode)
{
	struct stat status = stat_of(inode);

	if (status.st_blocks == 0 && status.st_size > 0 && holes_in_doubt(mount, inode->id))
		status.st_blocks = 1;
	return status;
}

static void reply_attributes(fuse_req_t request, int rc, const struct inode *inode)
{
	if (rc < 0) {
		fuse_reply_err(request, -rc);
		return;
	}

	struct stat status = current_stat_of(mount_of(request), inode);
	fuse_reply_attr(request, &status, cache_seconds(inode));
}

void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct inode inode;

	(void)file;
	reply_attributes(request, fs_getattr(fs_of(request), (int64_t)id, &inode), &inode);
}

#ifdef HAVE_STRUCT_FUSE_LOWLEVEL_OPS_STATX
static struct statx_timestamp timestamp_of(struct instant instant)
{
	return (struct statx_timestamp){ .tv_sec = instant.seconds,
					 .tv_nsec = (uint32_t)instant.nanoseconds };
}

void on_statx(fuse_req_t request, fuse_ino_t id, int flags, int mask, struct fuse_file_info *file)
{
	struct inode inode;
	int rc = fs_getattr(fs_of(request), (int64_t)id, &inode);

	(void)flags, (void)mask, (void)file;
	if (rc < 0) {
		fuse_reply_err(request, -rc);
		return;
	}

	struct stat basic = current_stat_of(mount_of(request), &inode);
	struct statx status = { .stx_mask =
					STATX_BASIC_STATS | (inode.btime.seconds ? STATX_BTIME : 0),
				.stx_ino = basic.st_ino,
				.stx_mode = (uint16_t)basic.st_mode,
				.stx_nlink = (uint32_t)basic.st_nlink,
				.stx_uid = basic.st_uid,
				.stx_gid = basic.st_gid,
				.stx_rdev_major = major(basic.st_rdev),
				.stx_rdev_minor = minor(basic.st_rdev),
				.stx_size = (uint64_t)basic.st_size,
				.stx_blksize = (uint32_t)basic.st_blksize,
				.stx_blocks = (uint64_t)basic.st_blocks,
				.stx_atime = timestamp_of(inode.atime),
				.stx_mtime = timestamp_of(inode.mtime),
				.stx_ctime = timestamp_of(inode.ctime),
				.stx_btime = timestamp_of(inode.btime) };
	fuse_reply_statx(request, 0, &status, cache_seconds(&inode));
}
#endif

static bool in_group(fuse_req_t request, int64_t group)
{
	gid_t *groups = malloc(NGROUPS_MAX * sizeof(*groups));
	int count = groups ? fuse_req_getgroups(request, NGROUPS_MAX, groups) : 0;
	bool found = fuse_req_ctx(request)->gid == group;

	for (int i = 0; i < count && i < NGROUPS_MAX; i++)
		found |= groups[i] == group;
	free(groups);
	return found;
}

/* Only root and the file's group may keep setgid through a change. The kernel leaves this to us. */
static bool loses_setgid(fuse_req_t request, fuse_ino_t id, struct inode *inode)
{
	return fuse_req_ctx(request)->uid != 0 &&
	       fs_getattr(fs_of(request), (int64_t)id, inode) == 0 && (inode->mode & S_ISGID) &&
	       !in_group(request, inode->gid);
}

/* Setgid without group execute grants nothing, and is lost only to those outside the group. */
static int64_t bits_lost(fuse_req_t request, fuse_ino_t id, struct inode *old)
{
	int64_t lost = loses_setgid(request, id, old) ? S_ISGID : 0;

	if (privileges_to_clear() && fs_getattr(fs_of(request), (int64_t)id, old) == 0)
		lost |= old->mode & (old->mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
	return lost && !S_ISDIR(old->mode) ? lost : 0;
}

/*
 * Ahead of a write that should clear either bit, the kernel sends a change of no field at all. It
 * sends the same for chown(-1, -1), and checks no permission for it.
 */
static bool may_clear_unasked(fuse_req_t request, const struct inode *inode)
{
	uid_t caller = fuse_req_ctx(request)->uid;

	return caller == 0 || caller == inode->uid ||
	       openings_allow_writing(&mount_of(request)->openings, inode->id);
}

static struct instant instant_of(struct timespec time, bool now)
{
	return (struct instant){ time.tv_sec, now ? UTIME_NOW : time.tv_nsec };
}

void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *status, int chosen,
		struct fuse_file_info *file)
{
	struct inode inode = {
		.id = (int64_t)id,
		.mode = status->st_mode,
		.uid = status->st_uid,
		.gid = status->st_gid,
		.size = status->st_size,
		.atime = instant_of(status->st_atim, chosen & FUSE_SET_ATTR_ATIME_NOW),
		.mtime = instant_of(status->st_mtim, chosen & FUSE_SET_ATTR_MTIME_NOW)
	};
	unsigned fields = (chosen & FUSE_SET_ATTR_MODE ? SET_MODE : 0) |
			  (chosen & FUSE_SET_ATTR_UID ? SET_UID : 0) |
			  (chosen & FUSE_SET_ATTR_GID ? SET_GID : 0) |
			  (chosen & FUSE_SET_ATTR_SIZE ? SET_SIZE : 0) |
			  (chosen & FUSE_SET_ATTR_ATIME ? SET_ATIME : 0) |
			  (chosen & FUSE_SET_ATTR_MTIME ? SET_MTIME : 0);

	bool only_times = fields != 0 && (fields & ~(SET_ATIME | SET_MTIME)) == 0;
	struct inode old;
	int64_t lost = only_times ? 0 : bits_lost(request, id, &old);
	if (lost && fields == 0 && !may_clear_unasked(request, &old)) {
		fuse_reply_err(request, EPERM);
		return;
	}
	if (lost) {
		inode.mode = (fields & SET_MODE ? inode.mode : old.mode) & ~lost;
		fields |= SET_MODE;
	}
	(void)file;
	reply_attributes(request, fs_setattr(fs_of(request), &inode, fields), &inode);
}

void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
		 size_t size, int flags)
{
	struct inode inode;

	if (strcmp(name, ACL_ACCESS) == 0 && loses_setgid(request, id, &inode))
		flags |= XATTR_DROP_SETGID;
	fuse_reply_err(request,
		       -fs_setxattr(fs_of(request), (int64_t)id, name, value, size, flags));
}

static void reply_xattr(fuse_req_t request, char *bytes, size_t size, ssize_t count)
{
	if (size > 0 || count < 0) {
		reply_bytes(request, bytes, count);
		return;
	}
	fuse_reply_xattr(request, (size_t)count);
	free(bytes);
}

void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
	char *value = malloc(size + 1);

	reply_xattr(request, value, size,
		    value ? fs_getxattr(fs_of(request), (int64_t)id, name, value, size) : -ENOMEM);
}

void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
	bool privileged = fuse_req_ctx(request)->uid == 0;
	char *names = malloc(size + 1);

	reply_xattr(request, names, size,
		    names ? fs_listxattr(fs_of(request), (int64_t)id, privileged, names, size)
			  : -ENOMEM);
}

void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
	fuse_reply_err(request, -fs_removexattr(fs_of(request), (int64_t)id, name));
}
