/*
 * Stripes of Reed-Solomon and RLNC. A fragment is one symbol, and the code is an m x k matrix over
 * GF(2^8), or for two stock codes GF(2^16), that makes parity from data.
 *
 * A plan is a matrix of the same size that makes the m fragments outside a basis from the k in it.
 * It comes from the first by exchanges: solving a present parity fragment's equation for a lost
 * data fragment swaps their roles.
 */
#include "plugin/rlnc/coefficients.h"
#include "plugin/rs/rs.h"
#include "plugin/stripe/stripe.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct dense_coder {
	unsigned k, m;
	struct gf_field field;
	gf_element weights[];
};

struct dense_plan {
	uint8_t basis[LACUNA_STRIPE_MAX_FRAGMENTS];   /* the fragment of each column */
	uint8_t results[LACUNA_STRIPE_MAX_FRAGMENTS]; /* the fragment of each row */
	gf_element weights[];
};

static int fill_weights(struct dense_coder *coder, const struct stripe_shape *shape)
{
	unsigned k = shape->k, m = shape->m;
	struct rs_code code;

	if (shape->stock) {
		stock_weights(shape, &coder->field, coder->weights);
		return 0;
	}
	if (shape->code == LACUNA_RLNC) {
		struct tinymt generator = tinymt_seeded(shape->seed);

		for (unsigned i = 0; i < m * k; i++)
			coder->weights[i] = rlnc_draw(&generator, 8);
		return 0;
	}
	if (rs_init(&code, &coder->field, shape->code == LACUNA_RS_RIZZO, k, k + m) < 0)
		return -ENOMEM;
	for (unsigned row = 0; row < m; row++)
		rs_repair_weights(&code, k + row, coder->weights + row * k);
	rs_release(&code);
	return 0;
}

static void destroy(void *self)
{
	struct dense_coder *coder = self;

	gf_field_release(&coder->field);
	free(coder);
}

static int create(void **self, const struct stripe_shape *shape)
{
	struct dense_coder *coder =
		malloc(sizeof(*coder) + sizeof(gf_element) * shape->m * shape->k);

	if (!coder)
		return -ENOMEM;
	coder->k = shape->k;
	coder->m = shape->m;
	if (gf_field_init(&coder->field, stripe_field_bits(shape)) < 0 ||
	    fill_weights(coder, shape) < 0) {
		destroy(coder);
		return -ENOMEM;
	}
	if (coder->field.bits == 16 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__)
		gf_field_swap_bytes(&coder->field);
	*self = coder;
	return 0;
}

static int encode(const void *self, const uint8_t *const data[], uint8_t *const parity[],
		  size_t size)
{
	const struct dense_coder *coder = self;
	struct gf_matrix matrix = { coder->weights, coder->m, coder->k };

	gf_multiply(&coder->field, matrix, data, parity, size, GF_SET);
	return 0;
}

static void exchange(const struct dense_coder *coder, struct dense_plan *plan, unsigned row,
		     unsigned column)
{
	const struct gf_field *field = &coder->field;
	gf_element *solved = plan->weights + row * coder->k;
	gf_element scale = gf_inverse(field, solved[column]);

	solved[column] = 1;
	for (unsigned c = 0; c < coder->k; c++)
		solved[c] = gf_times(field, solved[c], scale);
	for (unsigned r = 0; r < coder->m; r++) {
		gf_element *other = plan->weights + r * coder->k, factor = other[column];

		if (r == row)
			continue;
		other[column] = 0;
		for (unsigned c = 0; c < coder->k; c++)
			other[c] ^= gf_times(field, solved[c], factor);
	}

	uint8_t fragment = plan->basis[column];
	plan->basis[column] = plan->results[row];
	plan->results[row] = fragment;
}

static bool replace_column(const struct dense_coder *coder, struct dense_plan *plan,
			   const struct fragment_set *present, unsigned column)
{
	for (unsigned row = 0; row < coder->m; row++) {
		if (fragment_set_has(present, plan->results[row]) &&
		    plan->weights[row * coder->k + column]) {
			exchange(coder, plan, row, column);
			return true;
		}
	}
	return false;
}

static int make_plan(const void *self, const struct fragment_set *present, void **result)
{
	const struct dense_coder *coder = self;
	size_t size = sizeof(gf_element) * coder->m * coder->k;
	struct dense_plan *plan = calloc(1, sizeof(*plan) + size);

	if (!plan)
		return -ENOMEM;
	memcpy(plan->weights, coder->weights, size);
	for (unsigned row = 0; row < coder->m; row++)
		plan->results[row] = coder->k + row;
	for (unsigned column = 0; column < coder->k; column++) {
		plan->basis[column] = column;
		if (!fragment_set_has(present, column) &&
		    !replace_column(coder, plan, present, column)) {
			free(plan);
			return -ENODATA;
		}
	}
	*result = plan;
	return 0;
}

/* Each run of neighbouring rows that are needed is one product. */
static int decode(const void *self, const void *prepared, const uint8_t *const present[],
		  uint8_t *const wanted[], size_t size)
{
	const struct dense_coder *coder = self;
	const struct dense_plan *plan = prepared;
	const uint8_t *in[LACUNA_STRIPE_MAX_FRAGMENTS];
	uint8_t *out[LACUNA_STRIPE_MAX_FRAGMENTS];

	for (unsigned column = 0; column < coder->k; column++)
		in[column] = present[plan->basis[column]];
	for (unsigned row = 0; row < coder->m; row++) {
		struct gf_matrix run = { plan->weights + row * coder->k, 0, coder->k };

		for (; row < coder->m && !present[plan->results[row]] && wanted[plan->results[row]];
		     row++)
			out[run.rows++] = wanted[plan->results[row]];
		gf_multiply(&coder->field, run, in, out, size, GF_SET);
	}
	return 0;
}

const struct striper dense_striper = { 1, 1, create, destroy, encode, make_plan, free, decode };
const struct striper dense_word_striper = {
	2, 2, create, destroy, encode, make_plan, free, decode
};
