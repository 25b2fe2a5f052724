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
 * symbol 2 is 6/3 s_0 + 5/3 s_1 = 2 s_0 + 3 s_1. methods.h has the fast ways to work this out.
 */
#ifndef LACUNA_RS_RS_H
#define LACUNA_RS_RS_H

#include "plugin/gf/gf.h"

/* Products are worked out for this many neighbouring ESIs at once. */
#define RS_WINDOW 8

struct rs_code {
	const struct gf_field *field;
	bool rizzo;
	uint32_t k, n;
	gf_element *points;   /* x_j */
	gf_element *products; /* the logarithm of P(j), where S is the sources */
	gf_element *ratios;   /* see rs_ratios() */
};

/* How many points, and so symbols, a field offers. */
static inline uint32_t rs_max_n(unsigned field_bits, bool rizzo)
{
	return (1U << field_bits) - !rizzo;
}

/* For 1 <= k <= n <= rs_max_n(). The field must outlive the code. Returns 0 or -ENOMEM. */
int rs_init(struct rs_code *code, const struct gf_field *field, bool rizzo, uint32_t k, uint32_t n);
void rs_release(struct rs_code *code);

/* What rs_init() allocates, in one piece. */
size_t rs_memory(uint32_t n);

/*
 * Entry j - t of this is the logarithm of (x_j + x_t) / x_j = 1 + a^(t-j), unless either point is
 * 0. Entry 0 is 0. There are entries from -n to n + RS_WINDOW.
 */
static inline const gf_element *rs_ratios(const struct rs_code *code)
{
	return code->ratios + code->n;
}

/* The logarithm of x_j, and 0 for Rizzo's point 0. */
static inline unsigned rs_log_point(const struct rs_code *code, uint32_t esi)
{
	return esi - (code->rizzo && esi > 0);
}

static inline bool rs_is_zero_point(const struct rs_code *code, uint32_t esi)
{
	return code->rizzo && esi == 0;
}

/* For the sum of two logarithms. */
static inline unsigned rs_reduce(const struct gf_field *field, unsigned sum)
{
	return sum < field->order ? sum : sum - field->order;
}

/* The logarithm of symbol i's weight in symbol j, from those of their P. It is not reduced. */
static inline unsigned rs_log_weight(const struct rs_code *code, uint32_t j, unsigned product_j,
				     uint32_t i, unsigned product_i)
{
	const struct gf_field *field = code->field;
	unsigned divisor = product_i + field->log[code->points[i] ^ code->points[j]];

	return product_j + field->order - rs_reduce(field, divisor);
}

/* The k weights of the sources in a repair symbol. */
void rs_repair_weights(const struct rs_code *code, uint32_t esi, gf_element *weights);

#endif
