/* Turning an open pool read-only, and back. */
#include "fusefs/pool/internal.h"

int pool_set_read_only(struct pool *pool, bool read_only, struct why *why)
{
	env_lock(&pool->env);
	int rc = 0;
	if (read_only)
		rc = store_commit(pool->store);
	else if (pool->env.options.read_only)
		rc = -EROFS;
	env_unlock(&pool->env);
	if (rc < 0)
		why_set(why, rc, "cannot remount %s: %s; unmount it, and mount it again",
			pool->env.directory, strerror(-rc));
	return rc;
}
