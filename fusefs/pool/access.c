/* Turning an open pool read-only, and back. Its own threads and its jobs are stopped meanwhile. */
#include "fusefs/pool/internal.h"
#include "fusefs/segment/damage.h"

/* A closed file may be deleted while the commit waits, so commit until no change is left. */
static int stop_writing(struct pool *pool, struct why *why)
{
	int rc;

	do
		rc = txns_finish(pool->rooms.txns, why);
	while (rc == 0 && journal_writable(pool->journal) && !io_write_error(pool->rooms.io) &&
	       meta_unlogged(journal_meta(pool->journal)) > 0);
	pool->env.options.read_only = rc == 0;
	return rc;
}

static int begin_writing(struct pool *pool, struct why *why)
{
	int rc = members_claim(pool->members, why);
	if (rc < 0)
		return rc;

	pool->env.options.read_only = false;
	pool_prepare(pool);
	return 0;
}

static int turn(struct pool *pool, bool read_only, struct why *why)
{
	struct why restarting;

	jobs_stop_upkeep(pool->jobs);
	while (jobs_current(pool->jobs))
		env_wait(&pool->env);

	int rc = read_only ? stop_writing(pool, why) : begin_writing(pool, why);
	if (jobs_start_upkeep(pool->jobs, &restarting) < 0)
		return why_set(why, -EAGAIN, "%s; mount the pool again", restarting.text);
	return rc;
}

int pool_set_read_only(struct pool *pool, bool read_only, struct why *why)
{
	env_lock(&pool->env);
	int rc = read_only == pool->env.options.read_only ? 0 : turn(pool, read_only, why);
	env_unlock(&pool->env);
	return rc;
}

/* A commit would upgrade a pool of format 1, which a scrub must leave usable by its old release. */
void pool_keep_damage(struct pool *pool)
{
	struct why why;

	env_lock(&pool->env);
	if (segments_have_unjournaled_damage(pool->rooms.segments) &&
	    meta_has_feature(pool->rooms.meta, FEATURE_FORMAT_2) &&
	    !journal_refusal(pool->journal) && members_claim(pool->members, &why) == 0)
		pool->env.options.read_only = false;
	env_unlock(&pool->env);
}
