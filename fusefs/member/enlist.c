#include "fusefs/member/enlist.h"

#include "fusefs/common/path.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uuid/uuid.h>

void paths_free(struct paths *paths)
{
	while (paths->count > 0)
		free(paths->path[--paths->count]);
}

static int resolve(const char *directory, char **path, struct stat *status, struct why *why)
{
	*path = realpath(directory, NULL);
	if (!*path || stat(*path, status) < 0)
		return why_set(why, -errno, "cannot use %s: %s", directory, strerror(errno));
	return S_ISDIR(status->st_mode)
		       ? 0
		       : why_set(why, -ENOTDIR, "%s is not a directory", directory);
}

static int resolve_all(struct paths *paths, char *const directories[], unsigned count,
		       struct why *why)
{
	struct stat status[MAX_MEMBERS] = { 0 };

	paths->count = 0;
	if (count > MAX_MEMBERS)
		return why_set(why, -E2BIG, "a pool has at most %d members", MAX_MEMBERS);

	for (unsigned i = 0; i < count; i++) {
		int rc = resolve(directories[i], &paths->path[paths->count++], &status[i], why);
		if (rc < 0)
			return rc;

		for (unsigned j = 0; j < i; j++) {
			if (status[i].st_dev == status[j].st_dev &&
			    status[i].st_ino == status[j].st_ino)
				return why_set(why, -EEXIST, "%s is named twice", directories[i]);
			if (path_within(paths->path[i], paths->path[j]) ||
			    path_within(paths->path[j], paths->path[i]))
				return why_set(why, -EINVAL,
					       "one of %s and %s lies inside the other",
					       directories[j], directories[i]);
		}
	}
	return 0;
}

int paths_resolve(struct env *env, struct paths *paths, char *const directories[], unsigned count,
		  struct why *why)
{
	return UNLOCKED(env, resolve_all(paths, directories, count, why));
}

/* Waits. Opens a directory for one action. */
static int act_on(struct env *env, const char *path,
		  int (*act)(const struct disk *disk, int directory, void *argument),
		  void *argument)
{
	const struct disk *disk = env->options.disk;

	env_unlock(env);
	int directory = disk_open_directory(disk, AT_FDCWD, path);
	int rc = directory < 0 ? directory : act(disk, directory, argument);
	if (directory >= 0)
		disk->close(directory);
	env_lock(env);
	return rc;
}

static int read_label(const struct disk *disk, int directory, void *label)
{
	return label_read(disk, directory, label);
}

static int look_for_label_copy(const struct disk *disk, int directory, void *unused)
{
	(void)unused;
	return disk->stat(directory, LABEL_COPY_NAME, &(struct stat){ 0 });
}

static int erase(const struct disk *disk, int directory, void *unused)
{
	(void)unused;
	return label_erase(disk, directory);
}

static int relabel(const struct disk *disk, int directory, void *label)
{
	int rc = label_erase(disk, directory);

	return rc < 0 ? rc : label_write(disk, directory, label);
}

static int measure(const struct disk *disk, int directory, void *space)
{
	return disk->space(directory, space);
}

static int identify(const struct disk *disk, int directory, void *identity)
{
	return disk->identify(directory, identity);
}

static int stat_label(const struct disk *disk, int directory, void *status)
{
	return disk->stat(directory, LABEL_NAME, status);
}

static int look_in(const struct disk *disk, int directory, void *subdirectory)
{
	return disk_has_files(disk, directory, subdirectory);
}

int enlist_read_label(struct env *env, const char *path, struct label *label)
{
	return act_on(env, path, read_label, label);
}

int enlist_erase(struct env *env, const char *path)
{
	return act_on(env, path, erase, NULL);
}

int enlist_measure(struct env *env, const char *path, struct disk_space *space)
{
	return act_on(env, path, measure, space);
}

int enlist_identify(struct env *env, const char *path, struct disk_identity *identity)
{
	return act_on(env, path, identify, identity);
}

static bool has_files(struct env *env, const char *path, char *subdirectory)
{
	int rc = act_on(env, path, look_in, subdirectory);

	return rc != 0 && rc != -ENOENT;
}

static int check_nesting(const struct members *members, const char *path, struct why *why)
{
	int rc = 0;
	FOR_MEMBERS (members, member)
		if (member_may(member, BE_READ) && (path_within(path, member_path(member)) ||
						    path_within(member_path(member), path)))
			rc = why_set(why, -EINVAL,
				     "one of %s and the member %s lies inside the other", path,
				     member_path(member));
	FOR_SPARES (members, spare)
		if (member_may(spare, BE_READ) && strcmp(path, member_path(spare)) != 0 &&
		    (path_within(path, member_path(spare)) ||
		     path_within(member_path(spare), path)))
			rc = why_set(why, -EINVAL,
				     "one of %s and the spare %s lies inside the other", path,
				     member_path(spare));
	return rc;
}

/* Our own label without data or a row is what an interrupted add leaves, and may be taken over. */
int enlist_check(struct env *env, const struct members *members, const char *path, struct why *why)
{
	struct label label;
	int rc = enlist_read_label(env, path, &label);

	if (rc == 0 && uuid_compare(label.pool, env->id) != 0)
		return why_set(why, -EEXIST,
			       "%s already belongs to a pool; empty it to use it anew", path);
	if (rc == 0 && members_find(members, label.member))
		return why_set(why, -EEXIST,
			       "%s is already a member of this pool, or a copy of one", path);
	if (rc == -EACCES)
		return why_set(why, rc, "%s %s", path, label_problem(rc));
	if (rc < 0 && rc != -ENOENT)
		return why_set(why, rc, "%s %s, and may belong to a pool; empty it to use it anew",
			       path, label_problem(rc));
	if (rc < 0 && act_on(env, path, look_for_label_copy, NULL) == 0)
		return why_set(why, -EEXIST,
			       "%s has lost its label; copy its " LABEL_COPY_NAME " to " LABEL_NAME
			       " to have it back, or empty it to use it anew",
			       path);
	if (has_files(env, path, DATA_DIRECTORY) ||
	    (rc < 0 && has_files(env, path, JOURNAL_DIRECTORY)))
		return why_set(why, -EEXIST,
			       "%s holds fragments of a pool; empty it to use it anew", path);
	if (UNLOCKED(env, access(path, W_OK | X_OK)) < 0)
		return why_set(why, -errno, "cannot write to %s: %s", path, strerror(errno));
	return check_nesting(members, path, why);
}

/* A spare keeps its identity, so that it is still one if it gets no further than this. */
static bool take_over_spare(struct members *members, const char *path, uint8_t id[16])
{
	FOR_SPARES (members, spare) {
		if (!member_may(spare, BE_READ) || strcmp(member_path(spare), path) != 0)
			continue;
		uuid_copy(id, member_row(spare)->id);
		member_set_spare(spare, false);
		member_retire(spare, "is no longer a spare");
		return true;
	}
	return false;
}

/* Where a filesystem keeps no modes, only the options of its mount can close the fragments. */
static int check_closed(const char *path, const struct stat *label, struct why *why)
{
	if (!(label->st_mode & (S_IRWXG | S_IRWXO)))
		return 0;
	return why_set(
		why, -ENOTSUP,
		"the filesystem of %s keeps no modes, so other users could read the pool's "
		"files there; mount it with umask=077, or make another filesystem on the disk",
		path);
}

/* Root makes the label in the name of the pool's owner, who needs the directory too. */
static int close_directory(const char *path, const struct stat *label)
{
	if (geteuid() == 0 && label->st_uid != 0 && chown(path, label->st_uid, label->st_gid) < 0)
		return -1;
	return chmod(path, 0700);
}

int enlist(struct env *env, struct members *members, const char *path, struct member **member,
	   struct why *why)
{
	bool empty = !has_files(env, path, ".");
	struct stat written = { 0 };
	struct label label;

	uuid_copy(label.pool, env->id);
	uuid_generate_random(label.member);

	bool spare = take_over_spare(members, path, label.member);
	int rc = act_on(env, path, relabel, &label);
	if (rc == 0)
		rc = act_on(env, path, stat_label, &written);
	if (rc == 0 && check_closed(path, &written, why) < 0) {
		enlist_erase(env, path);
		return -ENOTSUP;
	}
	*member = rc == 0 ? members_new_member(members, path, label.member) : NULL;
	if (rc == 0)
		rc = *member ? UNLOCKED(env, member_call(*member, REQUEST_PROBE, "", 0)) : -ENOMEM;
	if (rc != 0) {
		enlist_erase(env, path);
		return why_set(why, rc, "cannot label %s: %s", path, strerror(-rc));
	}

	/* A directory that has other uses keeps its mode; ours inside it are closed anyway. */
	if (empty && UNLOCKED(env, close_directory(path, &written)) < 0)
		env_log(env, "cannot close %s to other users: %s", path, strerror(errno));

	struct member_row row = *member_row(*member);
	uuid_copy(row.id, label.member);
	snprintf(row.path, sizeof(row.path), "%s", path);
	member_set_row(*member, &row);
	member_set_spare(*member, spare);
	member_trust(*member, member_arrival(*member));
	return 0;
}
