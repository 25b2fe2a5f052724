/* Sets of fragments, and of members, are masks. */
#ifndef LACUNA_COMMON_BITS_H
#define LACUNA_COMMON_BITS_H

#include <stdint.h>

/* The index is below 64. */
static inline uint64_t bit(unsigned index)
{
	return (uint64_t)1 << index;
}

static inline uint64_t bits_below(unsigned count)
{
	return count >= 64 ? UINT64_MAX : bit(count) - 1;
}

static inline unsigned bit_count(uint64_t mask)
{
	return (unsigned)__builtin_popcountll(mask);
}

/* The mask is not empty. */
static inline unsigned bit_lowest(uint64_t mask)
{
	return (unsigned)__builtin_ctzll(mask);
}

/* Makes a mask of each bit that is set, and returns their count. */
static inline unsigned bit_split(uint64_t mask, uint64_t bits[])
{
	unsigned count = 0;

	for (; mask; mask &= mask - 1)
		bits[count++] = bit(bit_lowest(mask));
	return count;
}

#endif
