#include "tools/pool/retention.h"

#include "fusefs/pool/snapshots.h"
#include "tools/pool/status_text.h"

#include <stdlib.h>
#include <string.h>

#define HOUR 3600
#define DAY (24 * HOUR)

/* 1 January 1970 was a Thursday. */
#define DAYS_SINCE_MONDAY 3

/* Whoever takes a snapshot has this many seconds to begin reading it. */
#define JUST_TAKEN (5 * 60)

struct dated {
	const json_t *snapshot;
	time_t time;
	int64_t periods[PERIODS];
};

static int64_t integer_at(const json_t *object, const char *key)
{
	return json_integer_value(json_object_get(object, key));
}

/* Only a name that would be written exactly so is a default one. */
static bool parse(const json_t *snapshot, struct dated *dated)
{
	const char *name = text_at(snapshot, "name");
	char again[NAME_MAX + 1];
	struct tm utc = { 0 };

	if (!name || !strptime(name, DEFAULT_SNAPSHOT_NAME, &utc))
		return false;

	time_t time = timegm(&utc);
	*dated = (struct dated){ snapshot,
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

/* Call it for each snapshot in turn, the newest first. `newer` is the one before, or NULL. */
static bool is_kept_by_rule(const struct dated *dated, const struct dated *newer,
			    unsigned left[PERIODS])
{
	bool kept = false;

	for (int period = 0; period < PERIODS; period++) {
		if (left[period] > 0 &&
		    (!newer || dated->periods[period] != newer->periods[period])) {
			left[period]--;
			kept = true;
		}
	}
	return kept;
}

/* A name that was given by hand says nothing about when the snapshot was taken. */
static bool is_fresh(const struct dated *dated, time_t now)
{
	return now - dated->time < (time_t)JUST_TAKEN &&
	       llabs(integer_at(dated->snapshot, "created") - dated->time) <= 1;
}

static enum fate fate_of(const struct dated *dated, const json_t *last_taken,
			 const struct map *occupied, time_t now)
{
	if (dated->time > now)
		return FATE_FUTURE;
	if (json_is_true(json_object_get(dated->snapshot, "in_use")) ||
	    map_get(occupied, integer_at(dated->snapshot, "id")))
		return FATE_IN_USE;
	return dated->snapshot == last_taken || is_fresh(dated, now) ? FATE_JUST_TAKEN
								     : FATE_SURPLUS;
}

/* Those from the future take up none of the places, or they would hold them all for good. */
json_t *retention_judge(const json_t *snapshots, const unsigned keep[PERIODS],
			const struct map *occupied, time_t now)
{
	struct dated *all = calloc(json_array_size(snapshots) + 1, sizeof(*all));
	json_t *verdicts = all ? json_array() : NULL;
	unsigned left[PERIODS];
	size_t count = 0;

	if (!all)
		return NULL;
	for (size_t i = 0; i < json_array_size(snapshots); i++)
		count += parse(json_array_get(snapshots, i), &all[count]);

	const json_t *last_taken = count > 0 ? all[count - 1].snapshot : NULL;
	qsort(all, count, sizeof(*all), newest_first);
	memcpy(left, keep, sizeof(left));

	for (size_t i = 0; verdicts && i < count; i++) {
		const struct dated *newer = i > 0 && all[i - 1].time <= now ? &all[i - 1] : NULL;

		if (all[i].time <= now && is_kept_by_rule(&all[i], newer, left))
			continue;

		json_t *verdict =
			json_pack("{ss si}", "name", text_at(all[i].snapshot, "name"), "fate",
				  (int)fate_of(&all[i], last_taken, occupied, now));
		if (json_array_insert_new(verdicts, 0, verdict) < 0) {
			json_decref(verdicts);
			verdicts = NULL;
		}
	}
	free(all);
	return verdicts;
}
