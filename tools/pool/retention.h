/* Which snapshots to keep: the newest in each of the last so many periods that have one, in UTC. */
#ifndef LACUNA_TOOLS_POOL_RETENTION_H
#define LACUNA_TOOLS_POOL_RETENTION_H

#include "fusefs/common/map.h"

#include <jansson.h>
#include <time.h>

enum period {
	PERIOD_HOUR,
	PERIOD_DAY,
	PERIOD_WEEK, /* from Monday */
	PERIOD_MONTH,
	PERIODS,
};

enum fate {
	FATE_SURPLUS,
	FATE_IN_USE,
	FATE_JUST_TAKEN,
	FATE_FUTURE, /* either the clock is wrong now, or it was then */
};

/*
 * Judges the snapshots with default names, from a list that is in the order of their taking.
 * Returns
 * {"name", "fate"} for each that no rule keeps, oldest first; or NULL if out of memory. A
 * snapshot's time is that of its name. `occupied` has the ids of some that are in use, beside those
 * that the list says are.
 */
json_t *retention_judge(const json_t *snapshots, const unsigned keep[PERIODS],
			const struct map *occupied, time_t now);

#endif
