/* Extended attributes. Names and values are arbitrary bytes; acl.c gives two names a meaning. */
#include "fusefs/fs/internal.h"

#include <sys/xattr.h>

#define TRUSTED "trusted."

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

static void rewind_xattrs(struct fs *fs, int64_t id)
{
	fs->xattr.inode = id;
	fs->xattr.name[0] = '\0';
}

void xattr_delete_all(struct fs *fs, int64_t id)
{
	for (rewind_xattrs(fs, id); meta_next_xattr(fs->meta, &fs->xattr) == 0;)
		meta_delete(fs->meta, TABLE_XATTR, &fs->xattr);
}

/* A file whose snapshot has been deleted must not pass for one without ACLs. */
static int begin_reading(struct fs *fs, int64_t id)
{
	store_lock(fs->store);
	return in_snapshot(id) ? inode_get(fs, id, &(struct inode){ 0 }) : 0;
}

ssize_t fs_getxattr(struct fs *fs, int64_t id, const char *name, void *value, size_t size)
{
	int rc = begin_reading(fs, id);
	if (rc == 0)
		rc = xattr_get(fs, id, name);
	if (rc == 0 && size > 0 && size < (size_t)fs->xattr.size)
		rc = -ERANGE;
	if (rc == 0 && size > 0)
		memcpy(value, fs->xattr.value, (size_t)fs->xattr.size);
	return fs_end(fs, rc < 0 ? rc : fs->xattr.size);
}

static ssize_t list_names(struct fs *fs, int64_t id, bool privileged, char *names, size_t size)
{
	size_t total = 0;

	for (rewind_xattrs(fs, id); meta_next_xattr(fs->meta, &fs->xattr) == 0;) {
		size_t length = strlen(fs->xattr.name) + 1;

		if (!privileged && strncmp(fs->xattr.name, TRUSTED, strlen(TRUSTED)) == 0)
			continue;
		if (size > 0 && total + length > size)
			return -ERANGE;
		if (size > 0)
			memcpy(names + total, fs->xattr.name, length);
		total += length;
	}
	return (ssize_t)total;
}

ssize_t fs_listxattr(struct fs *fs, int64_t id, bool privileged, char *names, size_t size)
{
	int rc = begin_reading(fs, id);

	return fs_end(fs, rc < 0 ? rc : list_names(fs, id, privileged, names, size));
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

static int set_xattr(struct fs *fs, int64_t id, const char *name, const void *value, size_t size,
		     int flags)
{
	struct inode inode;

	/* Names past what listxattr can return could not be copied or backed up. */
	size_t listed = (size_t)list_names(fs, id, true, NULL, 0);
	int rc = xattr_get(fs, id, name);
	if (rc == 0 && (flags & XATTR_CREATE))
		return -EEXIST;
	if (rc == -ENODATA && !(flags & XATTR_REPLACE))
		rc = listed + strlen(name) < XATTR_LIST_MAX ? 0 : -ENOSPC;
	if (rc == 0)
		rc = inode_get_unprotected(fs, id, &inode);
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
		inode_put_changed(fs, &inode);
	}

	/* As on other filesystems, taking away an ACL that is not there is no error. */
	return fs_end_change(fs, rc == -ENODATA && is_acl(name) ? 0 : rc);
}
