/*
 * Peeling: a row with one unknown symbol gives that symbol, which may leave other rows with one.
 *
 * A peeler follows symbols as they arrive, and notes the steps without touching any bytes. It
 * visits each entry of the matrix a fixed number of times in all, however the symbols are spread.
 */
#ifndef LACUNA_LDPC_PEEL_H
#define LACUNA_LDPC_PEEL_H

#include "plugin/ldpc/matrix.h"

struct ldpc_step {
	uint32_t row, symbol;
};

struct ldpc_peeler {
	const struct ldpc_matrix *matrix;
	bool *settled;      /* by symbol: known or peeled */
	uint32_t *unknowns; /* by row */
	uint32_t *ripple;   /* the rows that came down to one unknown, in that order */
	uint32_t head, tail;
	struct ldpc_step *steps;
	uint32_t step_count;

	uint32_t open_sources, open_symbols; /* those not settled */
	uint32_t open_rows;                  /* those with an unknown */
};

/* Peels all that known[] allows. Returns 0, or -ENOMEM and leaves a peeler of zeros. */
int ldpc_peeler_init(struct ldpc_peeler *peeler, const struct ldpc_matrix *matrix,
		     const bool *known);
void ldpc_peeler_release(struct ldpc_peeler *peeler);
uint64_t ldpc_peeler_memory(uint32_t k, uint32_t n);

/* Peels on from one more symbol. Returns false if that was settled already. */
bool ldpc_peeler_add(struct ldpc_peeler *peeler, uint32_t symbol);

/* No method can do with fewer equations than unknowns, so this many more symbols are needed. */
static inline uint32_t ldpc_peeler_shortfall(const struct ldpc_peeler *peeler)
{
	return peeler->open_symbols > peeler->open_rows ? peeler->open_symbols - peeler->open_rows
							: 0;
}

#endif
