/*
 * POSIX ACLs. The kernel enforces them. The filesystem's part is to keep an access ACL and the mode
 * in step, to hand a default ACL down to new inodes, and to evaluate them for access.c.
 *
 * They are stored as the kernel's xattrs: a 4-byte version, then 8-byte entries of tag, permissions
 * and id, little-endian. Three entries mirror the mode: the owner, the mask (or, without one, the
 * group) and others.
 */
#include "fusefs/fs/internal.h"

#include <endian.h>
#include <linux/posix_acl.h>

#define HEADER_SIZE 4
#define ENTRY_SIZE 8
#define AT_PERMISSIONS 2
#define AT_ID 4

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
	return xattr_get(fs, id, name) == 0 && find_mirror(&fs->xattr, mirror);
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

struct acl acl_of(struct fs *fs, int64_t id)
{
	bool exists = load(fs, id, ACL_ACCESS, &(struct mirror){ 0 });

	return (struct acl){ fs->xattr.value, exists ? (size_t)fs->xattr.size : 0 };
}

bool acl_is_unchanged(struct fs *fs, int64_t id)
{
	if (xattr_get(fs, id, ACL_ACCESS) == 0)
		return fs->xattr.life.died == 0;
	return xattr_get(fs, bare_inode(id), ACL_ACCESS) == -ENODATA;
}

/* What the entries for groups have said so far. */
struct groups_verdict {
	bool granted; /* by a group of the caller's */
	bool refused; /* by a group that is the caller's, or may be */
};

static void hear_group(struct groups_verdict *verdict, const struct caller *caller, int64_t group,
		       bool grants)
{
	bool member = caller->gid == group;

	for (size_t i = 0; i < caller->group_count; i++)
		member |= caller->groups[i] == group;
	verdict->granted |= grants && member;
	verdict->refused |= !grants && (member || !caller->identified);
}

/* The order is that of acl(5). The mode's digit for the group is the mask, if there is one. */
bool acl_permits(const struct inode *inode, struct acl acl, const struct caller *caller, int wanted)
{
	struct groups_verdict groups = { 0 };
	bool unmasked = inode->mode >> 3 & wanted;

	if (caller->uid == inode->uid)
		return inode->mode >> 6 & wanted;
	if (acl.size == 0)
		hear_group(&groups, caller, inode->gid, unmasked);

	for (size_t at = HEADER_SIZE; at + ENTRY_SIZE <= acl.size; at += ENTRY_SIZE) {
		bool grants = unmasked && (acl.bytes[at + AT_PERMISSIONS] & wanted);
		unsigned tag = acl.bytes[at];
		uint32_t id;

		memcpy(&id, acl.bytes + at + AT_ID, sizeof(id));
		if (tag == ACL_USER && le32toh(id) == caller->uid)
			return grants;
		if (tag == ACL_GROUP || tag == ACL_GROUP_OBJ)
			hear_group(&groups, caller, tag == ACL_GROUP ? le32toh(id) : inode->gid,
				   grants);
	}
	return groups.granted || (!groups.refused && (inode->mode & wanted));
}
