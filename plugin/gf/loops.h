/*
 * The loops of every vector kernel: bytes(), words() and sum(). The file of an instruction set
 * includes this after it has defined
 *
 *   TARGET                   the attribute that lets a function use the instruction set
 *   vector                   a register, on which ^ works
 *   SUMS                     how many vectors of running sums its registers have room for
 *   COLUMNS                  inputs to take at a time: 1, or 2 with an add_two() in one instruction
 *   load_part(), store_part()  for the first bytes of a vector; the rest load as zeros
 *   store_streaming(), end_streaming()  an aligned store that bypasses the cache, and its fence
 *   FORM                     which form of a gf_map it reads
 *   apply_part()             a gf_map on each byte of a vector: as a matrix, or on one nibble
 *
 * Each step loads a few vectors of every input once and keeps the sums for all rows in registers.
 * The `rows` and `width` of a step are constants after inlining, so its inner loops unroll, and
 * the compiler shares what apply_part() does to one vector, or loads for one map, between calls.
 */
#include "plugin/common/bytes.h"
#include "plugin/gf/maps.h"

#include <string.h>

#define INLINE static inline __attribute__((always_inline)) TARGET

#define MAX_WIDTH 4
#define WHOLE sizeof(vector)
#define PAIR (2 * WHOLE)
#define MAX_PAIRS (SUMS / GF_TILE_ROWS / 2)
#define PARTS ((size_t)FORM)
#define CROWDED (PARTS == 2 && SUMS == 8) /* nibbles and their tables leave few registers */
#define CACHE_LINE 64
#define BYTES_AHEAD 7680 /* of all the inputs together */
#define SHORT_SYMBOL 8192
#define LEAST_TO_ALIGN 1536
#define LEAN_ROWS 2
#define LEAN_COLUMNS 8

typedef uint16_t word_vector __attribute__((vector_size(sizeof(vector))));

#if COLUMNS == 1
INLINE vector add_two(vector sum, vector a, vector b)
{
	return sum ^ a ^ b;
}
#endif

INLINE vector apply(const struct gf_map *map, vector in)
{
	return PARTS == 2 ? (vector)(apply_part(map, in, 0) ^ apply_part(map, in, 1))
			  : apply_part(map, in, 0);
}

/*
 * Where registers are few, this makes the compiler add each part at once. Left to itself, it
 * gathers the parts first, and then has to keep some sums in memory.
 */
INLINE vector add_image(vector sum, const struct gf_map *map, vector in, size_t sums)
{
	if (!CROWDED || sums <= SUMS / 2)
		return sum ^ apply(map, in);
#pragma GCC unroll 2
	for (size_t part = 0; part < PARTS; part++) {
		sum ^= apply_part(map, in, part);
#ifdef __x86_64__
		__asm__("" : "+x"(sum));
#endif
	}
	return sum;
}

INLINE vector load(const uint8_t *from, size_t size)
{
	vector value;

	if (size < WHOLE)
		return load_part(from, size);
	memcpy(&value, from, WHOLE);
	return value;
}

INLINE void store(uint8_t *to, vector value, size_t size)
{
	if (size < WHOLE)
		store_part(to, value, size);
	else
		memcpy(to, &value, WHOLE);
}

/* The CPU's own prefetcher loses track of so many streams. Passing the end is harmless. */
INLINE void prefetch(const struct gf_tile *tile, const uint8_t *from, size_t size)
{
	if (!CROWDED && !tile->prefetch)
		return;
#pragma GCC unroll 4
	for (size_t line = 0; line < size; line += CACHE_LINE)
		__builtin_prefetch(from + tile->prefetch + line);
}

/* Slow kernels always have time to prefetch, and with few columns must look further to hide memory.
 */
INLINE size_t prefetch_distance(const struct gf_tile *tile)
{
	if (!CROWDED || tile->stream)
		return tile->prefetch;
	if (!tile->prefetch)
		return GF_PREFETCH;
	return max_u64(GF_PREFETCH, BYTES_AHEAD / max_u64(tile->columns, 5));
}

/* The rows of a tile, as constants. */
struct rows {
	size_t count;
	bool ones; /* every weight of the first is 1 */
};

/* The columns that a step has yet to add. */
struct cursor {
	const uint8_t *const *in;
	const struct gf_map *maps;
};

/* Adds the next `count` columns to the sums. */
INLINE void add_columns(const struct gf_tile *tile, vector sums[][MAX_WIDTH], struct rows rows,
			size_t width, struct cursor *next, size_t count, size_t at, size_t size)
{
	vector in[COLUMNS][MAX_WIDTH];

#pragma GCC unroll 4
	for (size_t c = 0; c < count; c++) {
		const uint8_t *from = *next->in++ + at;

		prefetch(tile, from, width * WHOLE);
#pragma GCC unroll 4
		for (size_t v = 0; v < width; v++) {
			in[c][v] = load(from + v * WHOLE, size);
			if (rows.ones)
				sums[0][v] ^= in[c][v];
		}
	}
#pragma GCC unroll 4
	for (size_t r = rows.ones; r < rows.count; r++) {
		const struct gf_map *map = &next->maps[r];

#pragma GCC unroll 4
		for (size_t v = 0; v < width; v++)
			sums[r][v] =
				count == 1
					? add_image(sums[r][v], map, in[0][v], rows.count * width)
					: add_two(sums[r][v], apply(map, in[0][v]),
						  apply(map + rows.count, in[count - 1][v]));
	}
	next->maps += count * rows.count;
}

/* Makes `width` vectors of each row, each of `size` bytes. */
INLINE void bytes_step(const struct gf_tile *tile, struct rows rows, size_t width, size_t at,
		       size_t size)
{
	vector sums[GF_TILE_ROWS][MAX_WIDTH];
	struct cursor next = { tile->in, tile->maps };
	const uint8_t *const *paired = tile->in + tile->columns / COLUMNS * COLUMNS;

#pragma GCC unroll 4
	for (size_t r = 0; r < rows.count; r++) {
#pragma GCC unroll 4
		for (size_t v = 0; v < width; v++)
			sums[r][v] = tile->mode == GF_ADD
					     ? load(tile->out[r] + at + v * WHOLE, size)
					     : (vector){ 0 };
	}

	/* Here the compiler knows that the sums are zeros, and does not add to them. */
	if (CROWDED && width > 1 && tile->mode == GF_SET)
		add_columns(tile, sums, rows, width, &next, 1, at, size);
	while (next.in != paired)
		add_columns(tile, sums, rows, width, &next, COLUMNS, at, size);
	if (tile->columns % COLUMNS)
		add_columns(tile, sums, rows, width, &next, 1, at, size);

#pragma GCC unroll 4
	for (size_t r = 0; r < rows.count; r++) {
		uint8_t *out = tile->out[r] + at;

		if ((CROWDED || rows.count > 2) && !tile->stream)
			prefetch(tile, out, width * WHOLE);
#pragma GCC unroll 4
		for (size_t v = 0; v < width; v++) {
			if (tile->stream && size == WHOLE)
				store_streaming(out + v * WHOLE, sums[r][v]);
			else
				store(out + v * WHOLE, sums[r][v], size);
		}
	}
}

/*
 * A small tile whose symbols lie in the last cache only waits for that. It does best a line at a
 * time, with nothing to decide, and with a load instruction for each column, whose stride the CPU
 * can then follow.
 */
INLINE bool suits_lean_steps(const struct gf_tile *tile, size_t rows)
{
	return WHOLE == CACHE_LINE && rows <= LEAN_ROWS && tile->columns <= LEAN_COLUMNS &&
	       tile->prefetch && !tile->stream && tile->mode == GF_SET;
}

INLINE size_t lean_steps(struct gf_tile tile, struct rows rows, size_t at)
{
	uint8_t *out[LEAN_ROWS] = { tile.out[0], tile.out[rows.count - 1] };

	tile.prefetch = 0;
	for (; tile.end - at >= WHOLE; at += WHOLE) {
		vector sums[LEAN_ROWS][MAX_WIDTH] = { { { 0 } } };
		struct cursor next = { tile.in, tile.maps };

#pragma GCC unroll 8
		for (size_t c = 0; c < LEAN_COLUMNS; c += COLUMNS) {
			if (c + COLUMNS > tile.columns) {
				if (c < tile.columns)
					add_columns(&tile, sums, rows, 1, &next, 1, at, WHOLE);
				break;
			}
			add_columns(&tile, sums, rows, 1, &next, COLUMNS, at, WHOLE);
		}
#pragma GCC unroll 4
		for (size_t r = 0; r < rows.count; r++) {
			store(out[r] + at, sums[r][0], WHOLE);
		}
	}
	return at;
}

INLINE void copy_map(struct gf_map *to, const struct gf_map *from)
{
	if (PARTS == 1)
		to->matrix = from->matrix;
	else
		memcpy(to, from, offsetof(struct gf_map, matrix));
}

/* Few rows are bound by the caches, which beyond the first do worse with steps of four lines. */
INLINE bool suits_widest_step(size_t rows, size_t size)
{
	if (CROWDED)
		return rows == 1;
	return rows * MAX_WIDTH <= SUMS && (rows > 2 || WHOLE < CACHE_LINE || size <= SHORT_SYMBOL);
}

/* Lists the columns, by address if they are too many bytes for the nearest cache. */
INLINE void sort_columns(const struct gf_tile *tile, uint8_t order[GF_TILE_COLUMNS])
{
	bool sorts = tile->columns * (tile->end - tile->begin) > GF_NEAR_CACHE;

	for (size_t c = 0; c < tile->columns; c++) {
		size_t place = c;

		for (; sorts && place > 0 &&
		       (uintptr_t)tile->in[order[place - 1]] > (uintptr_t)tile->in[c];
		     place--)
			order[place] = order[place - 1];
		order[place] = (uint8_t)c;
	}
}

/*
 * Columns are taken from the two ends of that list in turn. Symbols often lie equally far apart; in
 * their own order the CPU would take that for a stride, and fill its cache from beyond the last of
 * them.
 */
INLINE size_t column_at(size_t turn, size_t columns)
{
	size_t groups = columns / COLUMNS, group = turn / COLUMNS;

	if (group == groups)
		return turn;
	return (group % 2 ? groups - 1 - group / 2 : group / 2) * COLUMNS + turn % COLUMNS;
}

/* Makes less than a vector. Where it can, it makes a whole one, and some bytes a second time. */
INLINE void last_step(const struct gf_tile *tile, struct rows rows, size_t at)
{
	bool overlaps = WHOLE < CACHE_LINE && tile->mode == GF_SET && !tile->stream &&
			tile->end - tile->begin >= WHOLE && tile->in[0] != tile->out[0];

	if (overlaps)
		bytes_step(tile, rows, 1, tile->end - WHOLE, WHOLE);
	else
		bytes_step(tile, rows, 1, at, tile->end - at);
}

/*
 * The bytes to make apart, so that the first input's vectors do not straddle cache lines. Fragments
 * that follow headers of one size are all aligned by that.
 */
INLINE size_t head_size(const struct gf_tile *tile)
{
	if (WHOLE < CACHE_LINE || tile->stream || tile->end - tile->begin < LEAST_TO_ALIGN)
		return 0;
	return -(uintptr_t)(tile->in[0] + tile->begin) % WHOLE;
}

/* The tile is a copy, so the compiler need not fear that the stores change it. */
INLINE void bytes_rows(struct gf_tile tile, struct rows rows)
{
	size_t at = tile.begin, head = head_size(&tile);
	struct gf_map maps[GF_TILE_COLUMNS * GF_TILE_ROWS];
	const uint8_t *in[GF_TILE_COLUMNS];
	uint8_t order[GF_TILE_COLUMNS];

	sort_columns(&tile, order);
	/* In the order of their use, which takes all the indexing out of the steps. */
	for (size_t turn = 0; turn < tile.columns; turn++) {
		size_t c = order[column_at(turn, tile.columns)];

		in[turn] = tile.in[c];
#pragma GCC unroll 4
		for (size_t r = rows.ones; r < rows.count; r++)
			copy_map(&maps[turn * rows.count + r],
				 &tile.maps[tile.weights[r * tile.stride + c]]);
	}
	tile.in = in;
	tile.maps = maps;
	tile.prefetch = prefetch_distance(&tile);

	if (head > 0) {
		bytes_step(&tile, rows, 1, at, head);
		at += head;
	}
	if (suits_lean_steps(&tile, rows.count))
		at = lean_steps(tile, rows, at);
	if (suits_widest_step(rows.count, tile.end - at))
		for (; tile.end - at >= MAX_WIDTH * WHOLE; at += MAX_WIDTH * WHOLE)
			bytes_step(&tile, rows, MAX_WIDTH, at, WHOLE);
	for (; tile.end - at >= 2 * WHOLE; at += 2 * WHOLE)
		bytes_step(&tile, rows, 2, at, WHOLE);
	for (; tile.end - at >= WHOLE; at += WHOLE)
		bytes_step(&tile, rows, 1, at, WHOLE);
	if (at < tile.end)
		last_step(&tile, rows, at);
	if (tile.stream)
		end_streaming();
}

/* Inlines a loop once for each number of rows, with a first row of ones and without. */
#define FOR_ROWS(loop, tile)                                                                       \
	do {                                                                                       \
		if (begins_with_ones(tile))                                                        \
			FOR_COUNT(loop, tile, true);                                               \
		else                                                                               \
			FOR_COUNT(loop, tile, false);                                              \
	} while (0)

#define FOR_COUNT(loop, tile, ones)                                                                \
	((tile)->rows == 1   ? loop(*(tile), (struct rows){ 1, ones })                             \
	 : (tile)->rows == 2 ? loop(*(tile), (struct rows){ 2, ones })                             \
	 : (tile)->rows == 3 ? loop(*(tile), (struct rows){ 3, ones })                             \
			     : loop(*(tile), (struct rows){ 4, ones }))

/* Codes that have a row of ones have it first, as it is the parity of RAID 5. */
INLINE bool begins_with_ones(const struct gf_tile *tile)
{
	size_t c = 0;

	while (c < tile->columns && tile->weights[c] == 1)
		c++;
	return c == tile->columns;
}

static TARGET void bytes(const struct gf_tile *tile)
{
	FOR_ROWS(bytes_rows, tile);
}

/* Two vectors of words, or else their first bytes and their second bytes. */
struct pair {
	vector first, second;
};

/* Turns either meaning of a pair into the other. */
INLINE struct pair transpose(struct pair pair)
{
	word_vector first = (word_vector)pair.first, second = (word_vector)pair.second;

	return (struct pair){ (vector)((first & 0x00ff) | second << 8),
			      (vector)(first >> 8 | (second & 0xff00)) };
}

INLINE struct pair load_words(const uint8_t *from, size_t size)
{
	vector second = size > WHOLE ? load(from + WHOLE, size - WHOLE) : (vector){ 0 };

	return transpose((struct pair){ load(from, size), second });
}

INLINE void store_words(uint8_t *to, struct pair pair, size_t size)
{
	pair = transpose(pair);
	store(to, pair.first, size);
	if (size > WHOLE)
		store(to + WHOLE, pair.second, size - WHOLE);
}

INLINE struct pair add_pairs(struct pair a, struct pair b)
{
	return (struct pair){ a.first ^ b.first, a.second ^ b.second };
}

INLINE struct pair add_product(struct pair sum, const struct gf_factor *factor, struct pair in)
{
	const struct gf_map *maps = factor->maps;

	return (struct pair){
		add_two(sum.first, apply(&maps[GF_HIGH_TO_HIGH], in.first),
			apply(&maps[GF_LOW_TO_HIGH], in.second)),
		add_two(sum.second, apply(&maps[GF_HIGH_TO_LOW], in.first),
			apply(&maps[GF_LOW_TO_LOW], in.second)),
	};
}

/* Makes `width` pairs of each row, each of `size` bytes. */
INLINE void words_step(const struct gf_tile *tile, const struct gf_factor *factor, struct rows rows,
		       size_t width, size_t at, size_t size)
{
	struct pair sums[GF_TILE_ROWS][MAX_PAIRS], in[MAX_PAIRS];

#pragma GCC unroll 4
	for (size_t r = 0; r < rows.count; r++) {
#pragma GCC unroll 4
		for (size_t p = 0; p < width; p++)
			sums[r][p] = tile->mode == GF_ADD
					     ? load_words(tile->out[r] + at + p * PAIR, size)
					     : (struct pair){ { 0 }, { 0 } };
	}

	for (size_t c = 0; c < tile->columns; c++) {
		prefetch(tile, tile->in[c] + at, width * PAIR);
#pragma GCC unroll 4
		for (size_t p = 0; p < width; p++)
			in[p] = load_words(tile->in[c] + at + p * PAIR, size);
#pragma GCC unroll 4
		for (size_t r = 0; r < rows.count; r++, factor++) {
#pragma GCC unroll 4
			for (size_t p = 0; p < width; p++)
				sums[r][p] = r == 0 && rows.ones
						     ? add_pairs(sums[r][p], in[p])
						     : add_product(sums[r][p], factor, in[p]);
		}
	}

#pragma GCC unroll 4
	for (size_t r = 0; r < rows.count; r++) {
#pragma GCC unroll 4
		for (size_t p = 0; p < width; p++)
			store_words(tile->out[r] + at + p * PAIR, sums[r][p], size);
	}
}

INLINE void words_rows(struct gf_tile tile, struct rows rows)
{
	struct gf_factor factors[GF_WORD_COLUMNS * GF_TILE_ROWS];
	size_t at = tile.begin;

	for (size_t c = 0; c < tile.columns; c++)
		for (size_t r = rows.ones; r < rows.count; r++)
			gf_word_factor(&factors[c * rows.count + r], tile.words,
				       tile.weights[r * tile.stride + c], FORM);

	for (; tile.end - at >= MAX_PAIRS * PAIR; at += MAX_PAIRS * PAIR)
		words_step(&tile, factors, rows, MAX_PAIRS, at, PAIR);
	for (; at < tile.end; at += PAIR)
		words_step(&tile, factors, rows, 1, at,
			   tile.end - at < PAIR ? tile.end - at : PAIR);
}

static TARGET void words(const struct gf_tile *tile)
{
	FOR_ROWS(words_rows, tile);
}

INLINE void sum_step(uint8_t *out, const uint8_t *const in[], size_t count, size_t width, size_t at,
		     size_t size)
{
	vector sums[MAX_WIDTH];

#pragma GCC unroll 4
	for (size_t v = 0; v < width; v++)
		sums[v] = (vector){ 0 };
	for (size_t i = 0; i < count; i++) {
#pragma GCC unroll 4
		for (size_t v = 0; v < width; v++)
			sums[v] ^= load(in[i] + at + v * WHOLE, size);
	}
#pragma GCC unroll 4
	for (size_t v = 0; v < width; v++)
		store(out + at + v * WHOLE, sums[v], size);
}

static TARGET void sum(uint8_t *out, const uint8_t *const in[], size_t count, size_t size)
{
	size_t at = 0;

	for (; size - at >= MAX_WIDTH * WHOLE; at += MAX_WIDTH * WHOLE)
		sum_step(out, in, count, MAX_WIDTH, at, WHOLE);
	for (; size - at >= WHOLE; at += WHOLE)
		sum_step(out, in, count, 1, at, WHOLE);
	if (at < size)
		sum_step(out, in, count, 1, at, size - at);
}
