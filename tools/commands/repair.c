#include "tools/commands/commands.h"
#include "tools/pool/client.h"

static enum exit_status run_repair(const struct arguments *arguments)
{
	return pool_run_named_job(arguments,
				  cli_value(arguments, "accept-loss") ? "accept-loss" : "repair");
}

const struct command repair_command = {
	.name = "repair",
	.synopsis = "POOL [--rate SIZE] [--accept-loss]",
	.summary = "scrub a pool, and rebuild what is damaged or missing",
	.details =
		"Rebuilds what is known to be bad, the least protected data first; scrubs; and\n"
		"rebuilds what that found. The fragments of a missing member go to other members\n"
		"where the pool has some to spare. Data with less parity than its policy asks for\n"
		"is recoded. If it is stopped, run it again.",
	.example = "lacuna repair /var/lib/lacuna/tank",
	.options = { RATE_OPTION,
		     { 0, "accept-loss", NULL,
		       "give up for good the changes that only missing members hold" } },
	.min_operands = 1,
	.max_operands = 1,
	.run = run_repair,
};
