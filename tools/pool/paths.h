/* Paths as a daemon needs them, and the pools that are mounted. The caller frees the results. */
#ifndef LACUNA_TOOLS_POOL_PATHS_H
#define LACUNA_TOOLS_POOL_PATHS_H

#include <stdint.h>
#include <sys/types.h>

/* Resolves as much of the path as exists, so that it can name a dead disk. NULL: out of memory. */
char *path_absolute(const char *path);

/* The pool that a path stands for: its own directory, or a mount point, in use or in fstab. */
char *pool_named(const char *path);

/* Each takes an absolute path, and returns NULL if there is no such mount. */
char *pool_mounted_at(const char *mountpoint);
char *pool_holding(const char *path);
char *mountpoint_of(const char *pool);

/* Where the pool's mount that has this id and device is now. NULL: it has gone, or is covered. */
char *mountpoint_by_id(uint64_t id, dev_t device);

#endif
