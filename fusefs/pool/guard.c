#include "fusefs/pool/guard.h"

#include "fusefs/pool/internal.h"

#include <stdio.h>

static bool directory_is_beside_member(struct pool *pool)
{
	struct disk_identity directory;
	bool beside = false;

	if (enlist_identify(&pool->env, pool->env.directory, &directory) == 0)
		FOR_MEMBERS (pool->members, member)
			beside |= member_filesystem(member) == directory.filesystem;
	return beside;
}

/* An empty lock file could not be told from any other. */
static void guard_directory(struct pool *pool, struct fs_guard *guard)
{
	snprintf(guard->directory, sizeof(guard->directory), "%s",
		 strrchr(pool->env.directory, '/') + 1);
	disk_load(&system_disk, AT_FDCWD, env_file(&pool->env, ROSTER_NAME).text, guard->heading,
		  sizeof(guard->heading) - 1);
	*strchrnul(guard->heading, '\n') = '\0';
	system_disk.write(pool->lock_file, guard->heading, strlen(guard->heading), 0);
}

/* On a disk without members the pool directory is in no danger, and may be part of a backup. */
void pool_guard(struct pool *pool, struct fs *fs)
{
	struct fs_guard guard = { 0 };

	env_lock(&pool->env);
	bool in_danger = directory_is_beside_member(pool);
	env_unlock(&pool->env);

	memcpy(guard.pool, pool->env.id, sizeof(guard.pool));
	if (in_danger)
		guard_directory(pool, &guard);
	fs_guard(fs, &guard);
}

static bool close_subdirectory(const char *member, const char *name)
{
	char path[PATH_MAX + NAME_MAX + 2];
	struct stat status;

	snprintf(path, sizeof(path), "%s/%s", member, name);
	fchmodat(AT_FDCWD, path, S_IRWXU, AT_SYMLINK_NOFOLLOW);
	return lstat(path, &status) < 0 || !(status.st_mode & (S_IRWXG | S_IRWXO));
}

static int close_member(const char *path, struct why *why)
{
	if (close_subdirectory(path, DATA_DIRECTORY) && close_subdirectory(path, JOURNAL_DIRECTORY))
		return 0;
	return why_set(why, -ENOTSUP,
		       "other users could read whatever is written to %s, and chmod does not close "
		       "it; mount its disk with umask=077, or mount the pool with -o ro",
		       path);
}

int pool_close_members(struct pool *pool, struct why *why)
{
	char path[PATH_MAX];
	int rc = 0;

	env_lock(&pool->env);
	for (int64_t number = 0; rc == 0 && number < MAX_MEMBERS; number++) {
		const struct member *member = members_at(pool->members, number);

		if (!member || !member_may(member, BE_WRITTEN) || !member_open_to_others(member))
			continue;
		snprintf(path, sizeof(path), "%s", member_path(member));
		rc = UNLOCKED(&pool->env, close_member(path, why));
	}
	env_unlock(&pool->env);
	return rc;
}
