/* The callbacks for an inode's attributes, ordinary and extended. */
#include "fusefs/mount/callbacks.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <linux/capability.h>
#include <linux/xattr.h>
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
					  .entry_timeout =
						  in_snapshot(inode->id) ? 0 : CACHE_SECONDS };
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

/* The rule for where the kernel gives no verdict on setgid. */
static bool loses_setgid(fuse_req_t request, const struct inode *inode)
{
	return (inode->mode & S_ISGID) && !caller_in_group(request, inode->gid) &&
	       !caller_is_capable(request, CAP_FSETID, inode);
}

/*
 * The bits that a change of owner or contents takes away. Setgid without group execute grants
 * nothing, and is lost only to those outside the group.
 */
static int64_t bits_lost(fuse_req_t request, const struct inode *old)
{
	if (S_ISDIR(old->mode))
		return 0;

	int64_t lost = loses_setgid(request, old) ? S_ISGID : 0;
	if (privileges_to_clear())
		lost |= old->mode & (old->mode & S_IXGRP ? S_ISUID | S_ISGID : S_ISUID);
	return lost;
}

/* The notice names no pages, so it never waits. */
int clear_privileges_for_write(fuse_req_t request, int64_t id)
{
	struct mount *mount = mount_of(request);
	struct inode inode;

	int rc = fs_getattr(mount->fs, id, &inode);
	if (rc == 0 && fs_getxattr(mount->fs, id, XATTR_CAPABILITY, NULL, 0) >= 0)
		rc = fs_removexattr(mount->fs, id, XATTR_CAPABILITY);

	int64_t lost = rc == 0 ? bits_lost(request, &inode) : 0;
	if (!lost)
		return rc;
	inode.mode &= ~lost;
	rc = fs_setattr(mount->fs, &inode, SET_MODE);
	fuse_lowlevel_notify_inval_inode(mount->session, (fuse_ino_t)id, -1, 0);
	return rc;
}

/*
 * Ahead of a write that should clear either bit, the kernel sends a change of no field at all. It
 * sends the same for chown(-1, -1), and checks no permission for it.
 */
static bool may_clear_unasked(fuse_req_t request, const struct inode *inode)
{
	return fuse_req_ctx(request)->uid == inode->uid ||
	       openings_allow_writing(&mount_of(request)->openings, inode->id) ||
	       caller_is_capable(request, CAP_FOWNER, inode);
}

struct setting {
	fuse_req_t request;
	struct inode inode;
	unsigned fields;
};

/* The kernel has already judged the mode that chmod gives. Returns 0 or -errno. */
static int clear_privileges(struct setting *setting)
{
	unsigned fields = setting->fields;
	struct inode old;

	if (fields != 0 && !(fields & (SET_UID | SET_GID | SET_SIZE)))
		return 0;

	int rc = fs_getattr(fs_of(setting->request), setting->inode.id, &old);
	int64_t lost = rc == 0 ? bits_lost(setting->request, &old) : 0;
	if (!lost)
		return rc;
	if (fields == 0 && !may_clear_unasked(setting->request, &old))
		return -EPERM;
	setting->inode.mode = (fields & SET_MODE ? setting->inode.mode : old.mode) & ~lost;
	setting->fields |= SET_MODE;
	return 0;
}

/* Answers the request: with `rc`, if that is an error already. */
static void apply(struct setting *setting, int rc)
{
	if (rc == 0)
		rc = fs_setattr(fs_of(setting->request), &setting->inode, setting->fields);
	reply_attributes(setting->request, finish_change(setting->request, rc), &setting->inode);
}

static void apply_and_free(void *setting, int rc)
{
	apply(setting, rc);
	free(setting);
}

/* A mapped page moves the mtime when it is written back, which would undo a time that was set. */
static void apply_after_mapped_writes(struct setting *setting)
{
	struct setting *copy = malloc(sizeof(*copy));

	if (!copy) {
		apply(setting, -ENOMEM);
		return;
	}
	*copy = *setting;
	cache_evict_then(mount_of(copy->request), (struct range){ .inode = copy->inode.id },
			 apply_and_free, copy);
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

	struct setting setting = { request, inode, fields };
	bool sets_time = (fields & SET_MTIME) && !(chosen & FUSE_SET_ATTR_MTIME_NOW);

	/* While it changes the size, the kernel holds back the file's pages. */
	int rc = clear_privileges(&setting);
	if (rc == 0 && sets_time && !(fields & SET_SIZE) &&
	    openings_allow_mapping(&mount_of(request)->openings, inode.id))
		apply_after_mapped_writes(&setting);
	else
		apply(&setting, rc);
	(void)file;
}

void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
		 size_t size, int flags)
{
	struct mount *mount = mount_of(request);
	struct inode inode;

	if (strcmp(name, ACL_ACCESS) != 0)
		flags &= ~XATTR_DROP_SETGID;
	else if (!mount->kernel_judges_acls && fs_getattr(mount->fs, (int64_t)id, &inode) == 0 &&
		 loses_setgid(request, &inode))
		flags |= XATTR_DROP_SETGID;
	reply_change(request, fs_setxattr(mount->fs, (int64_t)id, name, value, size, flags));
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

/* As in the kernel, only "user." needs the permission to read. */
void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
	bool is_users = strncmp(name, XATTR_USER_PREFIX, XATTR_USER_PREFIX_LEN) == 0;
	char *value = malloc(size + 1);
	int rc = !value ? -ENOMEM : is_users ? access_check(request, (int64_t)id, USE_READ) : 0;

	reply_xattr(request, value, size,
		    rc < 0 ? rc : fs_getxattr(fs_of(request), (int64_t)id, name, value, size));
}

/* Few files have such xattrs, so the caller is seldom looked up. */
static bool shows_trusted(fuse_req_t request, int64_t id)
{
	ssize_t all = fs_listxattr(fs_of(request), id, true, NULL, 0);

	return all > 0 && all != fs_listxattr(fs_of(request), id, false, NULL, 0) &&
	       caller_is_capable(request, CAP_SYS_ADMIN, NULL);
}

void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
	bool privileged = shows_trusted(request, (int64_t)id);
	char *names = malloc(size + 1);

	reply_xattr(request, names, size,
		    names ? fs_listxattr(fs_of(request), (int64_t)id, privileged, names, size)
			  : -ENOMEM);
}

void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
	reply_change(request, fs_removexattr(fs_of(request), (int64_t)id, name));
}
