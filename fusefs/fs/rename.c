/* Renaming and exchanging. Every check comes before the first change. */
#include "fusefs/fs/internal.h"

#include <stdio.h>

struct side {
	struct inode directory;
	struct entry entry;
	bool exists;
	struct inode inode;
};

static int side_get(struct fs *fs, int64_t parent, const char *name, struct side *side)
{
	int rc = directory_get(fs, parent, &side->directory);
	if (rc < 0)
		return rc;

	rc = entry_get(fs, parent, name, &side->entry);
	side->exists = rc == 0;
	if (rc == -ENOENT && names_snapshots(parent, name))
		return -EROFS;
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;
	return inode_get(fs, side->entry.inode, &side->inode);
}

static bool holds_directory(const struct side *side)
{
	return side->exists && S_ISDIR(side->inode.mode);
}

/* Whether moving `mover` to the other side would put a directory inside itself. */
static bool would_loop(struct fs *fs, const struct side *mover, const struct side *other)
{
	struct entry entry = { .parent = other->directory.id };

	if (!holds_directory(mover) || mover->directory.id == other->directory.id)
		return false;
	for (int depth = 0; entry.parent != mover->inode.id && depth < MAX_DEPTH; depth++)
		if (meta_entry_of(fs->meta, entry.parent, &entry) < 0)
			return false;
	return true;
}

static int check_flags(const struct side *side)
{
	return side->exists ? directory_check_loss(&side->directory, &side->inode)
			    : directory_check_gain(&side->directory);
}

static int check(struct fs *fs, const struct side *from, const struct side *to, unsigned flags)
{
	if (!from->exists || (flags == RENAME_EXCHANGE && !to->exists))
		return -ENOENT;
	if (flags == RENAME_NOREPLACE && to->exists)
		return -EEXIST;
	if (check_flags(from) < 0 || check_flags(to) < 0)
		return -EPERM;
	if (would_loop(fs, from, to) || (flags == RENAME_EXCHANGE && would_loop(fs, to, from)))
		return -EINVAL;
	if (!to->exists || flags == RENAME_EXCHANGE || from->inode.id == to->inode.id)
		return 0;
	return directory_check_removable(fs, &to->inode, holds_directory(from));
}

static void move(struct fs *fs, struct side *from, struct side *to, bool exchange)
{
	struct inode *target =
		to->directory.id == from->directory.id ? &from->directory : &to->directory;

	store_note_link(fs->store, from->inode.id, to->directory.id);
	if (exchange)
		store_note_link(fs->store, to->inode.id, from->directory.id);

	/* A directory's ".." is a link to its parent. */
	from->directory.links += (exchange && holds_directory(to)) - holds_directory(from);
	target->links += holds_directory(from) - holds_directory(to);

	if (exchange) {
		entry_point_at(fs, &from->entry, &to->inode);
		inode_put_changed(fs, &to->inode);
	} else {
		meta_delete(fs->meta, TABLE_ENTRY, &from->entry);
		if (to->exists)
			inode_unlink(fs, &to->inode);
	}
	entry_point_at(fs, &to->entry, &from->inode);
	inode_put_changed(fs, &from->inode);
	inode_put_modified(fs, &from->directory);
	if (target != &from->directory)
		inode_put_modified(fs, target);
}

/* The rename cannot be undone now, so failing to finish it must keep it from being committed. */
static int leave_behind(struct fs *fs, int64_t parent, const char *name,
			const struct making *making)
{
	struct inode inode;

	if (directory_make(fs, parent, name, making, &inode) < 0)
		return meta_fail(fs->meta, "out of memory");
	inode_release(fs, inode.id);
	return 0;
}

static bool lengthens(struct fs *fs, const char *name, int64_t new_parent, const char *new_name)
{
	struct entry entry;

	if (strlen(new_name) <= strlen(name))
		return false;
	store_lock(fs->store);
	return fs_end(fs, entry_get(fs, new_parent, new_name, &entry)) == -ENOENT;
}

int fs_rename_leaving(struct fs *fs, int64_t parent, const char *name, int64_t new_parent,
		      const char *new_name, unsigned flags, const struct making *making)
{
	struct side from, to;

	if (flags != 0 && flags != RENAME_NOREPLACE && (flags != RENAME_EXCHANGE || making))
		return -EINVAL;

	bool grows = making || lengthens(fs, name, new_parent, new_name);
	int rc = fs_begin(fs, grows ? CHANGE_GROW : CHANGE_SHRINK,
			  in_snapshot(parent) ? parent : new_parent);
	if (rc == 0)
		rc = side_get(fs, parent, name, &from);
	if (rc == 0)
		rc = side_get(fs, new_parent, new_name, &to);
	if (rc == 0)
		rc = check(fs, &from, &to, flags);
	if (rc == 0)
		rc = guard_check_naming(fs, from.inode.id, new_name);
	if (rc == 0)
		rc = inode_check_room(fs, &from.inode);
	if (rc != 0 || (to.exists && from.inode.id == to.inode.id))
		return (int)fs_end(fs, rc);

	move(fs, &from, &to, flags == RENAME_EXCHANGE);
	return fs_end_naming(fs, making ? leave_behind(fs, parent, name, making) : 0);
}

int fs_rename(struct fs *fs, int64_t parent, const char *name, int64_t new_parent,
	      const char *new_name, unsigned flags)
{
	return fs_rename_leaving(fs, parent, name, new_parent, new_name, flags, NULL);
}
