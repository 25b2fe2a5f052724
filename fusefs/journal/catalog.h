/* Which generations of the journal the members hold, going by names and sizes. */
#ifndef LACUNA_JOURNAL_CATALOG_H
#define LACUNA_JOURNAL_CATALOG_H

#include "fusefs/journal/internal.h"

struct catalog_entry {
	struct generation generation;
	bool marked;
	const struct member *marked_on[MAX_MEMBERS]; /* in no order, and with gaps */
	uint64_t holders[JOURNAL_FILES];             /* the fragment indexes that have each file */
	uint64_t sizes[JOURNAL_FILES][MAX_MEMBERS];
};

struct catalog {
	struct catalog_entry list[MAX_GENERATIONS]; /* newest first */
	unsigned count;
	int64_t read_errors[MAX_MEMBERS]; /* of each member, before any file was read */
};

/* Fills it anew. Returns 0, -ENOMEM, or -ESTALE with a reason. */
int catalog_make(struct journal *journal, struct catalog *catalog, struct why *why);

/* The generation with this id, or NULL. */
struct catalog_entry *catalog_find(struct catalog *catalog, int64_t id);

/* Whether a member has its marker. */
bool catalog_marked_on(const struct catalog_entry *entry, const struct member *member);

/* Whether anything was written to one fragment of its log from `position` on. */
bool catalog_log_goes_on(const struct catalog_entry *entry, unsigned index, uint64_t position);

/* The newest that has a marker, or the next older one than `after`; or NULL. */
const struct catalog_entry *catalog_next_marked(const struct catalog *catalog,
						const struct catalog_entry *after);

/* Tells the journal of the generations that interrupted rolls began after its current one. */
void catalog_note_abandoned(const struct catalog *catalog, struct journal *journal);

#endif
