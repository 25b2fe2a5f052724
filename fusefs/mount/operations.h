/* libfuse's low-level callbacks. The session's user data is a struct mount. */
#ifndef LACUNA_MOUNT_OPERATIONS_H
#define LACUNA_MOUNT_OPERATIONS_H

#include "fusefs/fs/fs.h"
#include "fusefs/mount/loop.h"
#include "fusefs/mount/mappings.h"

struct mount {
	struct fs *fs;
	struct loop *loop;
	struct mappings mappings;
};

extern const struct fuse_lowlevel_ops mount_operations;

#endif
