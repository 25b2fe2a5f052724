/* The threads that take a session's requests from the kernel and serve them. */
#ifndef LACUNA_MOUNT_LOOP_H
#define LACUNA_MOUNT_LOOP_H

#include "fusefs/mount/libfuse.h"

struct loop;

/*
 * Starts serving a mounted session. `ended` is called, on one of the threads, if the kernel ends
 * the session or it fails. Returns 0 or -errno.
 */
int loop_start(struct loop **out, struct fuse_session *session, void (*ended)(void *context),
	       void *context);

/* Finishes the requests under way, and frees the loop. Returns 0, or the -errno that ended it. */
int loop_stop(struct loop *loop);

#endif
