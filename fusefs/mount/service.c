#include "fusefs/mount/service.h"

#include "fusefs/common/clock.h"
#include "fusefs/common/path.h"
#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define PROGRESS_EVERY_MS 100

struct call {
	const struct service *service;
	const json_t *request;
	const struct audience *audience;
	struct job job;
	int64_t reported_at;
	char *paths[MAX_MEMBERS];
	unsigned path_count;
	json_t *result;
};

static void tell(const struct call *call, json_t *event)
{
	if (event)
		call->audience->hear(call->audience->context, event);
	json_decref(event);
}

static void on_say(void *call, const char *line)
{
	tell(call, json_pack("{so}", "say", json_text(line)));
}

static bool on_progress(void *context, uint64_t done, uint64_t total)
{
	struct call *call = context;

	if (clock_ms() - call->reported_at >= PROGRESS_EVERY_MS) {
		tell(call,
		     json_pack("{sI sI}", "done", (json_int_t)done, "total", (json_int_t)total));
		call->reported_at = clock_ms();
	}

	enum departure departure = call->audience->gone(call->audience->context);
	if (departure == CLIENT_HUNG_UP)
		call->job.owner = OWNER_GONE;
	if (departure == CLIENT_PAUSED)
		call->job.order = ORDER_PAUSE;
	return departure != CLIENT_STOPPED;
}

static int64_t number(const struct call *call, const char *name)
{
	return json_integer_value(json_object_get(call->request, name));
}

static int give_status(struct call *call, const struct service *service)
{
	int rc = report_status(service, !number(call, "no_wake"), &call->result);

	return rc == -EIO ? why_set(&call->job.why, rc,
				    "%s has stopped at its last commit, as its log explains; "
				    "unmount it, and mount it again",
				    call->service->directory)
			  : rc;
}

static int do_status(struct call *call)
{
	return give_status(call, call->service);
}

static int do_stop(struct call *call)
{
	call->result = json_text(pool_order_job(call->service->pool, ORDER_STOP));
	return call->result ? 0 : -ENOMEM;
}

static int do_runs(struct call *call)
{
	return report_runs(call->service, &call->result);
}

/* What the request leaves at 0 stays as the inode has it. */
static int do_policy(struct call *call)
{
	struct pool *pool = call->service->pool;
	struct policy given = { number(call, "code"), number(call, "k"), number(call, "m") },
		      policy;
	int64_t inode = number(call, "inode");
	char source[PATH_MAX];

	int rc = pool_policy(pool, inode, &policy, source);
	if (rc == 0 && number(call, "inherit"))
		rc = pool_set_policy(pool, inode, NULL, &call->job.why);
	if (rc == 0 && (given.code || given.k || given.m)) {
		policy = (struct policy){ given.code ? given.code : policy.code,
					  given.k ? given.k : policy.k,
					  given.m ? given.m : policy.m };
		rc = pool_set_policy(pool, inode, &policy, &call->job.why);
	}
	if (rc == 0)
		rc = pool_policy(pool, inode, &policy, source);
	if (rc == 0)
		call->result = json_pack("{so so}", "policy", report_policy(&policy), "source",
					 json_text(source));
	return rc == 0 && !call->result ? -ENOMEM : rc;
}

static const struct handler {
	const char *name;
	int (*run)(struct call *call);
	enum service_kind kind;
} handlers[] = {
	{ "status", do_status, SERVICE_QUESTION },
	{ "stop", do_stop, SERVICE_QUESTION },
	{ "runs", do_runs, SERVICE_QUESTION },
	{ "policy", do_policy, SERVICE_CHANGE },
};

static const struct job_kind *find_job(const char *name)
{
	static const struct job_kind *const kinds[] = {
		&scrub_job,   &repair_job, &rebalance_job,   &add_job,      &remove_job,
		&replace_job, &cancel_job, &accept_loss_job, &add_spare_job
	};

	for (size_t i = 0; name && i < ARRAY_SIZE(kinds); i++)
		if (strcmp(kinds[i]->name, name) == 0)
			return kinds[i];
	return NULL;
}

static const struct handler *find_handler(const char *name)
{
	for (size_t i = 0; name && i < ARRAY_SIZE(handlers); i++)
		if (strcmp(handlers[i].name, name) == 0)
			return &handlers[i];
	return NULL;
}

enum service_kind service_kind(const char *command)
{
	const struct handler *handler = find_handler(command);
	const struct job_kind *job = find_job(command);
	enum service_kind kind;

	if (snapshots_request(command, &kind))
		return kind;
	if (handler)
		return handler->kind;
	return job && !job->writes ? SERVICE_CHECK : SERVICE_CHANGE;
}

static int take_paths(struct call *call)
{
	const json_t *paths = json_object_get(call->request, "paths");

	if (json_array_size(paths) > MAX_MEMBERS)
		return why_set(&call->job.why, -E2BIG, "a pool has at most %d members",
			       MAX_MEMBERS);
	for (size_t i = 0; i < json_array_size(paths); i++) {
		const char *text = json_string_value(json_array_get(paths, i));
		char *path = text ? strdup(text) : NULL;

		if (!path)
			return text ? -ENOMEM : -EINVAL;
		text_unescape(path);
		call->paths[call->path_count++] = path;
		if (call->service->mountpoint && path_within(path, call->service->mountpoint))
			return why_set(&call->job.why, -EINVAL, "%s is inside the pool's own mount",
				       path);
	}
	return 0;
}

/* A job's result is the pool's status. */
static int run(struct call *call)
{
	const char *command = json_string_value(json_object_get(call->request, "command"));
	const struct handler *handler = find_handler(command);
	const struct job_kind *kind = find_job(command);
	const struct snapshot_request *snapshots =
		snapshots_request(command, &(enum service_kind){ 0 });
	int rc = take_paths(call);

	if (rc < 0)
		return rc;
	if (handler)
		return handler->run(call);
	if (snapshots)
		return snapshots_answer(call->service, snapshots,
					json_object_get(call->request, "names"), call->audience,
					&call->result, &call->job.why);
	if (!kind || number(call, "rate") < 0)
		return why_set(
			&call->job.why, -EINVAL,
			"the pool's daemon does not know this request; mount the pool again");
	call->job.paths = call->paths;
	call->job.path_count = call->path_count;
	call->job.rate = (uint64_t)number(call, "rate");
	call->job.force = number(call, "force");
	rc = pool_run(call->service->pool, kind, &call->job);
	if (rc < 0 && rc != -ENODATA)
		return rc;

	struct service after = *call->service;
	after.lost_files_named = kind == &scrub_job || kind == &repair_job;
	int reported = give_status(call, &after);
	return reported < 0 ? reported : rc;
}

json_t *service_answer(const struct service *service, const json_t *request,
		       const struct audience *audience)
{
	struct call call = { .service = service,
			     .request = request,
			     .audience = audience,
			     .job = { .say = on_say, .progress = on_progress, .context = &call } };
	int rc = run(&call);

	while (call.path_count > 0)
		free(call.paths[--call.path_count]);
	if (rc == 0)
		return json_pack("{so}", "result", call.result);
	if (!call.job.why.text[0])
		why_set(&call.job.why, rc, "%s: %s", service->directory, strerror(-rc));
	return json_pack("{so so*}", "error", json_text(call.job.why.text), "result", call.result);
}
