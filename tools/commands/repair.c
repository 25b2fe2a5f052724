/* lacuna repair: a directory is a pool, and anything else a parity file. */
#include "tools/commands/commands.h"
#include "tools/parity/parity.h"
#ifdef WITH_POOLS
#include "tools/pool/client.h"
#endif

#include <sys/stat.h>

/* Says so if either of two options is given, as neither applies to this kind of operand. */
static bool refuses(const struct arguments *arguments, const char *one, const char *other,
		    const char *kind)
{
	const char *given = cli_value(arguments, one) ? one : other;

	if (cli_value(arguments, given))
		cli_fail("--%s is not for %s", given, kind);
	return cli_value(arguments, given);
}

static enum exit_status repair_files(const struct arguments *arguments)
{
	if (refuses(arguments, "rate", "accept-loss", "a parity file"))
		return EXIT_ERROR;

	struct parity *parity = parity_begin(arguments->operands[0], arguments, true);
	enum exit_status status = parity ? parity_load(parity) : EXIT_ERROR;

	if (status == EXIT_WELL)
		status = parity_survey(parity);
	if (status == EXIT_WELL)
		status = parity_mend(parity, cli_value(arguments, "force"));
	parity_end(parity);
	return status;
}

static enum exit_status repair(const struct arguments *arguments)
{
#ifdef WITH_POOLS
	struct stat status;

	bool exists = stat(arguments->operands[0], &status) == 0;
	if (!exists)
		cli_warn("%s: there is no parity file or pool of that name",
			 arguments->operands[0]);
	if (!exists || S_ISDIR(status.st_mode)) {
		if (refuses(arguments, "force", "memory", "a pool, and this is no parity file"))
			return EXIT_ERROR;
		return pool_run_named_job(
			arguments, cli_value(arguments, "accept-loss") ? "accept-loss" : "repair");
	}
#endif
	return repair_files(arguments);
}

#define FILES_DETAILS                                                                              \
	"With a parity file from 'lacuna protect', mends the files that are damaged,\n"            \
	"missing, renamed or moved, and the parity file too. A file that differs and has\n"        \
	"a new mtime may have been edited on purpose, and is left alone without --force."

const struct command repair_command = {
	.name = "repair",
#ifdef WITH_POOLS
	.synopsis = "FILE [--force] | POOL [--rate SIZE] [--accept-loss]",
	.summary = "mend protected files, or rebuild what a pool has lost",
	.details = FILES_DETAILS "\n\n"
	           "In a pool, rebuilds what is known to be bad, the least protected data first;\n"
	           "scrubs; and rebuilds what that found. The fragments of a missing member go to\n"
	           "other members where the pool has some to spare. Data with less parity than its\n"
	           "policy asks for is recoded. If it is stopped, run it again.",
#else
	.synopsis = "FILE [--force]",
	.summary = "mend protected files",
	.details = FILES_DETAILS,
#endif
	.example = "lacuna repair photos.parity",
	.options = {
		{ 'f', "force", NULL, "put back the protected contents of changed files too" },
		MEMORY_OPTION,
#ifdef WITH_POOLS
		RATE_OPTION,
		{ 0, "accept-loss", NULL, "give up for good the changes that only missing members hold" },
#endif
	},
	.min_operands = 1,
	.max_operands = 1,
	.run = repair,
};
