/*
 * Whether new members would be disks of their own. The mount point of a disk that did not mount is
 * an empty directory like any other, and a member there would fill the system disk.
 */
#include "fusefs/common/bits.h"
#include "fusefs/common/path.h"
#include "fusefs/member/enlist.h"
#include "fusefs/member/topology.h"

#include <errno.h>
#include <fcntl.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>

#define REMEDY "; mount its own disk there, or use it as it is with --force"

struct site {
	const char *path;
	struct disk_identity identity;
};

/* The directories that the pool would have, the new ones first. */
struct sites {
	struct site list[2 * MAX_MEMBERS + MAX_SPARES];
	unsigned count, fresh;
	struct disk_identity root, pool_directory; /* all zeros if unknown */
};

static bool is_mounted(const char *mountpoint)
{
	struct statx status;

	return statx(AT_FDCWD, mountpoint, 0, 0, &status) < 0 ||
	       !(status.stx_attributes_mask & STATX_ATTR_MOUNT_ROOT) ||
	       (status.stx_attributes & STATX_ATTR_MOUNT_ROOT);
}

static int check_fstab(const char *path, struct why *why)
{
	FILE *table = setmntent(_PATH_MNTTAB, "re");
	char line[4 * PATH_MAX];
	struct mntent entry;
	int rc = 0;

	while (rc == 0 && table && getmntent_r(table, &entry, line, sizeof(line))) {
		size_t size = strlen(entry.mnt_dir);

		while (size > 0 && entry.mnt_dir[size - 1] == '/')
			entry.mnt_dir[--size] = '\0';
		if (size > 0 && path_within(path, entry.mnt_dir) && !is_mounted(entry.mnt_dir))
			rc = why_set(why, -EXDEV,
				     "%s is in " _PATH_MNTTAB ", but is not mounted" REMEDY,
				     entry.mnt_dir);
	}
	if (table)
		endmntent(table);
	return rc;
}

static bool is_enlisted(const struct members *members, const char *path)
{
	FOR_MEMBERS (members, member)
		if (member_may(member, BE_READ) && strcmp(member_path(member), path) == 0)
			return true;
	FOR_SPARES (members, spare)
		if (member_may(spare, BE_READ) && strcmp(member_path(spare), path) == 0)
			return true;
	return false;
}

static int add_fresh(struct env *env, struct sites *sites, const char *path, struct why *why)
{
	struct site *site = &sites->list[sites->count++];
	int rc = enlist_identify(env, path, &site->identity);

	site->path = path;
	sites->fresh++;
	return rc < 0 ? why_set(why, rc, "cannot use %s: %s", path, strerror(-rc))
		      : UNLOCKED(env, check_fstab(path, why));
}

static void add_member(struct sites *sites, const struct member *member)
{
	if (member_may(member, BE_READ))
		sites->list[sites->count++] =
			(struct site){ member_path(member),
				       { .filesystem = member_filesystem(member),
					 .device = member_device(member) } };
}

static bool on_one_device(const struct sites *sites)
{
	for (unsigned i = 1; i < sites->count; i++)
		if (sites->list[i].identity.device != sites->list[0].identity.device)
			return false;
	return true;
}

static const char *system_filesystem(const struct sites *sites, const struct site *site)
{
	if (site->identity.filesystem == sites->root.filesystem)
		return "the root filesystem";
	return site->identity.filesystem == sites->pool_directory.filesystem
		       ? "the filesystem of the pool directory"
		       : NULL;
}

/* A lone survivor on a disk of its own is what is left of a real pool. */
static bool is_trial(const struct sites *sites, const struct members *members)
{
	bool survivors = sites->count > sites->fresh;

	return on_one_device(sites) && (!members_next(members, NULL) ||
					(survivors && (topology_is_trial(members) ||
						       system_filesystem(sites, sites->list))));
}

static int check_site(const struct sites *sites, const struct site *site, struct why *why)
{
	const char *filesystem = system_filesystem(sites, site);

	if (filesystem)
		return why_set(why, -EXDEV, "%s is on %s, as if its disk were not mounted" REMEDY,
			       site->path, filesystem);
	for (const struct site *other = site + 1; other < sites->list + sites->count; other++)
		if (other->identity.device == site->identity.device)
			return why_set(
				why, -EXDEV,
				"%s shares a device with %s, so one failure takes both" REMEDY,
				site->path, other->path);
	return 0;
}

int enlist_check_sites(struct env *env, const struct members *members, const struct paths *paths,
		       uint64_t outgoing, struct why *why)
{
	struct sites sites = { 0 };
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < paths->count; i++)
		if (!is_enlisted(members, paths->path[i]))
			rc = add_fresh(env, &sites, paths->path[i], why);
	if (rc < 0 || sites.fresh == 0)
		return rc;
	enlist_identify(env, "/", &sites.root);
	enlist_identify(env, env->directory, &sites.pool_directory);

	FOR_MEMBERS (members, member)
		if (!member_row(member)->leaving && !(outgoing & bit(member_number(member))))
			add_member(&sites, member);
	if (is_trial(&sites, members))
		return 0;
	FOR_SPARES (members, spare)
		add_member(&sites, spare);
	for (unsigned i = 0; rc == 0 && i < sites.fresh; i++)
		rc = check_site(&sites, &sites.list[i], why);
	return rc;
}
