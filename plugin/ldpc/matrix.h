/*
 * The parity check matrices of LDPC-Staircase and LDPC-Triangle (RFC 5170).
 *
 * There is a column for each symbol and a row for each repair symbol. A row says that the XOR of
 * its symbols is zero. Row r holds some sources, repair symbol k + r and some earlier repair
 * symbols, so going down the rows encodes. A matrix never changes once it is made.
 */
#ifndef LACUNA_LDPC_MATRIX_H
#define LACUNA_LDPC_MATRIX_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LDPC_MIN_N1 3
#define LDPC_MAX_N1 10
#define LDPC_MAX_N (1U << 20)
#define LDPC_MAX_SEED 0x7ffffffeU

struct ldpc_shape {
	bool triangle;
	uint32_t k, n; /* n - k is 0, or at least n1 */
	unsigned n1;
	uint32_t seed;
};

/* List i is items[starts[i]] up to items[starts[i + 1]]. */
struct ldpc_lists {
	uint32_t *starts, *items;
};

struct ldpc_matrix {
	uint32_t k, n;
	struct ldpc_lists rows;    /* the symbols in each row */
	struct ldpc_lists columns; /* the rows of each symbol */
	uint32_t generator;        /* its state after the last entry */
};

/* Returns 0 or -ENOMEM. Releasing a matrix of zeros, or one that failed, is harmless. */
int ldpc_matrix_init(struct ldpc_matrix *matrix, const struct ldpc_shape *shape);
void ldpc_matrix_release(struct ldpc_matrix *matrix);

static inline uint32_t ldpc_entries(const struct ldpc_matrix *matrix)
{
	return matrix->rows.starts[matrix->n - matrix->k];
}

/* The most that a matrix has with any seed. */
uint64_t ldpc_most_entries(const struct ldpc_shape *shape);

/* What a matrix holds, and what ldpc_matrix_init() holds besides while it runs. */
uint64_t ldpc_matrix_memory(const struct ldpc_shape *shape);
uint64_t ldpc_builder_memory(const struct ldpc_shape *shape);

/* Steps the generator of RFC 5170 section 5.7, and scales its state to below `limit`. */
uint32_t ldpc_random(uint32_t *state, uint32_t limit);

/* Fills the n - k places at which the repair symbols stand in groups (RFC 5170 section 5.6). */
void ldpc_group_places(const struct ldpc_matrix *matrix, uint32_t *places);

#endif
