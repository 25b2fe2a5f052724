/* lacuna protect: one parity file for any files and trees, which stay as they are. */
#include "plugin/common/bytes.h"
#include "tools/commands/commands.h"
#include "tools/parity/format.h"
#include "tools/parity/parity.h"

#include <stdlib.h>

static bool read_redundancy(const struct arguments *arguments, unsigned *redundancy)
{
	const char *text = cli_value(arguments, "redundancy");
	char *end;

	if (!text)
		return true;

	double per_cent = strtod(text, &end);
	if (per_cent >= 0.01 && per_cent <= MAX_REDUNDANCY && (!*end || strcmp(end, "%") == 0)) {
		*redundancy = (unsigned)(per_cent * PER_CENT + 0.5);
		return true;
	}
	cli_fail("--redundancy takes a percentage from 0.01 to %d, not '%s'", MAX_REDUNDANCY, text);
	return false;
}

static enum exit_status protect(const struct arguments *arguments)
{
	struct protection protection = { arguments->operands, (size_t)arguments->count,
					 .redundancy = 10 * PER_CENT,
					 .replace = cli_value(arguments, "force") };
	const char *path = cli_value(arguments, "output");
	uint64_t block_size = 0;

	if (!path || strcmp(path, "-") == 0)
		return cli_fail("protect needs -o FILE, the parity file to write");
	if (!read_redundancy(arguments, &protection.redundancy) ||
	    !cli_size(arguments, "block-size", MIN_BLOCK_SIZE, MAX_BLOCK_SIZE, &block_size))
		return EXIT_ERROR;
	protection.block_size = round_up(block_size, BLOCK_UNIT);

	struct parity *parity = parity_begin(path, arguments, true);
	enum exit_status status = parity ? parity_create(parity, &protection) : EXIT_ERROR;

	parity_end(parity);
	return status;
}

const struct command protect_command = {
	.name = "protect",
	.synopsis = "PATH... -o FILE [--redundancy PERCENT] [--block-size SIZE]",
	.summary = "write a parity file for files and trees, which stay as they are",
	.details = "Writes one parity file, with which 'lacuna verify' checks the files and\n"
	           "'lacuna repair' mends them. It records their names relative to FILE, so they\n"
	           "must lie in FILE's directory or below it, and may be moved together with it.\n\n"
	           "With a redundancy of 10, a tenth of the blocks may be lost. A block with any\n"
	           "damage counts as lost, so smaller blocks outlast more scattered damage.",
	.example = "lacuna protect photos -o photos.parity --redundancy 20",
	.options = {
		{ 'o', "output", "FILE", "the parity file to write" },
		{ 'r', "redundancy", "PERCENT", "parity, as a share of the data (default 10)" },
		{ 0, "block-size", "SIZE", "64 to 4M (default 4K, for most inputs)" },
		{ 'f', "force", NULL, "replace FILE if it exists" },
		MEMORY_OPTION,
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = protect,
};
