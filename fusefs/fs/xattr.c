/* Extended attributes. Names and values are arbitrary bytes; acl.c gives two names a meaning. */
#include "fusefs/fs/internal.h"

#include <sys/xattr.h>

#define TRUSTED "trusted."
#define XATTRS_IN_A_STEP 16

int xattr_get(struct fs *fs, int64_t id, const char *name)
{
	size_t size = strlen(name);

	if (size == 0 || size > XATTR_NAME_MAX)
		return -ERANGE;
	fs->xattr.inode = id;
	memcpy(fs->xattr.name, name, size + 1);

	int rc = meta_get(fs->meta, TABLE_XATTR, &fs->xattr);
	return rc == -ENOENT ? -ENODATA : rc;
}

bool xattr_delete_some(struct fs *fs, int64_t id)
{
	map_set(&fs->xattr_names, id, 0);
	fs->xattr.inode = id;
	fs->xattr.name[0] = '\0';
	for (int count = 0; count < XATTRS_IN_A_STEP; count++) {
		if (meta_next_xattr(fs->meta, &fs->xattr) < 0)
			return false;
		meta_delete(fs->meta, TABLE_XATTR, &fs->xattr);
	}
	return true;
}

/* A file whose snapshot has been deleted must not pass for one without ACLs. */
static int check_kept(struct fs *fs, int64_t id)
{
	return in_snapshot(id) ? inode_get(fs, id, &(struct inode){ 0 }) : 0;
}

ssize_t fs_getxattr(struct fs *fs, int64_t id, const char *name, void *value, size_t size)
{
	env_lock(fs->env);
	int rc = check_kept(fs, id);
	if (rc == 0)
		rc = xattr_get(fs, id, name);
	if (rc == 0 && size > 0 && size < (size_t)fs->xattr.size)
		rc = -ERANGE;
	if (rc == 0 && size > 0)
		memcpy(value, fs->xattr.value, (size_t)fs->xattr.size);
	return fs_end(fs, rc < 0 ? rc : fs->xattr.size);
}

/* Others use fs->xattr between two steps, so the walk keeps its place in `name`. */
static bool next_name(struct fs *fs, int64_t id, char name[XATTR_NAME_MAX + 1])
{
	fs->xattr.inode = id;
	memcpy(fs->xattr.name, name, strlen(name) + 1);
	if (meta_next_xattr(fs->meta, &fs->xattr) < 0)
		return false;
	memcpy(name, fs->xattr.name, strlen(fs->xattr.name) + 1);
	return true;
}

static ssize_t list_names(struct fs *fs, int64_t id, bool privileged, char *names, size_t size)
{
	char name[XATTR_NAME_MAX + 1] = "";
	size_t total = 0;

	for (uint64_t steps = 0; next_name(fs, id, name); fs_pace(fs, &steps)) {
		size_t length = strlen(name) + 1;

		if (!privileged && strncmp(name, TRUSTED, strlen(TRUSTED)) == 0)
			continue;
		if (size > 0 && total + length > size)
			return -ERANGE;
		if (size > 0)
			memcpy(names + total, name, length);
		total += length;
	}
	return (ssize_t)total;
}

ssize_t fs_listxattr(struct fs *fs, int64_t id, bool privileged, char *names, size_t size)
{
	env_lock(fs->env);
	ssize_t total = list_names(fs, id, privileged, names, size);
	int rc = check_kept(fs, id);
	return fs_end(fs, rc < 0 ? rc : total);
}

static bool is_acl(const char *name)
{
	return strcmp(name, ACL_ACCESS) == 0 || strcmp(name, ACL_DEFAULT) == 0;
}

/* The kernel leaves "system." to the filesystem, and checks nobody's right to write there. */
static bool in_known_namespace(const char *name)
{
	static const char *const prefixes[] = { "user.", TRUSTED, "security." };

	for (size_t i = 0; i < sizeof(prefixes) / sizeof(*prefixes); i++)
		if (strncmp(name, prefixes[i], strlen(prefixes[i])) == 0)
			return true;
	return is_acl(name);
}

/*
 * Accounts for a new name. Names past what listxattr can return could not be copied or backed up.
 * ACLs also come and go with the mode, so room is always kept for theirs.
 */
static int admit_name(struct fs *fs, int64_t id, const char *name)
{
	int64_t listed = map_get(&fs->xattr_names, id) - 1;

	if (listed < 0 && meta_xattr_names_size(fs->meta, id, &listed) < 0)
		return -EIO;
	listed += is_acl(name) ? 0 : (int64_t)strlen(name) + 1;
	if ((size_t)listed + sizeof(ACL_ACCESS) + sizeof(ACL_DEFAULT) > XATTR_LIST_MAX)
		return -ENOSPC;
	return map_set(&fs->xattr_names, id, listed + 1);
}

static void release_name(struct fs *fs, int64_t id, const char *name)
{
	int64_t known = map_get(&fs->xattr_names, id);

	if (known && !is_acl(name))
		map_set(&fs->xattr_names, id, known - (int64_t)strlen(name) - 1);
}

static int set_xattr(struct fs *fs, int64_t id, const char *name, const void *value, size_t size,
		     int flags)
{
	struct inode inode;

	int rc = inode_get_unprotected(fs, id, &inode);
	if (rc == 0)
		rc = xattr_get(fs, id, name);
	if (rc == 0 && (flags & XATTR_CREATE))
		return -EEXIST;
	if (rc == -ENODATA && !(flags & XATTR_REPLACE))
		rc = admit_name(fs, id, name);
	if (rc != 0)
		return rc;

	fs->xattr.size = (int64_t)size;
	if (size > 0)
		memcpy(fs->xattr.value, value, size);
	if (is_acl(name))
		rc = acl_set(fs, &inode);
	else
		meta_put(fs->meta, TABLE_XATTR, &fs->xattr);
	if (rc < 0)
		return rc;
	if (flags & XATTR_DROP_SETGID)
		inode.mode &= ~S_ISGID;
	inode_put_changed(fs, &inode);
	return 0;
}

int fs_setxattr(struct fs *fs, int64_t id, const char *name, const void *value, size_t size,
		int flags)
{
	if (size > XATTR_SIZE_MAX)
		return -E2BIG;
	if (!in_known_namespace(name))
		return -EOPNOTSUPP;

	int rc = fs_begin(fs, CHANGE_GROW, id);
	return fs_end_change(fs, rc < 0 ? rc : set_xattr(fs, id, name, value, size, flags));
}

int fs_removexattr(struct fs *fs, int64_t id, const char *name)
{
	struct inode inode;

	int rc = fs_begin(fs, CHANGE_SHRINK, id);
	if (rc == 0)
		rc = inode_get_unprotected(fs, id, &inode);
	if (rc == 0)
		rc = xattr_get(fs, id, name);
	if (rc == 0)
		rc = inode_check_room(fs, &inode);
	if (rc == 0) {
		meta_delete(fs->meta, TABLE_XATTR, &fs->xattr);
		release_name(fs, id, name);
		inode_put_changed(fs, &inode);
	}

	/* As on other filesystems, taking away an ACL that is not there is no error. */
	return fs_end_change(fs, rc == -ENODATA && is_acl(name) ? 0 : rc);
}
