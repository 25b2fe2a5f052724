/*
 * The inside of a stripe. stripe.c checks arguments and caches plans; a striper does the rest for
 * one family of codes.
 */
#ifndef LACUNA_STRIPE_STRIPE_H
#define LACUNA_STRIPE_STRIPE_H

#include "plugin/block/codec.h"
#include "plugin/gf/gf.h"
#include "plugin/stripe/plans.h"

#include <lacuna/stripe.h>

/* An LDPC data fragment is this many symbols, and a parity fragment has a few spare ones more. */
#define STRIPE_LDPC_SYMBOLS 128
#define STRIPE_LDPC_SPARES 4

/* With 7, the sparser staircase has too many rows that miss a fragment for a search to end. */
static inline unsigned stripe_n1(enum lacuna_code code)
{
	return code == LACUNA_LDPC_STAIRCASE ? 9 : 7;
}

/* The geometries for which LDPC and RLNC have a seed. */
#define STRIPE_TABLE_MIN_K 2
#define STRIPE_TABLE_MAX_K 12
#define STRIPE_TABLE_MAX_M 4

struct stripe_shape {
	enum lacuna_code code;
	unsigned k, m;
	uint32_t seed;
	enum lacuna_stock_code stock; /* 0, or the matrix that takes the place of LACUNA_RS's */
};

/* `coder` is what create() made. Calls come with valid arguments and a size above zero. */
struct striper {
	size_t data_symbols, parity_symbols; /* in a fragment */
	int (*create)(void **coder, const struct stripe_shape *shape);
	void (*destroy)(void *coder);
	int (*encode)(const void *coder, const uint8_t *const data[], uint8_t *const parity[],
		      size_t size);
	/* For k or more present fragments. Returns -ENODATA if they do not determine the rest. */
	int (*plan)(const void *coder, const struct fragment_set *present, void **plan);
	void (*free_plan)(void *plan);
	/* Makes the fragments that are wanted and not present. */
	int (*decode)(const void *coder, const void *plan, const uint8_t *const present[],
		      uint8_t *const wanted[], size_t size);
};

extern const struct striper dense_striper, dense_word_striper, sparse_striper;

/* The size of the elements of a dense code's field. */
static inline unsigned stripe_field_bits(const struct stripe_shape *shape)
{
	bool words = shape->stock == LACUNA_STOCK_LIBERASURECODE_RS_VAND ||
		     shape->stock == LACUNA_STOCK_JERASURE_RS_VAND;

	return words ? 16 : 8;
}

static inline const struct striper *striper_of(enum lacuna_code code)
{
	return code_is_ldpc(code) ? &sparse_striper : &dense_striper;
}

/* The frozen seed of a geometry, or 0 if the table has none. */
uint32_t stripe_seed(enum lacuna_code code, unsigned k, unsigned m);

/* Writes the m x k weights that make a stock code's parity. */
void stock_weights(const struct stripe_shape *shape, const struct gf_field *field,
		   gf_element *weights);

#endif
