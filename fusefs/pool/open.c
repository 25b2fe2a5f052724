/* Opening a pool's rooms from the lowest up, and closing them from the highest down. */
#include "fusefs/mover/mover.h"
#include "fusefs/pool/internal.h"
#include "fusefs/segment/segment.h"

#include <unistd.h>

struct pool *pool_new(const struct env_options *options)
{
	struct pool *pool = malloc(sizeof(*pool));
	if (!pool)
		return NULL;

	*pool = (struct pool){ .env = ENV_INITIALIZER(*options), .lock_file = -1 };
	if (!options->disk)
		pool->env.options.disk = &system_disk;
	pool->members = members_new(&pool->env);
	if (!pool->members) {
		free(pool);
		return NULL;
	}
	env_lock(&pool->env);
	return pool;
}

void pool_close_rooms(struct pool *pool)
{
	if (pool->jobs)
		jobs_stop_upkeep(pool->jobs);
	jobs_free(pool->jobs);
	mover_free(pool->rooms.mover);
	io_free(pool->rooms.io);
	extents_free(pool->rooms.extents);
	txns_free(pool->rooms.txns);
	space_free(pool->rooms.space);
	segments_free(pool->rooms.segments);
	journal_free(pool->journal);
	pool->jobs = NULL;
	pool->rooms = (struct rooms){ 0 };
	pool->journal = NULL;
}

void pool_free(struct pool *pool)
{
	pool_close_rooms(pool);
	members_free(pool->members);
	env_unlock(&pool->env);
	if (pool->lock_file >= 0)
		close(pool->lock_file);
	free(pool->env.directory);
	free(pool);
}

int pool_hand_out(struct pool **out, struct pool *pool, int rc)
{
	*out = rc < 0 ? NULL : pool;
	if (rc < 0)
		pool_free(pool);
	else
		env_unlock(&pool->env);
	return rc;
}

int pool_load(struct pool *pool, bool distrust_database, struct why *why)
{
	int rc = journal_open(&pool->journal, &pool->env, pool->members, distrust_database, why);

	if (rc < 0)
		return rc;

	/* The old roster was good enough to open the pool, so a full disk is no error here. */
	rc = roster_write(pool, NULL, why);
	return (rc == -ENOSPC || rc == -EDQUOT) && !distrust_database ? 0 : rc;
}

/* The first commit makes durable all that replay accepted, before anything depends on it. */
void pool_prepare(struct pool *pool)
{
	/* If this fails, the pool can still be read, and says why it cannot be written. */
	if (journal_writable(pool->journal)) {
		journal_note_paths(pool->journal);
		members_restore_files(pool->members, false);
		if (txn_renew_journal(pool->rooms.txns, false) == 0)
			space_keep_ballast(pool->rooms.space);
		rollback_finish(&pool->rooms);
		txn_save(pool->rooms.txns);
	}
}

static int open_rooms(struct pool *pool, struct why *why)
{
	struct rooms *rooms = &pool->rooms;

	*rooms = (struct rooms){ .env = &pool->env,
				 .members = pool->members,
				 .journal = pool->journal,
				 .meta = journal_meta(pool->journal) };
	rooms->segments = segments_new(rooms->env, rooms->members, rooms->meta);
	rooms->space = rooms->segments ? space_new(rooms) : NULL;
	rooms->txns = rooms->space ? txns_new(rooms) : NULL;
	rooms->extents = rooms->txns ? extents_new(rooms) : NULL;
	return rooms->extents ? io_open(&rooms->io, rooms, why)
			      : why_set(why, -ENOMEM, "out of memory");
}

int pool_start(struct pool *pool, struct why *why)
{
	int rc = open_rooms(pool, why);
	if (rc < 0)
		return rc;
	pool->rooms.mover = mover_new(&pool->rooms);
	pool->jobs = pool->rooms.mover ? jobs_new(&pool->rooms, roster_write, pool) : NULL;
	if (!pool->jobs)
		return why_set(why, -ENOMEM, "out of memory");

	txn_refresh(pool->rooms.txns);
	txn_save(pool->rooms.txns);
	pool_prepare(pool);
	return pool->env.options.background ? jobs_start_upkeep(pool->jobs, why) : 0;
}

int pool_open(struct pool **out, const char *path, const struct env_options *options,
	      struct why *why)
{
	struct pool *pool = pool_new(options);
	if (!pool)
		return why_set(why, -ENOMEM, "out of memory");

	/* The roster is looked for first, so that a mistyped path gains no lock file. */
	int rc = roster_read_id(path, pool->env.id, why);
	struct stat roster;
	if (rc == 0 && pooldir_has(path, ROSTER_NAME, &roster))
		rc = owner_adopt(path, &roster, why);
	if (rc == 0)
		rc = pooldir_claim(pool, path, why);
	if (rc == 0)
		rc = roster_read(pool, why);
	if (rc == 0)
		rc = pool_load(pool, false, why);
	if (rc == 0)
		rc = pool_start(pool, why);
	return pool_hand_out(out, pool, rc);
}

int pool_close(struct pool *pool, struct why *why)
{
	env_lock(&pool->env);
	jobs_stop_upkeep(pool->jobs);

	int rc = txns_finish(pool->rooms.txns, why);
	pool_free(pool);
	return rc;
}
