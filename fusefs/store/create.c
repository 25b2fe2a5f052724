/* Making a pool directory: for new members, or anew for the members of a pool that lost its own. */
#include "fusefs/store/internal.h"

#include <stdio.h>
#include <unistd.h>
#include <uuid/uuid.h>

static int foreign(void *context, const char *name)
{
	(void)context;
	return strcmp(name, "lost+found") != 0;
}

/* Makes the directory, or takes an empty one. *made says which. */
static int make_directory(const char *path, bool *made, struct why *why)
{
	*made = mkdir(path, 0700) == 0;
	if (*made)
		return 0;

	int rc = errno == EEXIST ? system_disk.list(AT_FDCWD, path, foreign, NULL) : -errno;
	if (rc > 0)
		return why_set(why, -EEXIST, "%s is not empty; name a new directory for the pool",
			       path);
	if (rc == 0 && chmod(path, 0700) < 0)
		rc = -errno;
	return rc < 0 ? why_set(why, rc, "cannot make %s: %s", path, strerror(-rc)) : 0;
}

static void unmake_directory(struct store *store, const char *path, bool made)
{
	if (store->lock_file >= 0) {
		meta_close(store->meta);
		store->meta = NULL;
		meta_unlink(store_file(store, DATABASE_NAME).text);
		unlink(store_file(store, ROSTER_NAME).text);
		unlink(store_file(store, LOCK_NAME).text);
	}
	if (made)
		rmdir(path);
}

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
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);

	struct instant instant = { now.tv_sec, now.tv_nsec };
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
	int rc = meta_create(&store->meta, store_file(store, DATABASE_NAME).text);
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
		rc = make_directory(path, &made, why);
	if (rc == 0)
		rc = store_claim(store, path, why);
	if (rc == 0)
		rc = populate(store, &paths, policy, why);
	paths_free(&paths);
	if (rc == 0)
		return store_close(store, why);

	for (const struct member *member = store->owned; member; member = member->next_owned)
		enlist_erase(store, member->path);
	unmake_directory(store, path, made);
	store_free(store);
	return rc;
}

/* A directory without a label is taken for a lost member, so that all can be named as before. */
static int identify_pool(struct store *store, const struct paths *paths, struct why *why)
{
	const char *first = NULL;

	for (unsigned i = 0; i < paths->count; i++) {
		const char *path = paths->path[i];
		struct label label;
		int rc = enlist_read_label(store, path, &label);

		if (rc == -EPROTONOSUPPORT)
			return why_set(why, rc, "%s %s; upgrade", path, label_problem(rc));
		if (rc < 0) {
			store_log(store, "%s %s, and is left out", path, label_problem(rc));
			continue;
		}
		if (first && uuid_compare(label.pool, store->id) != 0)
			return why_set(why, -EINVAL, "%s and %s belong to different pools", first,
				       path);
		first = first ? first : path;
		uuid_copy(store->id, label.pool);
		if (members_look_at(store, path) < 0)
			return why_set(why, -ENOMEM, "out of memory");
	}
	return first ? 0 : why_set(why, -ENOENT, "none of the directories is a member of a pool");
}

/* The directory may be new, or this pool's own, however damaged. *fresh says which. */
static int claim_for_recovery(struct store *store, const char *path, bool *fresh, bool *made,
			      struct why *why)
{
	char lock[PATH_MAX + sizeof(LOCK_NAME) + 1];
	uint8_t id[16];
	int rc = roster_read_id(path, id, why);

	if (rc == 0 && uuid_compare(id, store->id) != 0)
		return why_set(why, -EEXIST, "%s is the directory of another pool", path);
	if (rc < 0 && rc != -ENOENT && rc != -EBADMSG)
		return rc;

	snprintf(lock, sizeof(lock), "%s/" LOCK_NAME, path);
	*fresh = rc == -ENOENT && access(lock, F_OK) < 0;
	rc = *fresh ? make_directory(path, made, why) : 0;
	return rc < 0 ? rc : store_claim(store, path, why);
}

int store_recover(struct store **out, const char *path, char *const directories[], unsigned count,
		  const struct store_options *options, struct why *why)
{
	struct store *store = store_new(options);
	bool fresh = false, made = false;
	struct paths paths;

	*out = NULL;
	if (!store)
		return why_set(why, -ENOMEM, "out of memory");

	int rc = paths_resolve(&paths, directories, count, why);
	if (rc == 0)
		rc = identify_pool(store, &paths, why);
	paths_free(&paths);
	if (rc == 0)
		rc = claim_for_recovery(store, path, &fresh, &made, why);
	if (rc == 0)
		rc = store_load(store, true, why);
	if (rc < 0 && fresh)
		unmake_directory(store, path, made);
	if (rc == 0)
		rc = store_start(store, why);
	if (rc < 0)
		store_free(store);
	else
		*out = store;
	return rc;
}
