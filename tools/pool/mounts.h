/* Changing the kernel's mounts of pools. Paths are absolute, and each says why if it fails. */
#ifndef LACUNA_POOL_MOUNTS_H
#define LACUNA_POOL_MOUNTS_H

#include "tools/cli/cli.h"

/* Takes a pool's mount away; `lazily`, even while it is in use. */
enum exit_status mount_detach(const char *pool, char *mountpoint, bool lazily);

/*
 * Readies a mount point for a pool: clears a mount whose daemon has died, and waits for one that
 * is being unmounted.
 */
enum exit_status mount_make_way(const char *pool, char *mountpoint);

/* Gives a mount, and its daemon, these flags of mount(2) in place of those that it had. */
enum exit_status mount_change(const char *pool, const char *mountpoint, unsigned long flags);

enum holder {
	HOLDER_SILENT,  /* there is none, or it is opening or closing the pool */
	HOLDER_LEAVING, /* it is being unmounted */
	HOLDER_STAYING,
};

enum holder holder_of(const char *pool);

#endif
