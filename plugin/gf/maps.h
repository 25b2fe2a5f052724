/* Finds the linear maps that multiply by an element. */
#ifndef LACUNA_GF_MAPS_H
#define LACUNA_GF_MAPS_H

#include "plugin/gf/kernels.h"

#include <string.h>

#define GF_INLINE static inline __attribute__((always_inline))

/* The part of a gf_map that a set of kernels reads, and so the only part that is filled in. */
enum gf_form {
	GF_MATRIX = 1,  /* applied in one part */
	GF_NIBBLES = 2, /* in two */
};

/* What multiplies a word by one weight. */
struct gf_factor {
	struct gf_map maps[GF_WORD_MAPS];
};

GF_INLINE void gf_add_nibbles(uint8_t sum[16], const uint8_t a[16], const uint8_t b[16])
{
	uint8_t __attribute__((vector_size(16))) left, right;

	memcpy(&left, a, 16);
	memcpy(&right, b, 16);
	left ^= right;
	memcpy(sum, &left, 16);
}

GF_INLINE void gf_word_factor(struct gf_factor *factor, const struct gf_word_table *table,
			      gf_element weight, enum gf_form form)
{
	size_t low = weight & 0xff, high = 256 + (weight >> 8);

#pragma GCC unroll 4
	for (size_t i = 0; i < GF_WORD_MAPS; i++) {
		struct gf_map *map = &factor->maps[i];

		if (form == GF_MATRIX) {
			map->matrix = table->matrices[low][i] ^ table->matrices[high][i];
			continue;
		}
		gf_add_nibbles(map->low, table->nibbles[low][i][0], table->nibbles[high][i][0]);
		gf_add_nibbles(map->high, table->nibbles[low][i][1], table->nibbles[high][i][1]);
	}
}

/* For any field. Where elements tile a byte, each byte of a word is multiplied by itself. */
GF_INLINE void gf_factor(struct gf_factor *factor, const struct gf_field *field, gf_element weight,
			 enum gf_form form)
{
	if (field->words) {
		gf_word_factor(factor, field->words, weight, form);
		return;
	}
#pragma GCC unroll 4
	for (size_t i = 0; i < GF_WORD_MAPS; i++) {
		bool straight = i == GF_HIGH_TO_HIGH || i == GF_LOW_TO_LOW;
		const struct gf_map *map = &field->maps[straight ? weight : 0];

		if (form == GF_MATRIX) {
			factor->maps[i].matrix = map->matrix;
			continue;
		}
		memcpy(factor->maps[i].low, map->low, sizeof(map->low));
		memcpy(factor->maps[i].high, map->high, sizeof(map->high));
	}
}

#endif
