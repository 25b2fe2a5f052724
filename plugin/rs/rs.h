/*
 * Reed-Solomon codes (RFC 5510 section 8), by interpolation.
 *
 * The k source symbols are the values of one polynomial of degree below k at the points x_0 to
 * x_(k-1), and symbol j is its value at x_j. That is what the RFC's systematic Vandermonde matrix
 * computes. The RFC's points are 1, a, a^2, ... and Rizzo's are 0, 1, a, ...: different codes.
 *
 * Any k values fix the polynomial. For a set S of k symbols, let P(j) be the product of x_j + x_t
 * over all t in S but j. Then by Lagrange's formula the weight of symbol i of S in symbol j is
 *
 *     P(j) / (P(i) * (x_j + x_i)).
 *
 * So no matrix is ever inverted: encoding takes the sources as S, and decoding takes what arrived.
 * With the RFC's points and k = 2, S = {0, 1}: P(0) = P(1) = 1 + 2 = 3, P(2) = (4 + 1)(4 + 2), and
 * symbol 2 is 6/3 s_0 + 5/3 s_1 = 2 s_0 + 3 s_1.
 */
#ifndef LACUNA_RS_RS_H
#define LACUNA_RS_RS_H

#include "plugin/gf/gf.h"

struct rs_code {
	const struct gf_field *field;
	uint32_t k;
	gf_element *points;   /* x_j */
	gf_element *products; /* the logarithm of P(j), where S is the sources */
};

/* k symbols from which to make others. */
struct rs_basis {
	uint32_t *esis; /* entry i is i, or else the repair symbol that stands in for it */
	uint32_t *lost; /* the entries that are stand-ins */
	uint32_t lost_count;
	gf_element *products; /* k entries, filled by rs_basis_prepare() */
};

/* How many points, and so symbols, a field offers. */
static inline uint32_t rs_max_n(unsigned field_bits, bool rizzo)
{
	return (1U << field_bits) - !rizzo;
}

/* For 1 <= k <= n <= rs_max_n(). The field must outlive the code. Returns 0 or -ENOMEM. */
int rs_init(struct rs_code *code, const struct gf_field *field, bool rizzo, uint32_t k, uint32_t n);
void rs_release(struct rs_code *code);

/* The k weights of the sources in a repair symbol. */
void rs_repair_weights(const struct rs_code *code, uint32_t esi, gf_element *weights);

void rs_basis_prepare(const struct rs_code *code, struct rs_basis *basis);

/* The k weights of a basis in a symbol outside it. */
void rs_basis_weights(const struct rs_code *code, const struct rs_basis *basis, uint32_t esi,
		      gf_element *weights);

#endif
