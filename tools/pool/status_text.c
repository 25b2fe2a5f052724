/* The strings in a status are escaped already, so they are printed as they are. */
#include "tools/pool/status_text.h"

#include "fusefs/common/text.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum exit_status status_exit(const json_t *status)
{
	const char *state = text_at(status, "state");

	if (strcmp(state, "healthy") == 0)
		return EXIT_WELL;
	return strcmp(state, "degraded") == 0 ? EXIT_DAMAGE : EXIT_LOST;
}

struct policy_text policy_text(const json_t *policy)
{
	const char *code = text_at(policy, "code");
	struct policy_text text;

	snprintf(text.text, sizeof(text.text), "%s %llu+%llu", code ? code : "unknown",
		 count_at(policy, "k"), count_at(policy, "m"));
	return text;
}

static const char *size_at(const json_t *object, const char *name, struct size_text *size)
{
	*size = size_text(count_at(object, name));
	return size->text;
}

#define SIZE_AT(object, name) size_at(object, name, &(struct size_text){ "" })

static bool all_missing(const json_t *members)
{
	const json_t *member;
	size_t i;

	json_array_foreach (members, i, member)
		if (strcmp(text_at(member, "state"), "missing") != 0)
			return false;
	return true;
}

static void print_verdict(const json_t *status)
{
	static const char *const colours[] = {
		[EXIT_WELL] = "32", [EXIT_DAMAGE] = "33", [EXIT_LOST] = "31"
	};
	enum exit_status verdict = status_exit(status);
	unsigned long long tolerance = count_at(status, "tolerance");
	bool deserted = all_missing(json_object_get(status, "members")),
	     unavailable = deserted || json_is_true(json_object_get(status, "unavailable"));
	const char *word = unavailable              ? "UNAVAILABLE"
			   : verdict == EXIT_WELL   ? "HEALTHY"
			   : verdict == EXIT_DAMAGE ? "DEGRADED"
						    : "DATA LOST";

	if (isatty(STDOUT_FILENO) && !getenv("NO_COLOR"))
		printf("\033[1;%sm%s\033[0m: ", colours[verdict], word);
	else
		printf("%s: ", word);

	if (deserted)
		puts("no member can be reached at its path, so nothing can be read for now.");
	else if (unavailable)
		puts("some data cannot be read, and is lost unless missing members come back.");
	else if (verdict == EXIT_LOST)
		puts("some data cannot be read from the members that are present.");
	else if (json_is_true(json_object_get(status, "one_device")))
		printf("one disk holds it all, and its failure loses everything; of the "
		       "directories on it, %llu%s can be lost.\n",
		       tolerance, verdict == EXIT_WELL ? "" : " more");
	else if (tolerance == 0)
		puts("no data is known to be lost, but no more members can be spared.");
	else
		printf("all data is safe, and any %llu%s member%s can be lost.\n", tolerance,
		       verdict == EXIT_WELL ? "" : " more", tolerance == 1 ? "" : "s");

	if (verdict != EXIT_LOST && json_is_true(json_object_get(status, "scrub_owed")))
		puts("That is unconfirmed: the database was made anew, and may have known of "
		     "damage.");
	if (text_at(status, "read_only"))
		printf("The pool is read-only: %s.\n", text_at(status, "read_only"));
	if (text_at(status, "commit_error"))
		printf("Changes cannot be committed: %s.\n", text_at(status, "commit_error"));
	if (json_is_true(json_object_get(status, "below_policy")))
		puts("Some data or metadata has less parity than its policy asks for.");
	if (json_is_true(json_object_get(status, "directory_full")))
		puts("The pool directory's disk is full, so files can only be deleted.");

	const json_t *snapshots = json_object_get(status, "snapshots");
	if (json_is_true(json_object_get(snapshots, "fill_pool")))
		printf("Snapshots fill the pool: they hold %s that files no longer do.\n",
		       SIZE_AT(snapshots, "held"));
}

static void print_advice(const json_t *status, const char *before)
{
	const json_t *list = json_object_get(status, "advice"), *advice;
	const char *reason = "";
	size_t i;

	json_array_foreach (list, i, advice) {
		if (strcmp(reason, text_at(advice, "reason")) != 0)
			printf("%s%s %s:\n", i ? "" : before, i ? "Then," : "Next,",
			       text_at(advice, "reason"));
		reason = text_at(advice, "reason");
		printf("  %s\n", text_at(advice, "command"));
	}
}

static void print_job(const json_t *job)
{
	unsigned long long left = count_at(job, "seconds_left");

	printf("Running     %s, %s of %s", text_at(job, "name"), SIZE_AT(job, "done"),
	       SIZE_AT(job, "total"));
	if (count_at(job, "rate"))
		printf(", %s/s, %llu:%02llu:%02llu left", SIZE_AT(job, "rate"), left / 3600,
		       left / 60 % 60, left % 60);
	putchar('\n');
}

static void print_summary(const json_t *status)
{
	const json_t *job = json_object_get(status, "job"),
		     *scrub = json_object_get(status, "last_scrub"),
		     *snapshots = json_object_get(status, "snapshots");
	const char *mountpoint = text_at(status, "mountpoint");

	printf("Pool        %s, %s%s\n", text_at(status, "pool"),
	       mountpoint ? "mounted at " : "not mounted", mountpoint ? mountpoint : "");
	printf("Policy      %s\n", policy_text(json_object_get(status, "policy")).text);
	printf("Space       %s free of %s; %llu files\n", SIZE_AT(status, "free"),
	       SIZE_AT(status, "size"), count_at(status, "files"));
	if (count_at(snapshots, "count"))
		printf("Snapshots   %llu, holding %s\n", count_at(snapshots, "count"),
		       SIZE_AT(snapshots, "held"));
	if (count_at(status, "unusable"))
		printf("Unusable    %s, as too few members are that large\n",
		       SIZE_AT(status, "unusable"));
	if (json_is_object(job))
		print_job(job);
	if (text_at(status, "unfinished_job"))
		printf("Unfinished  %s, which %s\n", text_at(status, "unfinished_job"),
		       mountpoint ? "is waiting to be resumed" : "the next mount resumes");

	time_t finished = (time_t)count_at(scrub, "finished");
	struct tm local;
	char when[32];
	if (finished && localtime_r(&finished, &local) &&
	    strftime(when, sizeof(when), "%F %R", &local))
		printf("Last scrub  %s, %llu damaged fragments\n", when,
		       count_at(scrub, "damaged_fragments"));
	else
		puts("Last scrub  never");
}

static void print_member(const json_t *member)
{
	const json_t *errors = json_object_get(member, "errors");
	bool missing = strcmp(text_at(member, "state"), "missing") == 0;
	char counts[64];

	snprintf(counts, sizeof(counts), "%llu/%llu/%llu", count_at(errors, "read"),
		 count_at(errors, "write"), count_at(errors, "checksum"));
	printf("%-9s %10s %10s %10s  %s", text_at(member, "state"), SIZE_AT(member, "used"),
	       missing ? "-" : SIZE_AT(member, "free"), counts, text_at(member, "path"));
	if (text_at(member, "cause"))
		printf(" (%s)", text_at(member, "cause"));
	if (json_is_true(json_object_get(member, "leaving")))
		fputs(text_at(member, "successor") ? " (being replaced)" : " (being removed)",
		      stdout);
	if (json_is_true(json_object_get(member, "unchecked")))
		fputs(" (unchecked)", stdout);
	if (count_at(member, "damaged_fragments"))
		printf(" (%llu damaged fragments)", count_at(member, "damaged_fragments"));
	putchar('\n');
}

static void print_members(const json_t *members)
{
	const json_t *member, *sharing = NULL;
	size_t i;

	printf("\n%-9s %10s %10s %10s  %s\n", "STATE", "USED", "FREE", "ERRORS*", "MEMBER");
	json_array_foreach (members, i, member) {
		print_member(member);
		sharing = !sharing && text_at(member, "shares_device_with") ? member : sharing;
	}
	puts("* read/write/checksum");
	json_array_foreach (members, i, member)
		if (json_is_true(json_object_get(member, "open_to_others")))
			printf("Warning: other users can read the fragments in %s; close it with "
			       "chmod 700, or mount it with umask=077.\n",
			       text_at(member, "path"));
	if (sharing)
		printf("Warning: %s shares a device with %s, so one failure takes both.\n",
		       text_at(sharing, "path"), text_at(sharing, "shares_device_with"));
}

static void print_spares(const json_t *spares)
{
	const json_t *spare;
	size_t i;

	if (json_array_size(spares) > 0)
		printf("\n%-9s %10s  %s\n", "STATE", "FREE", "SPARE");
	json_array_foreach (spares, i, spare) {
		printf("%-9s %10s  %s", text_at(spare, "state"), SIZE_AT(spare, "free"),
		       text_at(spare, "path"));
		if (text_at(spare, "cause"))
			printf(" (%s)", text_at(spare, "cause"));
		putchar('\n');
	}
}

static void print_data(const json_t *list)
{
	const json_t *data;
	size_t i;

	if (json_array_size(list) > 0)
		printf("\n%-20s %10s %10s\n", "POLICY", "DATA", "STORED");
	json_array_foreach (list, i, data)
		printf("%-20s %10s %10s\n", policy_text(json_object_get(data, "policy")).text,
		       SIZE_AT(data, "live"), SIZE_AT(data, "stored"));
}

void status_print(const json_t *status)
{
	print_verdict(status);
	putchar('\n');
	print_summary(status);
	print_members(json_object_get(status, "members"));
	print_spares(json_object_get(status, "spares"));
	print_data(json_object_get(status, "data"));
	print_advice(status, "\n");
}

enum exit_status status_conclude(json_t *status)
{
	enum exit_status verdict = status_exit(status);

	print_verdict(status);
	print_advice(status, "");
	json_decref(status);
	return verdict;
}
