/* libfuse's low-level callbacks. The session's user data is a struct mount. */
#ifndef LACUNA_MOUNT_OPERATIONS_H
#define LACUNA_MOUNT_OPERATIONS_H

#include "fusefs/fs/fs.h"
#include "fusefs/mount/libfuse.h"
#include "fusefs/mount/mappings.h"

struct mount {
	struct fs *fs;
	struct mappings mappings;
};

extern const struct fuse_lowlevel_ops mount_operations;

#endif
