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
#define GF_WORD_COLUMNS 16

/* The bytes that surely fit in the first-level cache. */
#define GF_NEAR_CACHE 32768

/* How far ahead of its reading a kernel usually prefetches, in bytes. */
#define GF_PREFETCH 256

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
 * The maps of a sum of weights are the sums of their maps. So this has those of each low byte of a
 * weight and then of each high byte, and not of all 65,536 weights. The two forms lie apart, as a
 * kernel reads only one.
 */
struct gf_word_table {
	_Alignas(GF_ALIGNMENT) uint64_t matrices[2 * 256][GF_WORD_MAPS];
	uint8_t nibbles[2 * 256][GF_WORD_MAPS][2][16];
};

/*
 * Part of a matrix, applied to bytes `begin` to `end` of its symbols. The weight for row r and
 * column c is weights[r * stride + c].
 */
struct gf_tile {
	const struct gf_map *maps;         /* for the byte kernel */
	const struct gf_word_table *words; /* for the word kernel */
	const gf_element *weights;
	size_t stride;
	size_t rows, columns; /* at least 1 */
	const uint8_t *const *in;
	uint8_t *const *out;
	size_t begin, end;
	enum gf_mode mode;
	size_t prefetch; /* how far ahead, or 0 if the symbols are likely to be in a near cache */
	bool stream;     /* the outputs are aligned at `begin`, and too large to be worth caching */
};

/*
 * One or two levels of a transform (see fft.h), on `count` blocks that lie end to end. A butterfly
 * with the twiddle w is a += w b, then b += a; backward, it takes those steps in the other order.
 *
 * One level pairs the halves of block i, with the twiddle outer[i]. A second does the same within
 * each half, with inner[2 i] and inner[2 i + 1], and comes first when going backward.
 */
struct gf_stage {
	uint8_t *rows;
	size_t block, count;
	const gf_element *outer, *inner; /* `inner` is NULL for one level */
	bool backward;
	bool mirrored;       /* a is in the upper half of each pair, and b in the lower */
	const uint8_t *from; /* where the blocks are read: `rows`, or a place apart from them */
};

/* A transform is a list of steps a += w b. It can be run backwards, and with a and b swapped. */
enum gf_way {
	GF_FORWARD = 0,
	GF_BACKWARD = 1,
	GF_MIRRORED = 2,
	GF_INVERSE = GF_BACKWARD,
	GF_TRANSPOSE = GF_BACKWARD | GF_MIRRORED,
	GF_INVERSE_TRANSPOSE = GF_MIRRORED,
};

/* The levels of additions whose rows fit in the registers. */
#define GF_SHORT_LEVELS 4

/* What takes several passes over rows with the kernels below, in one. fft.c has the long ways. */
struct gf_short_cuts {
	/* A forward stage of two levels on blocks of four rows. Row i takes weights[i] * result i.
	 */
	void (*weigh)(const struct gf_field *field, const struct gf_stage *stage,
		      const gf_element *weights, enum gf_mode mode);
	/* gf_fft_from_powers() of `count` polynomials, each of 16 coefficients of `size` bytes. */
	void (*from_powers)(uint8_t *rows, size_t size, size_t count, enum gf_way way);
	/* The first four levels of an expansion in W_j, of 16 * 2^j coefficients of `size` bytes.
	 */
	void (*expand)(uint8_t *rows, size_t size, unsigned j, enum gf_way way);
	/* gf_fft_add_derivative() in a Cantor basis, for `count` rows: a power of two, from 16 up.
	 */
	void (*add_derivative)(uint8_t *rows, size_t width, size_t count);
};

/*
 * The kernels of the transforms work on rows: parts of symbols, in an order of bytes that is each
 * set's own. Rows are aligned to `unit`, and all their sizes are multiples of it. The elements of a
 * packed field come and go as words.
 */
struct gf_row_kernels {
	size_t unit;
	/* row = weight * `size` bytes, and then zeros to the next unit. It may work in place. */
	void (*load)(const struct gf_field *field, uint8_t *row, const uint8_t *from, size_t size,
		     gf_element weight);
	/* `size` bytes = weight * row. It may work in place. */
	void (*store)(const struct gf_field *field, uint8_t *to, const uint8_t *row, size_t size,
		      gf_element weight);
	/* Row i of `out` takes weights[i] * row i of `in`, which may be the same. */
	void (*scale)(const struct gf_field *field, uint8_t *out, const uint8_t *in, size_t width,
		      size_t count, const gf_element *weights, enum gf_mode mode);
	/* out += in, for `count` runs of `size` bytes that begin `stride` apart. */
	void (*add)(uint8_t *out, const uint8_t *in, size_t size, size_t count, size_t stride);
	void (*butterflies)(const struct gf_field *field, const struct gf_stage *stage);
	const struct gf_short_cuts *short_cuts; /* or NULL */
};

/* Rough times in picoseconds, measured on one machine, by which to choose between algorithms. */
struct gf_costs {
	unsigned byte_product, word_product; /* for each byte and weight of a matrix */
	unsigned butterfly, addition;        /* for each byte of a row */
	unsigned weight;                     /* to fetch the maps of a weight */
};

struct gf_kernels {
	const char *name;
	bool (*supported)(void);
	void (*bytes)(const struct gf_tile *tile);
	void (*words)(const struct gf_tile *tile);
	/* out = the XOR of `count` inputs, of which the first may be `out` itself. */
	void (*sum)(uint8_t *out, const uint8_t *const in[], size_t count, size_t size);
	const struct gf_row_kernels *rows;
	struct gf_costs costs;
};

extern const struct gf_kernels gf_portable, gf_ssse3, gf_avx2, gf_avx512, gf_gfni256, gf_gfni512,
	gf_neon;

/* The sets built for this architecture, slowest first, ending with NULL. */
extern const struct gf_kernels *const gf_levels[];

/* The best set that the CPU supports, going no higher than the one that LACUNA_CPU names. */
const struct gf_kernels *gf_chosen_kernels(void);

/* The best set up to `ceiling` whose rows a symbol of `size` bytes does not leave mostly empty. */
const struct gf_kernels *gf_row_kernels_for(const struct gf_kernels *ceiling, size_t size);

#endif
