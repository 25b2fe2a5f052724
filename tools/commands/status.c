#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/status_text.h"

static enum exit_status show_status(const struct arguments *arguments)
{
	bool json = cli_value(arguments, "json"), prometheus = cli_value(arguments, "prometheus");

	if (json && prometheus)
		return cli_fail("choose one of --json and --prometheus");

	int no_wake = prometheus || cli_value(arguments, "no-wake");
	json_t *status = pool_ask(arguments->operands[0],
				  json_pack("{ss si}", "command", "status", "no_wake", no_wake));
	if (!status)
		return EXIT_ERROR;

	enum exit_status verdict = status_exit(status);
	if (json)
		return cli_print_json(status) == EXIT_WELL ? verdict : EXIT_ERROR;
	if (prometheus)
		status_print_metrics(status);
	else
		status_print(status);
	json_decref(status);
	return verdict;
}

const struct command status_command = {
	.name = "status",
	.synopsis = "POOL [--json | --prometheus] [--no-wake]",
	.summary = "say whether a pool's data is safe, and what to do next",
	.details =
		"Shows how many more members can be lost, each member's state, use and errors,\n"
		"the data under each policy, running work and the last scrub. Each disk is asked\n"
		"whether it lives. Exits 0 if nothing needs doing, 1 if something does, and 3 if\n"
		"some data cannot be read.",
	.example = "lacuna status /var/lib/lacuna/tank",
	.options = { { 0, "json", NULL, "print the same facts as JSON" },
		     { 0, "prometheus", NULL,
		       "print them as Prometheus metrics, as with --no-wake" },
		     { 0, "no-wake", NULL, "let the disks of a mounted pool sleep" } },
	.min_operands = 1,
	.max_operands = 1,
	.run = show_status,
};
