/* The one checksum of every stored format: 64-bit XXH3, seeded with where the bytes belong. */
#ifndef LACUNA_COMMON_CHECKSUM_H
#define LACUNA_COMMON_CHECKSUM_H

#include <stddef.h>
#include <stdint.h>
#include <xxhash.h>
#ifdef HAVE_XXH3_DISPATCH
#include <xxh_x86dispatch.h> /* renames the XXH3 calls to ones that choose a kernel */
#endif

#define CHECKSUM_SIZE 8

static inline uint64_t checksum(const void *bytes, size_t size, uint64_t seed)
{
	return XXH3_64bits_withSeed(bytes, size, seed);
}

#endif
