#include "tools/rescue/locator.h"

#include "tools/files/array.h"
#include "tools/rescue/encoding.h"

#include <errno.h>
#include <inttypes.h>
#include <limits.h>

/* A directory of partitions: a disk's containers, or its objects of one policy. */
struct area {
	char *path;
	size_t disk;
	bool containers;
	uint32_t *partitions; /* sorted */
	size_t count;
};

enum exit_status locator_open(struct locator *locator, const char *path)
{
	*locator = (struct locator){ 0 };
	if (settings_read(&locator->conf, path) != EXIT_WELL)
		return EXIT_ERROR;

	const char *prefix = conf_get(&locator->conf, "swift-hash", "swift_hash_path_prefix");
	const char *suffix = conf_get(&locator->conf, "swift-hash", "swift_hash_path_suffix");
	if (!prefix && !suffix)
		return cli_fail(
			"%s: it has no swift_hash_path_prefix or _suffix under [swift-hash]; "
			"give the cluster's swift.conf",
			path);
	locator->prefix = prefix ? prefix : "";
	locator->suffix = suffix ? suffix : "";
	return EXIT_WELL;
}

void locator_close(struct locator *locator)
{
	for (size_t i = 0; i < locator->count; i++) {
		free(locator->areas[i].path);
		free(locator->areas[i].partitions);
	}
	free(locator->areas);
	table_free(&locator->quarantined);
	conf_free(&locator->conf);
}

static int by_number(const void *left, const void *right)
{
	return COMPARE(*(const uint32_t *)left, *(const uint32_t *)right);
}

static int add_partition(const char *path, void *context)
{
	struct area *area = context;
	uint64_t number;

	if (!parse_number(basename(path), '\0', UINT32_MAX, &number))
		return 0;

	uint32_t *partitions = array_extend(area->partitions, area->count, sizeof(*partitions));
	if (!partitions)
		return -ENOMEM;
	area->partitions = partitions;
	partitions[area->count++] = (uint32_t)number;
	return 0;
}

struct survey {
	struct locator *locator;
	size_t disk;
};

static int add_area(const char *path, void *context)
{
	const struct survey *survey = context;
	struct locator *locator = survey->locator;
	enum holding holding = disks_holding(path);

	if (holding != HOLDS_OBJECTS && holding != HOLDS_CONTAINERS)
		return 0;

	struct area *area = array_extend(locator->areas, locator->count, sizeof(*area));
	if (!area)
		return -ENOMEM;
	locator->areas = area;
	area += locator->count++;
	*area = (struct area){ strdup(path), survey->disk,
			       .containers = holding == HOLDS_CONTAINERS };

	int rc = area->path ? disks_list(locator->disks, path, add_partition, area) : -ENOMEM;
	if (area->count > 0)
		qsort(area->partitions, area->count, sizeof(*area->partitions), by_number);
	return rc;
}

int locator_survey(struct locator *locator, struct disks *disks)
{
	locator->disks = disks;

	int rc = disks_index(disks, &locator->quarantined, NULL);
	for (size_t i = 0; i < disks->count && rc == 0; i++)
		rc = disks_list(disks, disks->paths[i], add_area, &(struct survey){ locator, i });
	return rc ? rc : table_sort(&locator->quarantined);
}

struct hash {
	char text[MD5_DIGEST_STRING_LENGTH];
	uint32_t top;
};

/* As hash_path() in swift/common/utils.py. */
static int hash_name(const struct locator *locator, const char *name, struct hash *hash)
{
	char top[9] = "", *bytes = malloc(strlen(name) + 1);
	MD5_CTX md5;

	if (!bytes)
		return -ENOMEM;
	MD5Init(&md5);
	MD5Update(&md5, (const uint8_t *)locator->prefix, strlen(locator->prefix));
	MD5Update(&md5, (const uint8_t *)bytes, name_to_bytes(bytes, name));
	MD5Update(&md5, (const uint8_t *)locator->suffix, strlen(locator->suffix));
	memcpy(top, MD5End(&md5, hash->text), sizeof(top) - 1);
	hash->top = (uint32_t)strtoul(top, NULL, 16);
	free(bytes);
	return 0;
}

/* Visits each directory of a hash in one area. One that cannot be looked up may be there. */
static int search_area(const struct area *area, const struct hash *hash,
		       int (*visit)(const struct place *place, void *context), void *context)
{
	char path[PATH_MAX];
	struct stat status;
	int rc = 0;

	for (unsigned power = 0; power <= 32 && area->count > 0 && rc == 0; power++) {
		uint32_t partition = (uint32_t)((uint64_t)hash->top >> (32 - power));

		if ((power > 0 && partition == 0) ||
		    !bsearch(&partition, area->partitions, area->count, sizeof(partition),
			     by_number))
			continue;
		snprintf(path, sizeof(path), "%s/%" PRIu32 "/%s/%s", area->path, partition,
			 hash->text + strlen(hash->text) - 3, hash->text);
		if (stat(path, &status) == 0 || errno != ENOENT)
			rc = visit(&(struct place){ path, .disk = area->disk }, context);
	}
	return rc;
}

static int search(const struct locator *locator, bool containers, const struct hash *hash,
		  int (*visit)(const struct place *place, void *context), void *context)
{
	int rc = cli_interrupted() ? -EINTR : 0;

	for (size_t i = 0; i < locator->count && rc == 0; i++)
		if (locator->areas[i].containers == containers)
			rc = search_area(&locator->areas[i], hash, visit, context);
	return rc;
}

struct finding {
	const char *name;
	struct table *places;
};

static int add_place(const struct place *place, void *context)
{
	const struct finding *finding = context;

	return place_add(finding->places, finding->name, place);
}

int locator_add_places(const struct locator *locator, const char *name, struct table *places)
{
	struct cursor cursor;
	struct hash hash;

	if (strlen(name) > MAX_NAME)
		return 0;

	int rc = hash_name(locator, name, &hash);
	if (rc == 0)
		rc = search(locator, false, &hash, add_place, &(struct finding){ name, places });
	if (rc == 0)
		rc = table_seek(&locator->quarantined, &cursor, hash.text);
	while (rc == 0 && cursor_is_at(&cursor, hash.text)) {
		rc = table_add(places, name, cursor.value);
		rc = rc ? rc : cursor_next(&cursor);
	}
	return rc;
}

struct reading {
	struct disks *disks;
	struct ledger *ledger;
};

static int read_place(const struct place *place, void *context)
{
	const struct reading *reading = context;

	return disks_read_databases(reading->disks, place->path, reading->ledger);
}

static int read_copies(const struct locator *locator, const char *container, struct ledger *ledger)
{
	struct hash hash;

	int rc = hash_name(locator, container, &hash);
	return rc ? rc
		  : search(locator, true, &hash, read_place,
			   &(struct reading){ locator->disks, ledger });
}

int locator_read_container(const struct locator *locator, const char *container,
			   struct ledger *ledger)
{
	char last[MAX_NAME] = "";
	struct cursor cursor;

	int rc = read_copies(locator, container, ledger);

	/* The ledger's table of shards is filled again as this copy of it is read. */
	struct table shards = ledger->shards;
	ledger->shards = (struct table){ 0 };
	if (rc == 0)
		rc = table_sort(&shards);
	if (rc == 0)
		rc = table_seek(&shards, &cursor, container);
	while (rc == 0 && cursor_is_at(&cursor, container)) {
		if (strcmp(cursor.value, last) != 0) {
			snprintf(last, sizeof(last), "%s", cursor.value);
			rc = table_add(&ledger->shards, container, last);
			rc = rc ? rc : read_copies(locator, last, ledger);
		}
		rc = rc ? rc : cursor_next(&cursor);
	}
	table_free(&shards);
	return rc ? rc : ledger_sort(ledger);
}
