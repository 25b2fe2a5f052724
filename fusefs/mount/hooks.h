/*
 * Running the user's program, without a shell and with a message on its standard input. One that
 * fails is logged; one that hangs is left to run beside the later ones, and in the end is killed.
 */
#ifndef LACUNA_MOUNT_HOOKS_H
#define LACUNA_MOUNT_HOOKS_H

#include "fusefs/common/env.h"

#include <sys/types.h>

#define MAX_HOOKS 16

struct hooks {
	const char *program;
	const struct env_options *options; /* for their log */
	unsigned count;
	struct hook {
		pid_t process; /* it leads a group of its own */
		int output;
		int64_t began;
	} running[MAX_HOOKS]; /* oldest first */
};

/* Complains now of a program that could not be run, while somebody is there to read it. */
void hooks_check(const struct hooks *hooks);

/* Waits for it for a moment, so that a program that is quick hears its messages in order. */
void hooks_run(struct hooks *hooks, const char *message);

/* Collects those that have ended, and kills those that are overdue. Call it now and then. */
void hooks_tend(struct hooks *hooks);

/* Leaves the rest running, as they may be about to deliver the last news. */
void hooks_abandon(struct hooks *hooks);

#endif
