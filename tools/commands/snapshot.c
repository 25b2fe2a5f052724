/* The names in replies are escaped already, so they are printed as they are. */
#include "fusefs/common/clock.h"
#include "fusefs/pool/snapshots.h"
#include "meta/snapshots.h"
#include "plugin/common/bytes.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/occupants.h"
#include "tools/pool/retention.h"
#include "tools/pool/status_text.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

/* The operands are the action, the pool, and then names. */
#define FIRST_NAME 2

static const char *const keep_options[PERIODS] = { "keep-hourly", "keep-daily", "keep-weekly",
						   "keep-monthly" };

static json_t *ask_about(const struct arguments *arguments, const char *action, json_t *names)
{
	return pool_ask(arguments->operands[1],
			json_pack("{ss+ so}", "command", "snapshot ", action, "names", names));
}

/* A shell that completes a name in the directory of snapshots adds a slash. */
static json_t *name_in(const char *operand)
{
	size_t size = strlen(operand);

	while (size > 1 && operand[size - 1] == '/')
		size--;

	char *name = strndup(operand, size);
	json_t *text = name ? json_text(name) : NULL;
	free(name);
	return text;
}

static json_t *ask(const struct arguments *arguments)
{
	json_t *names = json_array();

	for (int i = FIRST_NAME; names && i < arguments->count; i++) {
		if (json_array_append_new(names, name_in(arguments->operands[i])) < 0) {
			json_decref(names);
			names = NULL;
		}
	}
	return ask_about(arguments, arguments->operands[0], names);
}

static enum exit_status conclude(json_t *result)
{
	enum exit_status status = result ? EXIT_WELL : EXIT_ERROR;

	if (json_is_true(json_object_get(result, "hidden")))
		cli_warn("the pool's root has its own " SNAPSHOTS_NAME
			 "; rename that to read the snapshots");
	json_decref(result);
	return status;
}

static enum exit_status only_ask(const struct arguments *arguments)
{
	return conclude(ask(arguments));
}

/* The question is a request of its own, so that an unmounted pool is opened only for reading. */
static json_t *create_if_changed(const struct arguments *arguments)
{
	json_t *current = ask_about(arguments, "current", json_array());

	if (current && !json_object_get(current, "name")) {
		json_decref(current);
		return ask(arguments);
	}
	if (current && arguments->count > FIRST_NAME)
		cli_warn("no snapshot was taken, as nothing has changed since the last");
	return current;
}

static enum exit_status create(const struct arguments *arguments)
{
	json_t *result =
		cli_value(arguments, "if-changed") ? create_if_changed(arguments) : ask(arguments);

	if (result)
		puts(text_at(result, "name"));
	return conclude(result);
}

static enum exit_status rollback(const struct arguments *arguments)
{
	json_t *result = ask(arguments);

	if (result)
		printf("Rolled back. What the pool held until now is in the snapshot %s\n",
		       text_at(result, "name"));
	return conclude(result);
}

static void print_snapshot(const json_t *snapshot)
{
	time_t created = (time_t)count_at(snapshot, "created");
	struct tm local;
	char when[32];

	if (!localtime_r(&created, &local) || !strftime(when, sizeof(when), "%F %T", &local))
		when[0] = '\0';
	printf("%-19s %10s  %s\n", when, size_text(count_at(snapshot, "frees")).text,
	       text_at(snapshot, "name"));
}

static enum exit_status list(const struct arguments *arguments)
{
	json_t *result = ask(arguments);
	const json_t *snapshots = json_object_get(result, "snapshots"), *snapshot;
	size_t i;

	if (result && cli_value(arguments, "json"))
		return cli_print_json(result);
	if (json_array_size(snapshots) > 0)
		printf("%-19s %10s  %s\n", "CREATED", "FREES", "NAME");
	json_array_foreach (snapshots, i, snapshot)
		print_snapshot(snapshot);
	return conclude(result);
}

/* `deleted` has a key for each snapshot that is gone, and is NULL in a dry run. */
static void report_fates(const json_t *verdicts, const json_t *deleted)
{
	static const char *const reasons[] = {
		[FATE_IN_USE] = "is in use",
		[FATE_JUST_TAKEN] = "was just taken",
		[FATE_FUTURE] = "is dated in the future; is the clock right?",
	};
	const json_t *verdict;
	size_t i;

	json_array_foreach (verdicts, i, verdict) {
		const char *name = text_at(verdict, "name");
		enum fate fate = (enum fate)count_at(verdict, "fate");

		if (fate == FATE_SURPLUS && deleted && !json_object_get(deleted, name))
			fate = FATE_IN_USE;
		if (fate == FATE_SURPLUS)
			printf("%s %s\n", deleted ? "deleted" : "would delete", name);
		else
			cli_warn("keeping %s, which %s", name, reasons[fate]);
	}
}

/* The pool spares any that a reader has opened since they were judged. */
static enum exit_status delete_surplus(const struct arguments *arguments, const json_t *verdicts)
{
	json_t *surplus = json_array(), *deleted = NULL, *verdict;
	size_t i;

	json_array_foreach (verdicts, i, verdict) {
		if (count_at(verdict, "fate") == FATE_SURPLUS &&
		    json_array_append(surplus, json_object_get(verdict, "name")) < 0) {
			json_decref(surplus);
			return cli_fail("out of memory");
		}
	}
	if (cli_value(arguments, "dry-run") || json_array_size(surplus) == 0)
		json_decref(surplus);
	else if (!(deleted = ask_about(arguments, "prune", surplus)))
		return EXIT_ERROR;
	report_fates(verdicts, deleted);
	json_decref(deleted);
	return EXIT_WELL;
}

static enum exit_status prune(const struct arguments *arguments)
{
	unsigned keep[PERIODS] = { 0 }, places = 0;
	struct map occupied = { 0 };

	for (int period = 0; period < PERIODS; period++) {
		if (!cli_number(arguments, keep_options[period], 0, MAX_KEPT_SNAPSHOTS,
				&keep[period]))
			return EXIT_ERROR;
		places += keep[period];
	}
	if (places == 0)
		return cli_fail(
			"that would keep nothing; say what to keep, as with --keep-daily 7");

	json_t *result = ask_about(arguments, "names", json_array());
	if (!result)
		return EXIT_ERROR;

	json_t *verdicts = occupied_snapshots(arguments->operands[1], &occupied) == 0
				   ? retention_judge(json_object_get(result, "snapshots"), keep,
						     &occupied, instant_now().seconds)
				   : NULL;
	enum exit_status status =
		verdicts ? delete_surplus(arguments, verdicts) : cli_fail("out of memory");
	map_clear(&occupied);
	json_decref(verdicts);
	json_decref(result);
	return status;
}

static const struct action {
	const char *name, *synopsis; /* which has every option that it takes */
	int min_names, max_names;
	enum exit_status (*run)(const struct arguments *arguments);
} actions[] = {
	{ "create", "POOL [NAME] [--if-changed]", 0, 1, create },
	{ "list", "POOL [--json]", 0, 0, list },
	{ "delete", "POOL NAME...", 1, MAX_KEPT_SNAPSHOTS, only_ask },
	{ "rename", "POOL OLD NEW", 2, 2, only_ask },
	{ "diff", "POOL OLD [NEW]", 1, 2, only_ask },
	{ "rollback", "POOL NAME", 1, 1, rollback },
	{ "prune",
	  "POOL [--keep-hourly N] [--keep-daily N] [--keep-weekly N] [--keep-monthly N] "
	  "[--dry-run]",
	  0, 0, prune },
};

static bool fits(const struct action *action, const struct arguments *arguments)
{
	int names = arguments->count - FIRST_NAME;

	for (int i = 0; i < MAX_OPTIONS; i++)
		if (arguments->values[i] &&
		    !strstr(action->synopsis, arguments->command->options[i].name))
			return false;
	return names >= action->min_names && names <= action->max_names;
}

static enum exit_status dispatch(const struct arguments *arguments)
{
	for (const struct action *action = actions; action < actions + ARRAY_SIZE(actions);
	     action++)
		if (strcmp(arguments->operands[0], action->name) == 0)
			return fits(action, arguments) ? action->run(arguments)
						       : cli_fail("usage: lacuna snapshot %s %s",
								  action->name, action->synopsis);
	return cli_fail("snapshot has no action '%s'; see 'lacuna snapshot --help'",
			arguments->operands[0]);
}

const struct command snapshot_command = {
	.name = "snapshot",
	.synopsis = "ACTION POOL [NAME...]",
	.summary = "create, list, delete, rename, diff, rollback or prune snapshots",
	.details =
		"A snapshot is the whole pool at one instant. It shares its data with the "
		"present,\n"
		"and is read at MOUNTPOINT/.snapshots/NAME. The actions are:\n"
		"\n"
		"  create POOL [NAME]     take one; the default name is the time\n"
		"  list POOL              show them, with the space that deleting each would free\n"
		"  delete POOL NAME...    delete them; their space comes back in the background\n"
		"  rename POOL OLD NEW    rename one; prune leaves any name but a default one\n"
		"  diff POOL OLD [NEW]    list the paths that differ; NEW defaults to the present\n"
		"  rollback POOL NAME     snapshot an unmounted pool, then make it as NAME was\n"
		"  prune POOL --keep-...  delete those with default names that no rule keeps",
	.example = "lacuna snapshot create /var/lib/lacuna/tank before-upgrade",
	.options = { { 0, "if-changed", NULL,
		       "create: only if the last one differs from the present" },
		     { 0, "json", NULL, "list: print JSON" },
		     { 0, "keep-hourly", "N", "prune: keep the last one of each of N hours" },
		     { 0, "keep-daily", "N", "prune: and of N days" },
		     { 0, "keep-weekly", "N", "prune: and of N weeks" },
		     { 0, "keep-monthly", "N", "prune: and of N months" },
		     { 0, "dry-run", NULL, "prune: only say what would be deleted" } },
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = dispatch,
};
