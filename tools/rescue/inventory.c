#include "tools/rescue/inventory.h"

#include "tools/cli/progress.h"
#include "tools/files/array.h"

#include <errno.h>
#include <string.h>

/* Swift leaves a few files for an object on each disk. */
#define MAX_FILES 16384

struct loading {
	struct entry *entry;
	bool quarantined;
};

/* A file that cannot be opened still tells by its name that there was such a version. */
static int add_file(const char *path, void *context)
{
	const struct loading *loading = context;
	struct entry *entry = loading->entry;
	struct filename name;
	struct stat status;

	if (!filename_parse(basename(path), &name) ||
	    (stat(path, &status) == 0 && !S_ISREG(status.st_mode)))
		return 0;
	if (entry->count == MAX_FILES)
		return -E2BIG;

	struct input *inputs = array_extend(entry->inputs, entry->count, sizeof(*inputs));
	entry->inputs = inputs ? inputs : entry->inputs;
	struct diskfile *files = array_extend(entry->files, entry->count, sizeof(*files));
	entry->files = files ? files : entry->files;
	char *copy = inputs && files ? strdup(path) : NULL;
	if (!copy)
		return -ENOMEM;

	struct input *input = &inputs[entry->count];
	struct diskfile *file = &files[entry->count++];
	int opened = input_open(input, copy);
	if (opened == 0)
		input_rest(input);
	input->foreign = opened < 0;

	int rc = diskfile_read(file, input);
	file->quarantined = loading->quarantined;
	return opened == -EMFILE || opened == -ENFILE || opened == -ENOMEM ? opened : rc;
}

static int add_place(struct disks *disks, struct entry *entry, const char *place)
{
	return disks_list(disks, place + 1, add_file,
			  &(struct loading){ entry, *place == PLACE_QUARANTINED });
}

/* Follows the last add_place(), after which the inputs no longer move. */
static void resolve(struct entry *entry)
{
	for (size_t i = 0; i < entry->count; i++)
		entry->files[i].input = &entry->inputs[i];
	diskfiles_sort(entry->files, entry->count);
	history_resolve(&entry->history, entry->files, entry->count);
}

void entry_free(struct entry *entry)
{
	for (size_t i = 0; i < entry->count; i++) {
		metadata_free(&entry->files[i].metadata);
		input_close(&entry->inputs[i]);
		free((char *)entry->inputs[i].path);
	}
	free(entry->inputs);
	free(entry->files);
	free(entry->name);
	*entry = (struct entry){ 0 };
}

static const struct metadata *find_name(const struct entry *entry)
{
	for (size_t i = 0; i < entry->count; i++) {
		const char *name = entry->files[i].metadata.name;

		if (name && *name && *name != NAMELESS[0] && strlen(name) <= MAX_NAME)
			return &entry->files[i].metadata;
	}
	return NULL;
}

static bool has_prefix(const char *name, const char *prefix)
{
	return strncmp(name, prefix, strlen(prefix)) == 0;
}

/* Reads the places of one hash as far as it takes to learn the name. */
static int learn_name(struct inventory *inventory, struct cursor *scout, const char *hash,
		      const char *prefix, char **name)
{
	const struct metadata *named = NULL;
	struct entry entry = { 0 };
	int rc = 0;

	for (; rc == 0 && scout->key && strcmp(scout->key, hash) == 0;
	     rc = rc ? rc : cursor_next(scout)) {
		if (!named) {
			rc = add_place(inventory->disks, &entry, scout->value);
			named = find_name(&entry);
		}
	}
	if (rc == 0 && named && has_prefix(named->name, prefix)) {
		inventory->objects++;
		inventory->bytes += named->length;
	}
	if (rc == 0 &&
	    asprintf(name, "%s%s", named ? named->name : NAMELESS, named ? "" : hash) < 0) {
		*name = NULL;
		rc = -ENOMEM;
	}
	if (rc == 0 && !named) {
		resolve(&entry);
		inventory->nameless += entry.history.fate == FATE_STORED;
	}
	entry_free(&entry);
	return rc;
}

static int name_places(struct inventory *inventory, const struct table *by_hash, const char *prefix)
{
	struct cursor scout, cursor;
	uint64_t done = 0;

	int rc = table_seek(by_hash, &scout, "");
	if (rc == 0)
		rc = table_seek(by_hash, &cursor, "");
	while (rc == 0 && cursor.key) {
		char hash[MD5_DIGEST_STRING_LENGTH], *name = NULL;

		snprintf(hash, sizeof(hash), "%s", cursor.key);
		rc = learn_name(inventory, &scout, hash, prefix, &name);
		while (rc == 0 && cursor.key && strcmp(cursor.key, hash) == 0) {
			rc = table_add(&inventory->places, name, cursor.value);
			rc = rc ? rc : cursor_next(&cursor);
		}
		free(name);
		progress_count("reading names", ++done, 0);
	}
	return rc;
}

int inventory_build(struct inventory *inventory, struct disks *disks, const char *prefix)
{
	struct table by_hash = { 0 };

	*inventory = (struct inventory){ .disks = disks };

	int rc = disks_index(disks, &by_hash);
	if (rc == 0)
		rc = table_sort(&by_hash);
	if (rc == 0)
		rc = name_places(inventory, &by_hash, prefix);
	table_free(&by_hash);
	return rc ? rc : table_sort(&inventory->places);
}

void inventory_free(struct inventory *inventory)
{
	table_free(&inventory->places);
}

int listing_open(struct listing *listing, struct inventory *inventory, const char *prefix)
{
	listing->inventory = inventory;
	listing->prefix = prefix;
	return table_seek(&inventory->places, &listing->cursor, prefix);
}

int listing_next(struct listing *listing, struct entry *entry)
{
	struct cursor *cursor = &listing->cursor;

	entry_free(entry);
	if (!cursor->key || !has_prefix(cursor->key, listing->prefix))
		return 0;

	entry->name = strdup(cursor->key);
	int rc = entry->name ? 0 : -ENOMEM;
	while (rc == 0 && cursor->key && strcmp(cursor->key, entry->name) == 0) {
		rc = add_place(listing->inventory->disks, entry, cursor->value);
		rc = rc ? rc : cursor_next(cursor);
	}
	if (rc < 0)
		return rc;
	resolve(entry);
	return 1;
}

int inventory_find(struct inventory *inventory, const char *name, struct entry *entry)
{
	struct listing listing;

	entry_free(entry);

	int rc = listing_open(&listing, inventory, name);
	if (rc < 0 || !listing.cursor.key || strcmp(listing.cursor.key, name) != 0)
		return rc;
	return listing_next(&listing, entry);
}

int inventory_is_parent(struct inventory *inventory, const char *name)
{
	struct entry entry = { 0 };
	char prefix[MAX_NAME + 2];
	struct listing listing;

	snprintf(prefix, sizeof(prefix), "%s/", name);

	int rc = listing_open(&listing, inventory, prefix);
	if (rc < 0)
		return rc;
	do
		rc = listing_next(&listing, &entry);
	while (rc > 0 && entry.history.fate == FATE_DELETED);
	entry_free(&entry);
	return rc;
}
