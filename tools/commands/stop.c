#include "tools/commands/commands.h"
#include "tools/pool/client.h"

static enum exit_status stop(const struct arguments *arguments)
{
	json_t *stopped = pool_ask(arguments->operands[0], json_pack("{ss}", "command", "stop"));

	if (!stopped)
		return EXIT_ERROR;
	if (json_is_string(stopped))
		printf("stopped %s\n", json_string_value(stopped));
	else
		puts("no job is running or unfinished");
	json_decref(stopped);
	return EXIT_WELL;
}

const struct command stop_command = {
	.name = "stop",
	.synopsis = "POOL",
	.summary = "stop a pool's running job, so that it is not resumed",
	.details =
		"Stops the scrub, repair, replacement, removal or rebalance that is running, or\n"
		"else the one that is waiting to be resumed. What it has done so far stays done.\n"
		"The pool does not take it up again unasked; run its command to finish it.",
	.example = "lacuna stop /var/lib/lacuna/tank",
	.min_operands = 1,
	.max_operands = 1,
	.run = stop,
};
