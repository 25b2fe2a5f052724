/* The kernels in plain C: the fallback, and the reference that the others are checked against. */
#include "plugin/gf/kernels.h"

#include <string.h>

static uint8_t apply(const struct gf_map *map, uint8_t byte)
{
	return map->low[byte & 15] ^ map->high[byte >> 4];
}

static void bytes(const struct gf_tile *tile)
{
	size_t end = tile->end;

	for (size_t r = 0; r < tile->rows; r++) {
		for (size_t c = 0; c < tile->columns; c++) {
			const struct gf_map *map = &tile->maps[tile->weights[r * tile->stride + c]];
			const uint8_t *in = tile->in[c];
			uint8_t *out = tile->out[r];
			bool add = c > 0 || tile->mode == GF_ADD;

			for (size_t at = tile->begin; at < end; at++)
				out[at] = apply(map, in[at]) ^ (add ? out[at] : 0);
		}
	}
}

static void words(const struct gf_tile *tile)
{
	const struct gf_map *maps = tile->maps;
	size_t end = tile->end;

	for (size_t c = 0; c < tile->columns; c++) {
		for (size_t r = 0; r < tile->rows; r++, maps += GF_WORD_MAPS) {
			const uint8_t *in = tile->in[c];
			uint8_t *out = tile->out[r];
			bool add = c > 0 || tile->mode == GF_ADD;

			for (size_t at = tile->begin; at < end; at += 2) {
				uint8_t high = in[at], low = in[at + 1];

				out[at] = apply(&maps[GF_HIGH_TO_HIGH], high) ^
					  apply(&maps[GF_LOW_TO_HIGH], low) ^ (add ? out[at] : 0);
				out[at + 1] = apply(&maps[GF_HIGH_TO_LOW], high) ^
					      apply(&maps[GF_LOW_TO_LOW], low) ^
					      (add ? out[at + 1] : 0);
			}
		}
	}
}

static inline void sum_part(uint8_t *out, const uint8_t *const in[], size_t count, size_t at,
			    size_t size)
{
	uint64_t total = 0;

	for (size_t i = 0; i < count; i++) {
		uint64_t term = 0;

		memcpy(&term, in[i] + at, size);
		total ^= term;
	}
	memcpy(out + at, &total, size);
}

static void sum(uint8_t *out, const uint8_t *const in[], size_t count, size_t size)
{
	size_t at = 0;

	for (; size - at >= sizeof(uint64_t); at += sizeof(uint64_t))
		sum_part(out, in, count, at, sizeof(uint64_t));
	for (; at < size; at++)
		sum_part(out, in, count, at, 1);
}

static bool supported(void)
{
	return true;
}

const struct gf_kernels gf_portable = { "portable", supported, bytes, words, sum };
