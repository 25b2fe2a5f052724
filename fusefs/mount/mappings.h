/* The files that may have changes in shared mappings, which only the kernel knows of. */
#ifndef LACUNA_MOUNT_MAPPINGS_H
#define LACUNA_MOUNT_MAPPINGS_H

#include "fusefs/common/map.h"
#include "fusefs/mount/libfuse.h"

#include <pthread.h>

struct mappings {
	pthread_mutex_t lock;
	struct map openings; /* how often each inode is open for both reading and writing */
};

/* Returns 0, or -ENOMEM for a first opening, which must then fail. */
int mappings_count(struct mappings *mappings, int64_t inode, int step);

/* Whether the file is open in a way that lets a shared mapping write to it. */
bool mappings_possible(struct mappings *mappings, int64_t inode);

/* Has the kernel write out the pages that were changed. The session must be served meanwhile. */
void mappings_flush(struct mappings *mappings, struct fuse_session *session);

#endif
