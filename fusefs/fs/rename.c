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
static bool would_loop(struct fs *fs, const struct side *mover, const struct side *other,
		       bool may_wait)
{
	struct entry entry = { .parent = other->directory.id };
	uint64_t steps = 0;

	if (!holds_directory(mover) || mover->directory.id == other->directory.id)
		return false;
	for (int depth = 0; entry.parent != mover->inode.id && depth < MAX_DEPTH; depth++) {
		if (meta_entry_of(fs->meta, entry.parent, &entry) < 0)
			return false;
		if (may_wait)
			fs_pace(fs, &steps);
	}
	return true;
}

static bool either_would_loop(struct fs *fs, const struct side *from, const struct side *to,
			      unsigned flags, bool may_wait)
{
	return would_loop(fs, from, to, may_wait) ||
	       (flags == RENAME_EXCHANGE && would_loop(fs, to, from, may_wait));
}

/*
 * What takes a climb up the tree is found out before the change begins, while others may still be
 * let in. It holds for the same inodes, unless a directory has moved since.
 */
struct survey {
	uint64_t directory_moves;
	int64_t from, to; /* the inodes, or 0 */
	bool loops;
};

static int64_t inode_of(const struct side *side)
{
	return side->exists ? side->inode.id : 0;
}

static struct survey take_survey(struct fs *fs, const struct side *from, const struct side *to,
				 unsigned flags)
{
	struct survey survey = { fs->directory_moves, inode_of(from), inode_of(to), false };

	survey.loops = either_would_loop(fs, from, to, flags, true);
	fs_find_policy(fs, from->directory.id);
	fs_find_policy(fs, to->directory.id);
	fs_find_policy(fs, survey.from);
	fs_find_policy(fs, flags == RENAME_EXCHANGE ? survey.to : 0);
	return survey;
}

static bool loops(struct fs *fs, const struct survey *survey, const struct side *from,
		  const struct side *to, unsigned flags)
{
	bool holds = survey->directory_moves == fs->directory_moves &&
		     survey->from == inode_of(from) && survey->to == inode_of(to);

	return holds ? survey->loops : either_would_loop(fs, from, to, flags, false);
}

static int check_flags(const struct side *side)
{
	return side->exists ? directory_check_loss(&side->directory, &side->inode)
			    : directory_check_gain(&side->directory);
}

static int check(struct fs *fs, const struct survey *survey, const struct side *from,
		 const struct side *to, unsigned flags)
{
	if (!from->exists || (flags == RENAME_EXCHANGE && !to->exists))
		return -ENOENT;
	if (flags == RENAME_NOREPLACE && to->exists)
		return -EEXIST;
	if (check_flags(from) < 0 || check_flags(to) < 0)
		return -EPERM;
	if (loops(fs, survey, from, to, flags))
		return -EINVAL;
	if (!to->exists || flags == RENAME_EXCHANGE || from->inode.id == to->inode.id)
		return 0;
	return directory_check_removable(fs, &to->inode, holds_directory(from));
}

static void move(struct fs *fs, struct side *from, struct side *to, bool exchange)
{
	struct inode *target =
		to->directory.id == from->directory.id ? &from->directory : &to->directory;
	int64_t left = from->directory.id, entered = to->directory.id;

	if (left != entered) {
		io_note_link(fs->io, from->inode.id, entered);
		if (exchange)
			io_note_link(fs->io, to->inode.id, left);
		fs->directory_moves += holds_directory(from) || holds_directory(to);
	}

	/* A directory's ".." is a link to its parent. */
	from->directory.links += (exchange && holds_directory(to)) - holds_directory(from);
	target->links += holds_directory(from) - holds_directory(to);

	entry_point_at(fs, &to->entry, &from->inode);
	if (exchange) {
		entry_point_at(fs, &from->entry, &to->inode);
		meta_inherit(fs->meta, &to->inode, entered, left);
		inode_put_changed(fs, &to->inode);
	} else {
		meta_note_departure(fs->meta, &from->entry, &from->inode);
		meta_delete(fs->meta, TABLE_ENTRY, &from->entry);
		if (to->exists)
			inode_unlink(fs, &to->inode, entered);
	}
	meta_inherit(fs->meta, &from->inode, left, entered);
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

	return strlen(new_name) > strlen(name) &&
	       entry_get(fs, new_parent, new_name, &entry) == -ENOENT;
}

int fs_rename_leaving(struct fs *fs, int64_t parent, const char *name, int64_t new_parent,
		      const char *new_name, unsigned flags, const struct making *making)
{
	struct survey survey = { 0 };
	struct side from, to;

	if (flags != 0 && flags != RENAME_NOREPLACE && (flags != RENAME_EXCHANGE || making))
		return -EINVAL;

	env_lock(fs->env);
	if (fs_frozen(fs, parent) || in_snapshot(new_parent))
		return (int)fs_end(fs, -EROFS);
	if (parent != new_parent && side_get(fs, parent, name, &from) == 0 &&
	    side_get(fs, new_parent, new_name, &to) == 0)
		survey = take_survey(fs, &from, &to, flags);

	bool grows = making || lengthens(fs, name, new_parent, new_name);
	int rc = io_begin_change(fs->io, grows ? CHANGE_GROW : CHANGE_SHRINK, new_parent);
	if (rc == 0)
		rc = side_get(fs, parent, name, &from);
	if (rc == 0)
		rc = side_get(fs, new_parent, new_name, &to);
	if (rc == 0)
		rc = check(fs, &survey, &from, &to, flags);
	if (rc == 0)
		rc = guard_check_name(fs, new_parent, new_name, &from.inode);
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
