#include "tools/pool/paths.h"

#include "fusefs/common/path.h"
#include "fusefs/pool/pool.h"

#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MOUNT_TYPE "fuse.lacuna"

static char *join(const char *directory, const char *rest)
{
	char *path;

	rest += strspn(rest, "/");
	if (asprintf(&path, "%s/%s", directory[1] ? directory : "", rest) < 0)
		return NULL;
	for (size_t size = strlen(path); size > 1 && path[size - 1] == '/';)
		path[--size] = '\0';
	return path;
}

char *path_absolute(const char *path)
{
	char *known = realpath(path, NULL), *prefix = known ? NULL : strdup(path);
	size_t size = 0;

	if (!prefix)
		return known;
	for (char *slash; !known && (slash = strrchr(prefix, '/')) && slash > prefix;) {
		*slash = '\0';
		known = realpath(prefix, NULL);
		size = known ? strlen(prefix) : 0;
	}
	if (!known)
		known = realpath(path[0] == '/' ? "/" : ".", NULL);

	char *whole = known ? join(known, path + size) : NULL;
	free(known);
	free(prefix);
	return whole;
}

enum match {
	BY_MOUNTPOINT,
	BY_PATH,
	BY_POOL,
};

/* Mounts are listed in the order that they were made, so a later match hides an earlier one. */
static char *search_mounts(enum match match, const char *path)
{
	FILE *table = setmntent("/proc/self/mounts", "re");
	char line[8 * PATH_MAX + 1024], *found = NULL;
	struct mntent mount;

	while (table && getmntent_r(table, &mount, line, sizeof(line))) {
		bool ours = strcmp(mount.mnt_type, MOUNT_TYPE) == 0;
		bool matches = match == BY_POOL   ? ours && strcmp(mount.mnt_fsname, path) == 0
			       : match == BY_PATH ? path_within(path, mount.mnt_dir)
						  : strcmp(mount.mnt_dir, path) == 0;

		/* The root may be listed after what is mounted below it. */
		if (!matches || (!ours && strcmp(mount.mnt_dir, "/") == 0))
			continue;
		free(found);
		found = ours ? strdup(match == BY_POOL ? mount.mnt_dir : mount.mnt_fsname) : NULL;
	}
	if (table)
		endmntent(table);
	return found;
}

char *pool_mounted_at(const char *mountpoint)
{
	return search_mounts(BY_MOUNTPOINT, mountpoint);
}

char *pool_holding(const char *path)
{
	return search_mounts(BY_PATH, path);
}

char *mountpoint_of(const char *pool)
{
	return search_mounts(BY_POOL, pool);
}

static char *search_fstab(const char *mountpoint)
{
	FILE *table = setmntent(_PATH_MNTTAB, "re");
	char line[8 * PATH_MAX + 1024], *found = NULL;
	struct mntent mount;

	while (table && !found && getmntent_r(table, &mount, line, sizeof(line))) {
		if (strcmp(mount.mnt_type, "lacuna") != 0 &&
		    strcmp(mount.mnt_type, MOUNT_TYPE) != 0)
			continue;

		char *directory = path_absolute(mount.mnt_dir);
		if (directory && strcmp(directory, mountpoint) == 0)
			found = path_absolute(mount.mnt_fsname);
		free(directory);
	}
	if (table)
		endmntent(table);
	return found;
}

char *pool_named(const char *path)
{
	char *absolute = path_absolute(path), *pool = absolute ? pool_mounted_at(absolute) : NULL;

	if (absolute && !pool)
		pool = search_fstab(absolute);
	if (!pool)
		return absolute;
	free(absolute);
	return pool;
}
