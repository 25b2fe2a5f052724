/* Integers in byte strings. Every stored and transmitted format is big-endian. */
#ifndef LACUNA_COMMON_BYTES_H
#define LACUNA_COMMON_BYTES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define ARRAY_SIZE(array) (sizeof(array) / sizeof((array)[0]))

/* The value of a macro, as a string literal. */
#define TEXT_OF(macro) QUOTED(macro)
#define QUOTED(token) #token

/* Reads an integer of 1 to 8 bytes. */
static inline uint64_t load_be(const uint8_t *at, size_t bytes)
{
	uint64_t value = 0;

	for (size_t i = 0; i < bytes; i++)
		value = value << 8 | at[i];
	return value;
}

/* Writes the low 1 to 8 bytes of an integer. */
static inline void store_be(uint8_t *at, size_t bytes, uint64_t value)
{
	for (size_t i = bytes; i-- > 0; value >>= 8)
		at[i] = (uint8_t)value;
}

/* Turns 16-bit words from one byte order to the other. */
static inline void swap_byte_pairs(uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i + 1 < size; i += 2) {
		uint8_t first = bytes[i];

		bytes[i] = bytes[i + 1];
		bytes[i + 1] = first;
	}
}

static inline bool all_zero(const uint8_t *bytes, size_t size)
{
	return size == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0);
}

static inline uint64_t min_u64(uint64_t a, uint64_t b)
{
	return a < b ? a : b;
}

static inline uint64_t max_u64(uint64_t a, uint64_t b)
{
	return a > b ? a : b;
}

static inline uint64_t div_up(uint64_t value, uint64_t unit)
{
	return value / unit + (value % unit != 0);
}

static inline uint64_t round_up(uint64_t value, uint64_t unit)
{
	return div_up(value, unit) * unit;
}

/* Starts to bring one or more bytes into the caches. */
static inline void prefetch_bytes(const uint8_t *bytes, size_t size)
{
	for (size_t at = 0; at < size; at += 64)
		__builtin_prefetch(bytes + at);
	__builtin_prefetch(bytes + size - 1);
	/* GCC takes a function that only prefetches to have no effect, and drops the calls. */
	__asm__ volatile("");
}

#endif
