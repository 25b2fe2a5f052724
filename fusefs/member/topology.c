/*
 * Which filesystem and which disk a directory is on. st_dev says neither: each btrfs subvolume has
 * its own, and so has each partition of a disk, each ZFS dataset and each export of an NFS server.
 * What neither sysfs nor the table of mounts can tell stays as st_dev has it.
 */
#include "fusefs/member/topology.h"

#include "fusefs/common/bits.h"
#include "fusefs/member/label.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <libmount/libmount.h>
#include <limits.h>
#include <linux/btrfs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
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

/* A dataset is named POOL/PATH, and an export SERVER:/PATH. No device has the highest bit set. */
uint64_t device_of_source(const char *source)
{
	return checksum(source, strcspn(source, "/"), 0) | bit(63);
}

static uint64_t device_of_mount(dev_t device)
{
	struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
	struct libmnt_fs *mount =
		table ? mnt_table_find_devno(table, device, MNT_ITER_BACKWARD) : NULL;
	const char *source = mount ? mnt_fs_get_source(mount) : NULL;
	uint64_t number = source ? device_of_source(source) : device;

	mnt_unref_table(table);
	return number;
}

static bool says_it_spins(dev_t disk)
{
	char path[PATH_MAX], answer = '0';

	snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/queue/rotational", major(disk),
		 minor(disk));
	disk_load(&system_disk, AT_FDCWD, path, &answer, 1);
	return answer == '1';
}

/* A disk may answer from its own cache, and a loop device or a SAN may hide one: so ask both. */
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
	identity->flash = !identity->in_memory && !says_it_spins(identity->device) &&
			  system_reads_like_flash(directory, LABEL_NAME);
	if (filesystem.f_type == ZFS_MAGIC)
		identity->filesystem = identity->device = device_of_mount(device);
	if (filesystem.f_type == NFS_SUPER_MAGIC)
		identity->device = device_of_mount(device);
	return 0;
}

/* Splits a set by device, whether or not the pool is a trial. */
static unsigned split(const struct members *members, uint64_t set, uint64_t devices[MAX_MEMBERS])
{
	uint64_t numbers[MAX_MEMBERS];
	unsigned count = 0;

	for (; set; set &= set - 1) {
		const struct member *member = members_at(members, bit_lowest(set));
		uint64_t number = member && member_may(member, BE_READ) ? member_device(member) : 0;
		unsigned i = 0;

		while (i < count && (!number || numbers[i] != number))
			i++;
		if (i == count) {
			numbers[count] = number;
			devices[count++] = 0;
		}
		devices[i] |= bit(bit_lowest(set));
	}
	return count;
}

static uint64_t present(const struct members *members)
{
	uint64_t set = 0;

	FOR_MEMBERS (members, member)
		set |= member_may(member, BE_READ) ? bit(member_number(member)) : 0;
	return set;
}

bool topology_is_trial(const struct members *members)
{
	uint64_t set = present(members), devices[MAX_MEMBERS];

	return bit_count(set) > 1 && split(members, set, devices) == 1;
}

bool topology_is_uneven(const struct members *members)
{
	uint64_t set = present(members);

	return topology_count(members, set) < bit_count(set);
}

unsigned topology_split(const struct members *members, uint64_t set, uint64_t devices[MAX_MEMBERS])
{
	unsigned count = split(members, set, devices);

	return count < bit_count(set) && topology_is_trial(members) ? bit_split(set, devices)
								    : count;
}

unsigned topology_count(const struct members *members, uint64_t set)
{
	uint64_t devices[MAX_MEMBERS];

	return topology_split(members, set, devices);
}

uint64_t topology_widen(const struct members *members, uint64_t set)
{
	uint64_t devices[MAX_MEMBERS];

	for (unsigned i = topology_split(members, present(members), devices); i-- > 0;)
		set |= devices[i] & set ? devices[i] : 0;
	return set;
}

/* Takes the device with the most members out of the list, and returns how many it had. */
static unsigned fail_largest(uint64_t devices[], unsigned count)
{
	uint64_t *largest = devices;

	for (unsigned i = 1; i < count; i++)
		largest = bit_count(devices[i]) > bit_count(*largest) ? &devices[i] : largest;

	unsigned lost = bit_count(*largest);
	*largest = 0;
	return lost;
}

unsigned topology_worst_loss(const struct members *members, uint64_t set, unsigned failures)
{
	uint64_t devices[MAX_MEMBERS];
	unsigned count = topology_split(members, set, devices), lost = 0;

	for (unsigned i = 0; i < failures && i < count; i++)
		lost += fail_largest(devices, count);
	return lost;
}

int topology_margin(const struct members *members, uint64_t set, unsigned needed)
{
	uint64_t devices[MAX_MEMBERS];
	unsigned count = topology_split(members, set, devices), failures = 0;
	int spare = (int)bit_count(set) - (int)needed;

	if (spare < 0 || count == bit_count(set))
		return spare;
	while (failures < count && (spare -= (int)fail_largest(devices, count)) >= 0)
		failures++;
	return (int)failures;
}
