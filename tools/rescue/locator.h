/*
 * Finds an object's or a container's directories from its name, given the cluster's swift.conf.
 *
 * That file has the salt of the hashes. The partition is the first bits of the hash, and how many
 * is in the rings; in their place, every length is tried that gives a partition which the disk has.
 * Errors are negative errno values.
 */
#ifndef LACUNA_TOOLS_LOCATOR_H
#define LACUNA_TOOLS_LOCATOR_H

#include "tools/rescue/disks.h"
#include "tools/rescue/settings.h"

/* One that is all zeros is not open. */
struct locator {
	struct conf conf;
	const char *prefix, *suffix; /* the salt, which is secret */
	struct disks *disks;
	struct area *areas;
	size_t count;
	struct table quarantined; /* places by hash */
};

/* Says why if it fails. Close it in either case. */
enum exit_status locator_open(struct locator *locator, const char *path);
void locator_close(struct locator *locator);

/* Reads the top of each disk. The functions below need that. */
int locator_survey(struct locator *locator, struct disks *disks);

/* Adds the object's places to a table, under its name. */
int locator_add_places(const struct locator *locator, const char *name, struct table *places);

/* Reads the databases of /ACCOUNT/CONTAINER and of its shards into a ledger, and sorts that. */
int locator_read_container(const struct locator *locator, const char *container,
			   struct ledger *ledger);

#endif
