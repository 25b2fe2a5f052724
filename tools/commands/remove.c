#include "tools/commands/commands.h"
#include "tools/pool/client.h"

static enum exit_status run_remove(const struct arguments *arguments)
{
	return pool_run_named_job(arguments, cli_value(arguments, "cancel") ? "cancel" : "remove");
}

const struct command remove_command = {
	.name = "remove",
	.synopsis = "POOL DIR [--rate SIZE | --cancel]",
	.summary = "drain a member, then drop it",
	.details = "Moves all data off DIR, living or dead, and then takes its label away. It is\n"
		   "refused if too few members or too little room would be left. DIR may also be\n"
		   "the member's UUID. If it is stopped, run it again. A spare is simply dropped.",
	.example = "lacuna remove /var/lib/lacuna/tank /mnt/disk3",
	.options = { RATE_OPTION,
		     { 0, "cancel", NULL,
		       "keep a member that a stopped remove or replace was draining" } },
	.min_operands = 2,
	.max_operands = 2,
	.run = run_remove,
};
