/*
 * The additive fast Fourier transform of Lin, Chung and Han, on rows of elements.
 *
 * Take a basis b_0, b_1, ... of the field over GF(2), and let point p be the sum of the b_j for the
 * bits j of p. Let W_j be the polynomial whose roots are the first 2^j points, scaled so that
 * W_j(b_j) = 1. It is additive: W_j(x + y) = W_j(x) + W_j(y). So on an aligned block of 2^(j+1)
 * points it is some w on the lower half, and w + 1 on the upper.
 *
 * Write a polynomial in the terms X_i, each the product of the W_j for the bits j of i. On such a
 * block f + W_j g is then f + w g below and f + (w + 1) g above. That is a butterfly, whose twiddle
 * is w, and it leaves two problems of half the size: 2^l values cost l 2^(l-1) butterflies.
 *
 * In GF(2^4), with the basis 1, 7, 4, 8: W_0 = x and W_1 = x^2 + x. The terms (3, 0, 1, 1) are
 * 3 + W_1 + W_0 W_1. On points 0 to 3, which are 0, 1, 7 and 6, the first twiddle is W_1(0) = 0
 * and gives (3, 0 | 2, 1). The next are W_0(0) = 0 and W_0(7) = 7, which give the values 3, 3,
 * 5, 4.
 *
 * Where the field's bits are a power of two, the basis is Cantor's: b_0 = 1, and b_j^2 + b_j is
 * b_(j-1). Then each W_j has only ones and zeros for coefficients, and its derivative is 1.
 *
 * A row holds one strip of a symbol. Each of its elements is in a transform of its own.
 */
#ifndef LACUNA_GF_FFT_H
#define LACUNA_GF_FFT_H

#include "plugin/gf/kernels.h"

/* A width is a multiple of this, unless one row holds a whole symbol. */
#define GF_STRIP_UNIT 128

struct gf_fft {
	const struct gf_field *field;
	const struct gf_row_kernels *kernels;
	unsigned levels;    /* there are 2^levels rows */
	size_t width;       /* of a row, for the present strip */
	size_t begin, size; /* of that strip, in a symbol */
	gf_element basis[GF_MAX_BITS];
	gf_element slopes[GF_MAX_BITS]; /* the derivative of W_j, a constant */
	gf_element *twiddles;           /* for block i of a level that has n, at n + i */
};

static inline bool gf_has_cantor_basis(unsigned bits)
{
	return (bits & (bits - 1)) == 0;
}

/* The bytes that a symbol takes in rows, before they are rounded up to the kernels' unit. */
static inline size_t gf_size_in_rows(unsigned bits, size_t size)
{
	return gf_is_packed(bits) ? (uint64_t)size * 8 / bits * 2 : size;
}

/* For 1 <= levels <= the field's bits. Returns 0 or -ENOMEM; release it either way. */
int gf_fft_init(struct gf_fft *fft, const struct gf_field *field,
		const struct gf_row_kernels *kernels, unsigned levels);
void gf_fft_release(struct gf_fft *fft);

/* What gf_fft_init() allocates. */
static inline size_t gf_fft_memory(unsigned levels)
{
	return sizeof(gf_element) << levels;
}

/*
 * Moves to the strip from byte `begin` of symbols of `size` bytes, for rows of at most `width`.
 * Returns false if the symbols end there.
 */
bool gf_fft_strip(struct gf_fft *fft, size_t begin, size_t size, size_t width);

/* row = weight * the strip of a symbol. */
void gf_fft_load(const struct gf_fft *fft, uint8_t *row, const uint8_t *symbol, gf_element weight);

/* The strip of a symbol = weight * row. This may spoil the row. */
void gf_fft_store(const struct gf_fft *fft, uint8_t *symbol, uint8_t *row, gf_element weight);

/* Asks the caches for the strip of a symbol. Symbols lie too far apart for the CPU to foresee. */
void gf_fft_prefetch(const struct gf_fft *fft, const uint8_t *symbol);

/* From the terms X_i to the values at the points. */
void gf_fft_evaluate(const struct gf_fft *fft, uint8_t *rows, enum gf_way way);

/* A polynomial whose values are wanted only as multiples, each for a row of `sums`. */
struct gf_fft_product {
	uint8_t *rows;             /* one for each point, of which the first hold its terms */
	unsigned levels;           /* it has 2^levels terms, and at least four */
	const gf_element *weights; /* one for each point */
	uint8_t *sums;             /* apart from the rows */
	enum gf_mode mode;
};

/* This spoils the rows. */
void gf_fft_multiply(const struct gf_fft *fft, const struct gf_fft_product *product);

/* Adds its derivative to a polynomial in the terms X_i. */
void gf_fft_add_derivative(const struct gf_fft *fft, uint8_t *rows);

/* From the first `count` powers of x to the terms X_i, in a Cantor basis. The rest are zeros. */
void gf_fft_from_powers(const struct gf_fft *fft, uint8_t *rows, size_t count, enum gf_way way);

/* How long that takes for 2^levels powers, in additions of one row to another. */
uint64_t gf_fft_from_powers_additions(unsigned levels);

/* The least number of levels that has `count` rows. */
static inline unsigned gf_fft_levels(size_t count)
{
	return count > 1 ? 64 - __builtin_clzll(count - 1) : 0;
}

#endif
