/* What an OTI means: its limits, the B and n algorithms, and the partition into blocks. */
#include "plugin/common/bytes.h"
#include "plugin/rs/rs.h"
#include "plugin/wire/scheme.h"

#include <errno.h>

#define MAX_LENGTH ((1ULL << 48) - 1)
#define LDPC_ESI_BITS 20
#define LDPC_MAX_GROUP 31

unsigned scheme_esi_bits(const struct lacuna_oti *oti)
{
	if (scheme_is_ldpc(oti->encoding_id))
		return LDPC_ESI_BITS;
	return oti->encoding_id == LACUNA_ID_RLNC ? 16 : oti->field_bits;
}

static enum lacuna_code code_of(const struct lacuna_oti *oti)
{
	switch (oti->encoding_id) {
	case LACUNA_ID_LDPC_STAIRCASE:
		return LACUNA_LDPC_STAIRCASE;
	case LACUNA_ID_LDPC_TRIANGLE:
		return LACUNA_LDPC_TRIANGLE;
	case LACUNA_ID_RLNC:
		return LACUNA_RLNC;
	default:
		return oti->rizzo || scheme_is_norm(oti->encoding_id) ? LACUNA_RS_RIZZO : LACUNA_RS;
	}
}

/* The n-algorithm: RFC 5510 section 6.2, RFC 5170 section 5.5. */
static uint32_t n_of(const struct lacuna_oti *oti, uint32_t k)
{
	if (scheme_is_norm(oti->encoding_id))
		return k + oti->max_n - oti->max_k;
	return (uint32_t)((uint64_t)k * oti->max_n / oti->max_k);
}

/* Its inverse: the least max_n that gives k sources n symbols. */
static uint64_t max_n_for(const struct lacuna_oti *oti, uint32_t k, uint64_t n)
{
	return scheme_is_norm(oti->encoding_id) ? oti->max_k + n - k : div_up(n * oti->max_k, k);
}

static struct lacuna_params params_of(const struct lacuna_oti *oti, uint32_t k)
{
	return (struct lacuna_params){ .code = code_of(oti),
				       .k = k,
				       .n = n_of(oti, k),
				       .symbol_size = oti->symbol_size,
				       .field_bits = oti->field_bits,
				       .n1 = oti->n1,
				       .seed = oti->seed };
}

/* For Reed-Solomon the n-algorithm is only advice, and a sender may go on past it. */
struct lacuna_params scheme_receiver_params(const struct lacuna_oti *oti, uint32_t k)
{
	struct lacuna_params params = params_of(oti, k);

	if (scheme_is_rs(oti->encoding_id) && !scheme_is_norm(oti->encoding_id))
		params.n = rs_max_n(oti->field_bits, oti->rizzo);
	return params;
}

struct lacuna_params scheme_code_params(const struct lacuna_oti *oti, struct lacuna_params block)
{
	return scheme_is_norm(oti->encoding_id) ? params_of(oti, oti->max_k) : block;
}

static uint64_t count_blocks(const struct lacuna_oti *oti)
{
	return div_up(div_up(oti->length, oti->symbol_size), oti->max_k);
}

uint32_t lacuna_oti_blocks(const struct lacuna_oti *oti)
{
	return (uint32_t)count_blocks(oti);
}

int lacuna_oti_block(const struct lacuna_oti *oti, uint32_t sbn, struct lacuna_params *params,
		     uint64_t *offset)
{
	uint64_t symbols = div_up(oti->length, oti->symbol_size), blocks = count_blocks(oti);

	if (sbn >= blocks)
		return -EINVAL;

	uint64_t small_k = symbols / blocks, large_blocks = symbols % blocks;
	*params = params_of(oti, (uint32_t)(small_k + (sbn < large_blocks)));
	if (scheme_is_norm(oti->encoding_id))
		params->code = 0;
	*offset = (sbn * small_k + min_u64(sbn, large_blocks)) * oti->symbol_size;
	return 0;
}

static bool has_valid_field(const struct lacuna_oti *oti)
{
	switch (oti->encoding_id) {
	case LACUNA_ID_RS:
		return oti->field_bits >= GF_MIN_BITS && oti->field_bits <= GF_MAX_BITS;
	case LACUNA_ID_NORM_RS:
		return oti->field_bits == 8 || oti->field_bits == 16;
	case LACUNA_ID_NORM_RS_8:
	case LACUNA_ID_NORM_RS_SMALL_BLOCK:
	case LACUNA_ID_RS_8:
	case LACUNA_ID_RS_SMALL_BLOCK:
		return oti->field_bits == 8;
	case LACUNA_ID_RLNC:
		return oti->field_bits == 1 || oti->field_bits == 8;
	default:
		return oti->field_bits == 0;
	}
}

static unsigned largest_group(const struct lacuna_oti *oti)
{
	if (scheme_is_ldpc(oti->encoding_id))
		return LDPC_MAX_GROUP;
	return oti->encoding_id == LACUNA_ID_RS || oti->encoding_id == LACUNA_ID_RLNC ? UINT8_MAX
										      : 1;
}

/* What both the code and the width of the header's field allow. */
static uint32_t largest_n(const struct lacuna_oti *oti)
{
	if (!scheme_is_rs(oti->encoding_id))
		return (1U << scheme_esi_bits(oti)) - 1;
	return min_u64(rs_max_n(oti->field_bits, oti->rizzo && !scheme_is_norm(oti->encoding_id)),
		       oti->encoding_id == LACUNA_ID_RS_8 ? UINT8_MAX : UINT16_MAX);
}

static uint64_t most_blocks(const struct lacuna_oti *oti)
{
	if (scheme_wire_id(oti->encoding_id) == LACUNA_ID_RS_SMALL_BLOCK)
		return UINT32_MAX;
	return 1ULL << (32 - scheme_esi_bits(oti));
}

/* Blocks come in two sizes at most: that of the first, and that of the last. */
static void block_sizes(const struct lacuna_oti *oti, struct lacuna_params sizes[2])
{
	uint64_t symbols = div_up(oti->length, oti->symbol_size), blocks = count_blocks(oti);

	sizes[0] = params_of(oti, blocks ? div_up(symbols, blocks) : 1);
	sizes[1] = params_of(oti, blocks ? symbols / blocks : 1);
	if (blocks == 0)
		sizes[0].n = sizes[1].n = 1; /* an empty object still needs a valid code */
}

/* The first thing that a judge has to say about a block. */
static const char *judge_blocks(const struct lacuna_oti *oti,
				const char *(*judge)(const struct lacuna_params *))
{
	struct lacuna_params sizes[2];

	block_sizes(oti, sizes);

	const char *sentence = judge(&sizes[1]);
	return sentence ? sentence : judge(&sizes[0]);
}

static const char *fields_refusal(const struct lacuna_oti *oti)
{
	if (!scheme_is_known(oti->encoding_id))
		return UNKNOWN_ID;
	if (!has_valid_field(oti))
		return "the FEC Encoding ID does not offer that field";
	if (oti->rizzo && !scheme_is_rs(oti->encoding_id))
		return "Rizzo's matrix is for Reed-Solomon only";
	if (scheme_is_ldpc(oti->encoding_id) && oti->n1 == 0)
		return "N1 must be from 3 to 10";
	if (oti->group_size < 1 || oti->group_size > largest_group(oti))
		return "the FEC Encoding ID does not offer that many symbols in a group";
	if (oti->symbol_size < 1 || oti->symbol_size > UINT16_MAX)
		return "the symbol size must be from 1 to 65535";
	if (oti->max_k < 1 || oti->max_n < oti->max_k)
		return "B must be at least 1, and max_n at least B";
	if (oti->max_n > largest_n(oti))
		return "max_n is more than the FEC Encoding ID and its field allow";
	if (oti->length > MAX_LENGTH || count_blocks(oti) > most_blocks(oti))
		return "the object has more blocks than a payload ID can number; use larger blocks "
		       "or symbols";
	return NULL;
}

const char *lacuna_oti_refusal(const struct lacuna_oti *oti)
{
	const char *refusal = fields_refusal(oti);

	return refusal ? refusal : judge_blocks(oti, lacuna_params_refusal);
}

const char *lacuna_oti_warning(const struct lacuna_oti *oti)
{
	if (lacuna_oti_refusal(oti) || oti->length == 0)
		return NULL;
	return judge_blocks(oti, lacuna_params_warning);
}

struct verdict scheme_check_parsed(const struct lacuna_oti *oti, int rc)
{
	struct lacuna_oti lenient = *oti;

	lenient.rizzo = scheme_is_rs(oti->encoding_id);

	const char *refusal = lacuna_oti_refusal(&lenient);
	return refusal ? malformed(refusal) : (struct verdict){ rc, NULL };
}

/* RFC 5510 sections 6.1 and 6.2; RFC 5170 sections 5.2 and 5.4. */
int lacuna_oti_set_rate(struct lacuna_oti *oti, uint32_t numerator, uint32_t denominator)
{
	if (!scheme_is_known(oti->encoding_id) || !has_valid_field(oti) || numerator < 1 ||
	    numerator > denominator)
		return -EINVAL;

	uint64_t max_k = (uint64_t)largest_n(oti) * numerator / denominator;
	if (scheme_is_ldpc(oti->encoding_id)) {
		uint64_t power = 1U << LDPC_ESI_BITS;

		for (uint64_t reach = numerator; reach < denominator; reach *= 2)
			power /= 2;
		max_k = min_u64(max_k, power);
	}
	if (oti->max_k > 0)
		max_k = min_u64(max_k, oti->max_k);
	if (max_k == 0)
		return -EINVAL;
	oti->max_k = (uint32_t)max_k;
	oti->max_n = (uint32_t)div_up(max_k * denominator, numerator);
	return 0;
}

/* With B cut down to the largest block, the partition is the same and max_n has the most room. */
int lacuna_oti_set_min_repair(struct lacuna_oti *oti, uint32_t count)
{
	struct lacuna_oti raised = *oti;
	struct lacuna_params sizes[2];
	uint64_t max_n = 0;
	bool enough = true;

	if (fields_refusal(oti))
		return -EINVAL;
	if (oti->length == 0)
		return 0;
	block_sizes(oti, sizes);
	raised.max_k = sizes[0].k;
	if (scheme_is_ldpc(oti->encoding_id) && (count > 0 || sizes[0].n > sizes[0].k))
		count = max_u64(count, oti->n1 + 1);
	for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
		uint64_t n = max_u64(sizes[i].n, (uint64_t)sizes[i].k + count);

		enough = enough && n == sizes[i].n;
		max_n = max_u64(max_n, max_n_for(&raised, sizes[i].k, n));
	}
	if (enough)
		return 0;
	raised.max_n = min_u64(max_n, UINT32_MAX);
	if (lacuna_oti_refusal(&raised))
		return -ERANGE;
	*oti = raised;
	return 0;
}
