/* Making a pool directory anew, for the members of a pool that has lost its own. */
#include "fusefs/pool/internal.h"

#include <uuid/uuid.h>

/* The new pool directory goes to the owner of the members, if all that have labels agree on one. */
static int adopt_owner(const struct paths *paths, struct why *why)
{
	struct stat first = { 0 }, label;
	const char *path = NULL;

	for (unsigned i = 0; i < paths->count; i++) {
		if (!pooldir_has(paths->path[i], LABEL_NAME, &label))
			continue;
		if (path && label.st_uid != first.st_uid)
			return 0;
		path = paths->path[i];
		first = label;
	}
	return path ? owner_adopt(path, &first, why) : 0;
}

/* A directory without a label is taken for a lost member, so that all can be named as before. */
static int identify_pool(struct pool *pool, const struct paths *paths, struct why *why)
{
	const char *first = NULL;

	for (unsigned i = 0; i < paths->count; i++) {
		const char *path = paths->path[i];
		struct label label;
		int rc = enlist_read_label(&pool->env, path, &label);

		if (rc == -EPROTONOSUPPORT)
			return why_set(why, rc, "%s %s; upgrade", path, label_problem(rc));
		if (rc == -EACCES)
			return why_set(why, rc, "%s %s", path, label_problem(rc));
		if (rc < 0) {
			env_log(&pool->env, "leaving out %s, which %s", path,
				label_absence(pool->env.options.disk, path, rc));
			continue;
		}
		if (first && uuid_compare(label.pool, pool->env.id) != 0)
			return why_set(why, -EINVAL, "%s and %s belong to different pools", first,
				       path);
		first = first ? first : path;
		uuid_copy(pool->env.id, label.pool);
		if (members_look_at(pool->members, path) < 0)
			return why_set(why, -ENOMEM, "out of memory");
	}
	return first ? 0
		     : why_set(why, -ENOENT,
			       "none of the directories is a member of a pool; name those that "
			       "hold a " LABEL_NAME ", which may be subdirectories of the disks");
}

/* The directory may be new, or this pool's own, however damaged. *fresh says which. */
static int claim_for_recovery(struct pool *pool, const char *path, bool *fresh, bool *made,
			      struct why *why)
{
	uint8_t id[16];
	int rc = roster_read_id(path, id, why);

	if (rc == 0 && uuid_compare(id, pool->env.id) != 0)
		return why_set(why, -EEXIST, "%s is the directory of another pool", path);
	if (rc < 0 && ((rc != -ENOENT && rc != -EBADMSG) || pooldir_has(path, LABEL_NAME, NULL)))
		return rc;

	*fresh = rc == -ENOENT && !pooldir_has(path, LOCK_NAME, NULL);
	rc = *fresh ? pooldir_make(path, made, why) : 0;
	return rc < 0 ? rc : pooldir_claim(pool, path, why);
}

int pool_recover(struct pool **out, const char *path, char *const directories[], unsigned count,
		 const struct env_options *options, struct why *why)
{
	struct pool *pool = pool_new(options);
	bool fresh = false, made = false;
	struct paths paths;

	*out = NULL;
	if (!pool)
		return why_set(why, -ENOMEM, "out of memory");

	int rc = paths_resolve(&pool->env, &paths, directories, count, why);
	if (rc == 0)
		rc = adopt_owner(&paths, why);
	if (rc == 0)
		rc = identify_pool(pool, &paths, why);
	paths_free(&paths);
	if (rc == 0)
		rc = claim_for_recovery(pool, path, &fresh, &made, why);
	if (rc == 0)
		rc = pool_load(pool, true, why);
	if (rc < 0 && fresh)
		pooldir_unmake(pool, path, made);
	if (rc == 0)
		rc = pool_start(pool, why);
	return pool_hand_out(out, pool, rc);
}
