/* The kernels in plain C: the fallback, and the reference that the others are checked against. */
#include "plugin/gf/maps.h"

#include <string.h>

#define WORD 2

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

/* out = base + factor * in, for one word. Any of them may be the same. */
static inline void add_product(uint8_t *out, const uint8_t *base, const struct gf_factor *factor,
			       const uint8_t *in)
{
	const struct gf_map *maps = factor->maps;
	uint8_t high = in[0], low = in[1];

	out[0] = base[0] ^ apply(&maps[GF_HIGH_TO_HIGH], high) ^ apply(&maps[GF_LOW_TO_HIGH], low);
	out[1] = base[1] ^ apply(&maps[GF_HIGH_TO_LOW], high) ^ apply(&maps[GF_LOW_TO_LOW], low);
}

static void multiply(uint8_t *out, const struct gf_factor *factor, const uint8_t *in, size_t size,
		     enum gf_mode mode)
{
	static const uint8_t zero[WORD];

	for (size_t at = 0; at < size; at += WORD)
		add_product(out + at, mode == GF_ADD ? out + at : zero, factor, in + at);
}

static void words(const struct gf_tile *tile)
{
	struct gf_factor factor;

	for (size_t c = 0; c < tile->columns; c++) {
		for (size_t r = 0; r < tile->rows; r++) {
			gf_word_factor(&factor, tile->words, tile->weights[r * tile->stride + c],
				       GF_NIBBLES);
			multiply(tile->out[r] + tile->begin, &factor, tile->in[c] + tile->begin,
				 tile->end - tile->begin, c > 0 ? GF_ADD : tile->mode);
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

static void scale(const struct gf_field *field, uint8_t *out, const uint8_t *in, size_t width,
		  size_t count, const gf_element *weights, enum gf_mode mode)
{
	struct gf_factor factor;

	for (size_t i = 0; i < count; i++) {
		gf_factor(&factor, field, weights[i], GF_NIBBLES);
		multiply(out + i * width, &factor, in + i * width, width, mode);
	}
}

/* These rows keep the order of a symbol's bytes. Only a field that tiles bytes has odd sizes. */
static void store_row(const struct gf_field *field, uint8_t *to, const uint8_t *row, size_t size,
		      gf_element weight)
{
	scale(field, to, row, size - size % WORD, 1, &weight, GF_SET);
	if (size % WORD)
		to[size - 1] = apply(&field->maps[weight], row[size - 1]);
}

static void load_row(const struct gf_field *field, uint8_t *row, const uint8_t *from, size_t size,
		     gf_element weight)
{
	store_row(field, row, from, size, weight);
	if (size % WORD)
		row[size] = 0;
}

static void add(uint8_t *out, const uint8_t *in, size_t size, size_t count, size_t stride)
{
	for (size_t at = 0; count > 0; count--, at += stride)
		sum(out + at, (const uint8_t *[]){ out + at, in + at }, 2, size);
}

static void level(const struct gf_field *field, const struct gf_stage *stage, size_t split,
		  const gf_element *twiddles)
{
	size_t half = stage->block / split / 2;

	for (size_t i = 0; i < stage->count * split; i++) {
		uint8_t *a = stage->rows + (2 * i + stage->mirrored) * half;
		uint8_t *b = stage->rows + (2 * i + !stage->mirrored) * half;

		if (stage->backward)
			add(b, a, half, 1, 0);
		scale(field, a, b, half, 1, &twiddles[i], GF_ADD);
		if (!stage->backward)
			add(b, a, half, 1, 0);
	}
}

static void butterflies(const struct gf_field *field, const struct gf_stage *stage)
{
	memmove(stage->rows, stage->from, stage->count * stage->block);
	if (stage->inner && stage->backward)
		level(field, stage, 2, stage->inner);
	level(field, stage, 1, stage->outer);
	if (stage->inner && !stage->backward)
		level(field, stage, 2, stage->inner);
}

static const struct gf_row_kernels row_kernels = { WORD, load_row,    store_row, scale,
						   add,  butterflies, NULL };

static bool supported(void)
{
	return true;
}

const struct gf_kernels gf_portable = {
	.name = "portable",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 800, 1000, 1100, 60, 3000 },
};
