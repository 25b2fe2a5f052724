#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/status_text.h"

#include <errno.h>

/* Nothing is written to the members, so a recovery can be tried again with others. */
static enum exit_status recover(const struct arguments *arguments)
{
	struct env_options options = pool_options();
	const char *pool = arguments->operands[0];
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
