#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/paths.h"
#include "tools/pool/status_text.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static enum exit_status ask(const char *pool, const struct stat *file, const struct policy *policy,
			    bool inherit)
{
	json_t *result =
		pool_ask(pool, json_pack("{ss sI sI sI sI si}", "command", "policy", "inode",
					 (json_int_t)file->st_ino, "code", (json_int_t)policy->code,
					 "k", (json_int_t)policy->k, "m", (json_int_t)policy->m,
					 "inherit", inherit));
	if (!result)
		return EXIT_ERROR;

	printf("%s, set on %s\n", policy_text(json_object_get(result, "policy")).text,
	       text_at(result, "source"));
	if (inherit || policy->code || policy->k || policy->m)
		puts("New writes follow it now; 'lacuna rebalance' recodes what is there.");
	json_decref(result);
	return EXIT_WELL;
}

static enum exit_status show_or_set(const struct arguments *arguments)
{
	bool inherit = cli_value(arguments, "inherit");
	struct policy policy = { 0 };
	struct stat file;
	struct why why;

	if (!pool_policy_options(arguments, &policy))
		return EXIT_ERROR;
	if (inherit && (policy.code || policy.k || policy.m))
		return cli_fail("--inherit cannot go with --code, -k or -m");
	if (stat(arguments->operands[0], &file) < 0) {
		why_set(&why, -errno, "cannot use %s: %s", arguments->operands[0], strerror(errno));
		return cli_fail("%s", why.text);
	}

	char *path = path_absolute(arguments->operands[0]),
	     *pool = path ? pool_holding(path) : NULL;
	enum exit_status status =
		pool ? ask(pool, &file, &policy, inherit)
		     : cli_fail("%s is not in a mounted pool; name a path under its mount point",
				arguments->operands[0]);
	free(pool);
	free(path);
	return status;
}

const struct command policy_command = {
	.name = "policy",
	.synopsis = "PATH [--code C] [-k K] [-m M] [--inherit]",
	.summary = "show or set the code, k and m of a path in a mount",
	.details =
		"All below PATH that has no policy of its own inherits it. What is not given\n"
		"stays as it is. New writes follow a policy at once; 'lacuna rebalance' recodes\n"
		"the rest. The metadata is always protected as well as the strongest policy.",
	.example = "lacuna policy /srv/tank/photos -k 3 -m 3",
	.options = { POLICY_OPTIONS,
		     { 0, "inherit", NULL, "give up PATH's own policy for its parent's" } },
	.min_operands = 1,
	.max_operands = 1,
	.run = show_or_set,
};
