/*
 * The inner loops, one set for each instruction set, and the choice between them.
 *
 * Multiplying by a constant is linear over GF(2). So for fields whose elements tile a byte it is a
 * linear map of bytes, and for wider ones it is four: from each byte of a 16-bit word to each. The
 * kernels apply such maps and know nothing of fields.
 *
 * Buffers need no alignment, and no byte outside them is touched.
 */
#ifndef LACUNA_GF_KERNELS_H
#define LACUNA_GF_KERNELS_H

#include "plugin/gf/gf.h"

#if defined(__aarch64__) && !defined(__AARCH64EB__)
#define GF_NEON 1
#endif

/* The most outputs and inputs of one pass. */
#define GF_TILE_ROWS 4
#define GF_TILE_COLUMNS 32

/* The widest vector, to which streamed outputs are aligned. */
#define GF_ALIGNMENT 64

/* A linear map of bytes, in the two forms that instruction sets can apply. */
struct gf_map {
	_Alignas(GF_ALIGNMENT) uint8_t low[16]; /* the images of 0x00 to 0x0f */
	uint8_t high[16];                       /* the images of 0x00 to 0xf0 */
	uint64_t matrix;                        /* byte 7 - i selects the terms of bit i */
};

/* The maps of one weight for big-endian words, in this order. */
enum {
	GF_HIGH_TO_HIGH,
	GF_LOW_TO_HIGH,
	GF_HIGH_TO_LOW,
	GF_LOW_TO_LOW,
	GF_WORD_MAPS,
};

/*
 * Part of a matrix, applied to bytes `begin` to `end` of its symbols. For row r and column c,
 *   the byte kernel uses maps[weights[r * stride + c]], and
 *   the word kernel uses the four from maps[(c * rows + r) * GF_WORD_MAPS] on.
 */
struct gf_tile {
	const struct gf_map *maps;
	const gf_element *weights;
	size_t stride;
	size_t rows, columns; /* at least 1 */
	const uint8_t *const *in;
	uint8_t *const *out;
	size_t begin, end;
	enum gf_mode mode;
	bool prefetch; /* the symbols are unlikely to be in a near cache */
	bool stream;   /* the outputs are aligned at `begin`, and too large to be worth caching */
};

struct gf_kernels {
	const char *name;
	bool (*supported)(void);
	void (*bytes)(const struct gf_tile *tile);
	void (*words)(const struct gf_tile *tile);
	/* out = the XOR of `count` inputs, of which the first may be `out` itself. */
	void (*sum)(uint8_t *out, const uint8_t *const in[], size_t count, size_t size);
};

extern const struct gf_kernels gf_portable, gf_ssse3, gf_avx2, gf_avx512, gf_gfni256, gf_gfni512,
	gf_neon;

/* The sets built for this architecture, slowest first, ending with NULL. */
extern const struct gf_kernels *const gf_levels[];

/* The best set that the CPU supports, going no higher than the one that LACUNA_CPU names. */
const struct gf_kernels *gf_chosen_kernels(void);

#endif
