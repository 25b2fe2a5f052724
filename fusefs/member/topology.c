/*
 * Which filesystem and which disk a directory is on. st_dev says neither: each btrfs subvolume has
 * its own, and so has each partition of a disk. What sysfs cannot tell stays as st_dev has it.
 */
#include "fusefs/member/disk.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <limits.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>
#include <uuid/uuid.h>

#define MAX_STACKED 8

/* The device that the first file matching a pattern names, as "MAJOR:MINOR"; or `otherwise`. */
static dev_t device_in(const char *pattern, dev_t otherwise)
{
	char text[32] = "", *colon;
	glob_t matches;

	if (glob(pattern, 0, NULL, &matches) == 0)
		disk_load(&system_disk, AT_FDCWD, matches.gl_pathv[0], text, sizeof(text) - 1);
	globfree(&matches);

	unsigned long major = strtoul(text, &colon, 10);
	return *colon == ':' ? makedev(major, strtoul(colon + 1, NULL, 10)) : otherwise;
}

static dev_t device_near(dev_t device, const char *name)
{
	char pattern[PATH_MAX];

	snprintf(pattern, sizeof(pattern), "/sys/dev/block/%u:%u/%s", major(device), minor(device),
		 name);
	return device_in(pattern, device);
}

/* A partition's directory lies in its disk's. A mapping on several disks counts as on its first. */
static dev_t whole_disk(dev_t device)
{
	for (int depth = 0; depth < MAX_STACKED; depth++)
		device = device_near(device, "slaves/*/dev");

	char partition[PATH_MAX];
	snprintf(partition, sizeof(partition), "/sys/dev/block/%u:%u/partition", major(device),
		 minor(device));
	return access(partition, F_OK) == 0 ? device_near(device, "../dev") : device;
}

static dev_t btrfs_device(int directory, dev_t otherwise)
{
	struct btrfs_ioctl_fs_info_args info = { 0 };
	char id[UUID_STR_LEN], pattern[PATH_MAX];

	if (ioctl(directory, BTRFS_IOC_FS_INFO, &info) < 0)
		return otherwise;
	uuid_unparse_lower(info.fsid, id);
	snprintf(pattern, sizeof(pattern), "/sys/fs/btrfs/%s/devices/*/dev", id);

	/* Without sysfs, the filesystem's UUID still shows which subvolumes belong together. */
	return device_in(pattern, load_be(info.fsid, sizeof(dev_t)));
}

int system_identify(int directory, struct disk_identity *identity)
{
	struct statfs filesystem;
	struct stat status;

	if (fstat(directory, &status) < 0 || fstatfs(directory, &filesystem) < 0)
		return -errno;

	dev_t device = filesystem.f_type == BTRFS_SUPER_MAGIC
			       ? btrfs_device(directory, status.st_dev)
			       : status.st_dev;
	*identity = (struct disk_identity){ .filesystem = device,
					    .device = whole_disk(device),
					    .in_memory = filesystem.f_type == TMPFS_MAGIC };
	return 0;
}
