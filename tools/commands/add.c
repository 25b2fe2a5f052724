#include "tools/commands/commands.h"
#include "tools/pool/client.h"

static enum exit_status run_add(const struct arguments *arguments)
{
	return pool_run_named_job(arguments, cli_value(arguments, "spare") ? "add-spare" : "add");
}

const struct command add_command = {
	.name = "add",
	.synopsis = "POOL DIR... [--spare] [--force]",
	.summary = "add members or spares to a pool",
	.details = "Labels each DIR as a member. New data uses them at once; 'lacuna rebalance'\n"
		   "spreads the old, and 'lacuna policy' can widen the stripes. A spare holds "
		   "nothing\n"
		   "until a member of the mounted pool has been missing for repair_after.",
	.example = "lacuna add /var/lib/lacuna/tank /mnt/disk7 /mnt/disk8",
	.options = { { 0, "spare", NULL, "keep them for when a member fails" }, FORCE_OPTION },
	.min_operands = 2,
	.max_operands = ANY_NUMBER,
	.run = run_add,
};
