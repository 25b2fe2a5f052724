/* The pool directory itself: making it, locking it, and taking it away again. */
#include "fusefs/pool/internal.h"

#include <stdio.h>
#include <sys/file.h>
#include <unistd.h>

/* Makes the directory, or takes an empty one. *made says which. */
int pooldir_make(const char *path, bool *made, struct why *why)
{
	*made = mkdir(path, 0700) == 0;
	if (*made)
		return 0;

	int rc = errno == EEXIST ? disk_has_files(&system_disk, AT_FDCWD, path) : -errno;
	if (rc > 0)
		return why_set(why, -EEXIST, "%s is not empty; name a new directory for the pool",
			       path);
	if (rc == 0 && chmod(path, 0700) < 0)
		rc = -errno;
	return rc < 0 ? why_set(why, rc, "cannot make %s: %s", path, strerror(-rc)) : 0;
}

/* The files are this process's to delete only if it has the lock. */
void pooldir_unmake(struct pool *pool, const char *path, bool made)
{
	if (pool->lock_file >= 0) {
		pool_close_rooms(pool);
		meta_unlink(env_file(&pool->env, DATABASE_NAME).text);
		unlink(env_file(&pool->env, ROSTER_NAME).text);
		unlink(env_file(&pool->env, LOCK_NAME).text);
	}
	if (made)
		rmdir(path);
}

/* Whether the directory has a file of this name. `status` may be NULL. */
bool pooldir_has(const char *path, const char *name, struct stat *status)
{
	char file[PATH_MAX + NAME_MAX + 2];

	snprintf(file, sizeof(file), "%s/%s", path, name);
	return lstat(file, status ? status : &(struct stat){ 0 }) == 0;
}

/* Takes the pool directory's lock, which lasts as long as this process holds the file open. */
int pooldir_claim(struct pool *pool, const char *path, struct why *why)
{
	pool->env.directory = realpath(path, NULL);

	int fd = pool->env.directory ? open(env_file(&pool->env, LOCK_NAME).text,
					    O_RDWR | O_CREAT | O_CLOEXEC | O_NOFOLLOW, 0600)
				     : -1;
	if (fd >= 0 && flock(fd, LOCK_EX | LOCK_NB) == 0) {
		pool->lock_file = fd;
		return 0;
	}

	int error = errno;
	if (fd >= 0)
		close(fd);
	if (error == EWOULDBLOCK)
		return why_set(why, -EBUSY, "%s is already mounted, or in use by another command",
			       path);
	return why_set(why, -error, "cannot lock %s: %s", path, strerror(error));
}

bool pool_is_unclaimed(const char *path)
{
	char lock[PATH_MAX + sizeof(LOCK_NAME)];

	snprintf(lock, sizeof(lock), "%s/" LOCK_NAME, path);

	int fd = open(lock, O_RDONLY | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
	bool unclaimed = fd >= 0 && flock(fd, LOCK_SH | LOCK_NB) == 0;
	if (fd >= 0)
		close(fd);
	return unclaimed;
}
