/* Which snapshots to keep: the newest in each of the last so many periods that have one, in UTC. */
#ifndef LACUNA_TOOLS_POOL_RETENTION_H
#define LACUNA_TOOLS_POOL_RETENTION_H

#include <jansson.h>

enum period {
	PERIOD_HOUR,
	PERIOD_DAY,
	PERIOD_WEEK, /* from Monday */
	PERIOD_MONTH,
	PERIODS,
};

/*
 * The default names in a list of snapshots that no rule keeps, oldest first, or NULL if out of
 * memory. The time is the name's.
 */
json_t *retention_surplus(const json_t *snapshots, const unsigned keep[PERIODS]);

#endif
