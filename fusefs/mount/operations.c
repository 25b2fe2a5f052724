/*
 * Each callback translates its arguments, calls fs/, and replies.
 *
 * Every change passes through the kernel, so it may cache names, attributes and pages for as long
 * as it likes. It does not hold writes back, as then it would decide when they commit and a full
 * pool could not refuse them. Locks, O_APPEND and copy_file_range are left to it.
 */
#include "fusefs/mount/operations.h"

#include "plugin/common/bytes.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CACHE_SECONDS 86400.0
#define PREFERRED_IO_SIZE (128 << 10)

static struct fs *fs_of(fuse_req_t request)
{
	return ((struct mount *)fuse_req_userdata(request))->fs;
}

static int count_opening(struct mount *mount, int64_t id, const struct fuse_file_info *file,
			 int step)
{
	bool mappable = file && (file->flags & O_ACCMODE) == O_RDWR;

	return mappable ? mappings_count(&mount->mappings, id, step) : 0;
}

/*
 * Whether the file's holes may hold bytes that only the kernel has. Asking it to write them out
 * would leave a thread waiting on this very daemon, which could then not even be killed.
 */
static bool holes_in_doubt(struct mount *mount, int64_t id)
{
	return mappings_possible(&mount->mappings, id) && fs_exposed(mount->fs, id);
}

static void on_init(void *mount, struct fuse_conn_info *connection)
{
	unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_DONT_MASK |
			  FUSE_CAP_POSIX_ACL | FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
			  FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS;

	(void)mount;
	connection->want = wanted & connection->capable;
	connection->max_write = (unsigned)min_u64(connection->max_write, MAX_WRITE);
	connection->time_gran = 1;
}

static struct timespec timespec_of(struct instant instant)
{
	return (struct timespec){ instant.seconds, instant.nanoseconds };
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
			      .st_blocks = (blkcnt_t)div_up((uint64_t)inode->stored, 512),
			      .st_atim = timespec_of(inode->atime),
			      .st_mtim = timespec_of(inode->mtime),
			      .st_ctim = timespec_of(inode->ctime) };
}

static struct fuse_entry_param entry_of(const struct inode *inode)
{
	return (struct fuse_entry_param){ .ino = (fuse_ino_t)inode->id,
					  .attr = stat_of(inode),
					  .attr_timeout = CACHE_SECONDS,
					  .entry_timeout = CACHE_SECONDS };
}

/* A reply that the kernel no longer wants gives it no reference, and opens no file. */
static void reply_entry(fuse_req_t request, int rc, const struct inode *inode,
			const struct fuse_file_info *file)
{
	struct mount *mount = fuse_req_userdata(request);

	if (rc == 0 && (rc = count_opening(mount, inode->id, file, 1)) < 0)
		fs_forget(mount->fs, inode->id, 1);
	if (rc < 0) {
		fuse_reply_err(request, -rc);
		return;
	}

	struct fuse_entry_param entry = entry_of(inode);
	rc = file ? fuse_reply_create(request, &entry, file) : fuse_reply_entry(request, &entry);
	if (rc < 0) {
		count_opening(mount, inode->id, file, -1);
		fs_forget(mount->fs, inode->id, 1);
	}
}

static void reply_attributes(fuse_req_t request, int rc, const struct inode *inode)
{
	if (rc < 0) {
		fuse_reply_err(request, -rc);
		return;
	}

	/* tar takes a file without blocks for one hole, and does not read it. */
	struct stat status = stat_of(inode);
	if (status.st_blocks == 0 && status.st_size > 0 &&
	    holes_in_doubt(fuse_req_userdata(request), inode->id))
		status.st_blocks = 1;
	fuse_reply_attr(request, &status, CACHE_SECONDS);
}

/* Sends `count` bytes, or the error that it is, and frees them. */
static void reply_bytes(fuse_req_t request, char *bytes, ssize_t count)
{
	if (count < 0)
		fuse_reply_err(request, (int)-count);
	else
		fuse_reply_buf(request, bytes, (size_t)count);
	free(bytes);
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	struct inode inode;
	int rc = fs_lookup(fs_of(request), (int64_t)parent, name, &inode);

	if (rc == -ENOENT)
		fuse_reply_entry(request,
				 &(struct fuse_entry_param){ .entry_timeout = CACHE_SECONDS });
	else
		reply_entry(request, rc, &inode, NULL);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t references)
{
	fs_forget(fs_of(request), (int64_t)id, references);
	fuse_reply_none(request);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
	for (size_t i = 0; i < count; i++)
		fs_forget(fs_of(request), (int64_t)forgets[i].ino, forgets[i].nlookup);
	fuse_reply_none(request);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct inode inode;

	(void)file;
	reply_attributes(request, fs_getattr(fs_of(request), (int64_t)id, &inode), &inode);
}

static struct instant instant_of(struct timespec time, bool now)
{
	return (struct instant){ time.tv_sec, now ? UTIME_NOW : time.tv_nsec };
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *status, int chosen,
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

	(void)file;
	reply_attributes(request, fs_setattr(fs_of(request), &inode, fields), &inode);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
	char target[PATH_MAX];
	int rc = fs_readlink(fs_of(request), (int64_t)id, target);

	if (rc < 0)
		fuse_reply_err(request, -rc);
	else
		fuse_reply_readlink(request, target);
}

static void make(fuse_req_t request, fuse_ino_t parent, const char *name, struct making making,
		 const struct fuse_file_info *file)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);
	struct inode inode;

	making.uid = caller->uid;
	making.gid = caller->gid;
	making.umask = caller->umask;
	reply_entry(request, fs_make(fs_of(request), (int64_t)parent, name, &making, &inode),
		    &inode, file);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		     dev_t device)
{
	make(request, parent, name, (struct making){ .mode = mode, .device = (int64_t)device },
	     NULL);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
	make(request, parent, name, (struct making){ .mode = S_IFDIR | mode }, NULL);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
	make(request, parent, name, (struct making){ .mode = S_IFLNK | 0777, .target = target },
	     NULL);
}

static void prepare_file(struct fuse_file_info *file)
{
	file->keep_cache = true;
	file->noflush = (file->flags & O_ACCMODE) == O_RDONLY;
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	prepare_file(file);
	make(request, parent, name, (struct making){ .mode = S_IFREG | mode }, file);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct mount *mount = fuse_req_userdata(request);

	prepare_file(file);
	int rc = count_opening(mount, (int64_t)id, file, 1);
	if (rc < 0)
		fuse_reply_err(request, -rc);
	else if (fuse_reply_open(request, file) < 0)
		count_opening(mount, (int64_t)id, file, -1);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	count_opening(fuse_req_userdata(request), (int64_t)id, file, -1);
	fuse_reply_err(request, 0);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
	struct inode inode;

	reply_entry(request, fs_link(fs_of(request), (int64_t)id, (int64_t)parent, name, &inode),
		    &inode, NULL);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	fuse_reply_err(request, -fs_remove(fs_of(request), (int64_t)parent, name, false));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	fuse_reply_err(request, -fs_remove(fs_of(request), (int64_t)parent, name, true));
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
		      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
	fuse_reply_err(request, -fs_rename(fs_of(request), (int64_t)parent, name,
					   (int64_t)new_parent, new_name, flags));
}

static void step_aside(void *mount)
{
	loop_step_aside(((struct mount *)mount)->loop);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		    struct fuse_file_info *file)
{
	struct reading reading = { .waiter = { step_aside, fuse_req_userdata(request) } };
	ssize_t count = fs_read(fs_of(request), (int64_t)id, offset, size, &reading);

	(void)file;
	if (count < 0)
		fuse_reply_err(request, (int)-count);
	else
		fuse_reply_iov(request, reading.pieces, (int)reading.count);
	reading_free(&reading);
}

static int sync_all(fuse_req_t request)
{
	step_aside(fuse_req_userdata(request));
	return fs_sync(fs_of(request));
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
		     off_t offset, struct fuse_file_info *file)
{
	ssize_t count = fs_write(fs_of(request), (int64_t)id, offset, bytes, size);

	/* The kernel sends no fsync after an asynchronous direct write. */
	int rc = count >= 0 && (file->flags & O_DSYNC) ? sync_all(request) : 0;
	if (count < 0 || rc < 0)
		fuse_reply_err(request, rc < 0 ? -rc : (int)-count);
	else
		fuse_reply_write(request, (size_t)count);
}

static void on_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	(void)id, (void)file;
	fuse_reply_err(request, -fs_flush(fs_of(request)));
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
	(void)id, (void)data_only, (void)file;
	fuse_reply_err(request, -sync_all(request));
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
			 struct fuse_file_info *file)
{
	(void)file;
	fuse_reply_err(request, -fs_fallocate(fs_of(request), (int64_t)id, mode, offset, length));
}

static int64_t seek_without_holes(struct fs *fs, int64_t id, int64_t offset, int whence)
{
	struct inode inode;
	int rc = fs_getattr(fs, id, &inode);

	if (rc < 0)
		return rc;
	if (offset < 0 || offset >= inode.size)
		return -ENXIO;
	return whence == SEEK_DATA ? offset : inode.size;
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
		     struct fuse_file_info *file)
{
	struct mount *mount = fuse_req_userdata(request);
	int64_t found = holes_in_doubt(mount, (int64_t)id)
				? seek_without_holes(mount->fs, (int64_t)id, offset, whence)
				: fs_seek(mount->fs, (int64_t)id, offset, whence);

	(void)file;
	if (found < 0)
		fuse_reply_err(request, (int)-found);
	else
		fuse_reply_lseek(request, found);
}

struct listing {
	fuse_req_t request;
	bool plus;
	char *bytes;
	size_t size, used;
};

static bool add_entry(void *context, const struct entry *entry, const struct inode *inode)
{
	struct listing *listing = context;
	struct fuse_entry_param found = { .attr = { .st_ino = (ino_t)entry->inode,
						    .st_mode = (mode_t)DTTOIF(entry->type) } };
	char *at = listing->bytes + listing->used;
	size_t room = listing->size - listing->used;

	if (inode)
		found = entry_of(inode);

	size_t size = listing->plus ? fuse_add_direntry_plus(listing->request, at, room,
							     entry->name, &found, entry->cookie)
				    : fuse_add_direntry(listing->request, at, room, entry->name,
							&found.attr, entry->cookie);
	listing->used += size <= room ? size : 0;
	return size <= room;
}

static void list(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie, bool plus)
{
	struct listing listing = { request, plus, malloc(size), size, 0 };
	int rc = listing.bytes ? fs_readdir(fs_of(request), (int64_t)id, cookie, plus, add_entry,
					    &listing)
			       : -ENOMEM;

	reply_bytes(request, listing.bytes, rc < 0 ? rc : (ssize_t)listing.used);
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		       struct fuse_file_info *file)
{
	(void)file;
	list(request, id, size, cookie, false);
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
			   struct fuse_file_info *file)
{
	(void)file;
	list(request, id, size, cookie, true);
}

static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
	struct statvfs status;
	int rc = fs_statfs(fs_of(request), &status);

	(void)id;
	if (rc < 0)
		fuse_reply_err(request, -rc);
	else
		fuse_reply_statfs(request, &status);
}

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

/* As with chmod, only root and the file's group may keep setgid. The kernel leaves this to us. */
static bool loses_setgid(fuse_req_t request, fuse_ino_t id, const char *name)
{
	struct inode inode;

	return fuse_req_ctx(request)->uid != 0 && strcmp(name, ACL_ACCESS) == 0 &&
	       fs_getattr(fs_of(request), (int64_t)id, &inode) == 0 && (inode.mode & S_ISGID) &&
	       !in_group(request, inode.gid);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
			size_t size, int flags)
{
	if (loses_setgid(request, id, name))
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

static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
	char *value = malloc(size + 1);

	reply_xattr(request, value, size,
		    value ? fs_getxattr(fs_of(request), (int64_t)id, name, value, size) : -ENOMEM);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
	bool privileged = fuse_req_ctx(request)->uid == 0;
	char *names = malloc(size + 1);

	reply_xattr(request, names, size,
		    names ? fs_listxattr(fs_of(request), (int64_t)id, privileged, names, size)
			  : -ENOMEM);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
	fuse_reply_err(request, -fs_removexattr(fs_of(request), (int64_t)id, name));
}

const struct fuse_lowlevel_ops mount_operations = {
	.init = on_init,
	.lookup = on_lookup,
	.forget = on_forget,
	.forget_multi = on_forget_multi,
	.getattr = on_getattr,
	.setattr = on_setattr,
	.readlink = on_readlink,
	.mknod = on_mknod,
	.mkdir = on_mkdir,
	.symlink = on_symlink,
	.create = on_create,
	.open = on_open,
	.release = on_release,
	.link = on_link,
	.unlink = on_unlink,
	.rmdir = on_rmdir,
	.rename = on_rename,
	.read = on_read,
	.write = on_write,
	.flush = on_flush,
	.fsync = on_fsync,
	.fallocate = on_fallocate,
	.lseek = on_lseek,
	.readdir = on_readdir,
	.readdirplus = on_readdirplus,
	.fsyncdir = on_fsync,
	.statfs = on_statfs,
	.setxattr = on_setxattr,
	.getxattr = on_getxattr,
	.listxattr = on_listxattr,
	.removexattr = on_removexattr,
};
