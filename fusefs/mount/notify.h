/*
 * Telling the user's program what happens to a pool. A thread of its own compares the pool's status
 * with what it last told, so each change is told once, and nothing else waits for the program.
 */
#ifndef LACUNA_MOUNT_NOTIFY_H
#define LACUNA_MOUNT_NOTIFY_H

#include "fusefs/mount/service.h"

struct notifier;

/* Returns NULL if out of memory. Both arguments must outlive it. The others accept NULL. */
struct notifier *notifier_new(const char *program, const struct env_options *options);
void notifier_free(struct notifier *notifier);

/* Begins to watch. Returns 0 or -errno. */
int notifier_start(struct notifier *notifier, const struct service *service);

/* Tells what is still to be told, and lets go of the pool. */
void notifier_stop(struct notifier *notifier);

/* These two only leave word, so they may be called with the pool's lock held. */
void notifier_prompt(struct notifier *notifier); /* something may have changed */
void notifier_job_ended(struct notifier *notifier, const char *name, const char *error);

#endif
