/*
 * Each transform goes depth first until its blocks fit the nearest cache, and level by level from
 * there. So it suits every cache without knowing the others' sizes.
 */
#include "plugin/gf/fft.h"

#include "plugin/gf/packed.h"

#include <errno.h>
#include <stdlib.h>

/* An element whose trace is 1 heads a Cantor basis, and some single bit has that trace. */
static void choose_basis(const struct gf_field *field, gf_element *basis)
{
	unsigned top = field->bits - 1;

	for (unsigned j = 0; j <= top; j++)
		basis[j] = 1U << j;
	if (!gf_has_cantor_basis(field->bits))
		return;
	do {
		for (unsigned j = top; j > 0; j--)
			basis[j - 1] = gf_times(field, basis[j], basis[j]) ^ basis[j];
	} while (basis[0] != 1 && (basis[top] >>= 1));
}

/* W_(j+1) is W_j (W_j + 1), scaled. Being additive, each is known by its values on the basis. */
static void fill_twiddles(struct gf_fft *fft)
{
	const struct gf_field *field = fft->field;
	gf_element values[GF_MAX_BITS], slope = 1;

	memcpy(values, fft->basis, sizeof(values));
	for (unsigned j = 0; j < fft->levels; j++) {
		gf_element *twiddles = fft->twiddles + (1U << (fft->levels - 1 - j));
		gf_element scale = gf_inverse(field, values[j]);

		fft->slopes[j] = slope = gf_times(field, slope, scale);
		twiddles[0] = 0;
		for (size_t i = j + 1, filled = 1; i < fft->levels; i++, filled *= 2) {
			gf_element value = gf_times(field, values[i], scale);

			for (size_t block = 0; block < filled; block++)
				twiddles[filled + block] = twiddles[block] ^ value;
			values[i] = gf_times(field, value, value ^ 1);
		}
	}
}

int gf_fft_init(struct gf_fft *fft, const struct gf_field *field,
		const struct gf_row_kernels *kernels, unsigned levels)
{
	*fft = (struct gf_fft){ field, kernels, levels, .twiddles = malloc(gf_fft_memory(levels)) };
	if (!fft->twiddles)
		return -ENOMEM;
	choose_basis(field, fft->basis);
	fill_twiddles(fft);
	return 0;
}

void gf_fft_release(struct gf_fft *fft)
{
	free(fft->twiddles);
	fft->twiddles = NULL;
}

bool gf_fft_strip(struct gf_fft *fft, size_t begin, size_t size, size_t width)
{
	unsigned bits = fft->field->bits;

	fft->begin = begin;
	fft->size = size - begin;
	if (gf_size_in_rows(bits, fft->size) > width)
		fft->size = gf_is_packed(bits) ? width / 16 * bits : width;
	fft->width = round_up(gf_size_in_rows(bits, fft->size), fft->kernels->unit);
	return begin < size;
}

void gf_fft_load(const struct gf_fft *fft, uint8_t *row, const uint8_t *symbol, gf_element weight)
{
	unsigned bits = fft->field->bits;
	size_t size = gf_size_in_rows(bits, fft->size);
	const uint8_t *from = symbol + fft->begin;

	if (gf_is_packed(bits)) {
		gf_widen(row, from, size / 2, bits);
		from = row;
	}
	fft->kernels->load(fft->field, row, from, size, weight);
}

void gf_fft_store(const struct gf_fft *fft, uint8_t *symbol, uint8_t *row, gf_element weight)
{
	unsigned bits = fft->field->bits;
	size_t size = gf_size_in_rows(bits, fft->size);
	uint8_t *to = symbol + fft->begin;

	fft->kernels->store(fft->field, gf_is_packed(bits) ? row : to, row, size, weight);
	if (gf_is_packed(bits))
		gf_narrow(to, row, size / 2, bits, GF_SET);
}

void gf_fft_prefetch(const struct gf_fft *fft, const uint8_t *symbol)
{
	prefetch_bytes(symbol + fft->begin, fft->size);
}

/* NOLINTBEGIN(misc-no-recursion): each call has half the rows of its caller, or fewer levels */

/* Blocks that lie end to end, each of 2^levels rows. The twiddle of the first is at `node`. */
struct blocks {
	uint8_t *rows;
	const uint8_t *from; /* where their rows are until the first stage has run */
	unsigned levels;
	size_t node, count;
};

/* The one or two levels at the top of the blocks. */
static struct gf_stage stage_of(const struct gf_fft *fft, const struct blocks *all, enum gf_way way)
{
	return (struct gf_stage){ .rows = all->rows,
				  .block = fft->width << all->levels,
				  .count = all->count,
				  .outer = fft->twiddles + all->node,
				  .inner = all->levels % 2 ? NULL : fft->twiddles + 2 * all->node,
				  .backward = way & GF_BACKWARD,
				  .mirrored = way & GF_MIRRORED,
				  .from = all->from };
}

/* The smaller blocks that a stage leaves. */
static struct blocks parts_of(const struct blocks *all)
{
	unsigned step = all->levels % 2 ? 1 : 2;

	return (struct blocks){ all->rows, all->rows, all->levels - step, all->node << step,
				all->count << step };
}

/* Cuts the first half off several blocks, and returns it. */
static struct blocks take_half(const struct gf_fft *fft, struct blocks *all)
{
	struct blocks lower = *all;

	lower.count = all->count /= 2;
	all->node += lower.count;
	all->rows += lower.count * fft->width << all->levels;
	all->from = all->rows;
	return lower;
}

/* Runs the last stage of a product, and brings the values to their sums. */
static void weigh(const struct gf_fft *fft, const struct blocks *all,
		  const struct gf_fft_product *product)
{
	struct gf_stage stage = stage_of(fft, all, GF_FORWARD);
	size_t point = 4 * all->node - ((size_t)1 << fft->levels);
	uint8_t *sums = product->sums + point * fft->width;

	if (fft->kernels->short_cuts) {
		stage.rows = sums;
		fft->kernels->short_cuts->weigh(fft->field, &stage, product->weights + point,
						product->mode);
		return;
	}
	fft->kernels->butterflies(fft->field, &stage);
	fft->kernels->scale(fft->field, sums, all->rows, fft->width, 4 * all->count,
			    product->weights + point, product->mode);
}

static void evaluate(const struct gf_fft *fft, struct blocks all, enum gf_way way,
		     const struct gf_fft_product *product)
{
	if (all.levels == 0)
		return;
	while (all.count > 1 && (all.count * fft->width << all.levels) > GF_NEAR_CACHE)
		evaluate(fft, take_half(fft, &all), way, product);
	if (product && all.levels == 2) {
		weigh(fft, &all, product);
		return;
	}

	struct gf_stage stage = stage_of(fft, &all, way);

	if (!stage.backward)
		fft->kernels->butterflies(fft->field, &stage);
	evaluate(fft, parts_of(&all), way, product);
	if (stage.backward)
		fft->kernels->butterflies(fft->field, &stage);
}

void gf_fft_evaluate(const struct gf_fft *fft, uint8_t *rows, enum gf_way way)
{
	evaluate(fft, (struct blocks){ rows, rows, fft->levels, 1, 1 }, way, NULL);
}

/*
 * Where the upper half of a block is zeros, its butterflies would only copy the lower half. So each
 * block of points as long as the polynomial starts from the same terms, and the last uses them up.
 */
void gf_fft_multiply(const struct gf_fft *fft, const struct gf_fft_product *product)
{
	size_t count = (size_t)1 << (fft->levels - product->levels);
	uint8_t *terms = product->rows, *copy = terms + (fft->width << product->levels);

	for (size_t i = count; i-- > 0;)
		evaluate(fft,
			 (struct blocks){ i > 0 ? copy : terms, terms, product->levels, count + i,
					  1 },
			 GF_FORWARD, product);
}

/* (f + W_j g)' is f' + W_j' g + W_j g'. Each g is added to its f before it changes. */
void gf_fft_add_derivative(const struct gf_fft *fft, uint8_t *rows)
{
	const struct gf_short_cuts *short_cuts = fft->kernels->short_cuts;

	if (short_cuts && fft->levels >= GF_SHORT_LEVELS && gf_has_cantor_basis(fft->field->bits)) {
		short_cuts->add_derivative(rows, fft->width, (size_t)1 << fft->levels);
		return;
	}
	for (size_t i = 1; i >> fft->levels == 0; i++) {
		unsigned j = __builtin_ctzll(i);
		size_t size = fft->width << j;
		uint8_t *g = rows + i * fft->width;

		if (fft->slopes[j] == 1)
			fft->kernels->add(g - size, g, size, 1, 0);
		else
			fft->kernels->scale(fft->field, g - size, g, size, 1, &fft->slopes[j],
					    GF_ADD);
	}
}

/* Polynomials that lie end to end, each of 2^levels coefficients of `size` bytes. */
struct polynomials {
	uint8_t *rows;
	size_t size;
	unsigned levels;
	size_t count;
};

/* If they are too many for the nearest cache, keeps half of them and gives the rest to `upper`. */
static bool halve(struct polynomials *all, struct polynomials *upper)
{
	if (all->count == 1 || (all->count * all->size << all->levels) <= GF_NEAR_CACHE)
		return false;
	all->count /= 2;
	*upper = *all;
	upper->rows += all->count * all->size << all->levels;
	return true;
}

/* Adds the `size` bytes at `from` in each polynomial to those at `to`. */
static void add_within(const struct gf_fft *fft, const struct polynomials *all, size_t to,
		       size_t from, size_t size, enum gf_way way)
{
	bool mirrored = way & GF_MIRRORED;

	fft->kernels->add(all->rows + (mirrored ? from : to), all->rows + (mirrored ? to : from),
			  size, all->count, all->size << all->levels);
}

/*
 * Divides by the power of W_j that has half the length of the polynomials. That is x^half + x^low,
 * and division by it leaves the quotient in place.
 */
static void divide(const struct gf_fft *fft, const struct polynomials *all, unsigned j,
		   enum gf_way way)
{
	size_t half = all->size << (all->levels - 1), low = half >> j;

	if (!(way & GF_BACKWARD))
		add_within(fft, all, half, 2 * half - low, low, way);
	add_within(fft, all, low, half, half - low, way);
	if (way & GF_BACKWARD)
		add_within(fft, all, half, 2 * half - low, low, way);
}

/* Rewrites polynomials in powers of W_j = x^(2^j) + x, for j a power of two. */
static void expand(const struct gf_fft *fft, struct polynomials all, unsigned j, enum gf_way way)
{
	const struct gf_short_cuts *short_cuts = fft->kernels->short_cuts;
	struct polynomials upper;

	if (all.levels == j)
		return;
	while (halve(&all, &upper))
		expand(fft, upper, j, way);

	unsigned step = short_cuts && all.levels - j >= GF_SHORT_LEVELS ? GF_SHORT_LEVELS : 1;
	struct polynomials parts = { all.rows, all.size, all.levels - step, all.count << step };
	size_t size = all.size << all.levels;

	if (way & GF_BACKWARD)
		expand(fft, parts, j, way);
	if (step == 1)
		divide(fft, &all, j, way);
	else
		for (size_t i = 0; i < all.count; i++)
			short_cuts->expand(all.rows + i * size, size >> (step + j), j, way);
	if (!(way & GF_BACKWARD))
		expand(fft, parts, j, way);
}

/* The greatest power of two below `levels`. */
static unsigned inner_levels(unsigned levels)
{
	return (1U << gf_fft_levels(levels)) / 2;
}

/* As W_(i+j) = W_i(W_j), a polynomial in W_j and its coefficients are two smaller problems. */
static void from_powers(const struct gf_fft *fft, struct polynomials all, enum gf_way way)
{
	struct polynomials upper;

	if (all.levels < 2)
		return;
	if (all.levels == GF_SHORT_LEVELS && fft->kernels->short_cuts) {
		fft->kernels->short_cuts->from_powers(all.rows, all.size, all.count, way);
		return;
	}
	while (halve(&all, &upper))
		from_powers(fft, upper, way);

	unsigned j = inner_levels(all.levels), rest = all.levels - j;

	if (!(way & GF_BACKWARD))
		expand(fft, all, j, way);
	from_powers(fft, (struct polynomials){ all.rows, all.size << j, rest, all.count }, way);
	from_powers(fft, (struct polynomials){ all.rows, all.size, j, all.count << rest }, way);
	if (way & GF_BACKWARD)
		expand(fft, all, j, way);
}

/* NOLINTEND(misc-no-recursion) */

void gf_fft_from_powers(const struct gf_fft *fft, uint8_t *rows, size_t count, enum gf_way way)
{
	from_powers(fft, (struct polynomials){ rows, fft->width, gf_fft_levels(count), 1 }, way);
}

/* A level adds half the rows, and a short cut through four levels takes as long as two. */
uint64_t gf_fft_from_powers_additions(unsigned levels)
{
	static const uint8_t passes[GF_MAX_BITS + 1] = { 0, 0, 1,  2,  2,  3,  5,  7, 6,
							 7, 9, 11, 10, 12, 15, 18, 16 };

	return (uint64_t)passes[levels] << levels >> 1;
}
