/* The entry points of an open pool. Each takes the lock, and calls the room that does the work. */
#include "fusefs/common/path.h"
#include "fusefs/pool/internal.h"

const struct rooms *pool_rooms(const struct pool *pool)
{
	return &pool->rooms;
}

const char *pool_read_only(struct pool *pool)
{
	env_lock(&pool->env);
	const char *reason = pool->env.options.read_only ? "it was opened read-only"
							 : journal_refusal(pool->journal);
	env_unlock(&pool->env);
	return reason;
}

const char *pool_path_under(struct pool *pool, const char *directory)
{
	const char *path = path_within(pool->env.directory, directory) ? pool->env.directory : NULL;

	env_lock(&pool->env);
	FOR_MEMBERS (pool->members, member)
		if (path_within(member_path(member), directory))
			path = member_path(member);
	FOR_SPARES (pool->members, spare)
		if (path_within(member_path(spare), directory))
			path = member_path(spare);
	env_unlock(&pool->env);
	return path;
}

void pool_stop_jobs(struct pool *pool)
{
	env_lock(&pool->env);
	jobs_stop(pool->jobs);
	env_unlock(&pool->env);
}

int pool_run(struct pool *pool, const struct job_kind *kind, struct job *job)
{
	env_lock(&pool->env);
	int rc = jobs_run(pool->jobs, kind, job);
	env_unlock(&pool->env);
	return rc;
}

const char *pool_order_job(struct pool *pool, enum job_order order)
{
	env_lock(&pool->env);
	const char *name = jobs_order(pool->jobs, order);
	env_unlock(&pool->env);
	return name;
}

int pool_settle(struct pool *pool)
{
	env_lock(&pool->env);
	int rc = jobs_settle(pool->jobs);
	env_unlock(&pool->env);
	return rc;
}
