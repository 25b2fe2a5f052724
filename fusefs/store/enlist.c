/* Directories that are about to become members: checking all of them first, then labelling. */
#include "fusefs/store/internal.h"

#include <stdio.h>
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

/* Makes the paths absolute, and sees that they are so many different directories. */
int paths_resolve(struct paths *paths, char *const directories[], unsigned count, struct why *why)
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

int enlist_read_label(const struct store *store, const char *path, struct label *label)
{
	int directory = disk_open_directory(store->disk, AT_FDCWD, path);
	if (directory < 0)
		return directory;

	int rc = label_read(store->disk, directory, label);
	store->disk->close(directory);
	return rc;
}

static bool has_files(const struct store *store, const char *path, const char *subdirectory)
{
	int directory = disk_open_directory(store->disk, AT_FDCWD, path);
	int rc = directory < 0 ? directory : disk_has_files(store->disk, directory, subdirectory);

	if (directory >= 0)
		store->disk->close(directory);
	return rc != 0 && rc != -ENOENT;
}

struct member *enlist_find(struct store *store, const uint8_t id[16])
{
	struct member *match = NULL;

	store_lock(store);
	FOR_MEMBERS (store, member)
		match = uuid_compare(member->row.id, id) == 0 ? member : match;
	store_unlock(store);
	return match;
}

static int check_nesting(struct store *store, const char *path, struct why *why)
{
	int rc = 0;

	store_lock(store);
	FOR_MEMBERS (store, member)
		if (member->present &&
		    (path_within(path, member->path) || path_within(member->path, path)))
			rc = why_set(why, -EINVAL,
				     "one of %s and the member %s lies inside the other", path,
				     member->path);
	store_unlock(store);
	return rc;
}

/* Our own label without data or a row is what an interrupted add leaves, and may be taken over. */
int enlist_check(struct store *store, const char *path, struct why *why)
{
	struct label label;
	int rc = enlist_read_label(store, path, &label);

	if (rc == 0 && uuid_compare(label.pool, store->id) != 0)
		return why_set(why, -EEXIST,
			       "%s already belongs to a pool; empty it to use it anew", path);
	if (rc == 0 && enlist_find(store, label.member))
		return why_set(why, -EEXIST,
			       "%s is already a member of this pool, or a copy of one", path);
	if (rc < 0 && rc != -ENOENT)
		return why_set(why, rc, "%s %s, and may belong to a pool; empty it to use it anew",
			       path, label_problem(rc));
	if (has_files(store, path, DATA_DIRECTORY) ||
	    (rc < 0 && has_files(store, path, JOURNAL_DIRECTORY)))
		return why_set(why, -EEXIST,
			       "%s holds fragments of a pool; empty it to use it anew", path);
	if (access(path, W_OK | X_OK) < 0)
		return why_set(why, -errno, "cannot write to %s: %s", path, strerror(errno));
	return check_nesting(store, path, why);
}

int enlist_erase(const struct store *store, const char *path)
{
	int directory = disk_open_directory(store->disk, AT_FDCWD, path);
	if (directory < 0)
		return directory;

	int rc = label_erase(store->disk, directory);
	store->disk->close(directory);
	return rc;
}

static int write_label(const struct store *store, const char *path, const struct label *label)
{
	int rc = enlist_erase(store, path);
	int directory = rc < 0 ? rc : disk_open_directory(store->disk, AT_FDCWD, path);
	if (directory < 0)
		return directory;

	rc = label_write(store->disk, directory, label);
	store->disk->close(directory);
	return rc;
}

/* Labels a checked directory. The member that this returns is present, and has no number yet. */
int enlist(struct store *store, const char *path, struct member **member, struct why *why)
{
	bool empty = !has_files(store, path, ".");
	struct label label;

	uuid_copy(label.pool, store->id);
	uuid_generate_random(label.member);
	int rc = write_label(store, path, &label);

	store_lock(store);
	*member = rc == 0 ? members_enrol(store, path, label.member) : NULL;
	store_unlock(store);
	if (rc == 0)
		rc = *member ? member_call(*member, REQUEST_PROBE, "", 0) : -ENOMEM;
	if (rc != 0) {
		enlist_erase(store, path);
		return why_set(why, rc, "cannot label %s: %s", path, strerror(-rc));
	}

	/* A directory that has other uses keeps its mode; ours inside it are closed anyway. */
	if (empty && chmod(path, 0700) < 0)
		store_log(store, "cannot close %s to other users: %s", path, strerror(errno));
	uuid_copy((*member)->row.id, label.member);
	snprintf((*member)->row.path, PATH_MAX, "%s", path);
	(*member)->vetted = (*member)->surveyed = (*member)->swept = (*member)->arrivals;
	return 0;
}

/* Locked. Gives an enlisted member its number and its row. */
int enlist_seat(struct store *store, struct member *member)
{
	int rc = members_seat(store, member);
	if (rc < 0)
		return rc;

	struct tally_row tally = member_tally(member);
	meta_put(store->meta, TABLE_MEMBER, &member->row);
	meta_put(store->meta, TABLE_TALLY, &tally);
	return meta_error(store->meta);
}
