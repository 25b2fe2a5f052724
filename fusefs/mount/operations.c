/*
 * Each callback translates its arguments, calls fs/, and replies.
 *
 * Every change passes through the kernel, so it may cache names, attributes and pages for as long
 * as it likes. It does not hold writes back, as then it would decide when they commit and a full
 * pool could not refuse them. Locks and O_APPEND are left to it. Snapshots alone come and go
 * behind its back, so it caches nothing of their directory; and see access.c. Some
 * writes pass by its cache; see bypass.h.
 */
#include "fusefs/mount/callbacks.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

/* The reply counts the bytes in 32 bits. */
#define MAX_COPY (1U << 31)

/* An open file's handle holds these, as later requests do not say how it was opened. */
enum {
	OPENED_DIRECT = 1 << 0,
	OPENED_SYNC = 1 << 1,
	OPENED_BYPASS = 1 << 2,
};

static int count_opening(struct mount *mount, int64_t id, const struct fuse_file_info *file,
			 int step)
{
	if (!file)
		return 0;
	if (in_snapshot(id))
		return fs_count_reader(mount->fs, id, step);

	bool bypasses = file->fh & OPENED_BYPASS;
	int rc = bypasses && step > 0 ? bypass_open(&mount->bypasses, id) : 0;
	if (rc == 0)
		rc = openings_count(&mount->openings, id, file->flags, step);
	if (bypasses && (step < 0 || rc < 0))
		bypass_close(&mount->bypasses, id);
	return rc;
}

/*
 * Whether the file's holes may hold bytes that only the kernel has. Asking it to write them out
 * would leave a thread waiting on this very daemon, which could then not even be killed.
 */
bool holes_in_doubt(struct mount *mount, int64_t id)
{
	return openings_allow_mapping(&mount->openings, id) && fs_exposed(mount->fs, id);
}

/*
 * Direct I/O is left synchronous. After an asynchronous direct write the kernel does not drop the
 * pages that were read meanwhile, and would serve their old bytes.
 */
static void on_init(void *mount, struct fuse_conn_info *connection)
{
	unsigned wanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_DONT_MASK |
			  FUSE_CAP_POSIX_ACL | FUSE_CAP_READDIRPLUS | FUSE_CAP_READDIRPLUS_AUTO |
			  FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_IOCTL_DIR;

	(void)mount;
	connection->want = wanted & connection->capable;
	connection->max_write = (unsigned)min_u64(connection->max_write, MAX_WRITE);
	connection->max_background = connection->congestion_threshold = MAX_BACKGROUND;
	connection->time_gran = 1;
}

static void step_aside(void *mount)
{
	loop_step_aside(((struct mount *)mount)->loop);
}

static int sync_all(fuse_req_t request)
{
	step_aside(mount_of(request));
	return fs_sync(fs_of(request));
}

int sync_file(fuse_req_t request, int64_t id)
{
	step_aside(mount_of(request));
	return fs_sync_file(fs_of(request), id);
}

/*
 * The kernel's NFS server must make each such change durable before it answers its client, who
 * will not send it again. Its way of asking for that does not pass through FUSE.
 */
int finish_change(fuse_req_t request, int rc)
{
	return rc == 0 && caller_is_nfs_server(request) ? sync_all(request) : rc;
}

void reply_change(fuse_req_t request, int rc)
{
	fuse_reply_err(request, -finish_change(request, rc));
}

/* A reply that the kernel no longer wants gives it no reference, and opens no file. */
static void reply_entry(fuse_req_t request, int rc, const struct inode *inode,
			const struct fuse_file_info *file)
{
	struct mount *mount = mount_of(request);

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

static void reply_new_entry(fuse_req_t request, int rc, const struct inode *inode,
			    const struct fuse_file_info *file)
{
	if (rc == 0 && (rc = finish_change(request, 0)) < 0)
		fs_forget(fs_of(request), inode->id, 1);
	reply_entry(request, rc, inode, file);
}

/* Sends `count` bytes, or the error that it is, and frees them. */
void reply_bytes(fuse_req_t request, char *bytes, ssize_t count)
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
	int rc = access_look_up(request, (int64_t)parent, name, &inode);

	if (rc == -ENOENT && !in_snapshot((int64_t)parent))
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
	reply_new_entry(request, fs_make(fs_of(request), (int64_t)parent, name, &making, &inode),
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

/* A read that the kernel's cache serves cannot move the atime, and may find refused bytes. */
static void prepare_file(fuse_req_t request, struct fuse_file_info *file)
{
	struct mount *mount = mount_of(request);

	file->fh = file->flags & O_DSYNC ? OPENED_SYNC : 0;
	file->keep_cache = !mount->strict_atime && mount->cache.refusals == 0;
	file->noflush = (file->flags & O_ACCMODE) == O_RDONLY;
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	prepare_file(request, file);
	file->direct_io = (file->flags & (O_ACCMODE | O_DIRECT)) == O_WRONLY;
	file->fh |= file->direct_io ? OPENED_DIRECT | OPENED_BYPASS : 0;
	make(request, parent, name, (struct making){ .mode = S_IFREG | mode }, file);
}

#ifdef HAVE_STRUCT_FUSE_LOWLEVEL_OPS_TMPFILE
static void on_tmpfile(fuse_req_t request, fuse_ino_t parent, mode_t mode,
		       struct fuse_file_info *file)
{
	on_create(request, parent, NULL, mode, file);
}
#endif

static bool is_privileged(struct fs *fs, const struct inode *inode)
{
	return (inode->mode & (S_ISUID | S_ISGID)) ||
	       fs_getxattr(fs, inode->id, XATTR_CAPABILITY, NULL, 0) >= 0;
}

/*
 * A shared mapping could change any byte of an append-only file, and the kernel makes none of a
 * file that is open for direct I/O. But nor does it then take away privileges.
 */
static int follow_inode_flags(struct fs *fs, int64_t id, struct fuse_file_info *file)
{
	struct inode inode;

	if ((file->flags & O_ACCMODE) == O_RDONLY)
		return 0;

	int rc = in_snapshot(id) ? -EROFS : fs_getattr(fs, id, &inode);
	if (rc < 0 || !(inode.flags & FLAGS_PROTECTING))
		return rc;
	if ((inode.flags & FS_IMMUTABLE_FL) || !(file->flags & O_APPEND))
		return -EPERM;
	file->direct_io = (file->flags & O_ACCMODE) == O_RDWR;
	file->fh |= file->direct_io ? OPENED_DIRECT : 0;
	return file->direct_io && is_privileged(fs, &inode) ? -EPERM : 0;
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct mount *mount = mount_of(request);

	prepare_file(request, file);
	int rc = follow_inode_flags(mount->fs, (int64_t)id, file);
	if (rc == 0)
		rc = access_check_opening(request, (int64_t)id, file);
	if (rc == 0)
		rc = count_opening(mount, (int64_t)id, file, 1);
	if (rc < 0)
		fuse_reply_err(request, -rc);
	else if (fuse_reply_open(request, file) < 0)
		count_opening(mount, (int64_t)id, file, -1);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	count_opening(mount_of(request), (int64_t)id, file, -1);
	fuse_reply_err(request, 0);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
	struct inode inode;

	reply_new_entry(request,
			fs_link(fs_of(request), (int64_t)id, (int64_t)parent, name, &inode), &inode,
			NULL);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	reply_change(request, fs_remove(fs_of(request), (int64_t)parent, name, false));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	reply_change(request, fs_remove(fs_of(request), (int64_t)parent, name, true));
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
		      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
	const struct fuse_ctx *caller = fuse_req_ctx(request);
	struct making whiteout = { .mode = S_IFCHR, .uid = caller->uid, .gid = caller->gid };

	reply_change(request,
		     fs_rename_leaving(fs_of(request), (int64_t)parent, name, (int64_t)new_parent,
				       new_name, flags & ~RENAME_WHITEOUT,
				       flags & RENAME_WHITEOUT ? &whiteout : NULL));
}

/* Copying and checking this much takes longer than waking a thread to receive meanwhile. */
#define LARGE_REQUEST (128 << 10)

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		    struct fuse_file_info *file)
{
	struct reading reading = { .waiter = { step_aside, mount_of(request) } };

	if (size >= LARGE_REQUEST)
		step_aside(mount_of(request));
	bypass_note_cached(&mount_of(request)->bypasses, (int64_t)id, offset + (off_t)size);

	ssize_t count = fs_read(fs_of(request), (int64_t)id, offset, size, &reading);

	(void)file;
	if (count < 0)
		fuse_reply_err(request, (int)-count);
	else
		fuse_reply_iov(request, reading.pieces, (int)reading.count);
	reading_free(&reading);
}

/* The bytes lie in the loop's own buffer, so a write-back may change them. */
static ssize_t write_cached(struct mount *mount, int64_t id, off_t offset, const char *bytes,
			    size_t size, bool is_write_back)
{
	if (is_write_back)
		return bypass_write_back(mount, id, offset, (char *)bytes, size);
	bypass_note_cached(&mount->bypasses, id, offset + (off_t)size);
	return fs_write(mount->fs, id, offset, bytes, size);
}

/* Except under direct I/O, the kernel clears privileges, and follows O_SYNC with an fsync. */
static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
		     off_t offset, struct fuse_file_info *file)
{
	bool sync = (file->fh & OPENED_DIRECT) && (file->flags & O_DSYNC);
	int rc;

	if (file->fh & OPENED_BYPASS) {
		if ((rc = clear_privileges_for_write(request, (int64_t)id)) < 0)
			fuse_reply_err(request, -rc);
		else
			bypass_write(request, (int64_t)id, offset, bytes, size, sync);
		return;
	}

	ssize_t count =
		write_cached(mount_of(request), (int64_t)id, offset, bytes, size, file->writepage);
	if (count < 0)
		cache_refuse_write(request, (int64_t)id, offset, size, (int)-count);
	else if (sync && (rc = sync_file(request, (int64_t)id)) < 0)
		fuse_reply_err(request, -rc);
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
	(void)data_only, (void)file;
	fuse_reply_err(request, -sync_file(request, (int64_t)id));
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t id, int data_only,
			struct fuse_file_info *file)
{
	(void)id, (void)data_only, (void)file;
	fuse_reply_err(request, -sync_all(request));
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
			 struct fuse_file_info *file)
{
	int rc = fs_fallocate(fs_of(request), (int64_t)id, mode, offset, length);

	reply_change(request, rc == 0 && (file->fh & OPENED_SYNC) ? sync_all(request) : rc);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t source, off_t from,
			       struct fuse_file_info *source_file, fuse_ino_t id, off_t offset,
			       struct fuse_file_info *file, size_t size, int flags)
{
	struct range range = { (int64_t)source, from, (int64_t)min_u64(size, MAX_COPY) };

	(void)source_file, (void)flags;
	step_aside(mount_of(request));

	int64_t count = fs_copy(fs_of(request), range, (int64_t)id, offset);
	int rc = count > 0 && (file->fh & OPENED_SYNC) ? sync_all(request) : 0;
	if (count < 0 || rc < 0)
		fuse_reply_err(request, count < 0 ? (int)-count : -rc);
	else
		fuse_reply_write(request, (size_t)count);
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
	struct mount *mount = mount_of(request);
	int64_t found = holes_in_doubt(mount, (int64_t)id)
				? seek_without_holes(mount->fs, (int64_t)id, offset, whence)
				: fs_seek(mount->fs, (int64_t)id, offset, whence);

	(void)file;
	if (found < 0)
		fuse_reply_err(request, (int)-found);
	else
		fuse_reply_lseek(request, found);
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

const struct fuse_lowlevel_ops mount_operations = {
	.init = on_init,
	.lookup = on_lookup,
	.forget = on_forget,
	.forget_multi = on_forget_multi,
	.getattr = on_getattr,
	.setattr = on_setattr,
#ifdef HAVE_STRUCT_FUSE_LOWLEVEL_OPS_STATX
	.statx = on_statx,
#endif
	.ioctl = on_ioctl,
	.readlink = on_readlink,
	.mknod = on_mknod,
	.mkdir = on_mkdir,
	.symlink = on_symlink,
	.create = on_create,
#ifdef HAVE_STRUCT_FUSE_LOWLEVEL_OPS_TMPFILE
	.tmpfile = on_tmpfile,
#endif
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
	.copy_file_range = on_copy_file_range,
	.lseek = on_lseek,
	.opendir = on_opendir,
	.releasedir = on_releasedir,
	.readdir = on_readdir,
	.readdirplus = on_readdirplus,
	.fsyncdir = on_fsyncdir,
	.statfs = on_statfs,
	.setxattr = on_setxattr,
	.getxattr = on_getxattr,
	.listxattr = on_listxattr,
	.removexattr = on_removexattr,
};
