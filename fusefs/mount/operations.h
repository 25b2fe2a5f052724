/* libfuse's low-level callbacks. The session's user data is the struct fs. */
#ifndef LACUNA_MOUNT_OPERATIONS_H
#define LACUNA_MOUNT_OPERATIONS_H

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

extern const struct fuse_lowlevel_ops mount_operations;

#endif
