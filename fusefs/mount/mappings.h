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

/* Without memory the file goes uncounted, and only misses mappings_flush(). */
void mappings_count(struct mappings *mappings, int64_t inode, int step);

/* Has the kernel write out the pages that were changed. The session must be served meanwhile. */
void mappings_flush(struct mappings *mappings, struct fuse_session *session);

#endif
