/* The part of LDPC that touches the bytes of symbols: encoding, and carrying out a plan. */
#ifndef LACUNA_LDPC_SYMBOLS_H
#define LACUNA_LDPC_SYMBOLS_H

#include "plugin/gf/kernels.h"
#include "plugin/ldpc/plan.h"

struct ldpc_block {
	const struct ldpc_matrix *matrix;
	const struct gf_kernels *kernels;
	uint8_t *const *symbols; /* by ESI, unknown ones too; known ones are only read */
	size_t size;
};

/* Makes the repair symbol of a row from the sources and the repair symbols before it. */
void ldpc_encode_row(const struct ldpc_block *block, uint32_t row);

/* Fills in every source, and the repair symbols of the plan's rows. Returns 0 or -ENOMEM. */
int ldpc_decode(const struct ldpc_block *block, const struct ldpc_plan *plan);

/* What a core adds to that. Its panel is smaller than the one that factoring has released. */
uint64_t ldpc_core_memory(uint32_t inactive, size_t size);
uint64_t ldpc_core_work(uint32_t inactive, size_t size);

#endif
