/* How the commands reach a pool: through the process that holds it, or else by opening it. */
#ifndef LACUNA_TOOLS_POOL_CLIENT_H
#define LACUNA_TOOLS_POOL_CLIENT_H

#include "fusefs/mount/service.h"
#include "tools/cli/cli.h"

/* clang-format off */
#define RATE_OPTION { 0, "rate", "SIZE", "move at most SIZE bytes a second, such as 50M" }
#define FORCE_OPTION { 0, "force", NULL, "take a directory that has no disk of its own" }
#define POLICY_OPTIONS \
	{ 0, "code", "C", "rs, ldpc-staircase, ldpc-triangle, rlnc or rs-rizzo" }, \
	{ 'k', "data", "K", "data fragments in a stripe" }, \
	{ 'm', "parity", "M", "parity fragments: members that may be lost" }
/* clang-format on */

/* Reads those options into the fields that they are given for. Says why if it returns false. */
bool pool_policy_options(const struct arguments *arguments, struct policy *policy);

/* For opening a pool in this process, with its warnings on standard error. */
struct env_options pool_options(void);

/* Makes a request, which it releases, and shows its events. Returns NULL after saying why. */
json_t *pool_ask(const char *pool, json_t *request);

/* Prints the error in a reply and returns NULL, or returns its result. Releases the reply. */
json_t *pool_result(json_t *reply);

/* Runs the command's job on its first operand, with the others as paths, and gives the verdict. */
enum exit_status pool_run_job(const struct arguments *arguments);

/* As that, for a command whose options choose among jobs. */
enum exit_status pool_run_named_job(const struct arguments *arguments, const char *job);

#endif
