/* lacuna inspect: has each file described as a JSON object, and prints that as text or as JSON. */
#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/commands/commands.h"
#include "tools/files/array.h"
#include "tools/files/describe.h"
#include "tools/files/sets.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A fragment of a parity file has headers of both kinds, and is known by the one at its start. */
static int describe_unless_fragment(const struct input *input, json_t **description)
{
	return loose_recognized(input) ? -ENOMSG : describe_parity(input, description);
}

/* The last two search the whole file before they give up. */
static describer *const describers[] = {
#ifdef WITH_POOLS
	describe_label,    describe_pool,
#endif
	describe_archive,  describe_unless_fragment,
	describe_fragment,
};

static const char *failure_text(int rc)
{
	if (rc == -ENOMSG)
		return "it is nothing that Lacuna knows, or too little of it is left to tell";
	if (rc == -EPROTONOSUPPORT)
		return "a later version of Lacuna wrote it; upgrade to read it";
	return strerror(-rc);
}

/* Returns -EISDIR, and says nothing, for a directory that is no member and no pool. */
static int describe(const char *path, json_t **description)
{
	struct input input;

	int rc = input_open(&input, path);
	if (rc < 0)
		return rc;

	rc = -ENOMSG;
	for (size_t i = 0; i < ARRAY_SIZE(describers) && rc == -ENOMSG; i++)
		rc = describers[i](&input, description);
	input_close(&input);
	if (rc == -ENOMSG && S_ISDIR(input.status.st_mode))
		return -EISDIR;
	if (rc < 0)
		cli_warn("%s: %s", path, failure_text(rc));
	return rc;
}

/* The path, and then its description or an "error". NULL means out of memory. */
static json_t *make_entry(const char *path, int rc, json_t *description)
{
	if (rc < 0)
		description = json_pack("{ss}", "error", failure_text(rc));

	json_t *entry = json_pack("{so}", "path", json_text(path));
	if (json_object_update(entry, description) < 0) {
		json_decref(entry);
		entry = NULL;
	}
	json_decref(description);
	return entry;
}

static enum exit_status judge(const json_t *entry)
{
	const char *status = json_string_value(json_object_get(entry, "status"));

	if (!status)
		return EXIT_ERROR;
	return strcmp(status, "damaged") == 0 ? EXIT_DAMAGE : EXIT_WELL;
}

static void print_scalar(const json_t *value)
{
	if (json_is_string(value))
		fputs(json_string_value(value), stdout);
	else if (json_is_boolean(value))
		fputs(json_is_true(value) ? "yes" : "no", stdout);
	else if (json_is_null(value))
		fputs("unknown", stdout);
	else
		json_dumpf(value, stdout, JSON_ENCODE_ANY);
}

static void print_line(json_t *value)
{
	const char *key, *separator = "";
	json_t *field;

	if (!json_is_object(value))
		print_scalar(value);
	json_object_foreach (value, key, field) {
		printf("%s%s ", separator, key);
		print_scalar(field);
		separator = ", ";
	}
	putchar('\n');
}

/* A field a line, and a line for each element of an array. */
static void print_entry(json_t *entry)
{
	const char *key;
	json_t *value;

	progress_clear();
	json_object_foreach (entry, key, value) {
		if (strcmp(key, "path") == 0) {
			print_line(value);
		} else if (json_is_array(value)) {
			for (size_t i = 0; i < json_array_size(value); i++) {
				printf("  %-17s ", i == 0 ? key : "");
				print_line(json_array_get(value, i));
			}
		} else {
			printf("  %-17s ", key);
			print_line(value);
		}
	}
}

struct inspection {
	json_t *entries; /* NULL unless they are printed as JSON, at the end */
	enum exit_status worst;
	size_t count;

	/* The files that hold loose fragments, which are judged as sets at the end. */
	char **fragments;
	size_t fragment_count;
	bool any_loose, any_of_pool, any_headless, any_damaged, any_directory, any_pipe;
	json_t *verdicts; /* by owner */
};

static bool has_text(const json_t *entry, const char *key, const char *text)
{
	const char *value = json_string_value(json_object_get(entry, key));

	return value && strcmp(value, text) == 0;
}

/* A file that is nothing known may be a fragment with no header left, which only a set can tell. */
static int note_fragment(struct inspection *inspection, const char *path, const json_t *entry,
			 int rc)
{
	bool is_fragment = has_text(entry, "type", "fragment");
	bool loose = has_text(entry, "kind", "loose");
	bool of_pool = is_fragment && !loose && json_object_get(entry, "kind");
	struct stat status;

	inspection->any_of_pool |= of_pool;
	if (of_pool || (!is_fragment && rc != -ENOMSG) || stat(path, &status) < 0 ||
	    S_ISDIR(status.st_mode))
		return 0;
	inspection->any_loose |= loose;
	inspection->any_headless |= is_fragment && !loose;
	inspection->any_pipe |= S_ISFIFO(status.st_mode);
	inspection->any_damaged |= !has_text(entry, "status", "intact");

	char **paths =
		array_extend(inspection->fragments, inspection->fragment_count, sizeof(*paths));
	if (!paths)
		return -ENOMEM;
	inspection->fragments = paths;
	paths[inspection->fragment_count] = strdup(path);
	return paths[inspection->fragment_count++] ? 0 : -ENOMEM;
}

static bool keep_verdict(const struct verdict *verdict, void *context)
{
	static const char *const words[] = {
		[EXIT_WELL] = "intact", [EXIT_DAMAGE] = "damaged", [EXIT_LOST] = "lost"
	};

	if (!verdict->id ||
	    json_object_set_new(context, verdict->id,
				json_pack("{ss si}", "status", words[verdict->status],
					  "intact_fragments", verdict->intact)) == 0)
		return true;
	cli_fail("out of memory");
	return false;
}

/* One file that is named alone is asked about as itself: its set is usually somewhere else. */
static int judge_sets(struct inspection *inspection, const struct arguments *arguments)
{
	struct arguments fragments = { arguments->command, .operands = inspection->fragments,
				       .count = (int)inspection->fragment_count };
	size_t number;
	json_t *entry;

	if (!inspection->any_loose && (!inspection->any_headless || inspection->any_of_pool))
		return 0;
	if (inspection->any_pipe || (fragments.count == 1 && !inspection->any_directory)) {
		if (!inspection->entries)
			cli_print("the set was not judged; 'lacuna verify' does that, given all of "
				  "it");
		return 0;
	}

	enum exit_status status = sets_judge(&(struct judging){
		&fragments, !inspection->any_damaged,
		inspection->entries ? keep_verdict : verdict_print, inspection->verdicts });
	if (status > inspection->worst)
		inspection->worst = status;
	json_array_foreach (inspection->entries, number, entry) {
		const char *owner = json_string_value(json_object_get(entry, "owner"));
		json_t *verdict = owner ? json_object_get(inspection->verdicts, owner) : NULL;

		if (json_is_object(verdict) && json_object_set(entry, "set", verdict) < 0)
			return -ENOMEM;
	}
	return 0;
}

static int inspect_path(const char *path, void *context)
{
	struct inspection *inspection = context;
	json_t *description = NULL;
	size_t count = inspection->count;

	int rc = describe(path, &description);
	if (rc == -EISDIR) {
		inspection->any_directory = true;
		rc = directory_visit(path, inspect_path, inspection);
		if (rc < 0 || inspection->count > count)
			return rc;
		rc = -ENOMSG;
		cli_warn("%s: %s", path, failure_text(rc));
	}

	json_t *entry = make_entry(path, rc, description);
	if (!entry || note_fragment(inspection, path, entry, rc) < 0) {
		json_decref(entry);
		return -ENOMEM;
	}
	inspection->count++;

	enum exit_status status = judge(entry);
	if (status > inspection->worst)
		inspection->worst = status;
	if (inspection->entries)
		return json_array_append_new(inspection->entries, entry) < 0 ? -ENOMEM : 0;
	if (status != EXIT_ERROR)
		print_entry(entry);
	json_decref(entry);
	return 0;
}

static enum exit_status inspect(const struct arguments *arguments)
{
	bool as_json = cli_value(arguments, "json");
	struct inspection inspection = { .entries = as_json ? json_array() : NULL,
					 .verdicts = json_object() };
	int rc = (as_json && !inspection.entries) || !inspection.verdicts ? -ENOMEM : 0;

	for (int i = 0; i < arguments->count && rc == 0; i++)
		rc = inspect_path(arguments->operands[i], &inspection);
	if (rc == 0)
		rc = judge_sets(&inspection, arguments);
	for (size_t i = 0; i < inspection.fragment_count; i++)
		free(inspection.fragments[i]);
	free(inspection.fragments);
	json_decref(inspection.verdicts);
	if (rc < 0) {
		json_decref(inspection.entries);
		return cli_fail("out of memory");
	}
	progress_clear();
	return !as_json || cli_print_json(inspection.entries) == EXIT_WELL ? inspection.worst
									   : EXIT_ERROR;
}

const struct command inspect_command = {
	.name = "inspect",
	.synopsis = "FILE... [--json]",
	.summary = "say what a file is, and check it",
	.details =
		"Describes loose fragments, parity files, a pool's fragments and Swift's "
		"archives,\n"
		"and checks each from end to end. For a member it shows the label, and for a pool\n"
		"directory each run with its OTI. Any other directory stands for the files in it.\n"
		"Exits 1 if any is damaged, and 2 if any is none of these.\n\n"
		"Loose fragments are also judged as sets, unless one file is named alone: the\n"
		"status is 1 if a set lacks a fragment, and 3 if it cannot be decoded.",
	.example = "lacuna inspect fragments/*",
	.options = { { 0, "json", NULL, "print an array with an object for each file" } },
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = inspect,
};
