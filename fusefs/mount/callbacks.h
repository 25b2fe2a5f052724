/* What the files that hold libfuse's callbacks offer one another. */
#ifndef LACUNA_MOUNT_CALLBACKS_H
#define LACUNA_MOUNT_CALLBACKS_H

#include "fusefs/mount/operations.h"

#define CACHE_SECONDS 86400.0

static inline struct mount *mount_of(fuse_req_t request)
{
	return fuse_req_userdata(request);
}

static inline struct fs *fs_of(fuse_req_t request)
{
	return mount_of(request)->fs;
}

/* operations.c */
bool holes_in_doubt(struct mount *mount, int64_t id);
void reply_bytes(fuse_req_t request, char *bytes, ssize_t count);
int sync_file(fuse_req_t request, int64_t id);

/* Takes the result of a change to names or attributes, and returns the one to answer with. */
int finish_change(fuse_req_t request, int rc);
void reply_change(fuse_req_t request, int rc);

/* access.c. Outside snapshots these check nothing. They return 0 or -errno. */
int access_check(fuse_req_t request, int64_t id, enum use use);
int access_check_opening(fuse_req_t request, int64_t id, const struct fuse_file_info *file);
int access_look_up(fuse_req_t request, int64_t parent, const char *name, struct inode *inode);

/* attributes.c */
struct fuse_entry_param entry_of(const struct inode *inode);
void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file);
void on_statx(fuse_req_t request, fuse_ino_t id, int flags, int mask, struct fuse_file_info *file);
void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *status, int chosen,
		struct fuse_file_info *file);
void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
		 size_t size, int flags);
void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size);
void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size);
void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name);

/* Takes away what a write costs a file, as the kernel does except under direct I/O. 0 or -errno. */
int clear_privileges_for_write(fuse_req_t request, int64_t id);

/* privileges.c: whether the SETATTR or the direct WRITE being served clears setuid. */
bool privileges_to_clear(void);

/* caller.c */
bool caller_in_group(fuse_req_t request, int64_t group);
bool caller_is_nfs_server(fuse_req_t request);

/* A container's capabilities count for an inode whose owner and group it has, and not for NULL. */
bool caller_is_capable(fuse_req_t request, int capability, const struct inode *inode);

/* ioctl.c */
void on_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *argument,
	      struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
	      size_t out_size);

/* listing.c */
void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file);
void on_releasedir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file);
void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		struct fuse_file_info *file);
void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		    struct fuse_file_info *file);

#endif
