/* lacuna inspect: has each file described as a JSON object, and prints that as text or as JSON. */
#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/commands/commands.h"
#include "tools/files/describe.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Fragments come last: their describer searches the whole file before it gives up. */
static describer *const describers[] = {
#ifdef WITH_POOLS
	describe_label,
	describe_pool,
#endif
	describe_archive,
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
};

static int inspect_path(const char *path, void *context)
{
	struct inspection *inspection = context;
	json_t *description = NULL;
	size_t count = inspection->count;

	int rc = describe(path, &description);
	if (rc == -EISDIR) {
		rc = directory_visit(path, inspect_path, inspection);
		if (rc < 0 || inspection->count > count)
			return rc;
		rc = -ENOMSG;
		cli_warn("%s: %s", path, failure_text(rc));
	}

	json_t *entry = make_entry(path, rc, description);
	if (!entry)
		return -ENOMEM;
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
	struct inspection inspection = { .entries = as_json ? json_array() : NULL };
	int rc = as_json && !inspection.entries ? -ENOMEM : 0;

	for (int i = 0; i < arguments->count && rc == 0; i++)
		rc = inspect_path(arguments->operands[i], &inspection);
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
		"Describes loose fragments, a pool's fragments and Swift's archives, and checks\n"
		"each from end to end. For a member it shows the label, and for a pool directory\n"
		"each run with its OTI. Any other directory stands for the files in it. Exits 1\n"
		"if any is damaged, and 2 if any is none of these.",
	.example = "lacuna inspect fragments/*",
	.options = { { 0, "json", NULL, "print an array with an object for each file" } },
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = inspect,
};
