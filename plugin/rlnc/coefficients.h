/*
 * Coefficients drawn from a seed. The RLNC draft names no generator; this is TinyMT32 (RFC 8682)
 * with the rules of RFC 8681 section 3.6, at density 15 for GF(2^8) and 7 for GF(2).
 */
#ifndef LACUNA_RLNC_COEFFICIENTS_H
#define LACUNA_RLNC_COEFFICIENTS_H

#include <stdint.h>

struct tinymt {
	uint32_t a, b, c, d;
};

struct tinymt tinymt_seeded(uint32_t seed);
uint32_t tinymt_next(struct tinymt *state);

/* The next coefficient, for a field of 1 or 8 bits. */
uint8_t rlnc_draw(struct tinymt *state, unsigned field_bits);

#endif
