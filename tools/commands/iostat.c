/* Each member's traffic. The strings in a status are escaped already, and are printed as they are.
 */
#include "fusefs/common/clock.h"
#include "fusefs/common/text.h"
#include "fusefs/mount/control.h"
#include "plugin/common/bytes.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/paths.h"
#include "tools/pool/status_text.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MIN_SECONDS 0.1
#define MAX_SECONDS 86400

/* An interruption is noticed within so long. */
#define NAP_MS 100

static const struct kind {
	const char *field, *heading;
	bool has_bytes;
} kinds[] = {
	{ "reads", "READ", true },
	{ "prefetches", "PREFETCH", true },
	{ "writes", "WRITE", true },
	{ "syncs", "SYNC", false },
};

struct sample {
	json_t *status; /* or NULL, after saying why */
	int64_t taken_us;
};

/* Opening a pool that nobody holds would show only what the opening itself had read. */
static struct sample take_sample(const char *name)
{
	char *pool = pool_named(name);
	int socket = pool ? control_connect(pool) : -1;

	free(pool);
	if (socket < 0) {
		cli_fail("%s is not a mounted pool, or only its owner may ask it", name);
		return (struct sample){ 0 };
	}
	close(socket);

	json_t *status = pool_ask(name, json_pack("{ss si}", "command", "status", "no_wake", 1));
	return (struct sample){ status, clock_us() };
}

static const json_t *same_member(const json_t *status, const json_t *member)
{
	const json_t *other;
	size_t i;

	json_array_foreach (json_object_get(status, "members"), i, other)
		if (strcmp(text_at(other, "id"), text_at(member, "id")) == 0)
			return other;
	return NULL;
}

/* A counter that has fallen began again at 0, with a new mount. */
static double growth(const json_t *before, const json_t *after, const char *name)
{
	unsigned long long old = count_at(before, name), new = count_at(after, name);

	return (double)(new < old ? new : new - old);
}

static void print_traffic(const struct kind *kind, const json_t *before, const json_t *after,
			  double seconds)
{
	double requests = growth(before, after, "requests");

	if (kind->has_bytes)
		printf("%10s ",
		       size_text((uint64_t)(growth(before, after, "bytes") / seconds)).text);
	printf("%7.0f ", requests / seconds);
	if (requests > 0)
		printf("%7.2f  ", growth(before, after, "microseconds") / requests / 1000);
	else
		printf("%7s  ", "-");
}

static void print_heading(const char *unit)
{
	int unit_size = (int)strlen(unit);

	for (const struct kind *kind = kinds; kind < kinds + ARRAY_SIZE(kinds); kind++) {
		if (kind->has_bytes)
			printf("%*s%s ", 10 - unit_size, kind->heading, unit);
		printf("%*s%s %7s  ", 7 - unit_size, kind->has_bytes ? "REQ" : kind->heading, unit,
		       "MS");
	}
	puts("MEMBER");
}

/* Prints the rates between two samples; or the totals, if the first has no status. */
static void print_report(struct sample before, struct sample after)
{
	double seconds = before.status ? (double)(after.taken_us - before.taken_us) / 1e6 : 1;
	const json_t *member;
	size_t i;

	print_heading(before.status ? "/s" : "");
	json_array_foreach (json_object_get(after.status, "members"), i, member) {
		const json_t *earlier = same_member(before.status, member);

		for (const struct kind *kind = kinds; kind < kinds + ARRAY_SIZE(kinds); kind++)
			print_traffic(kind, json_object_get(earlier, kind->field),
				      json_object_get(member, kind->field), seconds);
		puts(text_at(member, "path"));
	}
}

/* A time may have its unit, as everywhere else. Returns 0 if the text is no such interval. */
static int64_t interval_ms(const char *text)
{
	uint64_t milliseconds;
	char *end;
	double seconds = strtod(text, &end);

	if (*end)
		seconds = text_quantity(text, QUANTITY_TIME, &milliseconds)
				  ? (double)milliseconds / 1000
				  : 0;
	return seconds >= MIN_SECONDS && seconds <= MAX_SECONDS ? (int64_t)(seconds * 1000) : 0;
}

/* Returns false if it was interrupted. */
static bool sleep_for(int64_t milliseconds)
{
	for (int64_t until = clock_ms() + milliseconds, left;
	     !cli_interrupted() && (left = until - clock_ms()) > 0;)
		clock_sleep(left < NAP_MS ? left : NAP_MS);
	return !cli_interrupted();
}

/* A count of 0 sets no limit. */
static enum exit_status print_rates(const char *pool, int64_t interval, unsigned count)
{
	struct sample last = take_sample(pool);

	for (unsigned done = 0;
	     last.status && (count == 0 || done < count) && !ferror(stdout) && sleep_for(interval);
	     done++) {
		struct sample next = take_sample(pool);

		if (next.status && done > 0)
			putchar('\n');
		if (next.status)
			print_report(last, next);
		fflush(stdout);
		json_decref(last.status);
		last = next;
	}

	enum exit_status status = last.status || cli_interrupted() ? EXIT_WELL : EXIT_ERROR;
	json_decref(last.status);
	return status;
}

static enum exit_status print_totals(const char *pool)
{
	struct sample now = take_sample(pool);

	if (!now.status)
		return EXIT_ERROR;
	print_report((struct sample){ 0 }, now);
	json_decref(now.status);
	return EXIT_WELL;
}

static enum exit_status show_iostat(const struct arguments *arguments)
{
	unsigned count = 0;

	if (!cli_number(arguments, "count", 1, INT_MAX, &count))
		return EXIT_ERROR;
	if (arguments->count == 1)
		return count ? cli_fail("--count needs SECONDS, the time between reports")
			     : print_totals(arguments->operands[0]);

	int64_t interval = interval_ms(arguments->operands[1]);
	if (interval == 0)
		return cli_fail("SECONDS is a number from %g to %d; not '%s'", MIN_SECONDS,
				MAX_SECONDS, arguments->operands[1]);
	return print_rates(arguments->operands[0], interval, count);
}

const struct command iostat_command = {
	.name = "iostat",
	.synopsis = "POOL [SECONDS] [--count N]",
	.summary = "show each member's bytes, requests and latency",
	.details =
		"Shows what each member of a mounted pool has read, prefetched, written and\n"
		"synced since the mount. With SECONDS it shows the rates over each such interval,\n"
		"until it is interrupted. MS is the average time of a request, so a disk that\n"
		"holds the pool back has a far higher MS than the others. No disk is woken.",
	.example = "lacuna iostat /var/lib/lacuna/tank 5",
	.options = { { 0, "count", "N", "stop after N reports" } },
	.min_operands = 1,
	.max_operands = 2,
	.run = show_iostat,
};
