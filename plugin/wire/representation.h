/* The layout of an RLNC symbol representation, for nodes that fill one in place. */
#ifndef LACUNA_WIRE_REPRESENTATION_H
#define LACUNA_WIRE_REPRESENTATION_H

#include <lacuna/rlnc.h>

/* Offsets and sizes, in bytes. */
struct representation_layout {
	size_t coefficients, vector_size, data, size;
};

/* Writes all that precedes the coefficients. Returns 0, -EINVAL, or -ENOBUFS. */
int representation_begin(const struct lacuna_rlnc_config *config,
			 const struct lacuna_rlnc_representation *representation, uint8_t *bytes,
			 size_t capacity, struct representation_layout *layout);

static inline size_t vector_size(unsigned field_bits, uint32_t rank)
{
	return ((size_t)rank * field_bits + 7) / 8;
}

static inline uint8_t vector_get(const uint8_t *vector, unsigned field_bits, uint32_t i)
{
	return field_bits == 8 ? vector[i] : vector[i / 8] >> (7 - i % 8) & 1;
}

/* Into a vector that began as zeros. */
static inline void vector_put(uint8_t *vector, unsigned field_bits, uint32_t i, uint8_t value)
{
	if (field_bits == 8)
		vector[i] = value;
	else
		vector[i / 8] |= value << (7 - i % 8);
}

#endif
