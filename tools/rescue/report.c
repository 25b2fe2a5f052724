#include "tools/rescue/report.h"

#include "fusefs/common/json_text.h"
#include "tools/cli/progress.h"
#include "tools/rescue/naming.h"

#include <string.h>
#include <time.h>

static const char *kind_of(const struct entry *entry)
{
	const char *manifest = history_manifest(&entry->history);

	if (history_header(&entry->history, SYMLINK_KEY))
		return "symlink";
	return manifest ? manifest : "plain";
}

json_t *report_record(const struct entry *entry, const struct outline *outline)
{
	const struct diskfile *model = entry->history.version.model;
	struct timestamp time = entry->history.version.time;

	return json_pack("{so so so so ss sb so}", "name",
			 json_text(entry_is_nameless(entry) ? NULL : entry->name), "timestamp",
			 json_text(time.ticks ? timestamp_text(time).text : NULL), "size",
			 outline->sized ? json_integer((json_int_t)outline->size) : json_null(),
			 "etag", json_text(*outline->etag ? outline->etag : NULL), "kind",
			 kind_of(entry), "encrypted", model && model->metadata.encrypted,
			 "metadata", history_headers(&entry->history));
}

static void name_policy(const struct version *version, char *text, size_t size)
{
	const struct metadata *metadata = version->model ? &version->model->metadata : NULL;

	if (metadata && metadata->ec_type)
		snprintf(text, size, "%.40s %u+%u", metadata->ec_type, metadata->k, metadata->m);
	else
		snprintf(text, size, "%s", version->replica ? "replicated" : "unknown");
}

static void print_line(const struct entry *entry, const json_t *record, const char *state,
		       const char *policy)
{
	const json_t *size = json_object_get(record, "size"),
		     *wrong = json_object_get(record, "wrong");
	time_t seconds = (time_t)(entry->history.version.time.ticks / TICKS_PER_SECOND);
	char bytes[24] = "?", date[24] = "?";
	struct tm parts;

	if (json_is_integer(size))
		snprintf(bytes, sizeof(bytes), "%" JSON_INTEGER_FORMAT, json_integer_value(size));
	if (seconds && gmtime_r(&seconds, &parts))
		strftime(date, sizeof(date), "%FT%TZ", &parts);
	cli_print("%-11s %13s  %-20s  %-7s  %-26s  %s", state, bytes, date, kind_of(entry), policy,
		  entry->title);

	/* These strings are escaped already. */
	for (size_t i = 0; i < json_array_size(wrong); i++) {
		const json_t *file = json_array_get(wrong, i);

		printf("  %-10s %s\n", json_string_value(json_object_get(file, "fault")),
		       json_string_value(json_object_get(file, "path")));
	}
}

enum exit_status report_object(struct report *report, const struct entry *entry, json_t *record,
			       const char *state, const char *path)
{
	const struct version *version = &entry->history.version;
	struct old_version parsed, *old = old_version_parse(entry->name, &parsed) ? &parsed : NULL;
	char policy[64];

	name_policy(version, policy, sizeof(policy));
	if (!report->as_json) {
		print_line(entry, record, state, policy);
	} else {
		json_t *rest = json_pack("{ss so si si so so so}", "state", state, "policy",
					 json_text(policy), "fragments", version->found, "needed",
					 version->needed, "path", json_text(path), "version_of",
					 json_text(old ? old->of : NULL), "version_id",
					 json_text(old ? timestamp_text(old->id).text : NULL));
		char *text =
			json_object_update_new(record, rest) == 0 ? json_dumps(record, 0) : NULL;
		if (!text)
			return cli_fail("out of memory");
		progress_clear();
		printf("%s\n  %s", report->printed ? "," : "[", text);
		free(text);
	}
	report->printed++;
	return ferror(stdout) ? cli_fail("cannot write to standard output") : EXIT_WELL;
}

void report_end(const struct report *report)
{
	progress_clear();
	if (report->as_json)
		puts(report->printed ? "\n]" : "[]");
}
