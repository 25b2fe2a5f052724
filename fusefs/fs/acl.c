/*
 * POSIX ACLs. The kernel enforces them. The filesystem's part is to keep an access ACL and the mode
 * in step, and to hand a default ACL down to new inodes.
 *
 * They are stored as the kernel's xattrs: a 4-byte version, then 8-byte entries of tag, permissions
 * and id, little-endian. Three entries mirror the mode: the owner, the mask (or, without one, the
 * group) and others.
 */
#include "fusefs/fs/internal.h"

#include <linux/posix_acl.h>

#define HEADER_SIZE 4
#define ENTRY_SIZE 8
#define AT_PERMISSIONS 2

/* Where the permissions of the mirrored entries are, in the order of the mode's octal digits. */
struct mirror {
	size_t at[3];
};

static bool find_mirror(const struct xattr_row *acl, struct mirror *mirror)
{
	size_t size = (size_t)acl->size;
	bool masked = false;

	*mirror = (struct mirror){ 0 };
	if (size < HEADER_SIZE || (size - HEADER_SIZE) % ENTRY_SIZE != 0)
		return false;
	for (size_t at = HEADER_SIZE; at < size; at += ENTRY_SIZE) {
		unsigned tag = acl->value[at];

		if (tag == ACL_USER_OBJ)
			mirror->at[2] = at + AT_PERMISSIONS;
		if (tag == ACL_MASK || (tag == ACL_GROUP_OBJ && !masked))
			mirror->at[1] = at + AT_PERMISSIONS;
		if (tag == ACL_OTHER)
			mirror->at[0] = at + AT_PERMISSIONS;
		masked |= tag == ACL_MASK;
	}
	return mirror->at[0] && mirror->at[1] && mirror->at[2];
}

static bool load(struct fs *fs, int64_t id, const char *name, struct mirror *mirror)
{
	fs->xattr.inode = id;
	memcpy(fs->xattr.name, name, strlen(name) + 1);
	return meta_get(fs->meta, TABLE_XATTR, &fs->xattr) == 0 && find_mirror(&fs->xattr, mirror);
}

static int64_t permissions(const struct xattr_row *acl, const struct mirror *mirror)
{
	int64_t mode = 0;

	for (int i = 0; i < 3; i++)
		mode |= (acl->value[mirror->at[i]] & 7) << 3 * i;
	return mode;
}

/* Stores fs->xattr as the access ACL, with the inode's mode; unless the mode says it all. */
static void store_access(struct fs *fs, const struct inode *inode, const struct mirror *mirror)
{
	for (int i = 0; i < 3; i++)
		fs->xattr.value[mirror->at[i]] = inode->mode >> 3 * i & 7;
	memcpy(fs->xattr.name, ACL_ACCESS, sizeof(ACL_ACCESS));
	if (fs->xattr.size > HEADER_SIZE + 3 * ENTRY_SIZE)
		meta_put(fs->meta, TABLE_XATTR, &fs->xattr);
	else
		meta_delete(fs->meta, TABLE_XATTR, &fs->xattr);
}

/* The ACL is in fs->xattr. The caller puts the inode. */
int acl_set(struct fs *fs, struct inode *inode)
{
	struct mirror mirror;

	if (!find_mirror(&fs->xattr, &mirror))
		return -EINVAL;
	if (strcmp(fs->xattr.name, ACL_ACCESS) == 0) {
		inode->mode = (inode->mode & ~ACCESSPERMS) | permissions(&fs->xattr, &mirror);
		store_access(fs, inode, &mirror);
		return 0;
	}
	if (!S_ISDIR(inode->mode))
		return -EACCES;
	meta_put(fs->meta, TABLE_XATTR, &fs->xattr);
	return 0;
}

void acl_follow_mode(struct fs *fs, const struct inode *inode)
{
	struct mirror mirror;

	if (load(fs, inode->id, ACL_ACCESS, &mirror))
		store_access(fs, inode, &mirror);
}

/* A default ACL takes the place of the umask. */
void acl_inherit(struct fs *fs, int64_t parent, struct inode *inode, int64_t umask)
{
	struct mirror mirror;

	if (!load(fs, parent, ACL_DEFAULT, &mirror)) {
		inode->mode &= ~(umask & ACCESSPERMS);
		return;
	}
	fs->xattr.inode = inode->id;
	if (S_ISDIR(inode->mode))
		meta_put(fs->meta, TABLE_XATTR, &fs->xattr);
	inode->mode &= ~ACCESSPERMS | permissions(&fs->xattr, &mirror);
	store_access(fs, inode, &mirror);
}
