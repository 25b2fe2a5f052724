/* rescue --check: reads every file of an object, and names those that are wrong. */
#include "fusefs/common/json_text.h"
#include "tools/rescue/session.h"

#include <lacuna/stripe.h>

/* NULL if nothing is known to be wrong with it, or if Swift has quarantined it already. */
static const char *fault_of(const struct diskfile *file)
{
	const struct input *input = file->input;

	if (file->quarantined)
		return NULL;
	if (file->unopened)
		return "unreadable";
	if (input->foreign)
		return "foreign";
	if (!file->metadata.pickle)
		return "damaged";
	if (!input->damaged)
		return NULL;
	return archive_etag_matches(input, &file->metadata) ? "poisoned" : "damaged";
}

/* Whether the object can be read without its wrong files and those in quarantine. */
static bool sound_files_suffice(const struct version *version)
{
	bool seen[LACUNA_STRIPE_MAX_FRAGMENTS] = { false };
	unsigned found = 0;

	for (size_t i = 0; i < version->count; i++) {
		const struct diskfile *file = &version->files[i];
		int index = file->replica ? 0 : file->name.index;

		if (index < 0 || index >= LACUNA_STRIPE_MAX_FRAGMENTS || file->quarantined ||
		    fault_of(file))
			continue;
		found += !seen[index];
		seen[index] = true;
	}
	return found >= version->needed;
}

/* NULL means out of memory. */
static json_t *list_wrong_files(const struct version *version)
{
	json_t *wrong = json_array();

	for (size_t i = 0; i < version->count && wrong; i++) {
		const char *fault = fault_of(&version->files[i]);

		if (fault &&
		    json_array_append_new(wrong, json_pack("{so ss}", "path",
							   json_text(version->files[i].input->path),
							   "fault", fault)) < 0) {
			json_decref(wrong);
			wrong = NULL;
		}
	}
	return wrong;
}

enum exit_status session_check(struct session *session, const struct entry *entry)
{
	const struct version *version = &entry->history.version;
	struct outline outline;

	enum exit_status status = content_check(&session->rescue, entry, &outline);
	if (status == EXIT_ERROR)
		return status;

	json_t *record = report_record(entry, &outline), *wrong = list_wrong_files(version);
	size_t faults = json_array_size(wrong);
	if (json_object_set_new(record, "wrong", wrong) < 0) {
		json_decref(record);
		return cli_fail("out of memory");
	}

	bool sound = status == EXIT_WELL && version->model;
	bool fragile = sound && !sound_files_suffice(version);
	if (fragile)
		cli_warn("%s: too few sound files are in place for Swift to read it; remove none, "
			 "and "
			 "put rebuilt ones in their places",
			 entry->title);

	const char *state = status != EXIT_WELL ? "lost"
			    : !sound            ? "unchecked"
			    : fragile           ? "fragile"
			    : faults > 0        ? "damaged"
						: "intact";
	session->sound += sound;
	session->unsound += !sound;
	session->bytes += sound ? version->model->metadata.length : 0;
	session->wrong_files += faults;
	session->fragile += fragile;
	status = !sound || fragile || faults > 0 || session->report.as_json
			 ? report_object(&session->report, entry, record, state, NULL)
			 : EXIT_WELL;
	json_decref(record);
	return status;
}
