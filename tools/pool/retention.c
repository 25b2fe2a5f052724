#include "tools/pool/retention.h"

#include "fusefs/pool/snapshots.h"
#include "tools/pool/status_text.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#define HOUR 3600
#define DAY (24 * HOUR)

/* 1 January 1970 was a Thursday. */
#define DAYS_SINCE_MONDAY 3

struct dated {
	const char *name;
	time_t time;
	int64_t periods[PERIODS];
};

/* Only a name that would be written exactly so is a default one. */
static bool parse(const char *name, struct dated *dated)
{
	char again[NAME_MAX + 1];
	struct tm utc = { 0 };

	if (!name || !strptime(name, DEFAULT_SNAPSHOT_NAME, &utc))
		return false;

	time_t time = timegm(&utc);
	*dated = (struct dated){ name,
				 time,
				 { [PERIOD_HOUR] = time / HOUR,
				   [PERIOD_DAY] = time / DAY,
				   [PERIOD_WEEK] = (time / DAY + DAYS_SINCE_MONDAY) / 7,
				   [PERIOD_MONTH] = utc.tm_year * 12 + utc.tm_mon } };
	return time >= 0 && strftime(again, sizeof(again), DEFAULT_SNAPSHOT_NAME, &utc) &&
	       strcmp(again, name) == 0;
}

static int newest_first(const void *a, const void *b)
{
	time_t first = ((const struct dated *)a)->time, second = ((const struct dated *)b)->time;

	return (first < second) - (first > second);
}

json_t *retention_surplus(const json_t *snapshots, const unsigned keep[PERIODS])
{
	struct dated *all = calloc(json_array_size(snapshots) + 1, sizeof(*all));
	json_t *surplus = all ? json_array() : NULL;
	unsigned seen[PERIODS] = { 0 };
	size_t count = 0;

	for (size_t i = 0; all && i < json_array_size(snapshots); i++)
		count += parse(text_at(json_array_get(snapshots, i), "name"), &all[count]);
	if (all)
		qsort(all, count, sizeof(*all), newest_first);

	for (size_t i = 0; surplus && i < count; i++) {
		bool kept = false;

		for (int period = 0; period < PERIODS; period++)
			if (i == 0 || all[i].periods[period] != all[i - 1].periods[period])
				kept |= seen[period]++ < keep[period];
		if (!kept && json_array_insert_new(surplus, 0, json_string(all[i].name)) < 0) {
			json_decref(surplus);
			surplus = NULL;
		}
	}
	free(all);
	return surplus;
}
