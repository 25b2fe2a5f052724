/* The public face of stripes: checks arguments, finds a plan, and calls the code's striper. */
#include "plugin/stripe/stripe.h"

#include "plugin/rs/rs.h"

#include <errno.h>
#include <lacuna/wire.h>
#include <stdlib.h>
#include <string.h>

struct lacuna_stripe {
	struct stripe_shape shape;
	const struct striper *striper;
	void *coder;
	struct plan_cache plans;
};

const char *lacuna_stripe_refusal(enum lacuna_code code, unsigned k, unsigned m)
{
	uint64_t width = (uint64_t)k + m;

	if (!lacuna_code_name(code))
		return "there is no such code; use rs";
	if (k < 1 || m < 1)
		return "k and m must each be at least 1";
	if (code == LACUNA_RS)
		return width > rs_max_n(8, false) ? "rs needs k+m to be at most 255" : NULL;
	if (code == LACUNA_RS_RIZZO)
		return width > rs_max_n(8, true) ? "rs-rizzo needs k+m to be at most 256" : NULL;
	if (stripe_seed(code, k, m) == 0)
		return "this code is verified only for k from 2 to 12 and m from 1 to 4; use rs";
	return NULL;
}

static int new_stripe(struct lacuna_stripe **stripe, struct stripe_shape shape)
{
	const struct striper *striper =
		stripe_field_bits(&shape) == 16 ? &dense_word_striper : striper_of(shape.code);

	*stripe = NULL;
	if (lacuna_stripe_refusal(shape.code, shape.k, shape.m))
		return -EINVAL;

	struct lacuna_stripe *made = calloc(1, sizeof(*made));
	if (!made || plan_cache_init(&made->plans, striper->free_plan) < 0) {
		free(made);
		return -ENOMEM;
	}
	made->shape = shape;
	made->shape.seed = stripe_seed(shape.code, shape.k, shape.m);
	made->striper = striper;

	int rc = striper->create(&made->coder, &made->shape);
	if (rc < 0)
		lacuna_stripe_free(made);
	else
		*stripe = made;
	return rc;
}

int lacuna_stripe_new(struct lacuna_stripe **stripe, enum lacuna_code code, unsigned k, unsigned m)
{
	return new_stripe(stripe, (struct stripe_shape){ .code = code, .k = k, .m = m });
}

int lacuna_stripe_new_stock(struct lacuna_stripe **stripe, enum lacuna_stock_code code, unsigned k,
			    unsigned m)
{
	*stripe = NULL;
	if (code < LACUNA_STOCK_LIBERASURECODE_RS_VAND || code > LACUNA_STOCK_ISA_L_RS_VAND_INV)
		return -EINVAL;
	return new_stripe(stripe, (struct stripe_shape){ LACUNA_RS, k, m, .stock = code });
}

void lacuna_stripe_free(struct lacuna_stripe *stripe)
{
	if (!stripe)
		return;
	plan_cache_release(&stripe->plans);
	if (stripe->coder)
		stripe->striper->destroy(stripe->coder);
	free(stripe);
}

size_t lacuna_stripe_granule(const struct lacuna_stripe *stripe)
{
	return stripe->striper->data_symbols;
}

size_t lacuna_stripe_parity_size(const struct lacuna_stripe *stripe, size_t size)
{
	return size / stripe->striper->data_symbols * stripe->striper->parity_symbols;
}

static bool is_whole(const struct lacuna_stripe *stripe, size_t size)
{
	return (size & (stripe->striper->data_symbols - 1)) == 0;
}

int lacuna_stripe_encode(struct lacuna_stripe *stripe, const uint8_t *const data[],
			 uint8_t *const parity[], size_t size)
{
	if (size == 0)
		return 0;
	if (!is_whole(stripe, size))
		return -EINVAL;
	for (unsigned i = 0; i < stripe->shape.k; i++)
		if (!data[i])
			return -EINVAL;
	for (unsigned i = 0; i < stripe->shape.m; i++)
		if (!parity[i])
			return -EINVAL;
	return stripe->striper->encode(stripe->coder, data, parity, size);
}

static int rebuild(struct lacuna_stripe *stripe, const struct fragment_set *pattern,
		   const uint8_t *const present[], uint8_t *const wanted[], size_t size)
{
	struct cached_plan *entry = plan_cache_find(&stripe->plans, pattern);
	int rc;

	if (!entry) {
		void *plan;

		rc = stripe->striper->plan(stripe->coder, pattern, &plan);
		if (rc < 0)
			return rc;
		entry = plan_cache_add(&stripe->plans, pattern, plan);
		if (!entry)
			return -ENOMEM;
	}
	rc = stripe->striper->decode(stripe->coder, entry->plan, present, wanted, size);
	plan_cache_let_go(&stripe->plans, entry);
	return rc;
}

int lacuna_stripe_decode(struct lacuna_stripe *stripe, const uint8_t *const present[],
			 uint8_t *const wanted[], size_t size)
{
	unsigned k = stripe->shape.k, width = k + stripe->shape.m, found = 0;
	struct fragment_set pattern = { { 0 } };
	bool lacking = false;

	if (!is_whole(stripe, size))
		return -EINVAL;
	for (unsigned i = 0; i < width; i++) {
		if (!present[i]) {
			lacking |= wanted[i] != NULL;
			continue;
		}
		pattern.bits[i / 64] |= (uint64_t)1 << i % 64;
		found++;
		if (wanted[i] && wanted[i] != present[i])
			memcpy(wanted[i], present[i],
			       i < k ? size : lacuna_stripe_parity_size(stripe, size));
	}
	if (found < k)
		return -ENODATA;
	return lacking && size > 0 ? rebuild(stripe, &pattern, present, wanted, size) : 0;
}

static enum lacuna_encoding_id encoding_id_of(const struct stripe_shape *shape)
{
	switch (shape->code) {
	case LACUNA_LDPC_STAIRCASE:
		return LACUNA_ID_LDPC_STAIRCASE;
	case LACUNA_LDPC_TRIANGLE:
		return LACUNA_ID_LDPC_TRIANGLE;
	case LACUNA_RLNC:
		return LACUNA_ID_RLNC;
	default:
		/* ID 5 has only eight bits for n. */
		return shape->k + shape->m <= UINT8_MAX ? LACUNA_ID_RS_8 : LACUNA_ID_RS;
	}
}

int lacuna_stripe_oti(const struct lacuna_stripe *stripe, size_t size, uint32_t count,
		      uint8_t oti[LACUNA_STRIPE_MAX_OTI])
{
	const struct stripe_shape *shape = &stripe->shape;
	const struct striper *striper = stripe->striper;
	bool ldpc = code_is_ldpc(shape->code);

	if (shape->stock || !is_whole(stripe, size) || size / striper->data_symbols > UINT16_MAX)
		return -EINVAL;

	struct lacuna_oti object = {
		.encoding_id = encoding_id_of(shape),
		.length = (uint64_t)size * shape->k * count,
		.symbol_size = size / striper->data_symbols,
		.max_k = shape->k * striper->data_symbols,
		.max_n = shape->k * striper->data_symbols + shape->m * striper->parity_symbols,
		.group_size = 1,
		.field_bits = ldpc ? 0 : 8,
		.n1 = ldpc ? stripe_n1(shape->code) : 0,
		.seed = shape->seed,
		.rizzo = shape->code == LACUNA_RS_RIZZO,
	};
	int written = lacuna_oti_write(&object, oti + 1, LACUNA_STRIPE_MAX_OTI - 1);

	oti[0] = (uint8_t)object.encoding_id;
	return written < 0 ? written : 1 + written;
}
