/* Making a pool: its directory, its members and its root. */
#include "fusefs/store/internal.h"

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

static void put_root(struct store *store, const struct policy *policy)
{
	struct instant instant = instant_now();
	struct inode root = { .id = meta_count(store->meta, COUNTER_INODE, 1),
			      .mode = S_IFDIR | 0755,
			      .uid = geteuid(),
			      .gid = getegid(),
			      .links = 2,
			      .atime = instant,
			      .mtime = instant,
			      .ctime = instant };
	meta_count(store->meta, COUNTER_FILES, 1);
	meta_put(store->meta, TABLE_INODE, &root);
	meta_put(store->meta, TABLE_POLICY, &(struct policy_row){ ROOT_INODE, *policy });
	store->strongest = (unsigned)policy->m;
}

static int populate(struct store *store, const struct paths *paths, const struct policy *policy,
		    struct why *why)
{
	int rc = meta_create(&store->meta, pooldir_file(store, DATABASE_NAME).text);
	if (rc < 0)
		return why_set(why, rc, "cannot make the database in %s: %s", store->path,
			       strerror(-rc));

	uuid_copy(store->journal.head.pool, store->id);
	put_root(store, policy);
	for (unsigned i = 0; i < paths->count; i++) {
		struct member *member;

		rc = enlist(store, paths->path[i], &member, why);
		if (rc < 0)
			return rc;
		enlist_seat(store, member);
	}

	rc = roster_write(store, NULL, why);
	if (rc == 0)
		rc = store_start(store, why);
	if (rc < 0)
		return rc;

	rc = store_commit(store);
	FOR_MEMBERS (store, member)
		if (!member_usable(member))
			return why_set(why, -EIO, "cannot write to %s", member->path);
	if (rc < 0)
		return why_set(why, rc, "cannot write to the members: %s", strerror(-rc));
	return 0;
}

int store_create(const char *path, char *const directories[], unsigned count,
		 const struct policy *policy, const struct store_options *options, struct why *why)
{
	struct store *store = store_new(options);
	struct paths paths;
	bool made = false;

	if (!store)
		return why_set(why, -ENOMEM, "out of memory");
	uuid_generate_random(store->id);

	int rc = paths_resolve(&paths, directories, count, why);
	if (rc == 0)
		rc = policy_check(policy, count, why);
	if (rc == 0)
		rc = check_apart(path, &paths, why);
	for (unsigned i = 0; rc == 0 && i < count; i++)
		rc = enlist_check(store, paths.path[i], why);
	if (rc == 0)
		rc = pooldir_make(path, &made, why);
	if (rc == 0)
		rc = pooldir_claim(store, path, why);
	if (rc == 0)
		rc = populate(store, &paths, policy, why);
	paths_free(&paths);
	if (rc == 0)
		return store_close(store, why);

	for (const struct member *member = store->owned; member; member = member->next_owned)
		enlist_erase(store, member->path);
	pooldir_unmake(store, path, made);
	store_free(store);
	return rc;
}
