#include "fusefs/pool/snapshots.h"

#include "fusefs/common/clock.h"
#include "fusefs/pool/internal.h"

#include <stdio.h>

/* A second snapshot in one second waits for the next name. */
#define NAME_TRIES 40
#define NAME_RETRY_MS 100

static int check_name(const char *name, struct why *why)
{
	if (!name[0])
		return why_set(why, -EINVAL, "a snapshot's name cannot be empty");
	if (strcmp(name, ".") == 0 || strcmp(name, "..") == 0)
		return why_set(why, -EINVAL, "a snapshot's name cannot be '%s'", name);
	if (strchr(name, '/'))
		return why_set(why, -EINVAL, "a snapshot's name cannot hold a slash");
	if (strlen(name) > NAME_MAX)
		return why_set(why, -EINVAL,
			       "the name is too long: a snapshot's has at most %d bytes", NAME_MAX);
	return 0;
}

int snapshots_find(struct pool *pool, const char *name, struct snapshot_row *snapshot,
		   struct why *why)
{
	int rc = check_name(name, why);

	if (rc == 0)
		rc = meta_snapshot_named(journal_meta(pool->journal), name, snapshot);
	if (rc != -ENOENT)
		return rc;
	return why_set(why, rc, "there is no snapshot named '%s'; see 'lacuna snapshot list'",
		       name);
}

static int explain(struct pool *pool, int rc, const char *what, struct why *why)
{
	const char *reason = pool->env.options.read_only ? "it is mounted read-only"
							 : journal_refusal(pool->journal);

	if (rc == -EROFS && reason)
		return why_set(why, rc,
			       "cannot %s, as the pool is read-only: %s; see 'lacuna status'", what,
			       reason);
	return rc < 0 ? why_set(why, rc, "cannot %s: %s; see 'lacuna status'", what, strerror(-rc))
		      : 0;
}

static int begin(struct pool *pool, enum change change, const char *what, struct why *why)
{
	int rc = explain(pool, io_begin_change(pool->rooms.io, change, ROOT_INODE), what, why);

	if (rc == 0 && meta_count(journal_meta(pool->journal), COUNTER_ROLLBACK, 0))
		return why_set(why, -EBUSY,
			       "cannot %s, as a rollback is unfinished; mount the pool again",
			       what);
	return rc;
}

static bool is_taken(struct pool *pool, const char *name)
{
	return meta_snapshot_named(journal_meta(pool->journal), name,
				   &(struct snapshot_row){ 0 }) == 0;
}

static int check_vacant(struct pool *pool, const char *name, struct why *why)
{
	if (!is_taken(pool, name))
		return 0;
	return why_set(why, -EEXIST, "the name '%s' is taken by another snapshot", name);
}

/* Within a change. The row has its name, and gets the rest. */
static int put(struct pool *pool, struct snapshot_row *row, struct why *why)
{
	struct meta *meta = journal_meta(pool->journal);

	if (check_vacant(pool, row->name, why) < 0)
		return -EEXIST;
	if (meta_snapshot_count(meta) >= MAX_KEPT_SNAPSHOTS)
		return why_set(why, -EMLINK, "a pool keeps at most %d snapshots; delete some",
			       MAX_KEPT_SNAPSHOTS);
	if (meta_count(meta, COUNTER_SNAPSHOT, 0) >= MAX_SNAPSHOT)
		return why_set(why, -EMLINK, "the pool has used up its numbers for snapshots");

	row->id = meta_count(meta, COUNTER_SNAPSHOT, 1);
	row->taken = instant_now();
	row->last_inode = meta_count(meta, COUNTER_INODE, 0);
	row->next_cookie = FIRST_COOKIE + meta_count(meta, COUNTER_COOKIE, 0);
	meta_put(meta, TABLE_SNAPSHOT, row);
	return 0;
}

static int take(struct pool *pool, const char *name, struct snapshot_row *row, struct why *why)
{
	struct tm utc;

	int rc = begin(pool, CHANGE_GROW, "take a snapshot", why);
	if (rc < 0)
		return rc;
	if (name)
		snprintf(row->name, sizeof(row->name), "%s", name);
	else if (!gmtime_r(&(time_t){ instant_now().seconds }, &utc) ||
		 !strftime(row->name, sizeof(row->name), DEFAULT_SNAPSHOT_NAME, &utc))
		return why_set(why, -EOVERFLOW, "the system's clock is wrong");

	rc = put(pool, row, why);
	return rc < 0 ? rc : explain(pool, io_sync(pool->rooms.io), "commit the snapshot", why);
}

int pool_snapshot(struct pool *pool, const char *name, struct snapshot_row *taken, struct why *why)
{
	if (name && check_name(name, why) < 0)
		return -EINVAL;

	for (int tries = 1;; tries++) {
		env_lock(&pool->env);
		int rc = take(pool, name, taken, why);
		env_unlock(&pool->env);
		if (rc != -EEXIST || name || tries == NAME_TRIES)
			return rc;
		clock_sleep(NAME_RETRY_MS);
	}
}

static int delete_all(struct pool *pool, char *const names[], size_t count, snapshot_sparer *spare,
		      void *context, struct why *why)
{
	struct meta *meta = journal_meta(pool->journal);
	struct snapshot_row row;
	bool any = false;

	int rc = begin(pool, CHANGE_SHRINK, "delete a snapshot", why);
	for (size_t i = 0; rc == 0 && i < count; i++)
		rc = snapshots_find(pool, names[i], &row, why);
	if (rc < 0)
		return rc;

	for (size_t i = 0; i < count; i++) {
		if (meta_snapshot_named(meta, names[i], &row) < 0 ||
		    (spare && spare(context, &row)))
			continue;
		row.name[0] = '\0';
		meta_put(meta, TABLE_SNAPSHOT, &row);
		any = true;
	}
	return explain(pool, any ? txn_commit(pool->rooms.txns) : meta_error(meta),
		       "commit the deletion", why);
}

int pool_prune_snapshots(struct pool *pool, char *const names[], size_t count,
			 snapshot_sparer *spare, void *context, struct why *why)
{
	env_lock(&pool->env);
	int rc = delete_all(pool, names, count, spare, context, why);
	while (rc == 0 && !pool->env.options.background && extents_purge(pool->rooms.extents) > 0)
		continue;
	env_unlock(&pool->env);
	return rc;
}

int pool_delete_snapshots(struct pool *pool, char *const names[], size_t count, struct why *why)
{
	return pool_prune_snapshots(pool, names, count, NULL, NULL, why);
}

int pool_rename_snapshot(struct pool *pool, const char *name, const char *new_name, struct why *why)
{
	struct snapshot_row row;

	if (check_name(new_name, why) < 0)
		return -EINVAL;

	struct meta *meta = rooms_lock(&pool->rooms);
	int rc = begin(pool, CHANGE_SHRINK, "rename a snapshot", why);
	if (rc == 0)
		rc = snapshots_find(pool, name, &row, why);
	if (rc == 0)
		rc = check_vacant(pool, new_name, why);
	if (rc == 0) {
		snprintf(row.name, sizeof(row.name), "%s", new_name);
		meta_put(meta, TABLE_SNAPSHOT, &row);
		rc = explain(pool, io_sync(pool->rooms.io), "commit the new name", why);
	}
	env_unlock(&pool->env);
	return rc;
}

int pool_next_snapshot(struct pool *pool, int64_t after, struct snapshot_row *snapshot,
		       uint64_t *frees)
{
	int rc = meta_next_snapshot(rooms_lock(&pool->rooms), after, snapshot);

	if (rc == 0 && frees)
		rc = extents_held_by(pool->rooms.extents, snapshot->id, frees);
	env_unlock(&pool->env);
	return rc;
}

bool pool_hides_snapshots(struct pool *pool)
{
	struct entry entry = { ROOT_INODE, .name = SNAPSHOTS_NAME };
	bool hidden = meta_get(rooms_lock(&pool->rooms), TABLE_ENTRY, &entry) == 0;

	env_unlock(&pool->env);
	return hidden;
}

/* Not a default name, so that pruning leaves it. */
static void name_for_rollback(struct pool *pool, struct snapshot_row *row)
{
	unsigned number = 0;

	do
		snprintf(row->name, sizeof(row->name), "before-rollback-%u", ++number);
	while (is_taken(pool, row->name));
}

static int begin_rollback(struct pool *pool, const struct snapshot_row *target, struct why *why)
{
	int rc = begin(pool, CHANGE_SHRINK, "roll back", why);
	if (rc < 0)
		return rc;

	rc = rollback_check(&pool->rooms, target);
	if (rc == -ENOSPC)
		return why_set(
			why, rc,
			"the pool is too full to roll back; delete other snapshots, or files "
			"that no snapshot has");
	return rc < 0 ? explain(pool, rc, "roll back", why)
		      : begin(pool, CHANGE_SHRINK, "roll back", why);
}

/* The intent is committed with the snapshot, so whoever next writes to the pool can finish. */
int pool_roll_back(struct pool *pool, const char *name, struct snapshot_row *taken, struct why *why)
{
	struct meta *meta = rooms_lock(&pool->rooms);
	struct snapshot_row target = { 0 };

	int rc = snapshots_find(pool, name, &target, why);
	if (rc == 0)
		rc = begin_rollback(pool, &target, why);
	if (rc == 0) {
		name_for_rollback(pool, taken);
		rc = put(pool, taken, why);
	}
	if (rc == 0) {
		meta_count(meta, COUNTER_ROLLBACK, target.id);
		rc = explain(pool, rollback_finish(&pool->rooms), "finish the rollback", why);
	}
	env_unlock(&pool->env);
	return rc;
}
