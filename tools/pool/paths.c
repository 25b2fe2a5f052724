#include "tools/pool/paths.h"

#include "fusefs/common/path.h"
#include "fusefs/pool/pool.h"

#include <fcntl.h>
#include <libmount/libmount.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define KERNEL_TABLE "/proc/self/mountinfo"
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

struct search {
	const char *path;
	uint64_t id;
	dev_t device;
};

typedef int matcher(struct libmnt_fs *mount, void *search);

static bool is_pool(struct libmnt_fs *mount)
{
	return mnt_fs_match_fstype(mount, "lacuna," MOUNT_TYPE) && mnt_fs_get_source(mount);
}

/* Whether its path leads to it. This asks nothing of its daemon, which may be dead. */
static bool is_uppermost(struct libmnt_fs *mount)
{
	struct statx root;

	return statx(AT_FDCWD, mnt_fs_get_target(mount), AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0,
		     &root) == 0 &&
	       root.stx_mnt_id == (uint64_t)mnt_fs_get_id(mount);
}

/* Returns a copy of one field of the last line that matches, if that is a pool's; or NULL. */
static char *search_table(const char *file, matcher *matches, struct search search,
			  const char *(*field)(struct libmnt_fs *mount))
{
	struct libmnt_table *table = mnt_new_table_from_file(file);
	struct libmnt_iter *lines = mnt_new_iter(MNT_ITER_BACKWARD);
	struct libmnt_fs *mount;
	char *found = NULL;

	if (table && lines && mnt_table_find_next_fs(table, lines, matches, &search, &mount) == 0 &&
	    is_pool(mount))
		found = strdup(field(mount));
	mnt_free_iter(lines);
	mnt_unref_table(table);
	return found;
}

static int is_at(struct libmnt_fs *mount, void *search)
{
	return is_pool(mount) &&
	       strcmp(mnt_fs_get_target(mount), ((struct search *)search)->path) == 0 &&
	       is_uppermost(mount);
}

char *pool_mounted_at(const char *mountpoint)
{
	return search_table(KERNEL_TABLE, is_at, (struct search){ .path = mountpoint },
			    mnt_fs_get_source);
}

/* Mounts are listed in the order that they were made, but the root may come after others. */
static int holds(struct libmnt_fs *mount, void *search)
{
	const char *target = mnt_fs_get_target(mount);

	return path_within(((struct search *)search)->path, target) &&
	       (is_pool(mount) || strcmp(target, "/") != 0);
}

char *pool_holding(const char *path)
{
	return search_table(KERNEL_TABLE, holds, (struct search){ .path = path },
			    mnt_fs_get_source);
}

static int is_of(struct libmnt_fs *mount, void *search)
{
	return is_pool(mount) &&
	       strcmp(mnt_fs_get_source(mount), ((struct search *)search)->path) == 0;
}

char *mountpoint_of(const char *pool)
{
	return search_table(KERNEL_TABLE, is_of, (struct search){ .path = pool },
			    mnt_fs_get_target);
}

static int has_id(struct libmnt_fs *mount, void *argument)
{
	const struct search *search = argument;

	return (uint64_t)mnt_fs_get_id(mount) == search->id &&
	       mnt_fs_get_devno(mount) == search->device && is_uppermost(mount);
}

char *mountpoint_by_id(uint64_t id, dev_t device)
{
	return search_table(KERNEL_TABLE, has_id, (struct search){ .id = id, .device = device },
			    mnt_fs_get_target);
}

static int is_meant_for(struct libmnt_fs *line, void *search)
{
	char *directory = is_pool(line) ? path_absolute(mnt_fs_get_target(line)) : NULL;
	bool matches = directory && strcmp(directory, ((struct search *)search)->path) == 0;

	free(directory);
	return matches;
}

static char *search_fstab(const char *mountpoint)
{
	char *source = search_table(mnt_get_fstab_path(), is_meant_for,
				    (struct search){ .path = mountpoint }, mnt_fs_get_source);
	char *pool = source ? path_absolute(source) : NULL;

	free(source);
	return pool;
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
