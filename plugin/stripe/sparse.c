/*
 * Stripes of LDPC. The data fragments, end to end, are the sources of one block. Repair symbol r
 * goes to parity fragment r mod m, since a run of neighbours would cover too few of the sources.
 *
 * A random square matrix over GF(2) is singular more often than not. The spare symbols in each
 * parity fragment make that rare enough for a search to find a seed that survives every loss.
 */
#include "plugin/ldpc/symbols.h"
#include "plugin/stripe/stripe.h"

#include <errno.h>
#include <stdlib.h>

#define DATA_SYMBOLS STRIPE_LDPC_SYMBOLS
#define PARITY_SYMBOLS (STRIPE_LDPC_SYMBOLS + STRIPE_LDPC_SPARES)
#define MAX_FRAGMENTS (STRIPE_TABLE_MAX_K + STRIPE_TABLE_MAX_M)
#define MAX_SYMBOLS (MAX_FRAGMENTS * PARITY_SYMBOLS)

struct sparse_coder {
	unsigned k, m;
	struct ldpc_matrix matrix;
};

static int create(void **self, const struct stripe_shape *shape)
{
	struct sparse_coder *coder = malloc(sizeof(*coder));
	struct ldpc_shape block = { .triangle = shape->code == LACUNA_LDPC_TRIANGLE,
				    .k = shape->k * DATA_SYMBOLS,
				    .n = shape->k * DATA_SYMBOLS + shape->m * PARITY_SYMBOLS,
				    .n1 = stripe_n1(shape->code),
				    .seed = shape->seed };

	if (!coder || ldpc_matrix_init(&coder->matrix, &block) < 0) {
		free(coder);
		return -ENOMEM;
	}
	coder->k = shape->k;
	coder->m = shape->m;
	*self = coder;
	return 0;
}

static void destroy(void *self)
{
	struct sparse_coder *coder = self;

	ldpc_matrix_release(&coder->matrix);
	free(coder);
}

static unsigned symbols_in(const struct sparse_coder *coder, unsigned fragment)
{
	return fragment < coder->k ? DATA_SYMBOLS : PARITY_SYMBOLS;
}

static uint32_t esi_of(const struct sparse_coder *coder, unsigned fragment, unsigned place)
{
	if (fragment < coder->k)
		return fragment * DATA_SYMBOLS + place;
	return coder->matrix.k + place * coder->m + (fragment - coder->k);
}

static void place_symbols(const struct sparse_coder *coder, unsigned fragment, const uint8_t *bytes,
			  size_t symbol_size, uint8_t *symbols[])
{
	for (unsigned place = 0; place < symbols_in(coder, fragment); place++)
		symbols[esi_of(coder, fragment, place)] = (uint8_t *)bytes + place * symbol_size;
}

static int encode(const void *self, const uint8_t *const data[], uint8_t *const parity[],
		  size_t size)
{
	const struct sparse_coder *coder = self;
	uint8_t *symbols[MAX_SYMBOLS];
	struct ldpc_block block = { &coder->matrix, gf_chosen_kernels(), symbols,
				    size / DATA_SYMBOLS };

	for (unsigned i = 0; i < coder->k + coder->m; i++)
		place_symbols(coder, i, i < coder->k ? data[i] : parity[i - coder->k], block.size,
			      symbols);
	for (uint32_t row = 0; row < coder->m * PARITY_SYMBOLS; row++)
		ldpc_encode_row(&block, row);
	return 0;
}

static void free_plan(void *plan)
{
	ldpc_plan_release(plan);
	free(plan);
}

static int make_plan(const void *self, const struct fragment_set *present, void **result)
{
	const struct sparse_coder *coder = self;
	struct ldpc_plan *plan = malloc(sizeof(*plan));
	bool known[MAX_SYMBOLS];

	if (!plan)
		return -ENOMEM;
	for (unsigned i = 0; i < coder->k + coder->m; i++)
		for (unsigned place = 0; place < symbols_in(coder, i); place++)
			known[esi_of(coder, i, place)] = fragment_set_has(present, i);

	int rc = ldpc_plan_init(plan, &coder->matrix, known, NULL);
	if (rc < 0) {
		free_plan(plan);
		return rc == -EAGAIN ? -ENODATA : rc;
	}
	*result = plan;
	return 0;
}

/* Lost fragments that nobody wants are still steps on the way, and go to scratch memory. */
static int decode(const void *self, const void *prepared, const uint8_t *const present[],
		  uint8_t *const wanted[], size_t size)
{
	const struct sparse_coder *coder = self;
	const struct ldpc_plan *plan = prepared;
	uint8_t *symbols[MAX_SYMBOLS], *scratch[MAX_FRAGMENTS] = { NULL };
	struct ldpc_block block = { &coder->matrix, gf_chosen_kernels(), symbols,
				    size / DATA_SYMBOLS };
	int rc = -ENOMEM;

	for (unsigned i = 0; i < coder->k + coder->m; i++) {
		const uint8_t *bytes = present[i] ? present[i] : wanted[i];

		if (!bytes)
			bytes = scratch[i] = reallocarray(NULL, PARITY_SYMBOLS, block.size);
		if (!bytes)
			goto out;
		place_symbols(coder, i, bytes, block.size, symbols);
	}

	rc = ldpc_decode(&block, plan);
	for (uint32_t row = plan->row_count; rc == 0 && row < coder->m * PARITY_SYMBOLS; row++)
		if (!present[coder->k + row % coder->m])
			ldpc_encode_row(&block, row);
out:
	for (unsigned i = 0; i < MAX_FRAGMENTS; i++)
		free(scratch[i]);
	return rc;
}

const struct striper sparse_striper = { DATA_SYMBOLS, PARITY_SYMBOLS, create,    destroy,
					encode,       make_plan,      free_plan, decode };
