/* The names in replies are escaped already, so they are printed as they are. */
#include "fusefs/pool/snapshots.h"
#include "meta/snapshots.h"
#include "plugin/common/bytes.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/retention.h"
#include "tools/pool/status_text.h"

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

static json_t *ask(const struct arguments *arguments)
{
	json_t *names = json_array();

	for (int i = FIRST_NAME; names && i < arguments->count; i++) {
		if (json_array_append_new(names, json_text(arguments->operands[i])) < 0) {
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

static enum exit_status create(const struct arguments *arguments)
{
	json_t *result = ask(arguments);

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

static enum exit_status delete_surplus(const struct arguments *arguments, json_t *surplus)
{
	bool dry = cli_value(arguments, "dry-run");
	const json_t *name;
	size_t i;

	if (!dry && json_array_size(surplus) > 0 &&
	    conclude(ask_about(arguments, "delete", json_incref(surplus))) != EXIT_WELL)
		return EXIT_ERROR;
	json_array_foreach (surplus, i, name)
		printf("%s %s\n", dry ? "would delete" : "deleted", json_string_value(name));
	return EXIT_WELL;
}

static enum exit_status prune(const struct arguments *arguments)
{
	unsigned keep[PERIODS] = { 0 };
	bool any_rule = false;

	for (int period = 0; period < PERIODS; period++) {
		if (!cli_number(arguments, keep_options[period], 0, MAX_KEPT_SNAPSHOTS,
				&keep[period]))
			return EXIT_ERROR;
		any_rule |= cli_value(arguments, keep_options[period]) != NULL;
	}
	if (!any_rule)
		return cli_fail("say what to keep, as with --keep-daily 7");

	json_t *result = ask_about(arguments, "names", json_array());
	if (!result)
		return EXIT_ERROR;

	json_t *surplus = retention_surplus(json_object_get(result, "snapshots"), keep);
	enum exit_status status =
		surplus ? delete_surplus(arguments, surplus) : cli_fail("out of memory");
	json_decref(surplus);
	json_decref(result);
	return status;
}

static const struct action {
	const char *name, *synopsis; /* which has every option that it takes */
	int min_names, max_names;
	enum exit_status (*run)(const struct arguments *arguments);
} actions[] = {
	{ "create", "POOL [NAME]", 0, 1, create },
	{ "list", "POOL [--json]", 0, 0, list },
	{ "delete", "POOL NAME...", 1, MAX_KEPT_SNAPSHOTS, only_ask },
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
	.summary = "create, list, delete, diff, rollback or prune snapshots",
	.details =
		"A snapshot is the whole pool at one instant. It shares its data with the "
		"present,\n"
		"and is read at MOUNTPOINT/.snapshots/NAME. The actions are:\n"
		"\n"
		"  create POOL [NAME]     take one; the default name is the time\n"
		"  list POOL              show them, with the space that deleting each would free\n"
		"  delete POOL NAME...    delete them; their space comes back in the background\n"
		"  diff POOL OLD [NEW]    list the paths that differ; NEW defaults to the present\n"
		"  rollback POOL NAME     snapshot an unmounted pool, then make it as NAME was\n"
		"  prune POOL --keep-...  delete those with default names that no rule keeps",
	.example = "lacuna snapshot create /var/lib/lacuna/tank before-upgrade",
	.options = { { 0, "json", NULL, "list: print JSON" },
		     { 0, "keep-hourly", "N", "prune: keep the last one of each of N hours" },
		     { 0, "keep-daily", "N", "prune: and of N days" },
		     { 0, "keep-weekly", "N", "prune: and of N weeks" },
		     { 0, "keep-monthly", "N", "prune: and of N months" },
		     { 0, "dry-run", NULL, "prune: only say what would be deleted" } },
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = dispatch,
};
