/* lacuna rescue: lists, checks or restores the objects on a Swift cluster's disks. */
#include "fusefs/common/text.h"
#include "tools/commands/commands.h"
#include "tools/rescue/session.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static void tell_count(const char *what, uint64_t count)
{
	if (count > 0)
		cli_warn("%s: %" PRIu64, what, count);
}

static void summarize(const struct session *session, const char *prefix)
{
	static const char *const words[][2] = {
		[TASK_LIST] = { "stored", "sound" },
		[TASK_RESTORE] = { "restored", "restored as they were" },
		[TASK_CHECK] = { "that can be read", "known to be whole" },
	};
	const struct inventory *inventory = &session->rescue.inventory;

	cli_warn("objects %s: %" PRIu64 " (%s); not %s: %" PRIu64
		 "; that Swift would not serve: %" PRIu64,
		 words[session->task][0], session->sound, size_text(session->bytes).text,
		 words[session->task][1], session->unsound, session->passed);
	tell_count("files that are wrong", session->wrong_files);
	tell_count("objects that need their wrong or quarantined files", session->fragile);
	tell_count(inventory->walked
			   ? "objects whose container's database is not on these disks, so that "
			     "others beside them may be missing unnoticed"
			   : "other names that begin so were not looked for, as the container's "
			     "database is not on these disks; objects that were",
		   session->unlisted);
	tell_count("dynamic large objects, which record no size and so may be short unnoticed",
		   session->dynamic);
	tell_count("files that an earlier run had written", session->earlier);
	tell_count("objects that have lost their names, and match no --prefix",
		   *prefix ? inventory->nameless : 0);
	if (inventory->disks->unreadable || inventory->disks->damaged_databases)
		cli_warn("some directories or container databases could not be read, so objects or "
			 "versions may have been missed");
}

static enum exit_status conclude(const struct session *session, const char *prefix)
{
	const struct disks *disks = session->rescue.inventory.disks;

	summarize(session, prefix);
	if (*prefix && session->task != TASK_LIST &&
	    session->sound + session->unsound + session->earlier == 0) {
		cli_fail("no object that Swift would serve begins with %s", prefix);
		return EXIT_LOST;
	}
	if (session->unsound)
		return EXIT_LOST;
	if (session->wrong_files || session->fragile)
		return EXIT_DAMAGE;
	return disks->unreadable || disks->damaged_databases ? EXIT_DAMAGE : EXIT_WELL;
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

static enum exit_status run_session(struct session *session)
{
	const char *directory = cli_value(session->rescue.arguments, "output");
	struct inventory *inventory = &session->rescue.inventory;

	if (check_writes(inventory->disks, directory) != EXIT_WELL ||
	    (directory && destination_open(&session->destination, directory) != EXIT_WELL))
		return EXIT_ERROR;

	int rc = inventory_open(inventory);
	enum exit_status status =
		rc < 0 ? rescue_fail(rc) : session_run(session, inventory->prefix);
	inventory_close(inventory);
	if (destination_close(&session->destination) != EXIT_WELL || status != EXIT_WELL)
		return EXIT_ERROR;
	return conclude(session, inventory->prefix);
}

static enum exit_status open_and_run(const struct arguments *arguments, enum task task,
				     const char *prefix)
{
	const char *swift_conf = cli_value(arguments, "swift-conf");
	const char *keymaster_conf = cli_value(arguments, "keymaster-conf");
	struct keymaster keymaster = { 0 };
	struct locator locator = { 0 };
	struct disks disks = { 0 };
	struct session session = {
		.task = task,
		.rescue = { arguments,
			    { &disks, &keymaster, swift_conf ? &locator : NULL, .prefix = prefix },
			    .work = task == TASK_CHECK ? "checking" : "restoring",
			    .now = time(NULL) },
		.report = { .as_json = cli_value(arguments, "json") },
	};

	enum exit_status status = swift_conf ? locator_open(&locator, swift_conf) : EXIT_WELL;
	if (status == EXIT_WELL && keymaster_conf)
		status = keymaster_open(&keymaster, keymaster_conf);
	if (status == EXIT_WELL)
		status = disks_find(&disks, arguments);
	if (status == EXIT_WELL)
		status = run_session(&session);
	disks_free(&disks);
	keymaster_close(&keymaster);
	locator_close(&locator);
	return status;
}

static enum exit_status rescue(const struct arguments *arguments)
{
	const char *directory = cli_value(arguments, "output"),
		   *given = cli_value(arguments, "prefix");
	bool list = cli_value(arguments, "list"), check = cli_value(arguments, "check");

	if (list + check + !!directory != 1 || (directory && strcmp(directory, "-") == 0))
		return cli_fail("rescue needs either --list, --check, or -o DIR to restore into");
	if (given && *given != '/')
		return cli_fail("--prefix takes /ACCOUNT[/CONTAINER[/NAME]], not '%s'", given);

	char *prefix = complete_prefix(given ? given : "");
	if (!prefix)
		return cli_fail("out of memory");
	cli_catch_interrupts();

	enum exit_status status = open_and_run(arguments,
					       list    ? TASK_LIST
					       : check ? TASK_CHECK
						       : TASK_RESTORE,
					       prefix);
	free(prefix);
	return status;
}

const struct command rescue_command = {
	.name = "rescue",
	.synopsis = "DISK... (--list | --check | -o DIR) [--prefix P] [OPTION...]",
	.summary = "list, check or restore the objects on the disks of a Swift cluster",
	.details = "Reads Swift's disks, or copies that have their extended attributes, and never\n"
		   "writes to them. It takes the version of each object that Swift would serve, in\n"
		   "any policy, assembles large objects, and checks ETags. The container databases\n"
		   "on the disks tell what is missing. Name every disk, or a directory that holds\n"
		   "them.\n\n"
		   "Objects are written as DIR/ACCOUNT/CONTAINER/NAME, with their metadata in the\n"
		   "attribute user.lacuna.swift. A name that cannot be a path is escaped. What cannot\n"
		   "be restored is listed, and the exit status is 3. After an interruption, run the\n"
		   "same command again.\n\n"
		   "--check names each wrong archive or replica, also one that Swift rebuilt from a\n"
		   "damaged one and that its auditor passes. Then the exit status is 1.",
	.example = "lacuna rescue /srv/node -o restored --prefix /AUTH_test/photos",
	.options = {
		{ 'l', "list", NULL, "say what is there, without reading its data" },
		{ 0, "check", NULL, "read everything, write nothing, and name wrong files" },
		{ 'o', "output", "DIR", "where to restore; made if it is missing" },
		{ 0, "prefix", "P", "only /ACCOUNT[/CONTAINER[/START-OF-NAME]]" },
		{ 0, "swift-conf", "FILE", "go straight to the object that --prefix names" },
		{ 0, "keymaster-conf", "FILE", "decrypt with the root secrets in FILE" },
		{ 0, "json", NULL, "print an array with an element for each object" },
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = rescue,
};
