/* lacuna rescue: lists or restores the objects on a Swift cluster's disks, in order of name. */
#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/commands/commands.h"
#include "tools/rescue/destination.h"
#include "tools/rescue/naming.h"
#include "tools/rescue/report.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

struct session {
	struct rescue rescue;
	struct destination destination; /* not open for --list */
	struct report report;
	uint64_t seen, sound, bytes, earlier, unsound, passed, dynamic;
};

/* Says why Swift would not serve an object, unless it was simply deleted. */
static bool is_passed_over(const struct rescue *rescue, const struct entry *entry)
{
	const struct history *history = &entry->history;
	const char *reason;

	if (history->fate == FATE_DELETED)
		return true;
	if (history->fate == FATE_UNFINISHED)
		reason = "its upload was never completed";
	else if (history->fate == FATE_QUARANTINED && !version_viable(&history->version))
		reason = "only some quarantined pieces are left of it";
	else if (entry_expired(rescue, entry))
		reason = "it has expired";
	else
		return false;
	cli_warn("%s: passed over, because %s. It is in %s", entry->name, reason,
		 history->version.count ? history->version.files->input->path : "no file");
	return true;
}

/* What keeps an object's bytes from being known to be what its owner stored, or NULL. */
static const char *doubt_about(const struct entry *entry, const struct outline *outline)
{
	if (!entry->history.version.model || entry_is_nameless(entry) || outline->gap)
		return "unchecked";
	if (entry_encrypted(entry))
		return "encrypted";
	return entry->history.fate == FATE_QUARANTINED ? "quarantined" : NULL;
}

static char *choose_path(struct session *session, const struct entry *entry, const char *role)
{
	char *path = NULL;

	int rc = role ? 0 : inventory_is_parent(&session->rescue.inventory, entry->name);
	if (rc < 0) {
		rescue_fail(rc);
		return NULL;
	}
	if (!entry_is_nameless(entry))
		path = naming_path(entry->name, rc ? "file" : role,
				   session->destination.name_limit);
	else if (asprintf(&path, "%s/nameless/%s", RESERVED, entry->name + 1) < 0)
		path = NULL;
	if (!path)
		cli_fail("out of memory");
	return path;
}

static enum exit_status restore(struct session *session, const struct entry *entry,
				const struct outline *outline, const json_t *record,
				const char *path)
{
	const struct version *version = &entry->history.version;
	const struct destination *destination = &session->destination;
	enum exit_status status = EXIT_WELL;
	struct output output = { 0 };

	char *text = json_dumps(record, JSON_COMPACT | JSON_SORT_KEYS);
	if (!text)
		return cli_fail("out of memory");

	struct label label = {
		path,
		text,
		version->time,
		version->files->input->foreign
			? 0600
			: mode_for_copy(version->files->input->status.st_mode),
	};
	if (outline->sized && destination_has(destination, &label, outline->size)) {
		session->earlier++;
		session->rescue.done += outline->size;
	} else {
		status = destination_begin(destination, &label, &output);
		if (status == EXIT_WELL)
			status = content_write(&session->rescue, entry, &output);
		if (status == EXIT_WELL)
			status = destination_commit(destination, &label, &output);
	}
	output_close(&output);
	free(text);
	return status;
}

/* Says what there is to know about an object that is not lost. Returns the doubt, or another. */
static const char *remark(const struct session *session, const struct entry *entry,
			  const struct outline *outline, const char *doubt, const char *path)
{
	const struct inventory *inventory = &session->rescue.inventory;
	const struct history *history = &entry->history;
	const char *name = entry->name + entry_is_nameless(entry);

	if (history->superseded.ticks)
		cli_warn("%s: a newer upload, of %s, was never completed, and does not count", name,
			 timestamp_text(history->superseded).text);
	if (history->meta_lost)
		cli_warn("%s: its latest metadata is damaged, and older is kept in its place",
			 name);
	if (outline->gap)
		cli_warn("%s: it seems to lack some of its segments: %s", name, outline->gap);
	if (path && doubt)
		cli_warn("%s: it is %s, and so was written as %s", name, doubt, path);
	else if (path && strstr(path, RESERVED))
		cli_warn("%s: its name cannot be a path as it is, and was escaped to %s", name,
			 path);

	if (!doubt && history->meta_lost)
		return "unchecked";
	if (doubt || !outline->dynamic)
		return doubt;
	if (path)
		cli_warn("%s: assembled from the %" PRIu64 " segments that were found. Whether "
			 "those are all cannot be checked",
			 name, outline->segments);
	if (inventory->nameless == 0 && inventory->disks->unreadable == 0)
		return NULL;
	cli_warn("%s: an object whose name or directory cannot be read may be one more of its "
		 "segments",
		 name);
	return "unchecked";
}

static enum exit_status take_object(struct session *session, const struct entry *entry)
{
	bool restoring = session->destination.path;
	const char *state = "lost";
	struct outline outline;
	char *path = NULL;

	session->rescue.met_ciphertext = false;

	enum exit_status status = content_outline(&session->rescue, entry, &outline);
	const char *doubt = doubt_about(entry, &outline);
	json_t *record = report_record(entry, &outline);
	if (!record)
		return cli_fail("out of memory");
	if (status == EXIT_WELL && restoring) {
		path = choose_path(session, entry, doubt);
		status = path ? restore(session, entry, &outline, record, path) : EXIT_ERROR;
	}
	if (status == EXIT_WELL) {
		doubt = remark(session, entry, &outline, doubt, path);
		state = doubt ? doubt : restoring ? "restored" : "stored";
	} else if (session->rescue.met_ciphertext) {
		cli_warn("%s: cannot be assembled from encrypted objects", entry->name);
		state = "encrypted";
	} else if (status == EXIT_LOST && restoring) {
		cli_warn("%s: cannot be restored", entry->name + entry_is_nameless(entry));
	}

	bool sound = status == EXIT_WELL && !doubt;
	session->sound += sound;
	session->dynamic += sound && outline.dynamic;
	session->bytes += sound ? outline.size : 0;
	session->unsound += !sound && status != EXIT_ERROR;
	if (status != EXIT_ERROR && (!sound || !restoring || session->report.as_json))
		status = report_object(&session->report, entry, record, state,
				       status == EXIT_WELL ? path : NULL);
	json_decref(record);
	free(path);
	return status;
}

/*
 * Sets *path to the file that an earlier run restored an object as, or to NULL. That run may have
 * seen other disks, and so have had another answer to whether the name is also a directory's.
 */
static enum exit_status find_earlier(const struct session *session, const struct entry *entry,
				     char **path, struct timestamp *version)
{
	static const char *const roles[] = { NULL, "file" };
	const struct destination *destination = &session->destination;

	*path = NULL;
	for (size_t i = 0; i < ARRAY_SIZE(roles) && destination->path; i++) {
		*path = naming_path(entry->name, roles[i], destination->name_limit);
		if (!*path)
			return cli_fail("out of memory");
		if (destination_version(destination, *path, entry->name, version))
			break;
		free(*path);
		*path = NULL;
	}
	return EXIT_WELL;
}

/* Whether the disks show that Swift had replaced or deleted a version. */
static bool is_outdated(const struct history *history, struct timestamp version)
{
	if (history->fate == FATE_DELETED)
		return timestamp_compare(version, history->deleted) <= 0;
	return history->fate != FATE_UNFINISHED &&
	       timestamp_compare(version, history->version.time) < 0;
}

/* In whatever order runs see the disks, an object's name is left to its newest known version. */
static enum exit_status take_entry(struct session *session, const struct entry *entry)
{
	const struct history *history = &entry->history;
	struct destination *destination = &session->destination;
	struct timestamp earlier;
	char *path;

	enum exit_status status = find_earlier(session, entry, &path, &earlier);
	if (status != EXIT_WELL)
		return status;

	if (is_passed_over(&session->rescue, entry)) {
		session->passed++;
	} else if (path && history->version.count > 0 &&
		   timestamp_compare(earlier, history->version.time) > 0) {
		cli_warn("%s: passed over, because an earlier run restored a newer version, %s",
			 entry->name, timestamp_text(earlier).text);
		session->earlier++;
	} else {
		status = take_object(session, entry);
	}

	/* It is looked at again, since the newer version may have taken its place by now. */
	if (status == EXIT_WELL && path && is_outdated(history, earlier) &&
	    destination_version(destination, path, entry->name, &earlier) &&
	    is_outdated(history, earlier))
		status = destination_retire(destination, path);
	session->unsound += status == EXIT_LOST;
	free(path);
	return status == EXIT_ERROR ? status : EXIT_WELL;
}

static enum exit_status take_objects(struct session *session, const char *prefix)
{
	struct rescue *rescue = &session->rescue;
	enum exit_status status = EXIT_WELL;
	struct entry entry = { 0 };
	struct listing listing;

	int rc = listing_open(&listing, &rescue->inventory, prefix);
	while (rc >= 0 && status == EXIT_WELL && (rc = listing_next(&listing, &entry)) > 0) {
		session->seen++;
		status = take_entry(session, &entry);
		if (session->destination.path)
			progress_show("restoring", rescue->done, rescue->inventory.bytes);
		else
			progress_count("listing", session->seen, rescue->inventory.objects);
	}
	entry_free(&entry);
	report_end(&session->report);
	return rc < 0 ? rescue_fail(rc) : status;
}

static enum exit_status conclude(const struct session *session, const char *prefix)
{
	const struct inventory *inventory = &session->rescue.inventory;
	bool restoring = cli_value(session->rescue.arguments, "output");

	cli_warn("objects %s: %" PRIu64 " (%s); not %s: %" PRIu64
		 "; that Swift would not serve: %" PRIu64,
		 restoring ? "restored" : "stored", session->sound, size_text(session->bytes).text,
		 restoring ? "restored as they were" : "sound", session->unsound, session->passed);
	if (session->dynamic)
		cli_warn("dynamic large objects, which record no size and so may be short "
			 "unnoticed: "
			 "%" PRIu64,
			 session->dynamic);
	if (session->earlier)
		cli_warn("files that an earlier run had written: %" PRIu64, session->earlier);
	if (*prefix && inventory->nameless)
		cli_warn("objects that have lost their names, and match no --prefix: %" PRIu64,
			 inventory->nameless);
	if (inventory->disks->unreadable)
		cli_warn("some directories could not be read, so objects or versions may have been "
			 "missed");

	if (*prefix && restoring && session->sound + session->unsound + session->earlier == 0) {
		cli_fail("no object that Swift would serve begins with %s", prefix);
		return EXIT_LOST;
	}
	return session->unsound               ? EXIT_LOST
	       : inventory->disks->unreadable ? EXIT_DAMAGE
					      : EXIT_WELL;
}

/* An account and a container are matched whole, and an object's name by its start. */
static char *complete_prefix(const char *given)
{
	const char *second = *given ? strchr(given + 1, '/') : NULL;
	bool open =
		*given && given[strlen(given) - 1] != '/' && !(second && strchr(second + 1, '/'));
	char *prefix;

	if (strcmp(given, "/") == 0)
		given = "";
	return asprintf(&prefix, "%s%s", given, open ? "/" : "") < 0 ? NULL : prefix;
}

static enum exit_status check_writes(const struct disks *disks, const char *directory)
{
	const char *disk = directory ? disks_overlap(disks, directory, true) : NULL;

	if (disk)
		return cli_fail("%s and the disk %s lie one within the other, and a rescue never "
				"writes to the disks; choose another directory",
				directory, disk);
	disk = disks_overlap(disks, scratch_directory(), false);
	if (disk)
		return cli_fail("%s is on the disk %s; set TMPDIR to another directory",
				scratch_directory(), disk);
	return EXIT_WELL;
}

static enum exit_status run_session(struct session *session, struct disks *disks,
				    const char *prefix)
{
	const char *directory = cli_value(session->rescue.arguments, "output");

	if (check_writes(disks, directory) != EXIT_WELL ||
	    (directory && destination_open(&session->destination, directory) != EXIT_WELL))
		return EXIT_ERROR;

	int rc = inventory_build(&session->rescue.inventory, disks, prefix);
	enum exit_status status = rc < 0 ? rescue_fail(rc) : take_objects(session, prefix);
	inventory_free(&session->rescue.inventory);
	if (destination_close(&session->destination) != EXIT_WELL || status != EXIT_WELL)
		return EXIT_ERROR;
	return conclude(session, prefix);
}

static enum exit_status rescue(const struct arguments *arguments)
{
	const char *directory = cli_value(arguments, "output"),
		   *given = cli_value(arguments, "prefix");
	struct session session = { .rescue = { arguments, .now = time(NULL) },
				   .report = { .as_json = cli_value(arguments, "json") } };
	struct disks disks;

	if (!directory == !cli_value(arguments, "list") ||
	    (directory && strcmp(directory, "-") == 0))
		return cli_fail("rescue needs either --list, or -o DIR to restore into");
	if (given && *given != '/')
		return cli_fail("--prefix takes /ACCOUNT[/CONTAINER[/NAME]], not '%s'", given);

	char *prefix = complete_prefix(given ? given : "");
	if (!prefix)
		return cli_fail("out of memory");
	cli_catch_interrupts();

	enum exit_status status = disks_find(&disks, arguments);
	if (status == EXIT_WELL)
		status = run_session(&session, &disks, prefix);
	disks_free(&disks);
	free(prefix);
	return status;
}

const struct command rescue_command = {
	.name = "rescue",
	.synopsis = "DISK... (--list | -o DIR) [--prefix P] [--json]",
	.summary = "list or restore the objects on the disks of a dead Swift cluster",
	.details = "Reads Swift's disks, or copies that have their extended attributes, and never\n"
		   "writes to them. It takes the version of each object that Swift would serve, in\n"
		   "any policy, assembles large objects, and checks ETags. Name every disk, or a\n"
		   "directory that holds them.\n\n"
		   "Objects are written as DIR/ACCOUNT/CONTAINER/NAME, with their metadata in the\n"
		   "attribute user.lacuna.swift. A name that cannot be a path is escaped. What cannot\n"
		   "be restored is listed, and the exit status is 3. After an interruption, run the\n"
		   "same command again.",
	.example = "lacuna rescue /srv/node -o restored --prefix /AUTH_test/photos",
	.options = {
		{ 'l', "list", NULL, "say what is there, without reading its data" },
		{ 'o', "output", "DIR", "where to restore; made if it is missing" },
		{ 0, "prefix", "P", "only /ACCOUNT[/CONTAINER[/START-OF-NAME]]" },
		{ 0, "json", NULL, "print an array with an element for each object" },
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = rescue,
};
