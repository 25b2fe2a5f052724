/*
 * What the present allows in a snapshot.
 *
 * A snapshot shows the modes and ACLs that it was taken with, so that a copy restores them, and the
 * kernel checks those. But a file may have been closed to a user since, so the user must also be
 * allowed by each of its present versions:
 *
 * - the same inode, wherever it is now, or as it was when it was deleted;
 * - its namesake: whatever now has its name in its directory, as when an editor has replaced it.
 *
 * Opening a file asks the same of each directory above it. What has not changed is passed over, as
 * the kernel's check was exact, and this one may not know the caller's groups.
 */
#include "fusefs/fs/internal.h"

#include <dirent.h>
#include <stdlib.h>
#include <unistd.h>

struct inquiry {
	struct fs *fs;
	const struct caller *caller;
	uint64_t steps;
};

/* Paths may be of any depth, and files may have any number of names. */
static void take_step(struct inquiry *inquiry)
{
	fs_pace(inquiry->fs, &inquiry->steps);
}

static bool get_present(struct fs *fs, int64_t id, struct inode *inode)
{
	return inode_get(fs, bare_inode(id), inode) == 0 && inode->links > 0;
}

static bool permits(struct inquiry *inquiry, const struct inode *inode, int wanted)
{
	return acl_permits(inode, acl_of(inquiry->fs, inode->id), inquiry->caller, wanted);
}

/* Whether the caller can search a directory of the present, and all those above it. */
static bool can_search_down_to(struct inquiry *inquiry, int64_t directory)
{
	struct entry name = { .parent = directory };
	struct inode inode;

	for (int depth = 0; depth < MAX_DEPTH; depth++, take_step(inquiry)) {
		if (!get_present(inquiry->fs, name.parent, &inode) ||
		    !permits(inquiry, &inode, X_OK))
			return false;
		if (meta_entry_of(inquiry->fs->meta, inode.id, &name) < 0)
			return inode.id == ROOT_INODE;
	}
	return false;
}

/* Whether the inode that had this name is still in that directory, or in another within reach. */
static bool is_within_reach(struct inquiry *inquiry, const struct entry *then)
{
	struct entry now = { .inode = bare_inode(then->inode) };

	if (then->life.died == 0)
		return true;
	for (; meta_next_name(inquiry->fs->meta, &now) == 0; take_step(inquiry))
		if (now.parent == bare_inode(then->parent) ||
		    can_search_down_to(inquiry, now.parent))
			return true;
	return false;
}

static bool same_permissions(struct fs *fs, const struct inode *then, const struct inode *now)
{
	if (then->life.died == 0)
		return true;
	return then->mode == now->mode && then->uid == now->uid && then->gid == now->gid &&
	       acl_is_unchanged(fs, then->id);
}

static bool same_inode_allows(struct inquiry *inquiry, const struct entry *name,
			      const struct inode *now, int wanted)
{
	struct inode then;

	return inode_get(inquiry->fs, name->inode, &then) == 0 &&
	       (same_permissions(inquiry->fs, &then, now) || permits(inquiry, now, wanted)) &&
	       is_within_reach(inquiry, name);
}

/* If it was last in another directory, and that has gone too, only its owner is trusted with it. */
static bool deleted_inode_allows(struct inquiry *inquiry, const struct entry *name, int wanted)
{
	struct deleted_row *last = &inquiry->fs->deleted;

	last->inode = bare_inode(name->inode);
	if (meta_get(inquiry->fs->meta, TABLE_DELETED, last) < 0)
		return true;

	struct inode inode = { .mode = last->mode, .uid = last->uid, .gid = last->gid };
	if (!acl_permits(&inode, (struct acl){ last->acl, (size_t)last->acl_size }, inquiry->caller,
			 wanted))
		return false;
	if (last->parent == 0 || last->parent == bare_inode(name->parent))
		return true;
	return get_present(inquiry->fs, last->parent, &(struct inode){ 0 })
		       ? can_search_down_to(inquiry, last->parent)
		       : inquiry->caller->uid == inode.uid;
}

/* A file's permissions say nothing about a directory that had its name, nor the reverse. */
static bool get_namesake(struct fs *fs, int64_t directory, const struct entry *then,
			 struct inode *namesake)
{
	struct entry now;

	return then->life.died != 0 && entry_get(fs, directory, then->name, &now) == 0 &&
	       now.inode != bare_inode(then->inode) &&
	       (now.type == DT_DIR) == (then->type == DT_DIR) &&
	       get_present(fs, now.inode, namesake);
}

/*
 * Judges one name in a snapshot. *successor comes as the present directory that stands for the
 * name's own, or 0, and is left as what stands for the named inode.
 */
static bool name_allows(struct inquiry *inquiry, const struct entry *name, int wanted,
			int64_t *successor)
{
	struct inode now;
	bool replaced = get_namesake(inquiry->fs, *successor, name, &now);

	*successor = replaced ? now.id : 0;
	if (replaced && !permits(inquiry, &now, wanted))
		return false;
	if (!get_present(inquiry->fs, name->inode, &now))
		return deleted_inode_allows(inquiry, name, wanted);
	*successor = now.id;
	return same_inode_allows(inquiry, name, &now, wanted);
}

/* A snapshot's root has no namesake, and is always where it was. */
static bool root_allows(struct inquiry *inquiry, int64_t root, int wanted)
{
	struct inode now;

	return get_present(inquiry->fs, ROOT_INODE, &now) &&
	       same_inode_allows(inquiry, &(struct entry){ .inode = root }, &now, wanted);
}

/* Directories of a snapshot, from the lowest upwards. */
struct ancestry {
	int64_t *directories;
	size_t count, capacity;
};

static int ancestry_add(struct ancestry *ancestry, int64_t directory)
{
	if (ancestry->count == ancestry->capacity) {
		size_t capacity = 2 * ancestry->capacity + 16;
		int64_t *grown = reallocarray(ancestry->directories, capacity, sizeof(*grown));

		if (!grown)
			return -ENOMEM;
		ancestry->directories = grown;
		ancestry->capacity = capacity;
	}
	ancestry->directories[ancestry->count++] = directory;
	return 0;
}

/*
 * Collects the directories from `*top` up to the root, or without `whole` up to the first that
 * still exists. That last one is left in *top, and is not collected.
 */
static int climb(struct inquiry *inquiry, bool whole, int64_t *top, struct ancestry *ancestry)
{
	struct entry name;

	for (; bare_inode(*top) != ROOT_INODE; *top = name.parent, take_step(inquiry)) {
		if (!whole && get_present(inquiry->fs, *top, &(struct inode){ 0 }))
			break;
		if (ancestry->count == MAX_DEPTH ||
		    meta_entry_of(inquiry->fs->meta, *top, &name) < 0)
			return -ESTALE;
		if (ancestry_add(ancestry, *top) < 0)
			return -ENOMEM;
	}
	return 0;
}

static int check_path(struct inquiry *inquiry, const struct entry *name, int wanted, bool whole)
{
	struct ancestry ancestry = { 0 };
	struct entry directory;
	int64_t top = name->parent;

	int rc = climb(inquiry, whole, &top, &ancestry);
	int64_t successor = bare_inode(top);
	for (; rc == 0 && ancestry.count > 0; take_step(inquiry)) {
		if (meta_entry_of(inquiry->fs->meta, ancestry.directories[--ancestry.count],
				  &directory) < 0)
			rc = -ESTALE;
		else if (!name_allows(inquiry, &directory, X_OK, &successor))
			rc = -EACCES;
	}
	free(ancestry.directories);
	return rc < 0 || name_allows(inquiry, name, wanted, &successor) ? rc : -EACCES;
}

static bool next_name(struct fs *fs, struct entry *name)
{
	int rc;

	while ((rc = meta_try_next_name(fs->meta, name)) == -EAGAIN)
		env_yield(fs->env);
	return rc == 0;
}

/* The kernel does not say by which of its names a file was reached, so any one will do. */
static int check_versions(struct inquiry *inquiry, int64_t id, int wanted, bool whole)
{
	struct entry name = { .inode = id };
	int rc = -EACCES;

	if (bare_inode(id) == ROOT_INODE)
		return root_allows(inquiry, id, wanted) ? 0 : -EACCES;
	for (; rc == -EACCES && next_name(inquiry->fs, &name); take_step(inquiry))
		rc = check_path(inquiry, &name, wanted, whole);
	return rc;
}

/*
 * The kernel opens a device without asking the filesystem. So one that the caller could open must
 * not even be found, unless the present has it and allows as much. Device 0 is a whiteout.
 */
static int check_device(struct inquiry *inquiry, const struct inode *device)
{
	static const int kinds[] = { R_OK, W_OK };
	int rc = 0;

	if (!(S_ISCHR(device->mode) || S_ISBLK(device->mode)) || device->device == 0)
		return 0;
	for (size_t i = 0; rc == 0 && i < ARRAY_SIZE(kinds); i++) {
		if (inquiry->caller->identified && !permits(inquiry, device, kinds[i]))
			continue;
		rc = get_present(inquiry->fs, device->id, &(struct inode){ 0 })
			     ? check_versions(inquiry, device->id, kinds[i], true)
			     : -EACCES;
	}
	return rc;
}

static bool confers_privilege(struct fs *fs, const struct inode *inode)
{
	return S_ISREG(inode->mode) &&
	       ((inode->mode & S_ISUID) ||
		(inode->mode & (S_ISGID | S_IXGRP)) == (S_ISGID | S_IXGRP) ||
		xattr_get(fs, inode->id, XATTR_CAPABILITY) == 0);
}

static int check_use(struct inquiry *inquiry, int64_t id, enum use use)
{
	const struct caller *caller = inquiry->caller;
	struct inode inode;

	int rc = inode_get(inquiry->fs, id, &inode);
	if (rc < 0)
		return rc;
	if (use == USE_EXECUTE && confers_privilege(inquiry->fs, &inode))
		return -EACCES;
	if (caller->uid == 0)
		return 0;
	if (use == USE_FIND)
		return check_device(inquiry, &inode);

	/* An NFS client runs a program by reading it, and the server is no process to identify. */
	if (!caller->identified && caller->uid != inode.uid &&
	    confers_privilege(inquiry->fs, &inode))
		return -EACCES;
	if (caller->reads_all)
		return 0;

	/* The kernel searches each directory of a path in turn, so one level is enough for that. */
	return check_versions(inquiry, id, use == USE_READ ? R_OK : X_OK, use != USE_SEARCH);
}

int fs_check_use(struct fs *fs, const struct caller *caller, int64_t id, enum use use)
{
	if (!in_snapshot(id) || id == SNAPSHOTS_DIRECTORY ||
	    (caller->uid == 0 && use != USE_EXECUTE))
		return 0;
	env_lock(fs->env);
	return (int)fs_end(fs, check_use(&(struct inquiry){ fs, caller, 0 }, id, use));
}
