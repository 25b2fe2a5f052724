#include "tools/rescue/inventory.h"

#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"

#include <errno.h>
#include <string.h>

/* Swift leaves a few files for an object on each disk. */
#define MAX_FILES 16384

/* For one hash. A file that bears yet another is named and left out. */
#define MAX_NAMES 8

struct loading {
	struct entry *entry;
	bool quarantined;
};

static void drop_last_file(struct entry *entry)
{
	struct input *input = &entry->inputs[--entry->count];

	metadata_free(&entry->files[entry->count].metadata);
	input_close(input);
	free((char *)input->path);
}

/* A damaged filesystem can put a file in another object's directory. Swift would not serve it. */
static bool has_strayed(const struct entry *entry, const struct diskfile *file)
{
	return entry->name && !entry_is_nameless(entry) && file->metadata.name &&
	       strcmp(file->metadata.name, entry->name) != 0;
}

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
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the input keeps the copy as its path */
	int opened = input_open(input, copy);
	if (opened == 0)
		input_rest(input);
	input->foreign = opened < 0;

	int rc = diskfile_read(file, input);
	file->quarantined = loading->quarantined;
	if (has_strayed(entry, file)) {
		cli_warn("%s: left out of %s, because it is a file of %s", path, entry->name,
			 file->metadata.name);
		drop_last_file(entry);
	}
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
	while (entry->count > 0)
		drop_last_file(entry);
	free(entry->inputs);
	free(entry->files);
	free(entry->name);
	*entry = (struct entry){ 0 };
}

static bool has_prefix(const char *name, const char *prefix)
{
	return strncmp(name, prefix, strlen(prefix)) == 0;
}

/* The names that the files of one hash bear. There is one, unless some file has strayed. */
struct names {
	const char *names[MAX_NAMES];
	uint64_t lengths[MAX_NAMES];
	size_t count;
	bool confirmed; /* two places agree on one */
};

/* `known` of the names are from other places than this file's. */
static void note_name(struct names *found, size_t known, const struct metadata *metadata)
{
	const char *name = metadata->name;
	size_t i = 0;

	if (!name || !*name || *name == NAMELESS[0] || strlen(name) > MAX_NAME)
		return;
	while (i < found->count && strcmp(found->names[i], name) != 0)
		i++;
	if (i == MAX_NAMES)
		return;
	found->confirmed |= i < known;
	found->count += i == found->count;
	found->names[i] = name;
	found->lengths[i] = max_u64(found->lengths[i], metadata->length);
}

/* Passes the places of one hash, and reads them until a name is confirmed. */
static int learn_names(struct disks *disks, struct cursor *scout, const char *hash,
		       struct entry *entry, struct names *found)
{
	int rc = 0;

	while (rc == 0 && scout->key && strcmp(scout->key, hash) == 0) {
		size_t first = entry->count, known = found->count;

		if (!found->confirmed)
			rc = add_place(disks, entry, scout->value);
		for (size_t i = first; i < entry->count; i++)
			note_name(found, known, &entry->files[i].metadata);
		rc = rc ? rc : cursor_next(scout);
	}
	return rc;
}

/* Enters the places of the hash at the two cursors under its names, and moves both past them. */
static int name_hash(struct inventory *inventory, struct cursor *scout, struct cursor *cursor,
		     const char *prefix)
{
	char nameless[sizeof(NAMELESS) + MD5_DIGEST_STRING_LENGTH];
	const char *hash = nameless + strlen(NAMELESS);
	struct names found = { .count = 0 };
	struct entry entry = { 0 };

	snprintf(nameless, sizeof(nameless), "%s%s", NAMELESS, cursor->key);

	int rc = learn_names(inventory->disks, scout, hash, &entry, &found);
	if (rc == 0 && found.count == 0) {
		resolve(&entry);
		inventory->nameless += entry.history.fate == FATE_STORED;
		found.names[found.count++] = nameless;
	}
	for (size_t i = 0; i < found.count; i++) {
		if (has_prefix(found.names[i], prefix)) {
			inventory->objects++;
			inventory->bytes += found.lengths[i];
		}
	}
	while (rc == 0 && cursor->key && strcmp(cursor->key, hash) == 0) {
		for (size_t i = 0; i < found.count && rc == 0; i++)
			rc = table_add(&inventory->places, found.names[i], cursor->value);
		rc = rc ? rc : cursor_next(cursor);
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
		rc = name_hash(inventory, &scout, &cursor, prefix);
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
