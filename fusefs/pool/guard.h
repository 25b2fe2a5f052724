/* Telling a pool's filesystem which files are the pool's own, so that they cannot be moved in. */
#ifndef LACUNA_POOL_GUARD_H
#define LACUNA_POOL_GUARD_H

#include "fusefs/fs/fs.h"
#include "fusefs/pool/pool.h"

/* Calls fs_guard() for this pool. It takes the pool's lock itself. */
void pool_guard(struct pool *pool, struct fs *fs);

/*
 * Closes the members' files to other users again, where something has opened them. -ENOTSUP: a
 * member that takes writes keeps no modes, so nothing private may be written to the pool.
 */
int pool_close_members(struct pool *pool, struct why *why);

#endif
