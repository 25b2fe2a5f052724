/*
 * What the container databases on the disks say: which objects Swift listed, and as of when.
 *
 * All copies are merged by time, as Swift's replicator merges them, and the rows of a shard go
 * under the container that it is a shard of. Errors are negative errno values.
 */
#ifndef LACUNA_TOOLS_LEDGER_H
#define LACUNA_TOOLS_LEDGER_H

#include "tools/archive/history.h"
#include "tools/rescue/table.h"

#include <pthread.h>

/* Swift's default limits come to 1,539 bytes. A longer name than this counts as lost. */
#define MAX_NAME 8192

struct ledger {
	pthread_mutex_t lock; /* for adding */
	struct table rows;    /* by the object's name */
	struct table facts;   /* by /ACCOUNT/CONTAINER, or by an object's name */
	struct table shards;  /* by container, and each value names a shard likewise */
};

void ledger_init(struct ledger *ledger);
void ledger_free(struct ledger *ledger);

/*
 * Adds a database, with the updates that wait in its .pending file. Fails with EBADMSG if either is
 * damaged or cannot be read. Threads may add at once.
 */
int ledger_add(struct ledger *ledger, const char *path);

/* Ends the adding. The functions below need that. */
int ledger_sort(struct ledger *ledger);

/* Merges one value of the table of rows into what is known of its object. */
void ledger_merge_row(const char *value, struct listed *listed);

/*
 * Sets *due to an object's X-Delete-At as the expirer's queue has it, or to 0. Only requests from
 * the time `since` on, in ticks, count.
 */
int ledger_expiry(const struct ledger *ledger, const char *name, uint64_t since, uint64_t *due);

struct container {
	bool listed;     /* a whole copy of its database was read, and of each of its shards' */
	uint64_t newest; /* the time of the last change to any of its objects, in ticks */
	bool versioned;  /* it has kept old versions in Swift's hidden container for that */
	char archive[MAX_NAME]; /* the container that X-Versions-Location names, or empty */
};

/* Describes the container of an object, or of a prefix that begins /ACCOUNT/CONTAINER/. */
int ledger_describe(const struct ledger *ledger, const char *name, struct container *container);

#endif
