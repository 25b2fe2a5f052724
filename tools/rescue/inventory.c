#include "tools/rescue/inventory.h"

#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/rescue/encoding.h"

#include <errno.h>
#include <stdlib.h>

/* For one hash. A file that bears yet another is named and left out. */
#define MAX_NAMES 8

/* The names that the files of one hash bear. There is one, unless some file has strayed. */
struct names {
	const char *names[MAX_NAMES];
	uint64_t lengths[MAX_NAMES];
	uint64_t file_size; /* of the largest */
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
static int learn_names(struct disks *disks, struct tour *scout, const char *hash,
		       struct entry *entry, struct names *found)
{
	int rc = 0;

	while (rc == 0 && cursor_is_at(&scout->cursor, hash)) {
		struct place place = place_parse(scout->cursor.value);
		size_t first = entry->count, known = found->count;

		if (!found->confirmed)
			rc = entry_add_place(entry, disks, &place);
		for (size_t i = first; i < entry->count; i++) {
			note_name(found, known, &entry->files[i].metadata);
			found->file_size = max_u64(found->file_size, entry->inputs[i].size);
		}
		rc = rc ? rc : tour_next(scout);
	}
	return rc;
}

/* Enters the places of the hash at the two cursors under its names, and moves both past them. */
static int name_hash(struct inventory *inventory, struct tour *scout, struct cursor *cursor)
{
	char nameless[sizeof(NAMELESS) + MD5_DIGEST_STRING_LENGTH];
	const char *hash = nameless + strlen(NAMELESS);
	struct names found = { .count = 0 };
	struct entry entry = { 0 };

	snprintf(nameless, sizeof(nameless), "%s%s", NAMELESS, cursor->key);

	int rc = learn_names(inventory->disks, scout, hash, &entry, &found);
	for (size_t i = 0; i < entry.count; i++)
		keymaster_try(inventory->keymaster, &entry.files[i].metadata);
	if (rc == 0 && found.count == 0) {
		rc = entry_resolve(&entry, inventory->keymaster);
		inventory->nameless += entry.history.fate == FATE_STORED;
		found.names[found.count++] = nameless;
	}
	for (size_t i = 0; i < found.count; i++) {
		if (has_prefix(found.names[i], inventory->prefix)) {
			inventory->objects++;
			inventory->bytes += found.lengths[i];
		}
	}
	while (rc == 0 && cursor_is_at(cursor, hash)) {
		struct place place = place_parse(cursor->value);

		place.size = found.file_size;
		for (size_t i = 0; i < found.count && rc == 0; i++)
			rc = place_add(&inventory->places, found.names[i], &place);
		rc = rc ? rc : cursor_next(cursor);
	}
	entry_free(&entry);
	return rc;
}

static int name_places(struct inventory *inventory, const struct table *by_hash)
{
	struct cursor cursor;
	struct tour scout;
	uint64_t done = 0;

	int rc = tour_begin(&scout, inventory->prefetcher, by_hash, "", false, FETCH_NAMES);
	if (rc == 0)
		rc = table_seek(by_hash, &cursor, "");
	while (rc == 0 && cursor.key) {
		rc = name_hash(inventory, &scout, &cursor);
		progress_count("reading names", ++done, 0);
	}
	return rc;
}

int inventory_walk(struct inventory *inventory)
{
	struct table by_hash = { 0 };

	if (inventory->walked)
		return 0;
	inventory->walked = true;

	int rc = disks_index(inventory->disks, &by_hash, &inventory->ledger);
	if (rc == 0)
		rc = ledger_sort(&inventory->ledger);
	if (rc == 0)
		rc = table_sort(&by_hash);
	if (rc == 0)
		rc = name_places(inventory, &by_hash);
	table_free(&by_hash);
	return rc ? rc : table_sort(&inventory->places);
}

int inventory_open(struct inventory *inventory)
{
	ledger_init(&inventory->ledger);
	inventory->prefetcher = prefetcher_create(inventory->disks->count);
	if (!inventory->prefetcher)
		return -ENOMEM;
	return inventory->locator ? locator_survey(inventory->locator, inventory->disks) : 0;
}

void inventory_close(struct inventory *inventory)
{
	prefetcher_destroy(inventory->prefetcher);
	table_free(&inventory->places);
	ledger_free(&inventory->ledger);
	for (size_t i = 0; i < inventory->looked_up_count; i++) {
		free(inventory->looked_up[i].name);
		ledger_free(&inventory->looked_up[i].ledger);
	}
}

/* Finds the ledger that has a name's container, by a lookup or else by a walk. */
static int find_ledger(struct inventory *inventory, const char *name, const struct ledger **ledger)
{
	size_t length = container_length(name);
	struct looked_up *each = inventory->looked_up, *end = each + inventory->looked_up_count;

	while (each < end && (strlen(each->name) != length || !has_prefix(name, each->name)))
		each++;
	if (inventory->walked || !inventory->locator || length == 0 ||
	    each == inventory->looked_up + MAX_LOOKED_UP) {
		*ledger = &inventory->ledger;
		return inventory_walk(inventory);
	}
	*ledger = &each->ledger;
	if (each < end)
		return 0;

	each->name = strndup(name, length);
	if (!each->name)
		return -ENOMEM;
	ledger_init(&each->ledger);
	inventory->looked_up_count++;
	return locator_read_container(inventory->locator, each->name, &each->ledger);
}

int inventory_describe(struct inventory *inventory, const char *name, struct container *container)
{
	const struct ledger *ledger;

	int rc = find_ledger(inventory, name, &ledger);
	return rc ? rc : ledger_describe(ledger, name, container);
}

/* Fills a table with the places of a prefix itself, and unless `exact` of all rows under it. */
static int look_up(const struct locator *locator, const struct ledger *ledger, const char *prefix,
		   bool exact, struct table *places)
{
	char last[MAX_NAME] = "";
	struct cursor rows;

	int rc = locator_add_places(locator, prefix, places);
	if (rc == 0)
		rc = table_seek(&ledger->rows, &rows, prefix);
	while (rc == 0 && !exact && rows.key && has_prefix(rows.key, prefix)) {
		if (strcmp(rows.key, last) != 0 && strcmp(rows.key, prefix) != 0) {
			snprintf(last, sizeof(last), "%s", rows.key);
			rc = locator_add_places(locator, last, places);
		}
		rc = rc ? rc : cursor_next(&rows);
	}
	return rc ? rc : table_sort(places);
}

static int begin_listing(struct listing *listing, struct inventory *inventory, const char *prefix,
			 bool exact, enum foresight foresight)
{
	const struct ledger *ledger;

	listing->inventory = inventory;
	listing->looked_up = (struct table){ 0 };

	int rc = find_ledger(inventory, prefix, &ledger);
	if (rc == 0 && !inventory->walked)
		rc = look_up(inventory->locator, ledger, prefix, exact, &listing->looked_up);
	if (rc == 0)
		rc = tour_begin(&listing->places, inventory->prefetcher,
				inventory->walked ? &inventory->places : &listing->looked_up,
				prefix, exact, foresight);
	return rc ? rc : table_seek(&ledger->rows, &listing->rows, prefix);
}

int listing_open(struct listing *listing, struct inventory *inventory, const char *prefix,
		 enum foresight foresight)
{
	return begin_listing(listing, inventory, prefix, false, foresight);
}

void listing_close(struct listing *listing)
{
	table_free(&listing->looked_up);
}

/*
 * A lost object whose latest metadata is gone too may just have expired. The containers of the
 * expirer's queue are named by time, so only a walk finds them.
 */
static int find_expiry(struct inventory *inventory, struct entry *entry)
{
	const struct history *history = &entry->history;
	uint64_t changed = max_u64(entry->listed.stored.ticks, entry->listed.posted);

	if (history->fate != FATE_STORED || version_viable(&history->version) ||
	    (history->version.model && !history->meta_lost))
		return 0;
	if (entry->count > 0)
		changed = max_u64(changed, entry->files->name.time.ticks);

	int rc = inventory_walk(inventory);
	return rc ? rc
		  : ledger_expiry(&inventory->ledger, entry->name, changed, &entry->queued_expiry);
}

int listing_next(struct listing *listing, struct entry *entry)
{
	struct inventory *inventory = listing->inventory;
	struct cursor *places = &listing->places.cursor, *rows = &listing->rows;
	bool row_first = !places->key || (rows->key && strcmp(rows->key, places->key) < 0);
	const char *name = row_first ? rows->key : places->key;

	entry_free(entry);
	if (!tour_covers(&listing->places, name))
		return 0;

	int rc = cli_interrupted() ? -EINTR : entry_set_name(entry, name);
	while (rc == 0 && cursor_is_at(rows, entry->name)) {
		ledger_merge_row(rows->value, &entry->listed);
		rc = cursor_next(rows);
	}
	while (rc == 0 && cursor_is_at(places, entry->name)) {
		struct place place = place_parse(places->value);

		rc = entry_add_place(entry, inventory->disks, &place);
		rc = rc ? rc : tour_next(&listing->places);
	}
	if (rc == 0)
		rc = entry_resolve(entry, inventory->keymaster);
	if (rc == 0)
		rc = find_expiry(inventory, entry);
	return rc ? rc : 1;
}

int inventory_find(struct inventory *inventory, const char *name, enum foresight foresight,
		   struct entry *entry)
{
	struct listing listing;

	entry_free(entry);

	int rc = begin_listing(&listing, inventory, name, true, foresight);
	if (rc == 0)
		rc = listing_next(&listing, entry);
	listing_close(&listing);
	return rc;
}

int inventory_is_parent(struct inventory *inventory, const char *name)
{
	struct entry entry = { 0 };
	char prefix[MAX_NAME + 2];
	struct listing listing;

	snprintf(prefix, sizeof(prefix), "%s/", name);

	int rc = listing_open(&listing, inventory, prefix, FETCH_NOTHING);
	if (rc == 0)
		do
			rc = listing_next(&listing, &entry);
		while (rc > 0 && entry.history.fate == FATE_DELETED);
	entry_free(&entry);
	listing_close(&listing);
	return rc;
}
