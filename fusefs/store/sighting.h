/* Which generations of the journal the members hold, going by names and sizes alone. */
#ifndef LACUNA_STORE_SIGHTING_H
#define LACUNA_STORE_SIGHTING_H

#include "fusefs/store/journal.h"

struct sighting {
	struct generation generation;
	bool marked;
	uint64_t holders[JOURNAL_FILES]; /* the fragment indexes that have each file */
	uint64_t sizes[JOURNAL_FILES][MAX_MEMBERS];
};

struct sightings {
	struct sighting list[MAX_GENERATIONS]; /* newest first */
	unsigned count;
	int64_t read_errors[MAX_MEMBERS]; /* of each member, before any file was read */
};

/* Fills a zeroed *seen. Returns 0, -ENOMEM, or -ESTALE with a reason. */
int sightings_make(struct store *store, struct sightings *seen, struct why *why);

struct sighting *sightings_find(struct sightings *seen, int64_t id);

/* The newest that has a marker, or the next older one than `after`; or NULL. */
const struct sighting *sightings_next_marked(const struct sightings *seen,
					     const struct sighting *after);

/* Tells the journal of the generations that were begun past its head. */
void sightings_note_abandoned(const struct sightings *seen, struct journal *journal);

#endif
