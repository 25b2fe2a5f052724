/*
 * Multiplies a matrix into symbols by cutting the work into tiles for the kernels.
 *
 * A matrix of several tiles goes over the symbols a strip at a time, so that each tile finds in
 * the cache what the one before it read or wrote.
 */
#include "plugin/common/bytes.h"
#include "plugin/gf/maps.h"

#define WORD_COLUMNS 16
#define STRIP_SIZE 16384

/* Bytes read and written at which a product outgrows the second-level cache, and then the last. */
#define PREFETCH_SIZE (1U << 20)
#define STREAM_SIZE (48U << 20)

/* Elements that straddle bytes are widened to words, this many at a time. */
#define STRIP_ELEMENTS 512

static bool worth_streaming(const struct gf_tile *tile)
{
	if (tile->mode == GF_ADD || (tile->rows + tile->columns) * tile->end < STREAM_SIZE)
		return false;
	for (size_t r = 0; r < tile->rows; r++)
		if ((uintptr_t)tile->out[r] % GF_ALIGNMENT)
			return false;
	return true;
}

static void apply_to_words(const struct gf_field *field, struct gf_tile tile)
{
	struct gf_map maps[WORD_COLUMNS * GF_TILE_ROWS * GF_WORD_MAPS], *next = maps;

	for (size_t c = 0; c < tile.columns; c++)
		for (size_t r = 0; r < tile.rows; r++, next += GF_WORD_MAPS)
			gf_word_maps(field, tile.weights[r * tile.stride + c], next);
	tile.maps = maps;
	field->kernels->words(&tile);
}

static void widen(uint8_t *words, const uint8_t *packed, size_t elements, unsigned bits)
{
	uint32_t held = 0;

	for (unsigned count = 0; elements > 0; elements--, words += 2) {
		for (; count < bits; count += 8)
			held = held << 8 | *packed++;
		count -= bits;
		store_be(words, 2, held >> count & ((1U << bits) - 1));
	}
}

static void narrow(uint8_t *packed, const uint8_t *words, size_t elements, unsigned bits,
		   enum gf_mode mode)
{
	uint32_t held = 0;

	for (unsigned count = 0; elements > 0; elements--, words += 2) {
		held = held << bits | (uint32_t)load_be(words, 2);
		for (count += bits; count >= 8; packed++) {
			count -= 8;
			*packed = (uint8_t)(held >> count) ^ (mode == GF_ADD ? *packed : 0);
		}
	}
}

static void apply_to_packed(const struct gf_field *field, const struct gf_tile *tile)
{
	uint8_t inputs[WORD_COLUMNS][2 * STRIP_ELEMENTS], outputs[GF_TILE_ROWS][2 * STRIP_ELEMENTS];
	const uint8_t *in[WORD_COLUMNS];
	uint8_t *out[GF_TILE_ROWS];
	size_t elements = (tile->end - tile->begin) * 8 / field->bits;
	struct gf_tile wide = { .weights = tile->weights,
				.stride = tile->stride,
				.rows = tile->rows,
				.columns = tile->columns,
				.in = in,
				.out = out,
				.end = 2 * elements };

	for (size_t c = 0; c < tile->columns; c++) {
		widen(inputs[c], tile->in[c] + tile->begin, elements, field->bits);
		in[c] = inputs[c];
	}
	for (size_t r = 0; r < tile->rows; r++)
		out[r] = outputs[r];
	apply_to_words(field, wide);
	for (size_t r = 0; r < tile->rows; r++)
		narrow(tile->out[r] + tile->begin, outputs[r], elements, field->bits, tile->mode);
}

/* Applies a "tile" of any number of rows and columns. */
static void apply_in_tiles(const struct gf_field *field, const struct gf_tile *whole)
{
	size_t most_columns = gf_tiles_bytes(field) ? GF_TILE_COLUMNS : WORD_COLUMNS;
	struct gf_tile tile = *whole;

	for (size_t c = 0; c < whole->columns; c += most_columns, tile.mode = GF_ADD) {
		for (size_t r = 0; r < whole->rows; r += GF_TILE_ROWS) {
			tile.weights = whole->weights + r * whole->stride + c;
			tile.rows = min_u64(whole->rows - r, GF_TILE_ROWS);
			tile.columns = min_u64(whole->columns - c, most_columns);
			tile.in = whole->in + c;
			tile.out = whole->out + r;
			if (gf_tiles_bytes(field))
				field->kernels->bytes(&tile);
			else if (field->bits == 16)
				apply_to_words(field, tile);
			else
				apply_to_packed(field, &tile);
		}
	}
}

void gf_multiply(const struct gf_field *field, struct gf_matrix matrix, const uint8_t *const in[],
		 uint8_t *const out[], size_t size, enum gf_mode mode)
{
	struct gf_tile whole = { .maps = field->maps,
				 .weights = matrix.weights,
				 .stride = matrix.columns,
				 .rows = matrix.rows,
				 .columns = matrix.columns,
				 .in = in,
				 .out = out,
				 .end = size,
				 .mode = mode };

	if (matrix.rows == 0)
		return;
	whole.prefetch = (matrix.rows + matrix.columns) * size >= PREFETCH_SIZE;
	if (gf_tiles_bytes(field) && matrix.columns <= GF_TILE_COLUMNS) {
		whole.stream = worth_streaming(&whole);
		if (matrix.rows <= GF_TILE_ROWS) {
			field->kernels->bytes(&whole);
			return;
		}
	}

	size_t strip = 16 % field->bits ? STRIP_ELEMENTS / 8 * field->bits : STRIP_SIZE;
	for (; whole.begin < size; whole.begin = whole.end) {
		whole.end = min_u64(size, whole.begin + strip);
		apply_in_tiles(field, &whole);
	}
}
