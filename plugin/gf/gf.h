/*
 * Arithmetic in GF(2^2) to GF(2^16), on elements and on whole symbols.
 *
 * An element is a polynomial over GF(2), bit i being the x^i term, reduced by the polynomial of
 * RFC 5510 section 8.1. Addition is XOR. The element a = x = 2 generates all that are not zero,
 * so multiplication is addition of logarithms.
 *
 * A symbol is a stream of elements, most significant bit first. A field never changes once it is
 * made, so threads may share it.
 */
#ifndef LACUNA_GF_GF_H
#define LACUNA_GF_GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define GF_MIN_BITS 2
#define GF_MAX_BITS 16

typedef uint16_t gf_element;

struct gf_field {
	unsigned bits;
	unsigned order;      /* of a: 2^bits - 1 */
	gf_element *log;     /* log[0] is 0 */
	gf_element *exp;     /* two periods, so that a sum of two logarithms needs no reduction */
	struct gf_map *maps; /* by weight, if elements tile a byte; or else NULL */
	struct gf_word_table *words; /* if they do not */
	const struct gf_kernels *kernels;
};

/* Returns 0 or -ENOMEM. Releasing a field of zeros, or one that failed, is harmless. */
int gf_field_init(struct gf_field *field, unsigned bits);
void gf_field_release(struct gf_field *field);

/* Makes gf_multiply() take the words of a new GF(2^16) as little-endian. */
void gf_field_swap_bytes(struct gf_field *field);

/* What gf_field_init() allocates. */
size_t gf_field_memory(unsigned bits);

/* If not, the kernels hold each element in a 16-bit word. */
static inline bool gf_tiles_bytes(unsigned bits)
{
	return bits == 8 || bits == 4 || bits == 2;
}

/* Whether elements straddle bytes, and have to be widened to words first. */
static inline bool gf_is_packed(unsigned bits)
{
	return bits != 16 && !gf_tiles_bytes(bits);
}

static inline gf_element gf_times(const struct gf_field *field, gf_element a, gf_element b)
{
	return a && b ? field->exp[field->log[a] + field->log[b]] : 0;
}

static inline gf_element gf_inverse(const struct gf_field *field, gf_element nonzero)
{
	return field->exp[field->order - field->log[nonzero]];
}

/* Whether a product of symbols is added to the outputs or replaces them. */
enum gf_mode {
	GF_SET,
	GF_ADD,
};

struct gf_matrix {
	const gf_element *weights; /* row after row */
	size_t rows, columns;      /* at least one column */
};

/*
 * out[r] = the sum over c of weight(r, c) * in[c], for symbols of `size` bytes that hold whole
 * elements. Outputs do not overlap inputs, except that a 1x1 matrix may scale in place.
 */
void gf_multiply(const struct gf_field *field, struct gf_matrix matrix, const uint8_t *const in[],
		 uint8_t *const out[], size_t size, enum gf_mode mode);

#endif
