#include "tools/commands/commands.h"
#include "tools/pool/client.h"

const struct command rebalance_command = {
	.name = "rebalance",
	.synopsis = "POOL [--rate SIZE]",
	.summary = "recode to current policies, compact, and level the members",
	.details = "Rewrites data that does not follow its policy, puts overwritten files back in\n"
		   "order, reclaims dead space, and moves fragments until the members are equally\n"
		   "full. If it is stopped, run it again.",
	.example = "lacuna rebalance /var/lib/lacuna/tank",
	.options = { RATE_OPTION },
	.min_operands = 1,
	.max_operands = 1,
	.run = pool_run_job,
};
