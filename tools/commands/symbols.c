/* lacuna symbols: encodes one raw block, for comparing with other codecs. */
#include "tools/commands/commands.h"

#include <errno.h>
#include <lacuna/block.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

/* The block is held in memory. */
#define MAX_BLOCK_SIZE (4ULL << 30)

static bool read_params(const struct arguments *arguments, struct lacuna_params *params)
{
	uint64_t symbol_size = 0;

	if (!cli_value(arguments, "code") || !cli_value(arguments, "source") ||
	    !cli_value(arguments, "total") || !cli_value(arguments, "symbol-size")) {
		cli_fail("usage: lacuna symbols %s", arguments->command->synopsis);
		return false;
	}
	if (!cli_code(arguments, &params->code))
		return false;
	if (params->code == LACUNA_LDPC_STAIRCASE || params->code == LACUNA_LDPC_TRIANGLE)
		params->seed = 1;

	bool valid = cli_number(arguments, "source", 1, UINT_MAX, &params->k) &&
		     cli_number(arguments, "total", 1, UINT_MAX, &params->n) &&
		     cli_size(arguments, "symbol-size", 1, LACUNA_MAX_SYMBOL_SIZE, &symbol_size) &&
		     cli_number(arguments, "field", 1, 16, &params->field_bits) &&
		     cli_number(arguments, "n1", 3, 10, &params->n1) &&
		     cli_number(arguments, "seed", 0, UINT_MAX, &params->seed);
	params->symbol_size = symbol_size;
	return valid;
}

static enum exit_status read_source(uint8_t *source, size_t size)
{
	size_t got = fread(source, 1, size, stdin);
	bool more = got == size && getchar() != EOF;

	if (ferror(stdin))
		return cli_fail("cannot read standard input: %s", strerror(errno));
	if (more)
		return cli_fail("standard input has more than the %zu bytes of k symbols", size);
	if (got < size)
		return cli_fail(
			"standard input has %zu bytes, but k symbols take %zu; pad it with zeros",
			got, size);
	return EXIT_WELL;
}

static enum exit_status write_repair(const struct lacuna_params *params, uint8_t *block)
{
	size_t size = (params->n - params->k) * params->symbol_size;
	uint8_t *repair = block + params->k * params->symbol_size;
	struct lacuna_codec *codec;
	int rc = lacuna_codec_new(&codec, params);

	if (rc == 0)
		rc = lacuna_codec_encode(codec, block, repair);
	lacuna_codec_free(codec);
	if (rc < 0)
		return cli_fail("cannot encode: %s", strerror(-rc));
	if (fwrite(repair, 1, size, stdout) < size || fflush(stdout) != 0)
		return cli_fail("cannot write to standard output: %s", strerror(errno));
	return EXIT_WELL;
}

static enum exit_status run(const struct arguments *arguments)
{
	struct lacuna_params params = { 0 };

	if (!read_params(arguments, &params))
		return EXIT_ERROR;

	const char *refusal = lacuna_params_refusal(&params);
	if (refusal)
		return cli_fail("cannot use %s with k=%u and n=%u: %s",
				lacuna_code_name(params.code), params.k, params.n, refusal);
	if ((uint64_t)params.n * params.symbol_size > MAX_BLOCK_SIZE)
		return cli_fail(
			"n symbols may take at most 4 GiB; use smaller ones, or 'lacuna encode'");

	const char *warning = lacuna_params_warning(&params);
	if (warning)
		cli_warn("warning: %s", warning);

	uint8_t *block = reallocarray(NULL, params.n, params.symbol_size);
	if (!block)
		return cli_fail("out of memory");

	enum exit_status status = read_source(block, params.k * params.symbol_size);
	if (status == EXIT_WELL)
		status = write_repair(&params, block);
	free(block);
	return status;
}

const struct command symbols_command = {
	.name = "symbols",
	.synopsis = "--code C -k K -n N --symbol-size E [--field M] [--n1 N1] [--seed S]",
	.summary = "encode one raw block: k source symbols in, n-k repair symbols out",
	.details = "Reads exactly K source symbols of E bytes from standard input, and writes the\n"
	           "N-K repair symbols to standard output, in order and with no headers. This is\n"
	           "for checking other codecs against Lacuna; 'lacuna encode' protects files.",
	.example = "head -c 4096 /dev/urandom | lacuna symbols --code rs -k 4 -n 6 --symbol-size 1K >repair",
	.options = {
		{ 0, "code", "C", "rs, rs-rizzo, ldpc-staircase, ldpc-triangle or rlnc" },
		{ 'k', "source", "K", "source symbols" },
		{ 'n', "total", "N", "source and repair symbols together" },
		{ 0, "symbol-size", "E", "bytes in a symbol" },
		{ 0, "field", "M", "bits in an element: 2 to 16, or for rlnc 1 or 8 (8)" },
		{ 0, "n1", "N1", "LDPC: rows that each source symbol is in, 3 to 10 (3)" },
		{ 0, "seed", "S", "LDPC: 1 to 2147483646 (1); rlnc: any (0)" },
	},
	.run = run,
};
