/*
 * The objects on the disks and in their container databases, by name.
 *
 * An object's hash is salted with a secret of the cluster's, so its name alone leads nowhere.
 * Instead the disks are *walked*: the directories are sorted by hash, each hash's name is read, and
 * they are sorted by name. With the salt from swift.conf, that is put off: a container's database
 * gives the names, and each is looked up. The walk then happens only if some question needs it.
 *
 * Functions that return a negative errno value leave it to the caller to say so.
 */
#ifndef LACUNA_TOOLS_INVENTORY_H
#define LACUNA_TOOLS_INVENTORY_H

#include "tools/rescue/entry.h"
#include "tools/rescue/locator.h"
#include "tools/rescue/prefetch.h"

/* Each takes three descriptors. A rescue that leads to more containers walks the disks. */
#define MAX_LOOKED_UP 16

struct inventory {
	struct disks *disks;
	struct keymaster *keymaster;
	struct locator *locator; /* NULL without swift.conf */
	const char *prefix;      /* of the objects to count, for showing progress */
	struct prefetcher *prefetcher;

	bool walked;
	struct table places; /* by name */
	struct ledger ledger;
	uint64_t nameless;       /* objects that are not deleted */
	uint64_t objects, bytes; /* about so many match the prefix */

	/* The containers that were read before any walk. */
	struct looked_up {
		char *name;
		struct ledger ledger;
	} looked_up[MAX_LOOKED_UP];
	size_t looked_up_count;
};

/* Completes an inventory whose first four fields are set. Close it in any case. */
int inventory_open(struct inventory *inventory);
void inventory_close(struct inventory *inventory);

/* Walks the disks, unless that has been done. Listings that are open go on as they were. */
int inventory_walk(struct inventory *inventory);

/* As ledger_describe(). */
int inventory_describe(struct inventory *inventory, const char *name, struct container *container);

/*
 * The objects whose names begin with a prefix, in order. Before a walk, they are the prefix itself
 * and those that the container's database has.
 */
struct listing {
	struct inventory *inventory;
	struct table looked_up; /* its own places, if it began before a walk */
	struct tour places;     /* whose foresight may be changed */
	struct cursor rows;
};

/* The prefix must outlive the listing. Close it whatever this returns. */
int listing_open(struct listing *listing, struct inventory *inventory, const char *prefix,
		 enum foresight foresight);
void listing_close(struct listing *listing);

/* Replaces what the entry holds with the next object. Returns 1, or 0 after the last. */
int listing_next(struct listing *listing, struct entry *entry);

/* As listing_next(), for the object of exactly this name. */
int inventory_find(struct inventory *inventory, const char *name, enum foresight foresight,
		   struct entry *entry);

/* Whether some object that is not deleted is called NAME/..., as 1 or 0. */
int inventory_is_parent(struct inventory *inventory, const char *name);

#endif
