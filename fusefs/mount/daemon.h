/* Serving a pool at a mount point, from mounting it to its last commit. */
#ifndef LACUNA_MOUNT_DAEMON_H
#define LACUNA_MOUNT_DAEMON_H

#include "fusefs/fs/fs.h"

#define DEFAULT_REPAIR_AFTER_MS ((int64_t)15 * 60 * 1000)

struct daemon_options {
	const char *pool, *mountpoint; /* absolute */
	struct env_options env;
	unsigned long flags;            /* as for mount(2) */
	char kernel[512];               /* the options for the mount itself */
	char notify[PATH_MAX];          /* the absolute path of the program for events, or empty */
	void (*serving)(void *context); /* called once the mount answers, with env.context */

	/* Takes away the mount that has this id and device, wherever it is by now. */
	void (*unmount)(uint64_t id, dev_t device);
};

/* Takes in mount options, separated by commas. Returns 0 or -EINVAL. */
int daemon_parse_options(struct daemon_options *options, const char *list, struct why *why);

/*
 * Returns once the pool has been unmounted, or SIGTERM, SIGINT or SIGHUP has come, and all is
 * committed. A signal that was being ignored stays ignored. Call it before starting any thread.
 * -EBUSY: another process has the pool.
 */
int daemon_run(const struct daemon_options *options, struct why *why);

#endif
