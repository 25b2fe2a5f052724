/*
 * Root at work on another user's pool. Every file of a pool is closed to all but its owner, so one
 * that belonged to root would lock the pool's owner out.
 */
#include "fusefs/pool/internal.h"

#include <linux/capability.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Changing the filesystem user takes away root's rights over files, so they are given back. */
static bool make_files_as(uid_t user, gid_t group)
{
	struct __user_cap_header_struct header = { .version = _LINUX_CAPABILITY_VERSION_3 };
	struct __user_cap_data_struct rights[_LINUX_CAPABILITY_U32S_3];

	if (syscall(SYS_capget, &header, rights) < 0)
		return false;
	setfsgid(group);
	setfsuid(user);

	/* Neither call reports a failure, but each returns the id that was in force. */
	return (gid_t)setfsgid(group) == group && (uid_t)setfsuid(user) == user &&
	       syscall(SYS_capset, &header, rights) == 0;
}

int owner_adopt(const char *directory, const struct stat *file, struct why *why)
{
	if (geteuid() != 0 || file->st_uid == 0 || make_files_as(file->st_uid, file->st_gid))
		return 0;
	return why_set(why, -EPERM, "%s belongs to user %u; run this as that user", directory,
		       (unsigned)file->st_uid);
}
