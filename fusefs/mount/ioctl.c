/*
 * The ioctls of chattr(1) and lsattr(1), which spell an inode's flags in two ways. Since Linux 5.13
 * the kernel checks the caller's right to change them.
 */
#include "fusefs/mount/callbacks.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <linux/capability.h>
#include <string.h>

static const struct {
	uint32_t flag, xflag;
} spellings[] = {
	{ FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE },
	{ FS_APPEND_FL, FS_XFLAG_APPEND },
	{ FS_NOATIME_FL, FS_XFLAG_NOATIME },
	{ FS_NODUMP_FL, FS_XFLAG_NODUMP },
};

union argument {
	uint32_t flags;
	struct fsxattr extended;
};

static uint32_t xflags_of(int64_t flags)
{
	uint32_t xflags = 0;

	for (size_t i = 0; i < ARRAY_SIZE(spellings); i++)
		xflags |= flags & spellings[i].flag ? spellings[i].xflag : 0;
	return xflags;
}

static int64_t flags_of(const struct fsxattr *extended)
{
	int64_t flags = 0;

	for (size_t i = 0; i < ARRAY_SIZE(spellings); i++)
		flags |= extended->fsx_xflags & spellings[i].xflag ? spellings[i].flag : 0;
	if (xflags_of(flags) != extended->fsx_xflags || extended->fsx_extsize ||
	    extended->fsx_projid || extended->fsx_cowextsize)
		return -EOPNOTSUPP;
	return flags;
}

static int set_flags(fuse_req_t request, const struct inode *inode, int64_t flags)
{
	if (flags < 0)
		return (int)flags;
	if (fuse_req_ctx(request)->uid != inode->uid &&
	    !caller_is_capable(request, CAP_FOWNER, inode))
		return -EPERM;
	if (((flags ^ inode->flags) & FLAGS_PROTECTING) &&
	    !caller_is_capable(request, CAP_LINUX_IMMUTABLE, NULL))
		return -EPERM;

	/* The kernel does not expect the ctime to move. Its pages are left, so this cannot wait. */
	int rc = fs_set_flags(fs_of(request), inode->id, flags);
	if (rc == 0)
		fuse_lowlevel_notify_inval_inode(mount_of(request)->session, (fuse_ino_t)inode->id,
						 -1, 0);
	return rc;
}

static int control(fuse_req_t request, int64_t id, unsigned command, union argument *argument)
{
	struct inode inode;
	int rc = fs_getattr(fs_of(request), id, &inode);

	if (rc < 0)
		return rc;
	switch (command) {
	case FS_IOC_GETFLAGS:
		argument->flags = (uint32_t)inode.flags;
		return 0;
	case FS_IOC_FSGETXATTR:
		argument->extended.fsx_xflags = xflags_of(inode.flags);
		return 0;
	case FS_IOC_SETFLAGS:
		return set_flags(request, &inode, argument->flags);
	case FS_IOC_FSSETXATTR:
		return set_flags(request, &inode, flags_of(&argument->extended));
	default:
		return -ENOTTY;
	}
}

void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *argument,
	      struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
	      size_t out_size)
{
	union argument copy = { .extended = { 0 } };

	(void)argument, (void)file, (void)flags;
	if (in_size > 0)
		memcpy(&copy, in, min_u64(in_size, sizeof(copy)));

	int rc = control(request, (int64_t)id, command, &copy);
	if (rc < 0)
		fuse_reply_err(request, -rc);
	else
		fuse_reply_ioctl(request, 0, &copy, min_u64(out_size, sizeof(copy)));
}
