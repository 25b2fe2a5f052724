#include "tools/rescue/disks.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"
#include "tools/files/input.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define HASH_LENGTH 32

/* Enough for copies of whole machines: COPIES/MACHINE/srv/node/DISK. */
#define MAX_LEVELS 4

#define MAX_THREADS 64

/* A thread holds up to 6 descriptors, and resting inputs take a third of all. */
#define DESCRIPTORS_PER_THREAD 16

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
		pthread_mutex_lock(&disks->lock);
		cli_warn("%s: cannot read it: %s", directory, strerror(error));
		disks->unreadable++;
		pthread_mutex_unlock(&disks->lock);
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

enum holding disks_holding(const char *path)
{
	const char *name = name_of(path);
	uint64_t policy;

	if (strcmp(name, "objects") == 0 ||
	    (strncmp(name, "objects-", strlen("objects-")) == 0 &&
	     parse_number(name + strlen("objects-"), '\0', UINT64_MAX, &policy)))
		return HOLDS_OBJECTS;
	if (strcmp(name, "quarantined") == 0)
		return HOLDS_QUARANTINE;
	return strcmp(name, "containers") == 0 ? HOLDS_CONTAINERS : HOLDS_NOTHING;
}

static int is_partition(const char *path, void *context)
{
	uint64_t number;

	(void)context;
	return parse_number(name_of(path), '\0', UINT32_MAX, &number) != NULL;
}

/* Other programs have directories called "containers" too, such as /etc/containers. */
static int marks_a_disk(const char *path, void *disks)
{
	enum holding holding = disks_holding(path);

	return holding == HOLDS_CONTAINERS ? disks_list(disks, path, is_partition, NULL)
					   : holding != HOLDS_NOTHING;
}

struct search {
	struct disks *disks;
	unsigned levels; /* that are left */
};

static int find_disks(const char *path, void *context)
{
	struct search below = *(struct search *)context;
	struct disks *disks = below.disks;
	uint64_t faults = disks->unreadable;

	if (strcmp(name_of(path), "lost+found") == 0)
		return 0;

	int rc = disks_list(disks, path, marks_a_disk, disks);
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
	*disks = (struct disks){ .lock = PTHREAD_MUTEX_INITIALIZER };
	for (int i = 0; i < arguments->count; i++) {
		const char *path = arguments->operands[i];
		size_t before = disks->count;
		struct stat status;

		int rc = stat(path, &status) < 0 ? -errno : S_ISDIR(status.st_mode) ? 0 : -ENOTDIR;

		/* A dead cluster may have dead disks, but a wrong path is a mistake. */
		if (rc == -EIO)
			rc = unreadable(disks, path, EIO);
		else if (rc == 0)
			rc = find_disks(path, &(struct search){ disks, MAX_LEVELS });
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

int place_add(struct table *table, const char *key, const struct place *place)
{
	const char *hash = name_of(place->path);
	char value[PATH_MAX + 64];

	snprintf(value, sizeof(value), "%c%02x %zu %" PRIu64 " %s", place->quarantined ? 'Q' : 'L',
		 (uint8_t)checksum(hash, strlen(hash), place->disk), place->disk, place->size,
		 place->path);
	return table_add(table, key, value);
}

struct place place_parse(const char *value)
{
	struct place place = { .quarantined = *value == 'Q' };
	char *rest;

	place.disk = strtoul(strchr(value, ' '), &rest, 10);
	place.size = strtoull(rest, &rest, 10);
	place.path = rest + 1;
	return place;
}

size_t disks_threads(size_t disks)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) < 0)
		return 1;
	return max_u64(
		1, min_u64(min_u64(disks, MAX_THREADS), limit.rlim_cur / DESCRIPTORS_PER_THREAD));
}

/* One walk over all disks. */
struct indexing {
	struct disks *disks;
	struct table *places;
	struct ledger *ledger;
	uint64_t seen;
	atomic_size_t next_disk;
	atomic_int error;
};

struct descent {
	struct indexing *indexing;
	size_t disk;
	enum holding holding;
	unsigned levels; /* that are left */
};

static int read_database(const char *path, void *context)
{
	const struct indexing *indexing = context;
	const char *extension = strrchr(path, '.');
	struct disks *disks = indexing->disks;

	if (!extension || strcmp(extension, ".db") != 0 || *name_of(path) == '.')
		return 0;

	int rc = ledger_add(indexing->ledger, path);
	if (rc != -EBADMSG)
		return rc;
	pthread_mutex_lock(&disks->lock);
	cli_warn("%s: this container database, or its .pending file, is damaged or cannot be read",
		 path);
	disks->damaged_databases++;
	pthread_mutex_unlock(&disks->lock);
	return 0;
}

int disks_read_databases(struct disks *disks, const char *directory, struct ledger *ledger)
{
	return disks_list(disks, directory, read_database,
			  &(struct indexing){ disks, .ledger = ledger });
}

static int index_level(const char *path, void *context)
{
	struct descent below = *(struct descent *)context;
	struct indexing *indexing = below.indexing;
	struct disks *disks = indexing->disks;
	struct place place = { path, below.disk, .quarantined = below.holding == HOLDS_QUARANTINE };
	char hash[HASH_LENGTH + 1];

	if (strspn(name_of(path), "0123456789abcdef") != HASH_LENGTH)
		return below.levels-- > 0 ? disks_list(disks, path, index_level, &below) : 0;
	if (below.holding == HOLDS_CONTAINERS)
		return disks_read_databases(disks, path, indexing->ledger);

	snprintf(hash, sizeof(hash), "%.*s", HASH_LENGTH, name_of(path));
	pthread_mutex_lock(&disks->lock);
	progress_count("finding objects", ++indexing->seen, 0);

	int rc = indexing->error ? indexing->error : place_add(indexing->places, hash, &place);
	pthread_mutex_unlock(&disks->lock);
	return rc;
}

static int index_quarantined(const char *path, void *descent)
{
	return disks_holding(path) == HOLDS_OBJECTS ? index_level(path, descent) : 0;
}

static int index_top(const char *path, void *context)
{
	struct descent below = *(struct descent *)context;

	below.holding = disks_holding(path);
	below.levels = below.holding == HOLDS_QUARANTINE ? 2 : 3;
	if (below.holding == HOLDS_QUARANTINE)
		return disks_list(below.indexing->disks, path, index_quarantined, &below);
	return below.holding != HOLDS_NOTHING && below.indexing->ledger ? index_level(path, &below)
									: 0;
}

static void *index_disks(void *context)
{
	struct indexing *indexing = context;
	struct disks *disks = indexing->disks;

	for (size_t disk; !indexing->error && (disk = indexing->next_disk++) < disks->count;) {
		int rc = disks_list(disks, disks->paths[disk], index_top,
				    &(struct descent){ indexing, .disk = disk });
		if (rc < 0)
			indexing->error = rc;
	}
	return NULL;
}

int disks_index(struct disks *disks, struct table *places, struct ledger *ledger)
{
	struct indexing indexing = { disks, places, .ledger = ledger };
	size_t wanted = disks_threads(disks->count) - 1, started = 0;
	pthread_t threads[MAX_THREADS];

	/* Then no thread that runs out of descriptors finds any of this one's to close. */
	inputs_make_room();
	while (started < wanted &&
	       pthread_create(&threads[started], NULL, index_disks, &indexing) == 0)
		started++;
	index_disks(&indexing);
	while (started > 0)
		pthread_join(threads[--started], NULL);
	return indexing.error;
}
