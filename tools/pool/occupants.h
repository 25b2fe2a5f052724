/* Uses of a snapshot that the kernel does not report to the pool's daemon. */
#ifndef LACUNA_TOOLS_POOL_OCCUPANTS_H
#define LACUNA_TOOLS_POOL_OCCUPANTS_H

#include "fusefs/common/map.h"

/*
 * Adds the ids of the pool's snapshots that hold a process's working or root directory, or a part
 * of which is mounted somewhere. It sees only the processes that the caller may. Returns 0 or
 * -ENOMEM.
 */
int occupied_snapshots(const char *pool, struct map *snapshots);

#endif
