/*
 * What the commands ask of an open pool, as JSON: the same whether it comes over the control
 * socket or from a command that has opened the pool itself. All strings are text_escape()d.
 *
 * A request is {"command": NAME, ...}. A job answers with events, {"say": LINE} and {"done": N,
 * "total": N}; then every request has one reply, {"error": SENTENCE} or {"result": VALUE}. A job
 * that went to its end and could not do all its work has both.
 */
#ifndef LACUNA_MOUNT_SERVICE_H
#define LACUNA_MOUNT_SERVICE_H

#include "fusefs/common/json_text.h"
#include "fusefs/pool/health.h"

#include <jansson.h>

struct service {
	struct pool *pool;
	struct fs *fs;          /* or NULL, if it is not mounted */
	const char *directory;  /* the pool's */
	const char *mountpoint; /* or NULL */
	bool lost_files_named;  /* by the job whose result is being made */
	const char *sole_job;   /* the one for which a command opened the pool, or NULL */

	/* Has the kernel hand over what was written to shared mappings. It may be NULL. */
	int (*flush_mappings)(void *context);
	void *context;
};

/* Whether the client is still there, and if not, what it meant for its job. */
enum departure {
	CLIENT_STAYS,
	CLIENT_HUNG_UP, /* the job goes on */
	CLIENT_PAUSED,  /* it waits for the next mount */
	CLIENT_STOPPED, /* it ends for good */
};

struct audience {
	void (*hear)(void *context, const json_t *event);
	enum departure (*gone)(void *context);
	void *context;
};

/* Returns the reply, or NULL if out of memory. */
json_t *service_answer(const struct service *service, const json_t *request,
		       const struct audience *audience);

enum service_kind {
	SERVICE_QUESTION, /* answered at once, beside any job */
	SERVICE_CHECK,    /* a job that writes nothing to the members */
	SERVICE_CHANGE,   /* any other command, known or not */
};

enum service_kind service_kind(const char *command);

/* snapshots.c: the request that a command is, and its kind, or NULL; and the answer to one. */
const struct snapshot_request *snapshots_request(const char *command, enum service_kind *kind);
int snapshots_answer(const struct service *service, const struct snapshot_request *request,
		     const json_t *names, const struct audience *audience, json_t **result,
		     struct why *why);

/* report.c: the facts of `lacuna status`; and each run with its OTI. */
int report_status(const struct service *service, bool wake, json_t **status);
int report_runs(const struct service *service, json_t **runs);
json_t *report_policy(const struct policy *policy);

/* advice.c: what to type next, as a list of {"reason", "command"}. */
json_t *advice_for(const struct health *health, const struct service *service);

#endif
