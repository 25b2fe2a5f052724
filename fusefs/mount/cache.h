/*
 * Keeping the kernel's page cache true to the pool. Whatever takes pages from the kernel may wait
 * for requests to this very daemon, so it never runs on one of the loop's threads.
 */
#ifndef LACUNA_MOUNT_CACHE_H
#define LACUNA_MOUNT_CACHE_H

#include "fusefs/extent/extent.h"
#include "fusefs/mount/libfuse.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

struct mount;

struct cache {
	pthread_mutex_t lock;
	pthread_cond_t idle;
	bool open;            /* whether the session is served, so that tasks may begin */
	unsigned tasks;       /* that are under way */
	atomic_uint refusals; /* writes whose bytes the kernel may still hold */
};

#define CACHE_INITIALIZER                                                                          \
	{                                                                                          \
		.lock = PTHREAD_MUTEX_INITIALIZER, .idle = PTHREAD_COND_INITIALIZER                \
	}

/* Call these before the loop starts, and before it stops. Closing waits for the tasks. */
void cache_open(struct cache *cache);
void cache_close(struct cache *cache);

/* Returns 0, once all that was written through shared mappings has reached the pool; or -errno. */
int cache_flush_mappings(struct mount *mount);

/*
 * Takes a range out of the cache, and lets what mappings wrote there reach the pool. A length of 0
 * reaches to the file's end. Then it calls `finish` with the result, usually on another thread.
 */
void cache_evict_then(struct mount *mount, struct range range,
		      void (*finish)(void *context, int rc), void *context);

/* Answers a write with an error, and has the kernel forget the bytes that it had taken in. */
void cache_refuse_write(fuse_req_t request, int64_t inode, off_t offset, size_t size, int error);

#endif
