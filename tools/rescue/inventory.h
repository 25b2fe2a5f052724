/*
 * Every object on the disks, by name.
 *
 * An object's hash is salted with a secret of the cluster's, so its name leads nowhere. Instead the
 * directories are sorted by hash, each hash's name is read, and they are sorted by name.
 * Functions that return a negative errno value leave it to the caller to say so.
 */
#ifndef LACUNA_TOOLS_INVENTORY_H
#define LACUNA_TOOLS_INVENTORY_H

#include "tools/archive/history.h"
#include "tools/rescue/disks.h"

/* Swift's default limits come to 1,539 bytes. A longer name than this counts as lost. */
#define MAX_NAME 8192

/* An object whose name is lost is called by this and its hash. No name in UTF-8 begins so. */
#define NAMELESS "\xff"

struct inventory {
	struct disks *disks;
	struct table places;     /* by name */
	uint64_t nameless;       /* objects that are not deleted */
	uint64_t objects, bytes; /* about so many match the prefix that it was built with */
};

/* One object, and all its files. One that is all zeros holds none. */
struct entry {
	char *name;
	struct input *inputs;
	struct diskfile *files;
	size_t count;
	struct history history;
};

/* The prefix only tells which objects to count, for showing progress. */
int inventory_build(struct inventory *inventory, struct disks *disks, const char *prefix);
void inventory_free(struct inventory *inventory);

/* The objects whose names begin with a prefix, in order. The prefix must outlive it. */
struct listing {
	struct inventory *inventory;
	const char *prefix;
	struct cursor cursor;
};

int listing_open(struct listing *listing, struct inventory *inventory, const char *prefix);

/* Replaces what the entry holds with the next object. Returns 1, or 0 after the last. */
int listing_next(struct listing *listing, struct entry *entry);

/* As listing_next(), for the object of exactly this name. */
int inventory_find(struct inventory *inventory, const char *name, struct entry *entry);

/* Whether some object that is not deleted is called NAME/..., as 1 or 0. */
int inventory_is_parent(struct inventory *inventory, const char *name);

void entry_free(struct entry *entry);

static inline bool entry_is_nameless(const struct entry *entry)
{
	return entry->name[0] == NAMELESS[0];
}

#endif
