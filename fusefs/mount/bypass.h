/*
 * Writes that bypass the kernel's page cache.
 *
 * A file that is created only for writing, as cp, tar and the shell create theirs, is opened for
 * direct I/O. That spares each page an allocation and a copy, and its descriptor could neither read
 * nor map anyway. But others may open the file meanwhile, and they use the cache as usual.
 * Linux 6.1 leaves their pages as they are after a direct write, and no kernel keeps a mapping from
 * writing an old page back over one. So the daemon keeps the cache true to these writes itself.
 */
#ifndef LACUNA_MOUNT_BYPASS_H
#define LACUNA_MOUNT_BYPASS_H

#include "fusefs/common/map.h"
#include "fusefs/mount/libfuse.h"

#include <pthread.h>

struct mount;

struct bypasses {
	pthread_mutex_t lock;
	pthread_cond_t turn_ended;
	struct map files; /* by inode: the address of its struct bypass */
};

#define BYPASSES_INITIALIZER                                                                       \
	{                                                                                          \
		.lock = PTHREAD_MUTEX_INITIALIZER, .turn_ended = PTHREAD_COND_INITIALIZER          \
	}

/* For a file that has just been created, and for the release of that opening. 0 or -ENOMEM. */
int bypass_open(struct bypasses *bypasses, int64_t inode);
void bypass_close(struct bypasses *bypasses, int64_t inode);

/* Closes all that the kernel never released. */
void bypasses_clear(struct bypasses *bypasses);

/* Call it before serving a read or a write that may leave pages up to `end` in the cache. */
void bypass_note_cached(struct bypasses *bypasses, int64_t inode, int64_t end);

/* Serves and answers a write through that opening. With `sync` it is made durable first. */
void bypass_write(fuse_req_t request, int64_t inode, int64_t offset, const char *bytes, size_t size,
		  bool sync);

/* As fs_write_back(), for any file. It may change the bytes, to those of a write under way. */
ssize_t bypass_write_back(struct mount *mount, int64_t inode, int64_t offset, char *bytes,
			  size_t size);

#endif
