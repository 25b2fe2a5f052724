/*
 * Keeps all disks busy at once. The rescue takes one object at a time, and a thread for each disk
 * runs ahead of it and brings the next objects' directories into the kernel's caches. The threads
 * keep nothing and report nothing, so no result depends on them.
 */
#ifndef LACUNA_TOOLS_PREFETCH_H
#define LACUNA_TOOLS_PREFETCH_H

#include "tools/rescue/disks.h"

enum foresight {
	FETCH_NOTHING,
	FETCH_NAMES,    /* the metadata in the first two places of each key */
	FETCH_METADATA, /* in all of them */
	FETCH_CONTENT,  /* also the start of every archive, and of one replica */
	FETCH_ALL,      /* and of every replica */
};

struct prefetcher;

/* NULL means out of memory. Threads are started as they are needed. */
struct prefetcher *prefetcher_create(size_t disks);
void prefetcher_destroy(struct prefetcher *prefetcher);

/* A cursor on a table of places that fetches ahead of itself. Errors are negative errno values. */
struct tour {
	struct cursor cursor;
	enum foresight foresight; /* may be changed on the way */

	struct prefetcher *prefetcher;
	const char *prefix;
	bool exact;
	struct cursor ahead;
	uint64_t lead;     /* the cost of the places between the two cursors */
	uint64_t last_key; /* a checksum of the key that `ahead` has just passed */
	size_t rank;       /* of that place among those of its key */
};

/* Begins at a prefix, and fetches only keys that begin so or, if `exact`, that equal it. */
int tour_begin(struct tour *tour, struct prefetcher *prefetcher, const struct table *places,
	       const char *prefix, bool exact, enum foresight foresight);
int tour_next(struct tour *tour);

/* Whether a key is one of those. It may be NULL. */
bool tour_covers(const struct tour *tour, const char *key);

#endif
