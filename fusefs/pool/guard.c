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
