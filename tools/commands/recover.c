#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/paths.h"
#include "tools/pool/status_text.h"

#include <errno.h>
#include <stdlib.h>

/* Nothing is written to the members, so a recovery can be tried again with others. */
static enum exit_status recover_pool(const struct arguments *arguments, const char *pool)
{
	struct env_options options = pool_options();
	struct pool *opened;
	struct why why;

	options.read_only = true;
	options.hush_members = true;
	int rc = pool_recover(&opened, pool, arguments->operands + 1,
			      (unsigned)arguments->count - 1, &options, &why);
	if (rc == 0)
		rc = pool_close(opened, &why);
	if (rc < 0) {
		cli_fail("%s", why.text);
		return rc == -ENODATA ? EXIT_LOST : EXIT_ERROR;
	}

	json_t *status = pool_ask(pool, json_pack("{ss}", "command", "status"));
	if (!status)
		return EXIT_ERROR;
	cli_print("recovered %s: %llu files", pool, count_at(status, "files"));
	return status_conclude(status);
}

static enum exit_status recover(const struct arguments *arguments)
{
	char *pool = pool_named(arguments->operands[0]);
	enum exit_status status = pool ? recover_pool(arguments, pool) : cli_fail("out of memory");

	free(pool);
	return status;
}

const struct command recover_command = {
	.name = "recover",
	.synopsis = "POOL DIR...",
	.summary = "make a pool's directory anew from its members",
	.details = "Rebuilds POOL and its database from the metadata on the members, named in any\n"
		   "order. Up to M of them may be lost. Use it when POOL is gone, or when members\n"
		   "have moved to new paths. It writes nothing to the members.",
	.example = "lacuna recover /var/lib/lacuna/tank /mnt/disk*",
	.min_operands = 2,
	.max_operands = ANY_NUMBER,
	.run = recover,
};
