#include "tools/rescue/disks.h"

#include "tools/cli/progress.h"
#include "tools/files/array.h"
#include "tools/files/input.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

#define HASH_LENGTH 32

/* Enough for copies of whole machines: COPIES/MACHINE/srv/node/DISK. */
#define MAX_LEVELS 4

static const char *name_of(const char *path)
{
	const char *slash = strrchr(path, '/');

	return slash ? slash + 1 : path;
}

static int unreadable(struct disks *disks, const char *directory, int error)
{
	if (error == EMFILE || error == ENFILE || error == ENOMEM)
		return -error;
	if (error != 0 && error != ENOTDIR && error != ENOENT) {
		cli_warn("%s: cannot read it: %s", directory, strerror(error));
		disks->unreadable++;
	}
	return 0;
}

int disks_list(struct disks *disks, const char *directory,
	       int (*visit)(const char *path, void *context), void *context)
{
	const struct dirent *entry;
	char path[PATH_MAX];
	int rc = 0;

	int fd = open_untouched(directory, O_DIRECTORY);
	if (fd < 0)
		return unreadable(disks, directory, errno);

	DIR *stream = fdopendir(fd);
	if (!stream) {
		close(fd);
		return -ENOMEM;
	}
	while (rc == 0 && (errno = 0, entry = readdir(stream))) {
		if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
			continue;
		if (snprintf(path, sizeof(path), "%s/%s", directory, entry->d_name) >=
		    (int)sizeof(path))
			rc = unreadable(disks, directory, ENAMETOOLONG);
		else
			rc = cli_interrupted() ? -EINTR : visit(path, context);
	}
	if (rc == 0)
		rc = unreadable(disks, directory, errno);
	closedir(stream);
	return rc;
}

static bool is_policy(const char *path)
{
	const char *name = name_of(path), *number = name + strlen("objects-");

	return strcmp(name, "objects") == 0 ||
	       (strncmp(name, "objects-", strlen("objects-")) == 0 && *number &&
		!number[strspn(number, "0123456789")]);
}

static bool is_quarantine(const char *path)
{
	return strcmp(name_of(path), "quarantined") == 0;
}

static int marks_a_disk(const char *path, void *context)
{
	(void)context;
	return is_policy(path) || is_quarantine(path);
}

struct descent {
	struct disks *disks;
	unsigned levels; /* that are left */
	char kind;
	struct table *places;
	uint64_t *seen;
};

static int find_disks(const char *path, void *context)
{
	struct descent below = *(struct descent *)context;
	struct disks *disks = below.disks;
	uint64_t faults = disks->unreadable;

	if (strcmp(name_of(path), "lost+found") == 0)
		return 0;

	int rc = disks_list(disks, path, marks_a_disk, NULL);
	if (rc == 0 && disks->unreadable == faults && below.levels-- > 0)
		return disks_list(disks, path, find_disks, &below);
	if (rc <= 0)
		return rc;

	char **paths = array_extend(disks->paths, disks->count, sizeof(*paths));
	if (!paths)
		return -ENOMEM;
	disks->paths = paths;
	paths[disks->count] = strdup(path);
	return paths[disks->count++] ? 0 : -ENOMEM;
}

enum exit_status disks_find(struct disks *disks, const struct arguments *arguments)
{
	*disks = (struct disks){ 0 };
	for (int i = 0; i < arguments->count; i++) {
		const char *path = arguments->operands[i];
		size_t before = disks->count;
		struct stat status;

		int rc = stat(path, &status) < 0 ? -errno : S_ISDIR(status.st_mode) ? 0 : -ENOTDIR;

		/* A dead cluster may have dead disks, but a wrong path is a mistake. */
		if (rc == -EIO)
			rc = unreadable(disks, path, EIO);
		else if (rc == 0)
			rc = find_disks(path, &(struct descent){ disks, .levels = MAX_LEVELS });
		if (rc < 0)
			return cli_fail("%s: cannot read it: %s", path, strerror(-rc));
		if (disks->count == before)
			cli_warn("%s: it holds none of Swift's objects", path);
	}
	if (disks->count == 0)
		return cli_fail(
			"none of these is a disk of Swift's, with 'objects' or 'objects-N' in it");
	return EXIT_WELL;
}

void disks_free(struct disks *disks)
{
	for (size_t i = 0; i < disks->count; i++)
		free(disks->paths[i]);
	free(disks->paths);
}

/* A path that does not exist yet is judged by its parent. */
static bool lies_within(const char *path, const char *directory)
{
	char real[PATH_MAX], copy[PATH_MAX];
	struct stat outer, status;

	snprintf(copy, sizeof(copy), "%s", path);
	if (stat(directory, &outer) < 0 ||
	    (!realpath(path, real) && !realpath(dirname(copy), real)))
		return false;
	for (char *slash = real + strlen(real); slash; slash = strrchr(real, '/')) {
		*slash = '\0';
		if (stat(*real ? real : "/", &status) == 0 && same_file(&status, &outer))
			return true;
	}
	return false;
}

const char *disks_overlap(const struct disks *disks, const char *path, bool either_way)
{
	for (size_t i = 0; i < disks->count; i++)
		if (lies_within(path, disks->paths[i]) ||
		    (either_way && lies_within(disks->paths[i], path)))
			return disks->paths[i];
	return NULL;
}

static int index_level(const char *path, void *context)
{
	struct descent below = *(struct descent *)context;
	char hash[HASH_LENGTH + 1], place[PATH_MAX + 1];

	if (strspn(name_of(path), "0123456789abcdef") != HASH_LENGTH)
		return below.levels-- > 0 ? disks_list(below.disks, path, index_level, &below) : 0;
	snprintf(hash, sizeof(hash), "%.*s", HASH_LENGTH, name_of(path));
	snprintf(place, sizeof(place), "%c%s", below.kind, path);
	progress_count("finding objects", ++*below.seen, 0);
	return table_add(below.places, hash, place);
}

static int index_top(const char *path, void *context)
{
	struct descent below = *(struct descent *)context;

	if (is_policy(path)) {
		below.levels = below.kind == PLACE_LIVE ? 3 : 2;
		return index_level(path, &below);
	}
	if (!is_quarantine(path) || below.kind != PLACE_LIVE)
		return 0;
	below.kind = PLACE_QUARANTINED;
	return disks_list(below.disks, path, index_top, &below);
}

int disks_index(struct disks *disks, struct table *places)
{
	uint64_t seen = 0;
	struct descent top = { disks, .kind = PLACE_LIVE, .places = places, .seen = &seen };
	int rc = 0;

	for (size_t i = 0; i < disks->count && rc == 0; i++)
		rc = disks_list(disks, disks->paths[i], index_top, &top);
	return rc;
}
