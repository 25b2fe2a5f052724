#include "fusefs/journal/catalog.h"

/* Interrupted rolls never use up this many numbers, so a file that is further ahead is a stray. */
#define MAX_INTERRUPTED_ROLLS (1 << 20)

struct catalog_entry *catalog_find(struct catalog *catalog, int64_t id)
{
	for (unsigned i = 0; i < catalog->count; i++)
		if (catalog->list[i].generation.id == id)
			return &catalog->list[i];
	return NULL;
}

bool catalog_marked_on(const struct catalog_entry *entry, const struct member *member)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (entry->marked_on[i] == member)
			return true;
	return false;
}

bool catalog_log_goes_on(const struct catalog_entry *entry, unsigned index, uint64_t position)
{
	return entry->sizes[JOURNAL_LOG][index] > position;
}

static int note_file(struct catalog *catalog, struct member *member, const struct listed *listed)
{
	struct generation named;
	enum journal_file file;
	unsigned index;

	if (!generation_parse_name(listed->name.text, &named, &file, &index))
		return 0;

	struct catalog_entry *entry = catalog_find(catalog, named.id);
	if (!entry && catalog->count == MAX_GENERATIONS)
		return -E2BIG;
	if (!entry) {
		entry = &catalog->list[catalog->count++];
		*entry = (struct catalog_entry){ .generation = named };
	}
	entry->marked |= file == JOURNAL_MARKER;
	if (file == JOURNAL_MARKER && !listed->unreadable)
		entry->marked_on[member_number(member)] = member;

	/* Witnesses have the empty files too, so those show no place in the set. */
	if (file == JOURNAL_MARKER || file == JOURNAL_NOTICE)
		return 0;
	entry->generation.members[index] = member;
	entry->generation.size[file] = max_u64(entry->generation.size[file], listed->size);
	entry->holders[file] |= listed->unreadable ? 0 : bit(index);
	entry->sizes[file][index] = listed->size;
	return 0;
}

static int newest_first(const void *a, const void *b)
{
	int64_t left = ((const struct catalog_entry *)a)->generation.number;
	int64_t right = ((const struct catalog_entry *)b)->generation.number;

	return (left < right) - (left > right);
}

/* Only the end of the newest log tells anything, so only that is worth reading. */
static void discount_zeros(struct journal *journal, struct catalog *catalog)
{
	const struct catalog_entry *newest = catalog_next_marked(catalog, NULL);
	struct layout layout;

	if (!newest)
		return;

	struct catalog_entry *entry = &catalog->list[newest - catalog->list];
	uint64_t *sizes = entry->sizes[JOURNAL_LOG],
		 *longest = &entry->generation.size[JOURNAL_LOG];
	generation_layout(journal, &entry->generation, JOURNAL_LOG, &layout);
	*longest = 0;
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		if (layout.members[i])
			sizes[i] = generation_written(&layout, i, sizes[i]);
		*longest = max_u64(*longest, sizes[i]);
	}
}

/*
 * A member that cannot be listed adds nothing to the catalog. If it has merely not answered,
 * journal_verify_members() checks it once it does.
 */
int catalog_make(struct journal *journal, struct catalog *catalog, struct why *why)
{
	int rc = 0;

	catalog->count = 0;
	FOR_MEMBERS (journal->members, member) {
		catalog->read_errors[member_number(member)] = member_errors(member).read_errors;

		struct listed *files = NULL;
		int64_t count = member_may(member, BE_READ)
					? member_list(member, JOURNAL_DIRECTORY, HUNG_MS, &files)
					: 0;

		if (count == -ENOMEM)
			return -ENOMEM;
		if (count < 0 && count != -ETIMEDOUT && count != -ENODEV)
			member_retire(member, label_problem((int)count));
		for (int64_t i = 0; rc == 0 && i < count; i++)
			rc = note_file(catalog, member, &files[i]);
		free(files);
		if (rc < 0)
			return why_set(why, -ESTALE,
				       "%s/" JOURNAL_DIRECTORY
				       " has more than %d generations, which Lacuna did not write; "
				       "take that member away",
				       member_path(member), MAX_GENERATIONS);
	}
	qsort(catalog->list, catalog->count, sizeof(*catalog->list), newest_first);
	discount_zeros(journal, catalog);
	return 0;
}

const struct catalog_entry *catalog_next_marked(const struct catalog *catalog,
						const struct catalog_entry *after)
{
	for (unsigned i = after ? (unsigned)(after - catalog->list) + 1 : 0; i < catalog->count;
	     i++)
		if (catalog->list[i].marked)
			return &catalog->list[i];
	return NULL;
}

void catalog_note_abandoned(const struct catalog *catalog, struct journal *journal)
{
	journal->highest = journal->head.generation;
	journal->abandoned_count = 0;
	for (unsigned i = catalog->count; i-- > 0;) {
		const struct generation *generation = &catalog->list[i].generation;
		int64_t ahead = generation->number - journal->head.generation;

		if (ahead <= 0 || ahead > MAX_INTERRUPTED_ROLLS)
			continue;
		journal->highest = generation->number;
		journal->abandoned[journal->abandoned_count++] = generation->id;
	}
}
