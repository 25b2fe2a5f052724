/* What the files of fs/ share. But for fs_begin(), these are called with the lock held. */
#ifndef LACUNA_FS_INTERNAL_H
#define LACUNA_FS_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/fs/fs.h"
#include "fusefs/io/audit.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <string.h>

#define MAX_LINKS 65000000
#define FLAGS_INHERITED (FS_NOATIME_FL | FS_NODUMP_FL)

struct fs {
	struct env *env;
	struct meta *meta;
	struct space *space;
	struct txns *txns;
	struct extents *extents;
	struct io *io;
	struct fs_options options;
	struct fs_guard guard;
	int64_t directory_copy;   /* the last directory seen to be a copy of the pool directory */
	struct map references;    /* by inode */
	struct map exposed;       /* those of them for which fs_exposed() holds */
	struct map own_copies;    /* and those that are temporary copies of the pool's own files */
	bool orphans_left;        /* some inode is due to be deleted, and could not be */
	struct map readers;       /* by snapshot: its open files and directories */
	struct map read_until;    /* by snapshot: until when it counts as in use, in clock_ms() */
	struct map xattr_names;   /* by inode, if known: one more than meta_xattr_names_size() */
	uint64_t directory_moves; /* how often a directory has changed its parent */

	/* These are too large for a stack, so they are shared under the lock. */
	struct xattr_row xattr;
	struct deleted_row deleted;
};

/* Takes the lock and waits until a change to an inode may begin. It stays locked in any case. */
int fs_begin(struct fs *fs, enum change change, int64_t id);

/* The same for a change of names, given the directory and, if it exists, the inode. */
int fs_begin_naming(struct fs *fs, enum change change, int64_t directory, int64_t id);

/* Waits, only to let others in. Spares the change that follows a long search for a policy. */
void fs_find_policy(struct fs *fs, int64_t id);

/* The directory to read for `id`: during an unfinished rollback, the root is the snapshot's. */
int64_t fs_shown(struct fs *fs, int64_t id);

/* Whether the inode is in a snapshot, or waits for such a rollback, and so cannot change. */
bool fs_frozen(struct fs *fs, int64_t id);

/* Waits, only to let others in. Call it at each step of a long walk, with *steps 0 at first. */
void fs_pace(struct fs *fs, uint64_t *steps);

/* Unlocks. Returns `result`, or -EIO if the metadata has failed. */
int64_t fs_end(struct fs *fs, int64_t result);

/* As fs_end(), after a change: if the options ask for that, it first waits for a commit. */
int fs_end_naming(struct fs *fs, int result);
int fs_end_change(struct fs *fs, int result);

/* guard.c. Each gives -EPERM if it would let one of the pool's own files into the pool. */
int guard_check_name(struct fs *fs, int64_t parent, const char *name, const struct inode *inode);
int guard_check_write(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size);

/* inode.c */
int inode_get(struct fs *fs, int64_t id, struct inode *inode);
int inode_get_unprotected(struct fs *fs, int64_t id, struct inode *inode); /* or -EPERM */
void inode_put_changed(struct fs *fs, struct inode *inode);                /* with a new ctime */
void inode_put_modified(struct fs *fs, struct inode *inode);               /* and a new mtime */
void inode_note_access(struct fs *fs, struct inode *inode);
int inode_reference(struct fs *fs, int64_t id);
void inode_release(struct fs *fs, int64_t id); /* a reference that was never handed out */
void inode_unlink(struct fs *fs, struct inode *inode, int64_t parent);
void inode_delete_orphans(struct fs *fs);

/* -ENOSPC if metadata must not grow, and changing the inode would leave a copy to a snapshot. */
int inode_check_room(struct fs *fs, const struct inode *inode);

static inline bool names_snapshots(int64_t parent, const char *name)
{
	return parent == ROOT_INODE && strcmp(name, SNAPSHOTS_NAME) == 0;
}

/* directory.c */
int directory_get(struct fs *fs, int64_t id, struct inode *directory);
int entry_get(struct fs *fs, int64_t parent, const char *name, struct entry *entry);
void entry_point_at(struct fs *fs, struct entry *entry, const struct inode *inode);
int directory_make(struct fs *fs, int64_t parent, const char *name, const struct making *making,
		   struct inode *inode);
int directory_check_gain(const struct inode *directory);
int directory_check_loss(const struct inode *directory, const struct inode *inode);
int directory_check_removable(struct fs *fs, const struct inode *inode, bool directory);

/* file.c */
int file_get(struct fs *fs, int64_t id, struct inode *inode);
int file_check_range(int64_t offset, int64_t length);
int file_check_flags(const struct inode *inode, bool changes_bytes);

/* xattr.c */
int xattr_get(struct fs *fs, int64_t id, const char *name); /* into fs->xattr, or -ENODATA */
bool xattr_delete_some(struct fs *fs, int64_t id);          /* returns whether any may be left */

/* acl.c */
int acl_set(struct fs *fs, struct inode *inode);
void acl_follow_mode(struct fs *fs, const struct inode *inode);
void acl_inherit(struct fs *fs, int64_t parent, struct inode *inode, int64_t umask);

/* An access ACL, as its xattr holds it. An inode without one has the size 0. */
struct acl {
	const uint8_t *bytes;
	size_t size;
};

struct acl acl_of(struct fs *fs, int64_t id);     /* it lies in fs->xattr */
bool acl_is_unchanged(struct fs *fs, int64_t id); /* since the snapshot that the inode is in */

/* Whether an inode's mode and ACL give the caller one of R_OK, W_OK and X_OK. */
bool acl_permits(const struct inode *inode, struct acl acl, const struct caller *caller,
		 int wanted);

#endif
