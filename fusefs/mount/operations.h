/* libfuse's low-level callbacks. The session's user data is a struct mount. */
#ifndef LACUNA_MOUNT_OPERATIONS_H
#define LACUNA_MOUNT_OPERATIONS_H

#include "fusefs/fs/fs.h"
#include "fusefs/mount/bypass.h"
#include "fusefs/mount/cache.h"
#include "fusefs/mount/loop.h"
#include "fusefs/mount/openings.h"

#include <stdatomic.h>

struct listings {
	_Atomic uint64_t last_handle;
	pthread_mutex_t lock;
	struct map ends; /* by the handle of an open directory: the last cookie that it shows */
};

struct mount {
	struct fs *fs;
	struct fuse_session *session;
	struct loop *loop;
	struct backlog backlog;
	struct cache cache;
	struct bypasses bypasses;
	struct openings openings;
	struct listings listings;
	atomic_bool strict_atime;
	atomic_bool kernel_judges_acls; /* see privileges.c */
};

/* Call it once the session is mounted, before it is served. Returns 0 or -errno. */
int privileges_prepare(struct fuse_session *session);

extern const struct fuse_lowlevel_ops mount_operations;

#endif
