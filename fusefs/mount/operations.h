/* libfuse's low-level callbacks. The session's user data is a struct mount. */
#ifndef LACUNA_MOUNT_OPERATIONS_H
#define LACUNA_MOUNT_OPERATIONS_H

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include "fusefs/fs/fs.h"
#include "fusefs/store/map.h"

#include <pthread.h>

struct mount {
	struct fs *fs;
	pthread_mutex_t lock;
	struct map mappable; /* how often each inode is open for both reading and writing */
};

extern const struct fuse_lowlevel_ops mount_operations;

/* Has the kernel write out the pages that were changed through mmap. The session must be served. */
void mount_flush_mappings(struct mount *mount, struct fuse_session *session);

#endif
