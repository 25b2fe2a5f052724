#include "tools/pool/client.h"

#include "fusefs/common/clock.h"
#include "fusefs/mount/control.h"
#include "tools/cli/progress.h"
#include "tools/pool/paths.h"
#include "tools/pool/status_text.h"

#include <errno.h>
#include <malloc.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>
#include <uuid/uuid.h>

#define MAX_REPLY ((size_t)16 << 20)
#define RETRY_MS 20
#define PATIENT_RETRIES 150

bool pool_policy_options(const struct arguments *arguments, struct policy *policy)
{
	enum lacuna_code code = (enum lacuna_code)policy->code;
	unsigned k = (unsigned)policy->k, m = (unsigned)policy->m;
	bool valid = cli_code(arguments, &code) &&
		     cli_number(arguments, "data", 1, MAX_MEMBERS - 1, &k) &&
		     cli_number(arguments, "parity", 1, MAX_MEMBERS - 1, &m);

	*policy = (struct policy){ code, k, m };
	return valid;
}

static void warn(void *context, const char *line)
{
	(void)context;
	cli_warn("%s", line);
}

/* Each member keeps some files open, and a wide pool's are more than the usual soft limit. */
static void allow_open_files(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) == 0)
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){ limit.rlim_max, limit.rlim_max });
}

struct env_options pool_options(void)
{
	/* Runs are megabytes long. Handed back to the kernel, each would be faulted in anew. */
	mallopt(M_MMAP_THRESHOLD, 32 << 20);
	mallopt(M_TRIM_THRESHOLD, 64 << 20);
	mallopt(M_ARENA_MAX, 2);
	allow_open_files();
	return (struct env_options){ .log = warn };
}

static const char *command_of(const json_t *request)
{
	return json_string_value(json_object_get(request, "command"));
}

static void show_event(void *request, const json_t *event)
{
	const char *line = json_string_value(json_object_get(event, "say"));

	if (line) {
		progress_clear();
		puts(line);
		fflush(stdout);
	} else if (json_object_get(event, "total")) {
		progress_show(command_of(request),
			      (uint64_t)json_integer_value(json_object_get(event, "done")),
			      (uint64_t)json_integer_value(json_object_get(event, "total")));
	}
}

/* SIGTERM is how a shutdown arrives, and a job should outlast that. Only Ctrl-C ends one. */
static enum departure interrupted(void *context)
{
	int number = cli_interrupted();

	(void)context;
	if (number == SIGHUP)
		return CLIENT_HUNG_UP;
	return number == SIGTERM ? CLIENT_PAUSED : number ? CLIENT_STOPPED : CLIENT_STAYS;
}

static void end_job(int socket, bool for_good)
{
	json_t *message = json_pack("{sb}", CONTROL_FOR_GOOD, for_good);

	control_send(socket, message);
	json_decref(message);
	shutdown(socket, SHUT_WR);
}

static json_t *error_reply(const char *sentence)
{
	return json_pack("{so}", "error", json_text(sentence));
}

/* Returns NULL if the holder of the pool went away before it had begun. */
static json_t *ask_holder(int socket, json_t *request)
{
	bool begun = false, ended = false;

	if (control_send(socket, request) < 0)
		return NULL;
	for (;;) {
		enum departure departure = interrupted(NULL);

		if (departure == CLIENT_HUNG_UP && !ended)
			return error_reply("hung up; a job goes on, as 'lacuna status' shows");
		if (departure != CLIENT_STAYS && !ended)
			end_job(socket, departure == CLIENT_STOPPED);
		ended = departure != CLIENT_STAYS;
		if (poll(&(struct pollfd){ socket, POLLIN, 0 }, 1, 200) <= 0)
			continue;

		json_t *message = control_receive(socket, MAX_REPLY);
		if (!message)
			return begun ? error_reply(
					       "the pool's daemon has gone; run the command again")
				     : NULL;
		if (json_object_get(message, "result") || json_object_get(message, "error"))
			return message;
		show_event(request, message);
		json_decref(message);
		begun = true;
	}
}

/* While a job runs here, other commands can ask for the status as they would a daemon. */
static json_t *answer_here(struct pool *pool, const char *directory, json_t *request)
{
	struct service service = { .pool = pool,
				   .directory = directory,
				   .sole_job = command_of(request) };
	struct control *control = NULL;
	struct why why;

	if (service_kind(service.sole_job) != SERVICE_QUESTION &&
	    control_start(&control, &service, NULL, &why) < 0)
		cli_warn("%s", why.text);

	json_t *reply = service_answer(&service, request,
				       &(struct audience){ show_event, interrupted, request });
	control_stop(control);
	if (strcmp(service.sole_job, scrub_job.name) == 0)
		pool_keep_damage(pool);
	if (pool_close(pool, &why) < 0) {
		json_decref(reply);
		reply = error_reply(why.text);
	}
	control_free(control, NULL);
	return reply;
}

/* It is not taken for its pool, lest a rollback of the whole be meant for the part. */
static json_t *refusal_to_open(const char *path, int rc, struct why *why)
{
	char *holder = rc == -ENOENT ? pool_holding(path) : NULL;

	if (holder)
		why_set(why, rc, "%s is inside the pool %s; name that, or its mount point", path,
			holder);
	free(holder);
	return error_reply(why->text);
}

/* A holder that does not answer is opening or closing the pool, or only wants it for a moment. */
static json_t *reach(const char *pool, json_t *request)
{
	struct env_options options = pool_options();
	struct pool *opened;
	struct why why;

	options.hush_members = true; /* the verdict at the end names those that are missing */
	options.read_only = service_kind(command_of(request)) != SERVICE_CHANGE;

	/* If the holder dies during a change, making it anew on the last commit would hide that. */
	if (json_object_set_new(request, CONTROL_RECEIPT, json_boolean(!options.read_only)) < 0)
		return NULL;
	for (int tries = 0; !cli_interrupted(); tries++) {
		int socket = control_connect(pool);
		json_t *reply = socket >= 0 ? ask_holder(socket, request) : NULL;

		if (socket >= 0)
			close(socket);
		if (reply)
			return reply;

		int rc = pool_open(&opened, pool, &options, &why);
		if (rc != -EBUSY)
			return rc == 0 ? answer_here(opened, pool, request)
				       : refusal_to_open(pool, rc, &why);
		if (tries == PATIENT_RETRIES)
			cli_warn("waiting for another process to let go of %s", pool);
		clock_sleep(RETRY_MS);
	}
	return error_reply("interrupted");
}

json_t *pool_result(json_t *reply)
{
	json_t *result = json_incref(json_object_get(reply, "result"));
	const char *error = json_string_value(json_object_get(reply, "error"));

	progress_clear();
	if (!result || error)
		fprintf(stderr, "lacuna: %s\n", error ? error : "out of memory");
	json_decref(reply);
	return result;
}

json_t *pool_ask(const char *pool, json_t *request)
{
	char *path = pool_named(pool);

	cli_catch_interrupts();
	json_t *reply = path && request ? reach(path, request) : NULL;
	json_decref(request);
	free(path);
	return pool_result(reply);
}

static json_t *operand_paths(const struct arguments *arguments)
{
	json_t *paths = json_array();

	for (int i = 1; paths && i < arguments->count; i++) {
		const char *operand = arguments->operands[i];
		uuid_t id;
		bool is_id = uuid_parse(operand, id) == 0 && access(operand, F_OK) < 0;
		char *path = is_id ? strdup(operand) : path_absolute(operand);

		if (!path || json_array_append_new(paths, json_text(path)) < 0) {
			json_decref(paths);
			paths = NULL;
		}
		free(path);
	}
	return paths;
}

enum exit_status pool_run_job(const struct arguments *arguments)
{
	return pool_run_named_job(arguments, arguments->command->name);
}

enum exit_status pool_run_named_job(const struct arguments *arguments, const char *job)
{
	uint64_t rate = 0;

	if (!cli_rate(arguments, "rate", INT64_MAX / 1000, &rate))
		return EXIT_ERROR;

	json_t *status =
		pool_ask(arguments->operands[0],
			 json_pack("{ss sI si so}", "command", job, "rate", (json_int_t)rate,
				   "force", cli_value(arguments, "force") != NULL, "paths",
				   operand_paths(arguments)));
	return status ? status_conclude(status) : EXIT_ERROR;
}
