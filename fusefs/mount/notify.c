#include "fusefs/mount/notify.h"

#include "fusefs/common/clock.h"
#include "fusefs/mount/hooks.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define TICK_MS 1000

/* A status takes longer in a larger pool, so unprompted looks get only this share of the time. */
#define LOOKS_SHARE 500

/* Percentages of the size. The gap keeps a pool that hovers there from being told again. */
#define NEARLY_FULL 90
#define ROOMY_AGAIN 85

#define MAX_ENDED_JOBS 64

struct notifier {
	const struct service *service;
	struct hooks hooks;
	pthread_t thread;

	pthread_mutex_t lock; /* of these four */
	pthread_cond_t wake;
	bool prompted, stopping;
	json_t *ended_jobs;

	/* What has been told. */
	json_t *troubles;
	json_int_t lost_segments;
	bool data_lost, nearly_full, stopped;
};

struct notifier *notifier_new(const char *program, const struct env_options *options)
{
	struct notifier *notifier = malloc(sizeof(*notifier));

	if (notifier)
		*notifier = (struct notifier){ .hooks = { .program = program, .options = options },
					       .lock = PTHREAD_MUTEX_INITIALIZER,
					       .wake = PTHREAD_COND_INITIALIZER,
					       .prompted = true };
	return notifier;
}

void notifier_free(struct notifier *notifier)
{
	if (!notifier)
		return;
	json_decref(notifier->ended_jobs);
	json_decref(notifier->troubles);
	free(notifier);
}

/* `details` may be NULL. */
static void tell(struct notifier *notifier, const char *name, json_t *status, json_t *details)
{
	json_t *event = json_pack("{ss sO?}", "event", name, "status", status);

	json_object_update(event, details);

	char *message = json_dumps(event, JSON_COMPACT);
	if (message)
		hooks_run(&notifier->hooks, message);
	free(message);
	json_decref(event);
}

static bool has(const json_t *object, const char *name, const char *text)
{
	const char *found = json_string_value(json_object_get(object, name));

	return found && strcmp(found, text) == 0;
}

static json_int_t number(const json_t *object, const char *name)
{
	return json_integer_value(json_object_get(object, name));
}

static void note_states(json_t *troubles, const json_t *members)
{
	const json_t *member;
	size_t i;

	/* A disk is slow whenever it spins up, which is no news. */
	json_array_foreach (members, i, member)
		if (!has(member, "state", "online") &&
		    (!has(member, "state", "slow") ||
		     json_is_true(json_object_get(member, "unchecked"))))
			json_object_set(troubles, json_string_value(json_object_get(member, "id")),
					json_object_get(member, "state"));
}

/* All that counts as the pool's state, and is not as it should be. */
static json_t *troubles_of(const json_t *status)
{
	static const char *const faults[] = { "read_only", "commit_error" };
	json_t *troubles = json_object();

	if (!has(status, "state", "healthy"))
		json_object_set(troubles, "state", json_object_get(status, "state"));
	for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
		if (json_is_string(json_object_get(status, faults[i])))
			json_object_set(troubles, faults[i], json_true());
	note_states(troubles, json_object_get(status, "members"));
	note_states(troubles, json_object_get(status, "spares"));
	return troubles;
}

static void tell_of_state(struct notifier *notifier, json_t *status)
{
	json_t *troubles = troubles_of(status);
	json_int_t lost_segments = number(status, "lost_segments");
	bool data_lost = has(status, "state", "data-lost");

	if (data_lost && (!notifier->data_lost || lost_segments > notifier->lost_segments))
		tell(notifier, "data-lost", status, NULL);
	else if (notifier->troubles ? !json_equal(troubles, notifier->troubles)
				    : json_object_size(troubles) > 0)
		tell(notifier, "state", status, NULL);
	json_decref(notifier->troubles);
	notifier->troubles = troubles;
	notifier->lost_segments = lost_segments;
	notifier->data_lost = data_lost;
}

static void tell_of_space(struct notifier *notifier, json_t *status)
{
	double size = (double)number(status, "size"), used = size - (double)number(status, "free");

	if (!notifier->nearly_full && used > size * NEARLY_FULL / 100) {
		notifier->nearly_full = true;
		tell(notifier, "nearly-full", status, NULL);
	}
	notifier->nearly_full &= used >= size * ROOMY_AGAIN / 100;
}

/* Releases `ended_jobs`, which may be NULL. */
static void look(struct notifier *notifier, json_t *ended_jobs)
{
	json_t *status = NULL, *job;
	int rc = report_status(notifier->service, false, &status);
	size_t i;

	json_array_foreach (ended_jobs, i, job)
		tell(notifier, "job", status, job);
	if (rc == 0) {
		tell_of_state(notifier, status);
		tell_of_space(notifier, status);
	} else if (rc == -EIO && !notifier->stopped) {
		notifier->stopped = true;
		tell(notifier, "stopped", NULL, NULL);
	}
	json_decref(status);
	json_decref(ended_jobs);
}

static int64_t own_time_us(void)
{
	struct timespec time = { 0 };

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
	return time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

static void *watch(void *argument)
{
	struct notifier *notifier = argument;
	int64_t look_at = 0;

	for (bool stopping = false; !stopping;) {
		pthread_mutex_lock(&notifier->lock);
		if (!notifier->prompted && !notifier->stopping)
			clock_wait(&notifier->wake, &notifier->lock, TICK_MS);
		stopping = notifier->stopping;

		bool due = notifier->prompted || (!stopping && clock_ms() >= look_at);
		json_t *ended_jobs = notifier->ended_jobs;
		notifier->prompted = false;
		notifier->ended_jobs = NULL;
		pthread_mutex_unlock(&notifier->lock);

		if (due) {
			int64_t began = own_time_us();

			look(notifier, ended_jobs);
			look_at = clock_ms() + (own_time_us() - began) * LOOKS_SHARE / 1000;
		}
		hooks_tend(&notifier->hooks);
	}
	hooks_abandon(&notifier->hooks);
	return NULL;
}

int notifier_start(struct notifier *notifier, const struct service *service)
{
	if (!notifier)
		return 0;
	notifier->service = service;
	hooks_check(&notifier->hooks);

	int error = pthread_create(&notifier->thread, NULL, watch, notifier);
	if (error)
		notifier->service = NULL;
	return -error;
}

void notifier_stop(struct notifier *notifier)
{
	if (!notifier || !notifier->service)
		return;
	pthread_mutex_lock(&notifier->lock);
	notifier->stopping = true;
	pthread_cond_signal(&notifier->wake);
	pthread_mutex_unlock(&notifier->lock);
	pthread_join(notifier->thread, NULL);
}

void notifier_prompt(struct notifier *notifier)
{
	if (!notifier)
		return;
	pthread_mutex_lock(&notifier->lock);
	notifier->prompted = true;
	pthread_cond_signal(&notifier->wake);
	pthread_mutex_unlock(&notifier->lock);
}

void notifier_job_ended(struct notifier *notifier, const char *name, const char *error)
{
	if (!notifier)
		return;
	pthread_mutex_lock(&notifier->lock);
	if (!notifier->ended_jobs)
		notifier->ended_jobs = json_array();
	if (json_array_size(notifier->ended_jobs) < MAX_ENDED_JOBS)
		json_array_append_new(notifier->ended_jobs,
				      json_pack("{ss so}", "job", name, "error", json_text(error)));
	notifier->prompted = true;
	pthread_cond_signal(&notifier->wake);
	pthread_mutex_unlock(&notifier->lock);
}
