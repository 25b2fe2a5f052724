/* A pool's status, as the service reports it, for people and for Prometheus. */
#ifndef LACUNA_TOOLS_POOL_STATUS_TEXT_H
#define LACUNA_TOOLS_POOL_STATUS_TEXT_H

#include "tools/cli/cli.h"

void status_print(const json_t *status);
void status_print_metrics(const json_t *status);
enum exit_status status_exit(const json_t *status);

/* After a job: prints the verdict and the advice, releases the status and gives the exit status. */
enum exit_status status_conclude(json_t *status);

/* A field of an object. An absent or null one is NULL or 0. */
static inline const char *text_at(const json_t *object, const char *name)
{
	return json_string_value(json_object_get(object, name));
}

static inline unsigned long long count_at(const json_t *object, const char *name)
{
	return (unsigned long long)json_integer_value(json_object_get(object, name));
}

struct policy_text {
	char text[48];
};

/* Such as "rs 4+2". */
struct policy_text policy_text(const json_t *policy);

#endif
