/*
 * The control socket in the pool directory, served by whichever process holds the pool. A
 * connection carries one request and its answers, each a line of JSON; see service.h. A client
 * that merely goes away leaves its job running. To end it, the client sends one more message.
 */
#ifndef LACUNA_MOUNT_CONTROL_H
#define LACUNA_MOUNT_CONTROL_H

#include "fusefs/mount/service.h"

/* Acknowledged by an event at once, and answered when the pool has been closed. */
#define CONTROL_AWAIT_CLOSE "await-close"

/* Answered with whether anyone awaits that: the mount is then on its way out. */
#define CONTROL_IS_CLOSING "is-closing"

/* Has a mount's daemon follow new "flags", which are those of mount(2). */
#define CONTROL_REMOUNT "remount"

/* The field of that message: true stops the job for good, and false pauses it. */
#define CONTROL_FOR_GOOD "for-good"

/* A request in which this field is true gets an empty event as soon as it has been taken on. */
#define CONTROL_RECEIPT "receipt"

struct control;

struct remounter {
	int (*remount)(void *context, unsigned long flags, struct why *why);
	void *context;
};

/*
 * The service must outlive the server. Only a mount has a remounter. On failure *out is NULL, which
 * the others accept.
 */
int control_start(struct control **out, const struct service *service,
		  const struct remounter *remounter, struct why *why);

/* Stops listening, stops the jobs and waits for their connections. The store can then be closed. */
void control_stop(struct control *control);

/* Tells those who await the closing how it went: `error` is a sentence, or NULL. */
void control_free(struct control *control, const char *error);

/* Returns a socket, or -errno: -ENOENT or -ECONNREFUSED if nobody serves the pool. */
int control_connect(const char *pool);

/* Returns 0 or -errno. */
int control_send(int socket, const json_t *message);

/* Waits for the next message. Returns NULL at the end of the stream, or on anything malformed. */
json_t *control_receive(int socket, size_t limit);

#endif
