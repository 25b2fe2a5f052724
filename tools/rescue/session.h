/* Takes the objects of a rescue one by one: lists, restores or checks each, and keeps the tally. */
#ifndef LACUNA_TOOLS_SESSION_H
#define LACUNA_TOOLS_SESSION_H

#include "tools/rescue/destination.h"
#include "tools/rescue/report.h"

enum task {
	TASK_LIST,
	TASK_RESTORE,
	TASK_CHECK,
};

struct session {
	enum task task;
	struct rescue rescue;
	struct destination destination; /* open for TASK_RESTORE */
	struct report report;

	/* Objects. */
	uint64_t seen;
	uint64_t sound,
		unsound;   /* whole, and not; those that Swift would serve are one or the other */
	uint64_t passed;   /* that Swift would not serve */
	uint64_t earlier;  /* that an earlier run had written */
	uint64_t unlisted; /* whose container's database is not at hand */
	uint64_t dynamic;  /* dynamic large objects whose segments' database is not */
	uint64_t fragile;  /* that can be read only with wrong or quarantined files */

	uint64_t bytes;       /* of the sound objects */
	uint64_t wrong_files; /* that a check has found */
};

/* Takes the objects under a prefix, and their old versions. Returns EXIT_WELL or EXIT_ERROR. */
enum exit_status session_run(struct session *session, const char *prefix);

/* Each takes one object that Swift would serve, and reports it. They return as session_run(). */
enum exit_status session_check(struct session *session, const struct entry *entry);
enum exit_status session_restore(struct session *session, const struct entry *entry);

/* Renames the file that an earlier run restored an object as, if the disks show it out of date. */
enum exit_status session_retire(struct session *session, const struct entry *entry);

#endif
