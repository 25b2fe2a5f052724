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
		return oti->rizzo ? LACUNA_RS_RIZZO : LACUNA_RS;
	}
}

/* The n-algorithm: RFC 5510 section 6.2, RFC 5170 section 5.5. */
static struct lacuna_params params_of(const struct lacuna_oti *oti, uint32_t k)
{
	return (struct lacuna_params){ .code = code_of(oti),
				       .k = k,
				       .n = (uint32_t)((uint64_t)k * oti->max_n / oti->max_k),
				       .symbol_size = oti->symbol_size,
				       .field_bits = oti->field_bits,
				       .n1 = oti->n1,
				       .seed = oti->seed };
}

/* For Reed-Solomon the n-algorithm is only advice, and a sender may go on past it. */
struct lacuna_params scheme_receiver_params(const struct lacuna_oti *oti, uint32_t k)
{
	struct lacuna_params params = params_of(oti, k);

	if (scheme_is_rs(oti->encoding_id))
		params.n = rs_max_n(oti->field_bits, oti->rizzo);
	return params;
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
	*offset = (sbn * small_k + min_u64(sbn, large_blocks)) * oti->symbol_size;
	return 0;
}

static bool has_valid_field(const struct lacuna_oti *oti)
{
	switch (oti->encoding_id) {
	case LACUNA_ID_RS:
		return oti->field_bits >= GF_MIN_BITS && oti->field_bits <= GF_MAX_BITS;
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
	return min_u64(rs_max_n(oti->field_bits, oti->rizzo),
		       oti->encoding_id == LACUNA_ID_RS_8 ? UINT8_MAX : UINT16_MAX);
}

static uint64_t most_blocks(const struct lacuna_oti *oti)
{
	if (oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK)
		return UINT32_MAX;
	return 1ULL << (32 - scheme_esi_bits(oti));
}

/* Blocks come in two sizes at most: that of the first, and that of the last. */
static const char *blocks_refusal(const struct lacuna_oti *oti)
{
	struct lacuna_params first = params_of(oti, 1), last;
	uint64_t offset;

	first.n = 1; /* an empty object still needs a valid code */
	last = first;
	if (oti->length > 0) {
		lacuna_oti_block(oti, 0, &first, &offset);
		lacuna_oti_block(oti, lacuna_oti_blocks(oti) - 1, &last, &offset);
	}

	const char *refusal = lacuna_params_refusal(&first);
	return refusal ? refusal : lacuna_params_refusal(&last);
}

const char *lacuna_oti_refusal(const struct lacuna_oti *oti)
{
	if (!scheme_is_known(oti->encoding_id))
		return "the FEC Encoding ID must be 2, 3, 4, 5, 129 or 255";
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
	return blocks_refusal(oti);
}

int scheme_check_parsed(const struct lacuna_oti *oti)
{
	struct lacuna_oti lenient = *oti;

	lenient.rizzo = scheme_is_rs(oti->encoding_id);
	return lacuna_oti_refusal(&lenient) ? -EBADMSG : 0;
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
