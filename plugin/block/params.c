/* The library's version, the codes' names, and the limits on the parameters of a block. */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "plugin/ldpc/matrix.h"
#include "plugin/rs/rs.h"

#include <errno.h>

static const char *const names[] = {
	[LACUNA_RS] = "rs",
	[LACUNA_LDPC_STAIRCASE] = "ldpc-staircase",
	[LACUNA_LDPC_TRIANGLE] = "ldpc-triangle",
	[LACUNA_RLNC] = "rlnc",
	[LACUNA_RS_RIZZO] = "rs-rizzo",
};

unsigned lacuna_version(void)
{
	return LACUNA_VERSION;
}

const char *lacuna_code_name(enum lacuna_code code)
{
	return (size_t)code < ARRAY_SIZE(names) ? names[code] : NULL;
}

/* Not tolower(), whose answer for 'I' depends on the locale. */
static int fold(char letter)
{
	if (letter >= 'A' && letter <= 'Z')
		return letter - 'A' + 'a';
	return letter == '_' ? '-' : letter;
}

int lacuna_code_from_name(const char *name, enum lacuna_code *code)
{
	for (size_t i = LACUNA_RS; i < ARRAY_SIZE(names); i++) {
		size_t at = 0;

		while (name[at] && fold(name[at]) == names[i][at])
			at++;
		if (!name[at] && !names[i][at]) {
			*code = (enum lacuna_code)i;
			return 0;
		}
	}
	return -EINVAL;
}

struct lacuna_params params_with_defaults(const struct lacuna_params *params)
{
	struct lacuna_params full = *params;

	if (code_is_ldpc(full.code) && full.n1 == 0)
		full.n1 = LDPC_MIN_N1;
	if (!code_is_ldpc(full.code) && full.field_bits == 0)
		full.field_bits = 8;
	return full;
}

static const char *rs_refusal(const struct lacuna_params *params)
{
	bool rizzo = params->code == LACUNA_RS_RIZZO;

	if (params->n1 || params->seed)
		return "Reed-Solomon takes neither N1 nor a seed";
	if (params->field_bits < GF_MIN_BITS || params->field_bits > GF_MAX_BITS)
		return "a Reed-Solomon field has 2 to 16 bits";
	if (params->n > rs_max_n(params->field_bits, rizzo))
		return rizzo ? "n may be at most the size of the field; use a wider field"
			     : "n must be below the size of the field; use a wider field";
	if ((uint64_t)params->symbol_size * 8 % params->field_bits)
		return "a symbol must hold whole elements: 8 times its size must be a multiple of "
		       "the field's bits";
	return NULL;
}

static const char *ldpc_refusal(const struct lacuna_params *params)
{
	if (params->field_bits)
		return "LDPC takes no field";
	if (params->n1 < LDPC_MIN_N1 || params->n1 > LDPC_MAX_N1)
		return "N1 must be from 3 to 10";
	if (params->seed < 1 || params->seed > LDPC_MAX_SEED)
		return "an LDPC seed must be from 1 to 2147483646";
	if (params->n > LDPC_MAX_N)
		return "LDPC needs n to be at most 1048576";
	if (params->n > params->k && params->n - params->k < params->n1)
		return "an LDPC block needs at least N1 repair symbols, or none; use more or "
		       "smaller symbols, or Reed-Solomon";
	return NULL;
}

static const char *rlnc_refusal(const struct lacuna_params *params)
{
	if (params->n1)
		return "RLNC takes no N1";
	if (params->field_bits != 1 && params->field_bits != 8)
		return "an RLNC field has 1 or 8 bits";
	if (params->k > RLNC_MAX_K)
		return "RLNC needs k to be at most 262143";
	if ((uint64_t)params->k * (params->n - params->k) > RLNC_MAX_COEFFICIENTS)
		return "an RLNC block may have at most 16777216 coefficients, which is k times n-k";
	return NULL;
}

const char *lacuna_params_refusal(const struct lacuna_params *params)
{
	struct lacuna_params full = params_with_defaults(params);

	if (!lacuna_code_name(full.code))
		return "there is no such code";
	if (full.k < 1 || full.n < full.k)
		return "k must be at least 1, and n at least k";
	if (full.symbol_size < 1 || full.symbol_size > LACUNA_MAX_SYMBOL_SIZE)
		return "a symbol must have from 1 byte to 1 GiB";
	if (full.symbol_size > PTRDIFF_MAX / full.n)
		return "the block is larger than the address space";
	if (code_is_ldpc(full.code))
		return ldpc_refusal(&full);
	return full.code == LACUNA_RLNC ? rlnc_refusal(&full) : rs_refusal(&full);
}

const char *lacuna_params_warning(const struct lacuna_params *params)
{
	struct lacuna_params full = params_with_defaults(params);

	if (full.n == full.k)
		return "a block has no repair symbols, so it cannot survive any loss; raise n";
	if (!code_is_ldpc(full.code))
		return NULL;
	if (full.n - full.k == full.n1 && full.k > 1)
		return "with n-k equal to N1, no two lost source symbols can be recovered; raise n";
	if (full.code == LACUNA_LDPC_STAIRCASE && full.n1 % 2 == 0)
		return "with an even N1 the last repair symbol is often all zeros; prefer an odd "
		       "one";
	return NULL;
}
