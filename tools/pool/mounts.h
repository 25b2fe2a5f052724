/* Changing the kernel's mounts of pools. Paths are absolute, and each says why if it fails. */
#ifndef LACUNA_POOL_MOUNTS_H
#define LACUNA_POOL_MOUNTS_H

#include "tools/cli/cli.h"

#include <stdint.h>
#include <sys/types.h>

/* Takes a mount away, with these flags of umount2(2). */
enum exit_status mount_detach(char *mountpoint, int flags);

/* Lazily takes away the mount that has this id and device, unless it has gone or is covered. */
void mount_withdraw(uint64_t id, dev_t device);

enum mount_state {
	MOUNT_ALIVE, /* or it may be */
	MOUNT_DEAD,
	MOUNT_HUNG, /* its daemon was killed but left a thread behind, which only MNT_FORCE ends */
};

/* For a mount whose daemon does not answer at its socket. It may take a few seconds. */
enum mount_state mount_examine(const char *pool, const char *mountpoint);

/*
 * Readies a mount point for a pool: clears a mount whose daemon has died, and waits for one that
 * is being unmounted.
 */
enum exit_status mount_make_way(const char *pool, char *mountpoint);

/*
 * Gives a mount, and its daemon, these flags of mount(2) in place of those that it had. But
 * MS_STRICTATIME stays until MS_RELATIME or MS_NOATIME is given, as mount(8) cannot hand it back.
 */
enum exit_status mount_change(const char *pool, const char *mountpoint, unsigned long flags);

enum holder {
	HOLDER_SILENT,  /* there is none, or it is opening or closing the pool */
	HOLDER_LEAVING, /* it is being unmounted */
	HOLDER_STAYING,
};

enum holder holder_of(const char *pool);

#endif
