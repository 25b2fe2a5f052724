/*
 * The OTI as an EXT_FTI header extension. Each layout is stated once, as a list of fields and
 * their widths in bits, which both the writer and the parser follow.
 */
#include "plugin/common/bytes.h"
#include "plugin/ldpc/matrix.h"
#include "plugin/wire/scheme.h"

#include <errno.h>

#define EXT_FTI_TYPE 64
#define WORD 4

enum field {
	END,
	HET,
	HEL,
	L,
	INSTANCE,
	E,
	B,
	MAX_N,
	M,
	G,
	N1_MINUS_3,
	SEED,
	FIELDS
};

struct column {
	enum field field;
	unsigned bits;
};

/* clang-format off */
/* RFC 5510 section 4.2.4.1. */
static const struct column rs[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { M, 8 }, { G, 8 }, { E, 16 }, { B, 16 }, { MAX_N, 16 },
	{ END, 0 },
};

/* RFC 5510 section 5.2.4.1. */
static const struct column rs_8[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { E, 16 }, { B, 8 }, { MAX_N, 8 }, { END, 0 },
};

/* RFC 5445 section 5. */
static const struct column small_block[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { INSTANCE, 16 }, { E, 16 }, { B, 16 }, { MAX_N, 16 },
	{ END, 0 },
};

/* RFC 5170 section 4.2.4.1. */
static const struct column ldpc[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { E, 16 }, { N1_MINUS_3, 3 }, { G, 5 }, { B, 20 },
	{ MAX_N, 20 }, { SEED, 32 }, { END, 0 },
};

/* The LDPC draft's, without a seed. With one it is the RFC's, as long as G fits five bits. */
static const struct column ldpc_draft[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { E, 16 }, { G, 8 }, { B, 20 }, { MAX_N, 20 }, { END, 0 },
};

/* Our own: that of ID 2, and a seed. */
static const struct column rlnc[] = {
	{ HET, 8 }, { HEL, 8 }, { L, 48 }, { M, 8 }, { G, 8 }, { E, 16 }, { B, 16 }, { MAX_N, 16 },
	{ SEED, 32 }, { END, 0 },
};
/* clang-format on */

static const struct column *layout_of(unsigned id)
{
	switch (scheme_wire_id(id)) {
	case LACUNA_ID_RS:
		return rs;
	case LACUNA_ID_RS_8:
		return rs_8;
	case LACUNA_ID_RS_SMALL_BLOCK:
		return small_block;
	case LACUNA_ID_RLNC:
		return rlnc;
	default:
		return ldpc;
	}
}

static size_t size_of(const struct column *layout)
{
	size_t bits = 0;

	for (; layout->field != END; layout++)
		bits += layout->bits;
	return bits / 8;
}

/* No field is wider than 48 bits, so one and the seven bits before it fit in `held`. */
static void pack(const struct column *layout, const uint64_t values[FIELDS], uint8_t *bytes)
{
	uint64_t held = 0;

	for (unsigned count = 0; layout->field != END; layout++) {
		held = held << layout->bits | values[layout->field];
		for (count += layout->bits; count >= 8; count -= 8)
			*bytes++ = (uint8_t)(held >> (count - 8));
	}
}

static void unpack(const struct column *layout, uint64_t values[FIELDS], const uint8_t *bytes)
{
	uint64_t held = 0;

	for (unsigned count = 0; layout->field != END; layout++) {
		for (; count < layout->bits; count += 8)
			held = held << 8 | *bytes++;
		count -= layout->bits;
		values[layout->field] = held >> count & ((1ULL << layout->bits) - 1);
	}
}

int lacuna_oti_write(const struct lacuna_oti *oti, uint8_t *bytes, size_t capacity)
{
	const struct column *layout = layout_of(oti->encoding_id);
	size_t size = size_of(layout);
	uint32_t left_out = scheme_is_norm(oti->encoding_id) ? oti->max_k : 0;
	const uint64_t values[FIELDS] = {
		[HET] = EXT_FTI_TYPE,   [HEL] = size / WORD,   [L] = oti->length,
		[E] = oti->symbol_size, [B] = oti->max_k,      [MAX_N] = oti->max_n - left_out,
		[M] = oti->field_bits,  [G] = oti->group_size, [N1_MINUS_3] = oti->n1 - LDPC_MIN_N1,
		[SEED] = oti->seed,
	};

	if (lacuna_oti_refusal(oti))
		return -EINVAL;
	if (capacity < size)
		return -ENOBUFS;
	pack(layout, values, bytes);
	return (int)size;
}

/* ID 129 may end with room for scheme-specific information, of which instance 0 has none. */
static bool is_empty_tail(unsigned id, const uint8_t *tail, size_t size)
{
	return scheme_wire_id(id) == LACUNA_ID_RS_SMALL_BLOCK && size == WORD &&
	       load_be(tail, WORD) == 0;
}

static struct verdict parse(struct lacuna_oti *oti, unsigned encoding_id, uint32_t agreed_seed,
			    const uint8_t *bytes, size_t size)
{
	const struct column *layout = layout_of(encoding_id);
	bool is_ldpc = scheme_is_ldpc(encoding_id);
	uint64_t values[FIELDS] = {
		[M] = is_ldpc ? 0 : 8, [G] = 1, [SEED] = is_ldpc ? agreed_seed : 0
	};

	if (!scheme_is_known(encoding_id))
		return (struct verdict){ -ENOTSUP, UNKNOWN_ID };
	if (size < WORD || size < (size_t)bytes[1] * WORD)
		return malformed("the header extension is cut short");
	if (bytes[0] != EXT_FTI_TYPE)
		return malformed("the header extension is not an EXT_FTI, whose HET is 64");
	size = (size_t)bytes[1] * WORD;
	if (is_ldpc && size == size_of(ldpc_draft))
		layout = ldpc_draft;

	size_t fixed = size_of(layout);
	if (size < fixed)
		return malformed("the EXT_FTI's HEL is too small for its FEC Encoding ID");
	unpack(layout, values, bytes);
	if (values[INSTANCE] != 0)
		return (struct verdict){ -ENOTSUP, UNKNOWN_INSTANCE };
	if (size > fixed && !is_empty_tail(encoding_id, bytes + fixed, size - fixed))
		return malformed("the EXT_FTI's HEL is too large for its FEC Encoding ID");
	if (scheme_is_norm(encoding_id))
		values[MAX_N] += values[B];
	if (values[MAX_N] < values[B] && scheme_is_rs(encoding_id))
		return malformed("max_n is below B; if the sender is NORM, use LACUNA_ID_NORM");

	*oti = (struct lacuna_oti){
		.encoding_id = (enum lacuna_encoding_id)encoding_id,
		.length = values[L],
		.symbol_size = values[E],
		.max_k = values[B],
		.max_n = values[MAX_N],
		.group_size = values[G],
		.field_bits = values[M],
		.n1 = is_ldpc ? LDPC_MIN_N1 + values[N1_MINUS_3] : 0,
		.seed = values[SEED],
	};
	return scheme_check_parsed(oti, (int)size);
}

int lacuna_oti_parse(struct lacuna_oti *oti, unsigned encoding_id, uint32_t agreed_seed,
		     const uint8_t *bytes, size_t size)
{
	return parse(oti, encoding_id, agreed_seed, bytes, size).rc;
}

const char *lacuna_oti_parse_refusal(unsigned encoding_id, uint32_t agreed_seed,
				     const uint8_t *bytes, size_t size)
{
	struct lacuna_oti oti;

	return parse(&oti, encoding_id, agreed_seed, bytes, size).refusal;
}
