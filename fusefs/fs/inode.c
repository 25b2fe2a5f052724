/* Inodes: their attributes, and how long they live. */
#include "fusefs/fs/internal.h"

#define RELATIME_SECONDS (24 * 60 * 60)

static bool later(struct instant a, struct instant b)
{
	return a.seconds != b.seconds ? a.seconds > b.seconds : a.nanoseconds > b.nanoseconds;
}

int inode_get(struct fs *fs, int64_t id, struct inode *inode)
{
	inode->id = id;

	int rc = meta_get(fs->meta, TABLE_INODE, inode);
	inode->preallocated = extents_promised(fs->extents, id);
	return rc == -ENOENT && in_snapshot(id) ? -ESTALE : rc;
}

int inode_get_unprotected(struct fs *fs, int64_t id, struct inode *inode)
{
	int rc = inode_get(fs, id, inode);

	return rc == 0 && (inode->flags & FLAGS_PROTECTING) ? -EPERM : rc;
}

int inode_check_room(struct fs *fs, const struct inode *inode)
{
	return meta_inode_is_kept(fs->meta, inode) ? io_check_room(fs->io) : 0;
}

void inode_put_changed(struct fs *fs, struct inode *inode)
{
	inode->ctime = instant_now();
	meta_put(fs->meta, TABLE_INODE, inode);
}

void inode_put_modified(struct fs *fs, struct inode *inode)
{
	inode->mtime = inode->ctime = instant_now();
	meta_put(fs->meta, TABLE_INODE, inode);
}

static bool access_counts(const struct fs_options *options, const struct inode *inode,
			  struct instant now)
{
	if (options->no_atime || (inode->flags & FS_NOATIME_FL) ||
	    (options->no_directory_atime && S_ISDIR(inode->mode)))
		return false;
	return options->strict_atime || !later(inode->atime, inode->mtime) ||
	       !later(inode->atime, inode->ctime) ||
	       inode->atime.seconds <= now.seconds - RELATIME_SECONDS;
}

/* A read never waits for its atime, nor fails because of it. */
void inode_note_access(struct fs *fs, struct inode *inode)
{
	struct instant now = instant_now();

	if (in_snapshot(inode->id) || !access_counts(&fs->options, inode, now) ||
	    txn_begin_lazily(fs->txns) != 0)
		return;
	inode->atime = now;
	meta_put(fs->meta, TABLE_INODE, inode);
}

int inode_reference(struct fs *fs, int64_t id)
{
	return map_set(&fs->references, id, map_get(&fs->references, id) + 1);
}

void inode_release(struct fs *fs, int64_t id)
{
	map_set(&fs->references, id, map_get(&fs->references, id) - 1);
}

static void inode_delete(struct fs *fs, const struct inode *inode)
{
	struct policy_row policy = { .inode = inode->id };

	if (inode->stored > 0 || inode->preallocated > 0)
		extents_punch(fs->extents, (struct range){ inode->id, 0, MAX_FILE_SIZE });
	if (S_ISLNK(inode->mode))
		meta_delete(fs->meta, TABLE_SYMLINK, &(struct symlink_row){ .inode = inode->id });
	if (meta_get(fs->meta, TABLE_POLICY, &policy) == 0)
		meta_delete(fs->meta, TABLE_POLICY, &policy);
	while (xattr_delete_some(fs, inode->id))
		continue;
	meta_delete(fs->meta, TABLE_INODE, inode);
	meta_count(fs->meta, COUNTER_FILES, -1);
}

/* Accounts for a name that it has lost in `parent`. */
void inode_unlink(struct fs *fs, struct inode *inode, int64_t parent)
{
	inode->links = S_ISDIR(inode->mode) || inode->links == 0 ? 0 : inode->links - 1;
	meta_inherit(fs->meta, inode, parent, 0);
	if (inode->links == 0)
		meta_note_deletion(fs->meta, inode, parent);
	if (inode->links == 0 && map_get(&fs->references, inode->id) == 0)
		inode_delete(fs, inode);
	else
		inode_put_changed(fs, inode);
}

/* If the pool cannot be written now, the orphan stays for fs_retry_orphans(). */
static int delete_if_orphan(struct fs *fs, int64_t id)
{
	struct inode inode;
	int rc;

	/* Its xattrs may come to hundreds of megabytes, so they go first, in steps. */
	while ((rc = io_begin_change(fs->io, CHANGE_SHRINK, id)) == 0 &&
	       inode_get(fs, id, &inode) == 0 && inode.links == 0 &&
	       map_get(&fs->references, id) == 0) {
		if (!xattr_delete_some(fs, id)) {
			inode_delete(fs, &inode);
			break;
		}
		env_yield(fs->env);
	}
	fs->orphans_left |= rc != 0;
	return rc;
}

void inode_delete_orphans(struct fs *fs)
{
	struct inode inode = { 0 };
	uint64_t steps = 0;

	fs->orphans_left = false;
	while (meta_next_orphan(fs->meta, inode.id, &inode) == 0 &&
	       delete_if_orphan(fs, inode.id) == 0)
		fs_pace(fs, &steps);
}

void fs_forget(struct fs *fs, int64_t id, uint64_t references)
{
	struct inode inode;

	env_lock(fs->env);
	uint64_t held = (uint64_t)map_get(&fs->references, id);
	map_set(&fs->references, id, held > references ? (int64_t)(held - references) : 0);
	if (held <= references) {
		map_set(&fs->exposed, id, 0);
		map_set(&fs->own_copies, id, 0);
		map_set(&fs->xattr_names, id, 0);
	}
	if (held <= references && inode_get(fs, id, &inode) == 0 && inode.links == 0)
		delete_if_orphan(fs, id);
	env_unlock(fs->env);
}

int fs_getattr(struct fs *fs, int64_t id, struct inode *inode)
{
	env_lock(fs->env);
	int rc = inode_get(fs, fs_shown(fs, id), inode);
	inode->id = id;
	return (int)fs_end(fs, rc);
}

static int resize(struct fs *fs, struct inode *inode, int64_t size)
{
	if (!S_ISREG(inode->mode))
		return S_ISDIR(inode->mode) ? -EISDIR : -EINVAL;
	if (size < 0 || size > MAX_FILE_SIZE)
		return size < 0 ? -EINVAL : -EFBIG;
	if (size <= inode->size)
		inode->stored += extents_punch(
			fs->extents, (struct range){ inode->id, size, MAX_FILE_SIZE - size });
	inode->size = size;
	inode->preallocated = extents_promised(fs->extents, inode->id);
	return 0;
}

static bool resolve_instant(struct instant *instant, struct instant now)
{
	if (instant->nanoseconds == UTIME_NOW)
		*instant = now;
	return instant->nanoseconds >= 0 && instant->nanoseconds < 1000000000;
}

/* An append-only inode can be touched, and can lose setuid and setgid to a write. */
static bool flags_allow(const struct inode *inode, const struct inode *wanted, unsigned fields)
{
	int64_t set_ids = inode->mode & (S_ISUID | S_ISGID);

	if (!(inode->flags & FLAGS_PROTECTING))
		return true;
	if (inode->flags & FS_IMMUTABLE_FL)
		return false;
	if (fields == SET_MODE)
		return set_ids && ((inode->mode ^ wanted->mode) & ALLPERMS & ~set_ids) == 0;
	return fields == 0 ||
	       (fields == (SET_ATIME | SET_MTIME) && wanted->atime.nanoseconds == UTIME_NOW &&
		wanted->mtime.nanoseconds == UTIME_NOW);
}

static int set_attributes(struct fs *fs, struct inode *inode, struct inode wanted, unsigned fields)
{
	struct instant now = instant_now();

	int rc = inode_get(fs, wanted.id, inode);
	if (rc < 0)
		return rc;
	if (!flags_allow(inode, &wanted, fields))
		return -EPERM;
	if (((fields & SET_ATIME) && !resolve_instant(&wanted.atime, now)) ||
	    ((fields & SET_MTIME) && !resolve_instant(&wanted.mtime, now)))
		return -EINVAL;

	rc = inode_check_room(fs, inode);
	if (rc == 0 && (fields & SET_SIZE))
		rc = resize(fs, inode, wanted.size);
	if (rc < 0)
		return rc;

	if (fields & SET_MODE) {
		inode->mode = (inode->mode & S_IFMT) | (wanted.mode & ALLPERMS);
		acl_follow_mode(fs, inode);
	}
	if (fields & SET_UID)
		inode->uid = wanted.uid;
	if (fields & SET_GID)
		inode->gid = wanted.gid;
	if (fields & SET_ATIME)
		inode->atime = wanted.atime;
	if (fields & (SET_MTIME | SET_SIZE))
		inode->mtime = fields & SET_MTIME ? wanted.mtime : now;
	inode->ctime = now;
	meta_put(fs->meta, TABLE_INODE, inode);
	return 0;
}

int fs_setattr(struct fs *fs, struct inode *inode, unsigned fields)
{
	int rc = fs_begin(fs, CHANGE_SHRINK, inode->id);

	return fs_end_change(fs, rc < 0 ? rc : set_attributes(fs, inode, *inode, fields));
}

int fs_set_flags(struct fs *fs, int64_t id, int64_t flags)
{
	struct inode inode;

	if (flags & ~(int64_t)(FLAGS_PROTECTING | FLAGS_INHERITED))
		return -EOPNOTSUPP;

	int rc = fs_begin(fs, CHANGE_SHRINK, id);
	if (rc == 0)
		rc = inode_get(fs, id, &inode);
	if (rc == 0)
		rc = inode_check_room(fs, &inode);
	if (rc == 0) {
		inode.flags = flags;
		inode_put_changed(fs, &inode);
	}
	return fs_end_change(fs, rc);
}
