/*
 * The rooms of an open pool, in the order in which they open. Each is an opaque struct, and is made
 * from the rooms before it. One that has not been opened is NULL.
 */
#ifndef LACUNA_COMMON_ROOMS_H
#define LACUNA_COMMON_ROOMS_H

#include "fusefs/common/env.h"

struct rooms {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txns *txns;
	struct extents *extents;
	struct io *io;
	struct mover *mover;
};

/* Takes the pool's lock, for a caller that is going to read or change rows. */
static inline struct meta *rooms_lock(const struct rooms *rooms)
{
	env_lock(rooms->env);
	return rooms->meta;
}

static inline void rooms_unlock(const struct rooms *rooms)
{
	env_unlock(rooms->env);
}

#endif
