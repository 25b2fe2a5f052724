#include "tools/commands/commands.h"
#include "tools/pool/client.h"

const struct command repair_command = {
	.name = "repair",
	.synopsis = "POOL [--rate SIZE]",
	.summary = "scrub a pool, and rebuild what is damaged or missing",
	.details =
		"Rebuilds what is known to be bad, the least protected data first; scrubs; and\n"
		"rebuilds what that found. The fragments of a missing member go to other members\n"
		"where the pool has some to spare. If it is stopped, run it again.",
	.example = "lacuna repair /var/lib/lacuna/tank",
	.options = { RATE_OPTION },
	.min_operands = 1,
	.max_operands = 1,
	.run = pool_run_job,
};
