/*
 * Letting a caller use a snapshot. The kernel checks the permissions that the snapshot shows, and
 * fs_check_use() what the present allows. Its answer depends on who asks, so the kernel caches no
 * name in a snapshot, and every path is looked up here by the process that walks it.
 */
#include "fusefs/mount/callbacks.h"

#include <errno.h>
#include <linux/capability.h>
#include <stdlib.h>
#include <string.h>

/* The kernel's __FMODE_EXEC, which it passes among the flags of an opening for execve(). */
#define OPEN_FOR_EXEC 0x20

/* The NFS server's groups are its client's, which /proc does not show. */
static int check_identified(fuse_req_t request, struct caller *caller, int64_t id, enum use use)
{
	gid_t *groups = malloc(NGROUPS_MAX * sizeof(*groups));
	if (!groups)
		return -ENOMEM;

	int count = caller_is_nfs_server(request)
			    ? -1
			    : fuse_req_getgroups(request, NGROUPS_MAX, groups);
	int rc = -EACCES;
	if (count >= 0 && count <= NGROUPS_MAX) {
		caller->identified = true;
		caller->groups = groups;
		caller->group_count = (size_t)count;
		caller->reads_all = caller_is_capable(request, CAP_DAC_READ_SEARCH, NULL) ||
				    caller_is_capable(request, CAP_DAC_OVERRIDE, NULL);
		rc = fs_check_use(fs_of(request), caller, id, use);
	}
	free(groups);
	return rc;
}

/* Most uses are allowed whatever the caller's groups are, which saves reading them. */
int access_check(fuse_req_t request, int64_t id, enum use use)
{
	struct caller caller = { .uid = fuse_req_ctx(request)->uid,
				 .gid = fuse_req_ctx(request)->gid };
	int rc = fs_check_use(fs_of(request), &caller, id, use);

	return rc == -EACCES ? check_identified(request, &caller, id, use) : rc;
}

/* "." and ".." are asked for only to resolve a file handle, and are no search. */
int access_look_up(fuse_req_t request, int64_t parent, const char *name, struct inode *inode)
{
	bool is_dots = strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
	int rc = is_dots ? 0 : access_check(request, parent, USE_SEARCH);

	if (rc == 0)
		rc = fs_lookup(fs_of(request), parent, name, inode);
	if (rc == 0 && (S_ISCHR(inode->mode) || S_ISBLK(inode->mode)) &&
	    (rc = access_check(request, inode->id, USE_FIND)) < 0)
		fs_forget(fs_of(request), inode->id, 1);
	return rc;
}

int access_check_opening(fuse_req_t request, int64_t id, const struct fuse_file_info *file)
{
	return access_check(request, id, file->flags & OPEN_FOR_EXEC ? USE_EXECUTE : USE_READ);
}
