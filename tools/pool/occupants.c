#include "tools/pool/occupants.h"

#include "meta/snapshots.h"
#include "tools/pool/paths.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

struct search {
	struct statx mount;
	struct map *snapshots;
};

/* This asks no server, as a path may lead to one that hangs. */
static bool identify(const char *path, struct statx *file)
{
	return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, STATX_INO, file) == 0;
}

static int note(const struct search *search, const char *path)
{
	struct statx file;

	if (!identify(path, &file) || file.stx_dev_major != search->mount.stx_dev_major ||
	    file.stx_dev_minor != search->mount.stx_dev_minor)
		return 0;

	int64_t inode = (int64_t)file.stx_ino;
	return in_snapshot(inode) && inode != SNAPSHOTS_DIRECTORY
		       ? map_set(search->snapshots, snapshot_of(inode), 1)
		       : 0;
}

static int note_processes(const struct search *search)
{
	glob_t found = { 0 };
	int rc = glob("/proc/[0-9]*/{cwd,root}", GLOB_BRACE | GLOB_NOSORT, NULL, &found) ==
				 GLOB_NOSPACE
			 ? -ENOMEM
			 : 0;

	for (size_t i = 0; rc == 0 && i < found.gl_pathc; i++)
		rc = note(search, found.gl_pathv[i]);
	globfree(&found);
	return rc;
}

static int note_mounts(const struct search *search, const char *pool)
{
	FILE *table = setmntent("/proc/self/mounts", "re");
	char line[8 * PATH_MAX + 1024];
	struct mntent mount;
	int rc = 0;

	while (rc == 0 && table && getmntent_r(table, &mount, line, sizeof(line)))
		if (strcmp(mount.mnt_fsname, pool) == 0)
			rc = note(search, mount.mnt_dir);
	if (table)
		endmntent(table);
	return rc;
}

int occupied_snapshots(const char *pool, struct map *snapshots)
{
	struct search search = { .snapshots = snapshots };
	char *directory = pool_named(pool);
	char *mountpoint = directory ? mountpoint_of(directory) : NULL;
	int rc = directory ? 0 : -ENOMEM;

	if (mountpoint && identify(mountpoint, &search.mount)) {
		rc = note_processes(&search);
		if (rc == 0)
			rc = note_mounts(&search, directory);
	}
	free(mountpoint);
	free(directory);
	return rc;
}
