/* Making a pool: its directory, its members and its root. */
#include "fusefs/common/clock.h"
#include "fusefs/pool/internal.h"

#include <unistd.h>
#include <uuid/uuid.h>

static int check_apart(const char *pool, const struct paths *paths, struct why *why)
{
	char *path = realpath(pool, NULL);
	int rc = 0;

	for (unsigned i = 0; path && i < paths->count; i++)
		if (strcmp(paths->path[i], path) == 0)
			rc = why_set(why, -EINVAL, "%s is named twice: as the pool and as a member",
				     pool);
	free(path);
	return rc;
}

static void put_root(struct meta *meta, const struct policy *policy)
{
	struct instant instant = instant_now();
	struct inode root = { .id = meta_count(meta, COUNTER_INODE, 1),
			      .mode = S_IFDIR | 0755,
			      .uid = geteuid(),
			      .gid = getegid(),
			      .links = 2,
			      .atime = instant,
			      .mtime = instant,
			      .ctime = instant,
			      .btime = instant };
	meta_count(meta, COUNTER_FILES, 1);
	meta_put(meta, TABLE_INODE, &root);
	meta_put(meta, TABLE_POLICY, &(struct policy_row){ ROOT_INODE, .policy = *policy });
}

static int populate(struct pool *pool, const struct paths *paths, const struct policy *policy,
		    struct why *why)
{
	int rc = journal_create(&pool->journal, &pool->env, pool->members, why);
	if (rc < 0)
		return rc;

	put_root(journal_meta(pool->journal), policy);
	for (unsigned i = 0; i < paths->count; i++) {
		struct member *member;

		rc = enlist(&pool->env, pool->members, paths->path[i], &member, why);
		if (rc < 0)
			return rc;
		journal_add_member(pool->journal, member);
	}

	rc = roster_write(pool, NULL, why);
	if (rc == 0)
		rc = pool_start(pool, why);
	if (rc < 0)
		return rc;

	rc = txn_commit(pool->rooms.txns);
	FOR_MEMBERS (pool->members, member)
		if (!member_may(member, BE_WRITTEN))
			return why_set(why, -EIO, "cannot write to %s", member_path(member));
	if (rc < 0)
		return why_set(why, rc, "cannot write to the members: %s", strerror(-rc));
	return 0;
}

int pool_create(const char *path, char *const directories[], unsigned count,
		const struct policy *policy, const struct env_options *options, struct why *why)
{
	struct pool *pool = pool_new(options);
	struct paths paths;
	bool made = false;

	if (!pool)
		return why_set(why, -ENOMEM, "out of memory");
	uuid_generate_random(pool->env.id);

	int rc = paths_resolve(&pool->env, &paths, directories, count, why);
	if (rc == 0)
		rc = policy_check(policy, count, why);
	if (rc == 0)
		rc = check_apart(path, &paths, why);
	for (unsigned i = 0; rc == 0 && i < count; i++)
		rc = enlist_check(&pool->env, pool->members, paths.path[i], why);
	if (rc == 0)
		rc = pooldir_make(path, &made, why);
	if (rc == 0)
		rc = pooldir_claim(pool, path, why);
	if (rc == 0 && !options->force)
		rc = enlist_check_sites(&pool->env, pool->members, &paths, 0, why);
	if (rc == 0)
		rc = populate(pool, &paths, policy, why);
	paths_free(&paths);
	if (rc == 0) {
		rc = txns_finish(pool->rooms.txns, why);
	} else {
		FOR_MEMBERS (pool->members, member)
			enlist_erase(&pool->env, member_path(member));
		pooldir_unmake(pool, path, made);
	}
	pool_free(pool);
	return rc;
}
