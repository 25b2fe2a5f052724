/*
 * Directories: looking names up, making and removing them, and listing them.
 *
 * Each entry gets a cookie from a counter, and a listing goes by cookie. So a listing that spans
 * changes sees every entry that stays exactly once.
 */
#include "fusefs/fs/internal.h"

#include <dirent.h>

enum {
	COOKIE_DOT = 1,
	COOKIE_DOT_DOT = FIRST_COOKIE - 1,
};

/* A directory that has been removed takes no new names. */
int directory_get(struct fs *fs, int64_t id, struct inode *directory)
{
	int rc = inode_get(fs, id, directory);

	if (rc < 0)
		return rc;
	return !S_ISDIR(directory->mode) ? -ENOTDIR : directory->links == 0 ? -ENOENT : 0;
}

/* After -ENOENT, *entry is ready for entry_point_at(). */
int entry_get(struct fs *fs, int64_t parent, const char *name, struct entry *entry)
{
	size_t size = strlen(name);

	if (size > NAME_MAX)
		return -ENAMETOOLONG;
	if (size == 0 || strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
		return -EINVAL;
	entry->parent = parent;
	entry->cookie = 0;
	memcpy(entry->name, name, size + 1);
	return meta_get(fs->meta, TABLE_ENTRY, entry);
}

/* A name that exists keeps its place in the listing. */
void entry_point_at(struct fs *fs, struct entry *entry, const struct inode *inode)
{
	if (entry->cookie == 0)
		entry->cookie = COOKIE_DOT_DOT + meta_count(fs->meta, COUNTER_COOKIE, 1);
	entry->inode = inode->id;
	entry->type = IFTODT(inode->mode);
	meta_put(fs->meta, TABLE_ENTRY, entry);
}

static int64_t parent_of(struct fs *fs, int64_t id)
{
	struct entry own;

	return meta_entry_of(fs->meta, id, &own) == 0 ? own.parent : id;
}

/* This is how a file handle finds its inode, and an orphan's is stale. */
static int look_up_dots(struct fs *fs, int64_t id, bool parent, struct inode *inode)
{
	int rc = inode_get(fs, id, inode);

	if (rc == 0 && inode->links == 0)
		rc = -ENOENT;
	if (rc == 0 && parent)
		rc = inode_get(fs, parent_of(fs, id), inode);
	return rc < 0 ? rc : inode_reference(fs, inode->id);
}

static int look_up(struct fs *fs, int64_t parent, const char *name, struct inode *inode)
{
	struct entry entry;

	if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
		return look_up_dots(fs, parent, name[1] == '.', inode);

	/* A real entry of that name comes first. */
	int rc = entry_get(fs, fs_shown(fs, parent), name, &entry);
	if (rc == -ENOENT && names_snapshots(parent, name))
		rc = meta_entry_of(fs->meta, SNAPSHOTS_DIRECTORY, &entry);
	if (rc < 0)
		return rc;
	return inode_get(fs, entry.inode, inode) < 0 ? -EIO : inode_reference(fs, inode->id);
}

int fs_lookup(struct fs *fs, int64_t parent, const char *name, struct inode *inode)
{
	env_lock(fs->env);
	return (int)fs_end(fs, look_up(fs, parent, name, inode));
}

int directory_check_gain(const struct inode *directory)
{
	return directory->flags & FS_IMMUTABLE_FL ? -EPERM : 0;
}

int directory_check_loss(const struct inode *directory, const struct inode *inode)
{
	return (directory->flags | inode->flags) & FLAGS_PROTECTING ? -EPERM : 0;
}

static int find_vacancy(struct fs *fs, int64_t parent, const char *name, struct inode *directory,
			struct entry *entry)
{
	int rc = directory_get(fs, parent, directory);
	if (rc < 0)
		return rc;

	rc = entry_get(fs, parent, name, entry);
	return rc == 0 ? -EEXIST : rc == -ENOENT ? directory_check_gain(directory) : rc;
}

static void put_symlink(struct fs *fs, struct inode *inode, const char *target)
{
	struct symlink_row symlink = { .inode = inode->id };

	inode->size = (int64_t)strlen(target);
	memcpy(symlink.target, target, (size_t)inode->size);
	meta_put(fs->meta, TABLE_SYMLINK, &symlink);
}

/* Until it has a name, an inode holds a copy of the policy of the directory that it was made in. */
static void lend_policy(struct fs *fs, int64_t parent, int64_t id)
{
	struct policy_row policy;

	if (meta_policy_of(fs->meta, parent, &policy) < 0 || policy.inode == ROOT_INODE)
		return;
	policy.inode = id;
	meta_put(fs->meta, TABLE_POLICY, &policy);
}

int directory_make(struct fs *fs, int64_t parent, const char *name, const struct making *making,
		   struct inode *inode)
{
	bool is_directory = S_ISDIR(making->mode), is_link = S_ISLNK(making->mode);
	struct instant now = instant_now();
	struct inode directory;
	struct entry entry;

	int rc = name ? find_vacancy(fs, parent, name, &directory, &entry)
		      : directory_get(fs, parent, &directory);
	if (rc == 0 && name)
		rc = guard_check_name(fs, parent, name, &(struct inode){ .mode = making->mode });
	if (rc < 0)
		return rc;
	if (is_link && (!making->target[0] || strlen(making->target) >= PATH_MAX))
		return making->target[0] ? -ENAMETOOLONG : -ENOENT;
	if (is_directory && directory.links >= MAX_LINKS)
		return -EMLINK;
	if (meta_count(fs->meta, COUNTER_INODE, 0) >= MAX_INODE)
		return -ENOSPC;

	bool setgid = directory.mode & S_ISGID;
	*inode = (struct inode){
		.id = meta_count(fs->meta, COUNTER_INODE, 1),
		.mode = (making->mode & (S_IFMT | ALLPERMS)) |
			(setgid && is_directory ? S_ISGID : 0),
		.uid = making->uid,
		.gid = setgid ? directory.gid : making->gid,
		.links = name ? 1 + is_directory : 0,
		.device = making->device,
		.atime = now,
		.mtime = now,
		.ctime = now,
		.btime = now,
		.flags = is_directory || S_ISREG(making->mode) ? directory.flags & FLAGS_INHERITED
							       : 0,
	};
	rc = inode_reference(fs, inode->id);
	if (rc < 0)
		return rc;

	if (is_link)
		put_symlink(fs, inode, making->target);
	else
		acl_inherit(fs, parent, inode, making->umask);
	meta_inherit(fs->meta, inode, 0, parent);
	meta_put(fs->meta, TABLE_INODE, inode);
	meta_count(fs->meta, COUNTER_FILES, 1);
	if (!name) {
		lend_policy(fs, parent, inode->id);
		return 0;
	}
	entry_point_at(fs, &entry, inode);
	directory.links += is_directory;
	inode_put_modified(fs, &directory);
	return 0;
}

int fs_make(struct fs *fs, int64_t parent, const char *name, const struct making *making,
	    struct inode *inode)
{
	int rc = fs_begin_naming(fs, CHANGE_GROW, parent, 0);

	return fs_end_naming(fs, rc < 0 ? rc : directory_make(fs, parent, name, making, inode));
}

static int add_link(struct fs *fs, int64_t id, int64_t parent, const char *name,
		    struct inode *inode)
{
	struct inode directory;
	struct entry entry;

	int rc = find_vacancy(fs, parent, name, &directory, &entry);
	if (rc == 0)
		rc = inode_get_unprotected(fs, id, inode);
	if (rc == 0)
		rc = guard_check_name(fs, parent, name, inode);
	if (rc != 0)
		return rc;
	if (S_ISDIR(inode->mode))
		return -EPERM;
	if (inode->links >= MAX_LINKS)
		return -EMLINK;
	rc = inode_reference(fs, id);
	if (rc < 0)
		return rc;

	io_note_link(fs->io, id, parent);
	if (inode->links++ == 0)
		meta_delete(fs->meta, TABLE_POLICY, &(struct policy_row){ .inode = id });
	entry_point_at(fs, &entry, inode);
	meta_inherit(fs->meta, inode, 0, parent);
	inode_put_changed(fs, inode);
	inode_put_modified(fs, &directory);
	return 0;
}

int fs_link(struct fs *fs, int64_t id, int64_t parent, const char *name, struct inode *inode)
{
	int rc = fs_begin_naming(fs, CHANGE_GROW, parent, id);

	return fs_end_naming(fs, rc < 0 ? rc : add_link(fs, id, parent, name, inode));
}

/* Whether the inode may lose its name to rmdir, or to a directory; or else to unlink, or a file. */
int directory_check_removable(struct fs *fs, const struct inode *inode, bool directory)
{
	struct entry first;

	if (S_ISDIR(inode->mode) != directory)
		return directory ? -ENOTDIR : -EISDIR;
	return directory && meta_next_entry(fs->meta, inode->id, 0, &first) != -ENOENT ? -ENOTEMPTY
										       : 0;
}

static int remove_name(struct fs *fs, int64_t parent, const char *name, bool is_directory)
{
	struct inode directory, inode;
	struct entry entry;

	int rc = directory_get(fs, parent, &directory);
	if (rc == 0)
		rc = entry_get(fs, parent, name, &entry);
	if (rc == -ENOENT && names_snapshots(parent, name))
		rc = -EROFS;
	if (rc == 0)
		rc = inode_get(fs, entry.inode, &inode);
	if (rc == 0)
		rc = directory_check_loss(&directory, &inode);
	if (rc == 0)
		rc = directory_check_removable(fs, &inode, is_directory);
	if (rc != 0)
		return rc;

	meta_note_departure(fs->meta, &entry, &inode);
	meta_delete(fs->meta, TABLE_ENTRY, &entry);
	inode_unlink(fs, &inode, parent);
	directory.links -= is_directory;
	inode_put_modified(fs, &directory);
	return 0;
}

int fs_remove(struct fs *fs, int64_t parent, const char *name, bool directory)
{
	int rc = fs_begin(fs, CHANGE_SHRINK, parent);

	return fs_end_naming(fs, rc < 0 ? rc : remove_name(fs, parent, name, directory));
}

int fs_readlink(struct fs *fs, int64_t id, char target[PATH_MAX])
{
	struct symlink_row symlink = { .inode = id };
	env_lock(fs->env);
	int rc = meta_get(fs->meta, TABLE_SYMLINK, &symlink);

	if (rc == 0)
		memcpy(target, symlink.target, strlen(symlink.target) + 1);
	return (int)fs_end(fs, rc == -ENOENT ? -EINVAL : rc);
}

static bool visit_dots(struct fs *fs, int64_t id, int64_t cookie, fs_visitor *visit, void *context)
{
	struct entry dot = { .name = ".", .inode = id, .cookie = COOKIE_DOT, .type = DT_DIR };

	if (cookie < COOKIE_DOT && !visit(context, &dot, NULL))
		return false;
	if (cookie >= COOKIE_DOT_DOT)
		return true;
	dot.name[1] = '.';
	dot.inode = parent_of(fs, id);
	dot.cookie = COOKIE_DOT_DOT;
	return visit(context, &dot, NULL);
}

static int list(struct fs *fs, int64_t id, int64_t cookie, bool with_inodes, fs_visitor *visit,
		void *context)
{
	struct entry entry = { .cookie = cookie };
	struct inode inode;

	int rc = directory_get(fs, id, &inode);
	if (rc < 0)
		return rc;
	if (cookie == 0)
		inode_note_access(fs, &inode);
	if (!visit_dots(fs, id, cookie, visit, context))
		return 0;

	while ((rc = meta_next_entry(fs->meta, id, entry.cookie, &entry)) == 0 || rc == -EAGAIN) {
		if (in_snapshot(id))
			env_yield(fs->env);
		if (rc == -EAGAIN)
			continue;

		bool referenced = with_inodes && inode_get(fs, entry.inode, &inode) == 0 &&
				  inode_reference(fs, entry.inode) == 0;

		if (visit(context, &entry, referenced ? &inode : NULL))
			continue;
		if (referenced)
			inode_release(fs, entry.inode);
		return 0;
	}

	/* If its snapshot was deleted meanwhile, the listing would have passed for a whole one. */
	return in_snapshot(id) ? inode_get(fs, id, &inode) : 0;
}

int fs_readdir(struct fs *fs, int64_t id, int64_t cookie, bool with_inodes, fs_visitor *visit,
	       void *context)
{
	env_lock(fs->env);
	return (int)fs_end(fs, list(fs, fs_shown(fs, id), cookie, with_inodes, visit, context));
}

int64_t fs_last_cookie(struct fs *fs, int64_t id)
{
	struct inode directory;

	env_lock(fs->env);
	int64_t last = !in_snapshot(id) && inode_get(fs, id, &directory) == 0
			       ? COOKIE_DOT_DOT + meta_count(fs->meta, COUNTER_COOKIE, 0)
			       : INT64_MAX;
	env_unlock(fs->env);
	return last;
}
