/* Lists or restores one object, and says what stands in the way of vouching for it. */
#include "plugin/common/bytes.h"
#include "tools/rescue/naming.h"
#include "tools/rescue/session.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* What keeps an object's bytes from being known to be what its owner stored, or NULL. */
static const char *doubt_about(const struct entry *entry, const struct outline *outline)
{
	if (!entry->history.version.model || entry_is_nameless(entry) || outline->gap)
		return "unchecked";
	if (entry->cipher.body_locked)
		return "encrypted";
	return entry->history.fate == FATE_QUARANTINED ? "quarantined" : NULL;
}

static char *choose_path(struct session *session, const struct entry *entry, const char *role)
{
	char *path;

	int rc = role ? 0 : inventory_is_parent(&session->rescue.inventory, entry->name);
	if (rc < 0) {
		rescue_fail(rc);
		return NULL;
	}
	if (!entry_is_nameless(entry))
		return destination_path(&session->destination, entry->name, rc ? "file" : role);
	if (asprintf(&path, "%s/nameless/%s", RESERVED, entry->name + 1) >= 0)
		return path;
	cli_fail("out of memory");
	return NULL;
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
	const char *name = entry->title;
	bool untested = keymaster_doubts(inventory->keymaster, &entry->cipher);

	if (history->superseded.ticks)
		cli_warn("%s: a newer upload, of %s, was never completed, and does not count", name,
			 timestamp_text(history->superseded).text);
	if (history->meta_lost)
		cli_warn("%s: its latest metadata is damaged or gone, and older is kept in its "
			 "place",
			 name);
	if (outline->gap)
		cli_warn("%s: it seems to lack some of its segments: %s", name, outline->gap);
	if (outline->doubt)
		cli_warn("%s: its segments are in doubt: %s", name, outline->doubt);
	if (entry->cipher.body_locked)
		cli_warn("%s: %s", name, entry->cipher.body_locked);
	else if (entry->cipher.metadata_locked)
		cli_warn("%s: its metadata stays encrypted: %s", name,
			 entry->cipher.metadata_locked);
	if (untested)
		cli_warn("%s: its metadata may be wrong: it is too short to test the root secret, "
			 "and "
			 "that secret opens no object's body",
			 name);
	if (path && doubt)
		cli_warn("%s: it is %s, and so was written as %s", name, doubt, path);
	else if (path && strstr(path, RESERVED) && !strstr(path, RESERVED "-versions/"))
		cli_warn("%s: its name cannot be a path as it is, and was escaped to %s", name,
			 path);

	if (!doubt && (history->meta_lost || outline->doubt || untested))
		return "unchecked";
	if (!doubt && entry->cipher.metadata_locked)
		return "encrypted";
	if (doubt || !outline->unlisted)
		return doubt;
	if (path)
		cli_warn("%s: assembled from the %" PRIu64
			 " segments that were found. Without their container's database, whether "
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
	struct inventory *inventory = &session->rescue.inventory;
	bool restoring = session->task == TASK_RESTORE, dangling = false;
	const char *state = "lost";
	struct outline outline;
	char *path = NULL;

	/* The walk tries the secrets on all bodies. */
	int rc = keymaster_doubts(inventory->keymaster, &entry->cipher) ? inventory_walk(inventory)
									: 0;
	if (rc < 0)
		return rescue_fail(rc);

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
	} else if (session->rescue.obstacle == OBSTACLE_DANGLING) {
		cli_warn("%s: passed over, because it leads to what was deleted or changed",
			 entry->title);
		state = "dangling";
		dangling = true;
	} else if (session->rescue.obstacle == OBSTACLE_CIPHERTEXT) {
		cli_warn("%s: cannot be assembled from encrypted objects", entry->title);
		state = "encrypted";
	} else if (status == EXIT_LOST && restoring) {
		cli_warn("%s: cannot be restored", entry->title);
	}

	bool sound = status == EXIT_WELL && !doubt;
	session->sound += sound;
	session->dynamic += sound && outline.unlisted;
	session->bytes += sound ? outline.size : 0;
	session->passed += dangling;
	session->unsound += !sound && !dangling && status != EXIT_ERROR;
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
static enum exit_status find_earlier(struct session *session, const struct entry *entry,
				     char **path, struct timestamp *version)
{
	static const char *const roles[] = { NULL, "file" };
	struct destination *destination = &session->destination;

	*path = NULL;
	for (size_t i = 0; i < ARRAY_SIZE(roles) && destination->path; i++) {
		*path = destination_path(destination, entry->name, roles[i]);
		if (!*path)
			return EXIT_ERROR;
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
enum exit_status session_restore(struct session *session, const struct entry *entry)
{
	const struct version *version = &entry->history.version;
	struct timestamp earlier;
	char *path;

	if (find_earlier(session, entry, &path, &earlier) != EXIT_WELL)
		return EXIT_ERROR;

	bool is_older =
		path && version->time.ticks && timestamp_compare(earlier, version->time) > 0;
	free(path);
	if (!is_older)
		return take_object(session, entry);
	cli_warn("%s: passed over, because an earlier run restored a newer version, %s",
		 entry->title, timestamp_text(earlier).text);
	session->earlier++;
	return EXIT_WELL;
}

enum exit_status session_retire(struct session *session, const struct entry *entry)
{
	struct timestamp earlier;
	char *path;

	enum exit_status status = find_earlier(session, entry, &path, &earlier);
	if (status == EXIT_WELL && path && is_outdated(&entry->history, earlier))
		status = destination_retire(&session->destination, path);
	session->unsound += status == EXIT_LOST;
	free(path);
	return status == EXIT_ERROR ? status : EXIT_WELL;
}
