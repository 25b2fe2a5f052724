#include "tools/commands/commands.h"
#include "tools/pool/client.h"

const struct command add_command = {
	.name = "add",
	.synopsis = "POOL DIR...",
	.summary = "add members to a pool",
	.details = "Labels each DIR as a member. New data uses them at once; 'lacuna rebalance'\n"
		   "spreads the old, and 'lacuna policy' can widen the stripes.",
	.example = "lacuna add /var/lib/lacuna/tank /mnt/disk7 /mnt/disk8",
	.min_operands = 2,
	.max_operands = ANY_NUMBER,
	.run = pool_run_job,
};
