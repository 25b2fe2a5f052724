/*
 * The filesystem of a pool: inodes, directories, files and xattrs. It knows nothing of FUSE.
 *
 * Permissions are the kernel's to check, but see fs_check_use(). Each call is atomic, against other
 * threads and against a crash, and returns 0, a count or -errno.
 *
 * Calls that yield an inode by name also count a reference to it, until fs_forget(). An inode
 * without links lives as long as it has references, and no longer than the mount.
 *
 * Snapshots are found under SNAPSHOTS_NAME in the root, which does not list it. Their inodes refuse
 * every change with -EROFS, and give -ESTALE once the snapshot is deleted.
 */
#ifndef LACUNA_FS_FS_H
#define LACUNA_FS_FS_H

#include "fusefs/io/io.h"
#include "meta/snapshots.h"

#include <linux/fs.h>
#include <sys/statvfs.h>

struct fs;

struct fs_options {
	bool no_atime, strict_atime; /* otherwise it is kept as Linux's relatime keeps it */
	bool no_directory_atime;
	bool sync_names;  /* a change to a directory is durable when its call returns */
	bool sync_inodes; /* so is a change to attributes; fs_write() is the caller's to sync */
};

/* Returns 0 or -ENOMEM. The rooms must outlive the filesystem. */
int fs_open(struct fs **fs, const struct rooms *rooms, const struct fs_options *options);
void fs_close(struct fs *fs);

/* Deletes the inodes that lost their last reference while the pool could not be written. */
void fs_retry_orphans(struct fs *fs);

/* Changes the options, for the calls that follow. */
void fs_configure(struct fs *fs, const struct fs_options *options);

/* The space that new data could use under the root's policy. The free inodes are an estimate. */
int fs_statfs(struct fs *fs, struct statvfs *status);

/* Both report a failed background write. fs_sync() first makes every change so far durable. */
int fs_flush(struct fs *fs);
int fs_sync(struct fs *fs);

/* As fs_sync(), except that it may leave out large writes to other files. */
int fs_sync_file(struct fs *fs, int64_t id);

/* guard.c */

/* How the pool's own files are known. */
struct fs_guard {
	uint8_t pool[16]; /* the UUID in its labels and fragments */

	/* These are empty if the pool directory may be stored. */
	char heading[64];             /* the first line of its roster and of its lock file */
	char directory[NAME_MAX + 1]; /* its own name */
};

/* From now on, a copy of one of those files is refused with -EPERM, so that it cannot be moved in.
 */
void fs_guard(struct fs *fs, const struct fs_guard *guard);

/* inode.c */

/* Counts no reference. -ENOENT: the inode has gone. */
int fs_getattr(struct fs *fs, int64_t id, struct inode *inode);

/* Gives up references. An inode without links is deleted with the last of them. */
void fs_forget(struct fs *fs, int64_t id, uint64_t references);

enum {
	SET_MODE = 1 << 0,
	SET_UID = 1 << 1,
	SET_GID = 1 << 2,
	SET_SIZE = 1 << 3,
	SET_ATIME = 1 << 4,
	SET_MTIME = 1 << 5,
};

/* Takes the chosen fields from *inode, where UTIME_NOW works, and returns the whole of it there. */
int fs_setattr(struct fs *fs, struct inode *inode, unsigned fields);

/*
 * Sets the flags of chattr(1): immutable, append-only, no atime and no dump. The kernel knows
 * nothing of them, so it is these functions that refuse what they forbid, with -EPERM.
 */
int fs_set_flags(struct fs *fs, int64_t id, int64_t flags);

#define FLAGS_PROTECTING (FS_IMMUTABLE_FL | FS_APPEND_FL)

/* directory.c */

/* "." and ".." work for any inode that still has a name, with no reference to it. */
int fs_lookup(struct fs *fs, int64_t parent, const char *name, struct inode *inode);

struct making {
	int64_t mode, umask, uid, gid, device;
	const char *target; /* of a symbolic link */
};

/* Makes an inode of any type. Without a name it has no link, until fs_link() gives it one. */
int fs_make(struct fs *fs, int64_t parent, const char *name, const struct making *making,
	    struct inode *inode);
int fs_link(struct fs *fs, int64_t id, int64_t parent, const char *name, struct inode *inode);
int fs_remove(struct fs *fs, int64_t parent, const char *name, bool directory);
int fs_readlink(struct fs *fs, int64_t id, char target[PATH_MAX]);

/* Returns false if it has no room for the entry. It runs under the pool's lock. */
typedef bool fs_visitor(void *context, const struct entry *entry, const struct inode *inode);

/*
 * Visits the entries after `cookie`, which is 0 at first; "." and ".." lead. `with_inodes`, each
 * other entry comes with its inode and counts as a reference; otherwise the inode is NULL.
 */
int fs_readdir(struct fs *fs, int64_t id, int64_t cookie, bool with_inodes, fs_visitor *visit,
	       void *context);

/* Entries that the directory gains from now on will have greater cookies than this. */
int64_t fs_last_cookie(struct fs *fs, int64_t id);

/* rename.c. The flags are RENAME_NOREPLACE or RENAME_EXCHANGE. */
int fs_rename(struct fs *fs, int64_t parent, const char *name, int64_t new_parent,
	      const char *new_name, unsigned flags);

/* As fs_rename(), and makes an inode, to which no reference is counted, under the old name. */
int fs_rename_leaving(struct fs *fs, int64_t parent, const char *name, int64_t new_parent,
		      const char *new_name, unsigned flags, const struct making *making);

/* file.c */

/* The caller frees the reading in any case. */
ssize_t fs_read(struct fs *fs, int64_t id, int64_t offset, size_t size, struct reading *reading);

/* Writes at most MAX_WRITE bytes. */
ssize_t fs_write(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size);

/* As fs_write(), for pages that a mapping has changed already, so the flags do not refuse them. */
ssize_t fs_write_back(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size);

/* Allocates, punches or zeroes, as fallocate(2) does. Any other mode gives -EOPNOTSUPP. */
int fs_fallocate(struct fs *fs, int64_t id, int mode, int64_t offset, int64_t length);

/*
 * Whether the file has been read, copied to or had part of a page punched since it last had no
 * references. Only then can a cache above hold a page of one of its holes, and a mapping write
 * there unseen.
 */
bool fs_exposed(struct fs *fs, int64_t id);

/* SEEK_DATA or SEEK_HOLE. */
int64_t fs_seek(struct fs *fs, int64_t id, int64_t offset, int whence);

/* copy.c. As copy_file_range(): it may stop short, and the count is 0 at the source's end. */
int64_t fs_copy(struct fs *fs, struct range from, int64_t id, int64_t offset);

/* xattr.c. A size of 0 asks for the size, as in the system calls. */

#define XATTR_CAPABILITY "security.capability"

/* -ENODATA: there is no such xattr. -ERANGE: `size` is too small for it. */
ssize_t fs_getxattr(struct fs *fs, int64_t id, const char *name, void *value, size_t size);

/* The names, each with its terminator. Only the privileged see those in "trusted.". */
ssize_t fs_listxattr(struct fs *fs, int64_t id, bool privileged, char *names, size_t size);

/* Beside XATTR_CREATE and XATTR_REPLACE: the caller may not keep setgid on changing the ACL. */
#define XATTR_DROP_SETGID 0x100

/* -E2BIG: more than XATTR_SIZE_MAX bytes. -EOPNOTSUPP: the namespace is unknown. */
int fs_setxattr(struct fs *fs, int64_t id, const char *name, const void *value, size_t size,
		int flags);

/* -ENODATA: there is no such xattr. For an ACL that is no error. */
int fs_removexattr(struct fs *fs, int64_t id, const char *name);

/* access.c */

struct caller {
	int64_t uid, gid;

	/* Without this the rest is unknown, and the caller gets only what any groups would allow.
	 */
	bool identified;
	const gid_t *groups;
	size_t group_count;
	bool reads_all; /* it has a capability that overrides the permissions to read and search */
};

enum use {
	USE_FIND,   /* to be given the inode by a lookup */
	USE_SEARCH, /* to look up a name in it */
	USE_READ,
	USE_EXECUTE,
};

/*
 * Returns -EACCES if using an inode of a snapshot would confer a privilege, or give access that the
 * present denies. The answer holds only for this caller and this moment, and must not be cached.
 */
int fs_check_use(struct fs *fs, const struct caller *caller, int64_t id, enum use use);

/* readers.c */

/* Notes that a file or directory is opened, with a `step` of 1, or closed, with -1. */
int fs_count_reader(struct fs *fs, int64_t id, int step);

/* With the lock held. Whether anything in the snapshot is open, or was in the last minutes. */
bool fs_is_reading(const struct fs *fs, int64_t snapshot);

#endif
