/* Waiting until the kernel has sent the mapped pages that it has queued for the daemon. */
#ifndef LACUNA_MOUNT_BACKLOG_H
#define LACUNA_MOUNT_BACKLOG_H

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/queue.h>

/* The kernel's limit on the background requests that it has sent and that are not yet answered. */
#define MAX_BACKGROUND 40

/* A request that is being served. It lives on the stack of the thread that serves it. */
struct backlog_entry {
	uint64_t number; /* in the order of receipt, from 1; or 0 if it is no background request */
	bool is_writeback;
	LIST_ENTRY(backlog_entry) link;
};

struct backlog_counts {
	uint64_t received, answered; /* background requests */
	uint64_t forced;             /* those that were write-backs or releases */
	uint64_t pages;              /* written back */
};

struct backlog {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	LIST_HEAD(, backlog_entry) serving;
	struct backlog_counts counts;
	uint64_t markers_sent, markers_received;
	bool ended;
};

#define BACKLOG_INITIALIZER                                                                        \
	{                                                                                          \
		.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER             \
	}

/*
 * Takes note of a request, as the kernel sent it, before the next is received. Returns false for a
 * marker, which is not to be served. Any other request must be followed by backlog_answered().
 */
bool backlog_received(struct backlog *backlog, struct backlog_entry *entry, const void *request);
void backlog_answered(struct backlog *backlog, struct backlog_entry *entry);

/* Says that no more requests will be received. */
void backlog_end(struct backlog *backlog);

/*
 * Returns 0 once every write-back that the kernel had queued, for any file, has been answered; or
 * -errno. `inode` is any regular file; -ENOENT means that the kernel has forgotten that one.
 * A thread that serves requests must not call this.
 */
int backlog_drain(struct backlog *backlog, int device, int64_t inode);

#endif
