/*
 * Multiplies a matrix into symbols by cutting the work into tiles for the kernels.
 *
 * A matrix of several tiles goes over the symbols a strip at a time, so that each tile finds in
 * the cache what the one before it read or wrote.
 */
#include "plugin/common/bytes.h"
#include "plugin/gf/kernels.h"
#include "plugin/gf/packed.h"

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

static void apply_to_packed(const struct gf_field *field, const struct gf_tile *tile)
{
	uint8_t inputs[GF_WORD_COLUMNS][2 * STRIP_ELEMENTS],
		outputs[GF_TILE_ROWS][2 * STRIP_ELEMENTS];
	const uint8_t *in[GF_WORD_COLUMNS];
	uint8_t *out[GF_TILE_ROWS];
	size_t elements = (tile->end - tile->begin) * 8 / field->bits;
	struct gf_tile wide = { .words = tile->words,
				.weights = tile->weights,
				.stride = tile->stride,
				.rows = tile->rows,
				.columns = tile->columns,
				.in = in,
				.out = out,
				.end = 2 * elements };

	for (size_t c = 0; c < tile->columns; c++) {
		gf_widen(inputs[c], tile->in[c] + tile->begin, elements, field->bits);
		in[c] = inputs[c];
	}
	for (size_t r = 0; r < tile->rows; r++)
		out[r] = outputs[r];
	field->kernels->words(&wide);
	for (size_t r = 0; r < tile->rows; r++)
		gf_narrow(tile->out[r] + tile->begin, outputs[r], elements, field->bits,
			  tile->mode);
}

/* Applies a "tile" of any number of rows and columns. */
static void apply_in_tiles(const struct gf_field *field, const struct gf_tile *whole)
{
	size_t most_columns = gf_tiles_bytes(field->bits) ? GF_TILE_COLUMNS : GF_WORD_COLUMNS;
	struct gf_tile tile = *whole;

	for (size_t c = 0; c < whole->columns; c += most_columns, tile.mode = GF_ADD) {
		for (size_t r = 0; r < whole->rows; r += GF_TILE_ROWS) {
			tile.weights = whole->weights + r * whole->stride + c;
			tile.rows = min_u64(whole->rows - r, GF_TILE_ROWS);
			tile.columns = min_u64(whole->columns - c, most_columns);
			tile.in = whole->in + c;
			tile.out = whole->out + r;
			if (gf_tiles_bytes(field->bits))
				field->kernels->bytes(&tile);
			else if (field->bits == 16)
				field->kernels->words(&tile);
			else
				apply_to_packed(field, &tile);
		}
	}
}

void gf_multiply(const struct gf_field *field, struct gf_matrix matrix, const uint8_t *const in[],
		 uint8_t *const out[], size_t size, enum gf_mode mode)
{
	struct gf_tile whole = { .maps = field->maps,
				 .words = field->words,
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
	whole.prefetch = (matrix.rows + matrix.columns) * size >= PREFETCH_SIZE ? GF_PREFETCH : 0;
	if (gf_tiles_bytes(field->bits) && matrix.columns <= GF_TILE_COLUMNS) {
		whole.stream = worth_streaming(&whole);
		if (matrix.rows <= GF_TILE_ROWS) {
			field->kernels->bytes(&whole);
			return;
		}
	}

	size_t strip = gf_is_packed(field->bits) ? STRIP_ELEMENTS / 8 * field->bits : STRIP_SIZE;
	for (; whole.begin < size; whole.begin = whole.end) {
		whole.end = min_u64(size, whole.begin + strip);
		apply_in_tiles(field, &whole);
	}
}
