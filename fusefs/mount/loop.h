/* The threads that take a session's requests from the kernel and serve them. */
#ifndef LACUNA_MOUNT_LOOP_H
#define LACUNA_MOUNT_LOOP_H

#include "fusefs/mount/backlog.h"
#include "fusefs/mount/libfuse.h"

/* Enough to keep many disks busy with reads, and still have some threads for everything else. */
#define LOOP_THREADS (MAX_BACKGROUND + 8)

/* The kernel's read-ahead: long enough to keep every member busy, and to cover whole stripes. */
#define READ_AHEAD_KIB 4096

struct loop;

/*
 * Sets *out, and then starts serving a mounted session. `ended` is called, on one of the threads,
 * if the kernel ends the session or it fails. Returns 0, or -errno with the loop freed.
 */
int loop_start(struct loop **out, struct fuse_session *session, struct backlog *backlog,
	       void (*ended)(void *context), void *context);

/* The request that this thread is serving, as the kernel sent it; or NULL. */
const void *loop_request(void);

/* For a request that is about to wait: has another thread receive meanwhile. */
void loop_step_aside(struct loop *loop);

/* Finishes the requests under way, and frees the loop. Returns 0, or the -errno that ended it. */
int loop_stop(struct loop *loop);

#endif
