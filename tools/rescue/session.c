#include "tools/rescue/session.h"

#include "tools/cli/progress.h"
#include "tools/rescue/encoding.h"
#include "tools/rescue/naming.h"

#include <errno.h>
#include <stdlib.h>

#define DELETE_MARKER "application/x-deleted;swift_versions_deleted=1"

/* Before each name in an X-Versions-Location is its length, in three digits. */
#define LENGTH_DIGITS 3

static bool is_delete_marker(const struct entry *entry)
{
	const char *type = history_header(&entry->history, "Content-Type");

	return type && strcmp(type, DELETE_MARKER) == 0 && entry->history.version.model &&
	       entry->history.version.model->metadata.length == 0 &&
	       old_version_parse(entry->name, &(struct old_version){ 0 });
}

/* Says why Swift would not serve an object, unless it was simply deleted. */
static bool is_passed_over(const struct rescue *rescue, const struct entry *entry)
{
	const struct history *history = &entry->history;
	const char *reason;

	if (history->fate == FATE_DELETED || is_delete_marker(entry))
		return true;
	if (history->fate == FATE_UNFINISHED)
		reason = "its upload was never completed";
	else if (history->fate == FATE_QUARANTINED && !version_viable(&history->version))
		reason = "only some quarantined pieces are left of it";
	else if (entry_expired(rescue, entry))
		reason = "it has expired";
	else
		return false;
	if (history->version.count)
		cli_warn("%s: passed over, because %s. It is in %s", entry->title, reason,
			 history->version.files->input->path);
	else
		cli_warn("%s: passed over, because %s", entry->title, reason);
	return true;
}

static enum exit_status take_entry(struct session *session, const struct entry *entry)
{
	enum exit_status status = EXIT_WELL;

	session->seen++;
	if (is_passed_over(&session->rescue, entry))
		session->passed++;
	else if (session->task == TASK_CHECK)
		status = session_check(session, entry);
	else
		status = session_restore(session, entry);
	return status == EXIT_WELL && session->task == TASK_RESTORE ? session_retire(session, entry)
								    : status;
}

/* Whether the container of the last object that was asked about has a database. */
struct last_container {
	char prefix[MAX_NAME + 1];
	bool listed;
};

static int count_unlisted(struct session *session, const struct entry *entry,
			  struct last_container *last)
{
	size_t length = container_length(entry->name);
	struct container container;

	if (length == 0 || entry->history.fate == FATE_DELETED)
		return 0;
	if (strncmp(entry->name, last->prefix, length + 1) != 0) {
		int rc = inventory_describe(&session->rescue.inventory, entry->name, &container);
		if (rc < 0)
			return rc;
		snprintf(last->prefix, sizeof(last->prefix), "%.*s", (int)length + 1, entry->name);
		last->listed = container.listed;
	}
	session->unlisted += !last->listed;
	return 0;
}

static void show_progress(const struct session *session)
{
	const struct rescue *rescue = &session->rescue;

	if (session->task == TASK_LIST)
		progress_count("listing", session->seen, rescue->inventory.objects);
	else
		progress_show(rescue->work, rescue->done, rescue->inventory.bytes);
}

/* Whether a name in an X-Versions-Location is that of a version of an object which begins so. */
static bool is_archived_from(const char *name, const char *start)
{
	const char *own = name + container_length(name) + 1;

	return strspn(own, "0123456789abcdef") >= LENGTH_DIGITS &&
	       has_prefix(own + LENGTH_DIGITS, start);
}

/* Unless `archived` is NULL, only the old versions of objects that begin with it are taken. */
static enum exit_status take_objects(struct session *session, const char *prefix,
				     const char *archived)
{
	static const enum foresight foresights[] = { [TASK_LIST] = FETCH_METADATA,
						     [TASK_RESTORE] = FETCH_CONTENT,
						     [TASK_CHECK] = FETCH_ALL };
	enum foresight foresight =
		archived && *archived ? FETCH_METADATA : foresights[session->task];
	struct last_container last = { .listed = false };
	enum exit_status status = EXIT_WELL;
	struct entry entry = { 0 };
	struct listing listing;

	int rc = listing_open(&listing, &session->rescue.inventory, prefix, foresight);
	while (rc >= 0 && status == EXIT_WELL && (rc = listing_next(&listing, &entry)) > 0) {
		uint64_t earlier = session->earlier, passed = session->passed;

		if (archived && !is_archived_from(entry.name, archived))
			continue;
		status = take_entry(session, &entry);
		rc = count_unlisted(session, &entry, &last);
		show_progress(session);

		/* A run that goes on from another must not read again all that the other wrote. */
		if (session->passed == passed)
			listing.places.foresight =
				session->earlier > earlier ? FETCH_METADATA : foresight;
	}
	entry_free(&entry);
	listing_close(&listing);
	return rc < 0 ? rescue_fail(rc) : status;
}

/* Where the old versions of the objects under a prefix are. */
struct versions {
	char *hidden;    /* a prefix in Swift's own container for them */
	char *archive;   /* the container that X-Versions-Location names, or NULL */
	bool has_hidden; /* as far as is known */
};

static int find_versions(struct inventory *inventory, const char *prefix, struct versions *versions)
{
	int account = (int)strcspn(prefix + 1, "/") + 1;
	struct container container;

	int rc = inventory_describe(inventory, prefix, &container);
	if (rc < 0)
		return rc;
	versions->has_hidden |= container.versioned;
	versions->hidden = old_versions_prefix(prefix);
	if (!versions->hidden)
		return -ENOMEM;
	if (!*container.archive)
		return 0;
	if (asprintf(&versions->archive, "%.*s/%s/", account, prefix, container.archive) < 0) {
		versions->archive = NULL;
		return -ENOMEM;
	}
	if (has_prefix(prefix, versions->archive)) {
		free(versions->archive);
		versions->archive = NULL;
	}
	return 0;
}

/* A lookup shows all that is under a prefix only if the container's database is at hand. */
static int walk_unless_listed(struct inventory *inventory, const char *prefix)
{
	struct container container;

	int rc = inventory_describe(inventory, prefix, &container);
	return rc < 0 || container.listed ? rc : inventory_walk(inventory);
}

/* Walks the disks, unless the prefix is the name of an object that a lookup finds. */
static int look_up_or_walk(struct inventory *inventory, const char *prefix, bool *is_versioned)
{
	struct entry entry = { 0 };
	size_t length = container_length(prefix);
	int rc = 0;

	if (inventory->locator && length > 0 && prefix[length + 1]) {
		rc = inventory_find(inventory, prefix, FETCH_METADATA, &entry);
		if (rc == 0)
			cli_warn("no object is called %s, or --swift-conf is another cluster's; "
				 "searching all the disks for names that begin so",
				 prefix);
	}
	*is_versioned = history_header(&entry.history, "X-Object-Sysmeta-Versions-Symlink");

	bool is_deleted = entry.history.fate == FATE_DELETED;
	entry_free(&entry);
	if (rc <= 0)
		return rc ? rc : inventory_walk(inventory);
	return is_deleted ? walk_unless_listed(inventory, prefix) : 0;
}

enum exit_status session_run(struct session *session, const char *prefix)
{
	struct inventory *inventory = &session->rescue.inventory;
	size_t length = container_length(prefix);
	struct versions versions = { 0 };

	int rc = look_up_or_walk(inventory, prefix, &versions.has_hidden);
	if (rc == 0 && length > 0)
		rc = find_versions(inventory, prefix, &versions);
	if (rc == 0 && versions.hidden && versions.has_hidden)
		rc = walk_unless_listed(inventory, versions.hidden);
	if (rc == 0 && versions.archive)
		rc = walk_unless_listed(inventory, versions.archive);

	enum exit_status status = rc < 0 ? rescue_fail(rc) : take_objects(session, prefix, NULL);
	if (status == EXIT_WELL && versions.hidden)
		status = take_objects(session, versions.hidden, NULL);
	if (status == EXIT_WELL && versions.archive)
		status = take_objects(session, versions.archive, prefix + length + 1);
	report_end(&session->report);
	free(versions.hidden);
	free(versions.archive);
	return status;
}
