/* libfuse, at the version of its interface that this code was written for. */
#ifndef LACUNA_MOUNT_LIBFUSE_H
#define LACUNA_MOUNT_LIBFUSE_H

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#endif
