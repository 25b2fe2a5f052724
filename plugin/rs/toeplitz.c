/*
 * The Toeplitz method.
 *
 * Number a group of inputs down from its last ESI, and a group of outputs up from its first. Then
 * output v is the sum over t of u_t h_(t+v). Let E evaluate a polynomial at the transform's points
 * p, and find the spectrum H whose product with the transpose of E is h. That makes h_d the sum of
 * H_p p^d. So output v is the sum of H_p u(p) p^v, where u is the polynomial with the coefficients
 * u_t: evaluate u, multiply by H, and apply the transpose of E.
 *
 * Where there are several groups of inputs, their products are summed before that last step. Where
 * one group of inputs feeds several of outputs, it is evaluated once for all of them.
 */
#include "plugin/common/cost.h"
#include "plugin/rs/methods.h"

#include <errno.h>
#include <stdlib.h>

/* Symbols are fetched this many ahead of their use. */
#define AHEAD 12

/* Neighbours in a list of symbols. */
struct group {
	const struct rs_symbol *first, *last;
};

/* A part of the matrix that one transform can span. */
struct tile {
	struct group in, out;
};

struct work {
	const struct rs_job *job;
	const struct rs_layout *layout;
	struct gf_fft fft;
	uint8_t *sums, *terms; /* rows */
	struct tile shared;    /* the side that the present tiles share; the other is zeros */
	gf_element *spectra;   /* of each tile */
};

/* Of the tiles that share a side. */
static size_t most_tiles(struct rs_shape shape, const struct rs_layout *layout)
{
	return layout->spreads ? div_up(shape.out_span, layout->out_span)
			       : div_up(shape.in_span, layout->in_span);
}

static size_t rows_size(const struct rs_layout *layout)
{
	return 2 * layout->width << layout->levels;
}

static size_t spectra_size(struct rs_shape shape, const struct rs_layout *layout)
{
	return most_tiles(shape, layout) * sizeof(gf_element) << layout->levels;
}

size_t rs_toeplitz_memory(struct rs_shape shape, const struct rs_layout *layout)
{
	return rs_rows_memory(rows_size(layout)) + heap_size(spectra_size(shape, layout)) +
	       heap_size(gf_fft_memory(layout->levels));
}

/* Moves a group on to the next symbols within `span`, or from zeros to the first of a list. */
static bool next_group(struct group *group, const struct rs_symbol *list, uint32_t count,
		       uint32_t span)
{
	const struct rs_symbol *first = group->last ? group->last + 1 : list, *end = list + count;

	if (first == end)
		return false;
	*group = (struct group){ first, first + min_u64(span, end - first) - 1 };
	while (group->last->esi - first->esi >= span)
		group->last--;
	return true;
}

/* Moves a tile on to its next inputs, or else to its next outputs. */
static bool next_side(const struct work *work, struct tile *tile, bool inputs)
{
	const struct rs_job *job = work->job;

	return inputs ? next_group(&tile->in, job->in, job->inputs, work->layout->in_span)
		      : next_group(&tile->out, job->out, job->outputs, work->layout->out_span);
}

static bool next_tile(const struct work *work, struct tile *tile)
{
	return next_side(work, tile, !work->layout->spreads);
}

static size_t span_of(struct group group)
{
	return group.last->esi - group.first->esi + 1;
}

/* Writes h for a tile down one column of words. Where j = i, any value will do. */
static void fill_column(const struct work *work, struct tile tile, uint8_t *word)
{
	const struct gf_field *field = work->job->code->field;
	const gf_element *ratios =
		rs_ratios(work->job->code) + tile.out.first->esi - tile.in.last->esi;
	size_t count = span_of(tile.in) + span_of(tile.out) - 1;

	for (size_t d = 0; d < count; d++, word += work->fft.width)
		store_be(word, 2, field->exp[field->order - ratios[d]]);
}

/* Turns the first columns of words from h into H. */
static void transform_columns(struct work *work, size_t columns, gf_element *spectra)
{
	const struct gf_fft *fft = &work->fft;
	size_t count = (size_t)1 << fft->levels, size = count * fft->width;

	fft->kernels->load(fft->field, work->sums, work->sums, size, 1);
	gf_fft_from_powers(fft, work->sums, count, GF_INVERSE_TRANSPOSE);
	gf_fft_evaluate(fft, work->sums, GF_INVERSE_TRANSPOSE);
	fft->kernels->store(fft->field, work->sums, work->sums, size, 1);
	for (size_t c = 0; c < columns; c++)
		for (size_t p = 0; p < count; p++)
			*spectra++ = load_be(work->sums + p * fft->width + 2 * c, 2);
}

/* Tiles lie side by side in the rows, so one transform finds the spectra of many. */
static void find_spectra(struct work *work)
{
	size_t left = most_tiles(rs_shape_of(work->job), work->layout);
	gf_element *spectra = work->spectra;
	struct tile tile = work->shared;

	for (bool more = next_tile(work, &tile); more;) {
		size_t columns = 0;

		gf_fft_strip(&work->fft, 0, 2 * left, work->layout->width);
		memset(work->sums, 0, work->fft.width << work->fft.levels);
		for (; more && 2 * columns < work->fft.size; more = next_tile(work, &tile))
			fill_column(work, tile, work->sums + 2 * columns++);
		transform_columns(work, columns, spectra);
		spectra += columns << work->fft.levels;
		left -= columns;
	}
}

/* Makes the first 2^levels terms of a group's polynomial. */
static void load_inputs(const struct work *work, struct group in, unsigned levels)
{
	const struct gf_fft *fft = &work->fft;
	const struct gf_field *field = fft->field;
	uint8_t *rows = work->terms, *end = rows + (fft->width << levels);

	for (const struct rs_symbol *symbol = in.first; symbol <= in.last; symbol++) {
		uint8_t *row = rows + (in.last->esi - symbol->esi) * fft->width;

		if (in.last - symbol >= AHEAD)
			gf_fft_prefetch(fft, symbol[AHEAD].bytes);
		if (row + fft->width < end)
			memset(row + fft->width, 0, end - row - fft->width);
		gf_fft_load(fft, row, symbol->bytes, field->exp[field->order - symbol->product]);
		end = row;
	}
	gf_fft_from_powers(fft, rows, span_of(in), GF_FORWARD);
}

static void store_outputs(const struct work *work, struct group out)
{
	const struct gf_fft *fft = &work->fft;
	const struct gf_field *field = fft->field;

	gf_fft_evaluate(fft, work->sums, GF_TRANSPOSE);
	gf_fft_from_powers(fft, work->sums, span_of(out), GF_TRANSPOSE);
	for (const struct rs_symbol *symbol = out.first; symbol <= out.last; symbol++) {
		unsigned point = rs_log_point(work->job->code, symbol->esi);

		if (out.last - symbol >= AHEAD)
			gf_fft_prefetch(fft, symbol[AHEAD].bytes);
		gf_fft_store(fft, symbol->bytes,
			     work->sums + (symbol->esi - out.first->esi) * fft->width,
			     field->exp[symbol->product + field->order - point]);
	}
}

static void gather_strip(const struct work *work)
{
	const struct gf_fft *fft = &work->fft;
	struct gf_fft_product product = { work->terms, 0, work->spectra, work->sums, GF_SET };

	for (struct tile tile = work->shared; next_tile(work, &tile); product.mode = GF_ADD) {
		product.levels = gf_fft_levels(max_u64(span_of(tile.in), 4));
		load_inputs(work, tile.in, product.levels);
		gf_fft_multiply(fft, &product);
		product.weights += (size_t)1 << fft->levels;
	}
	store_outputs(work, work->shared.out);
}

static void spread_strip(const struct work *work)
{
	const struct gf_fft *fft = &work->fft;
	const gf_element *spectrum = work->spectra;
	size_t count = (size_t)1 << fft->levels;

	load_inputs(work, work->shared.in, fft->levels);
	gf_fft_evaluate(fft, work->terms, GF_FORWARD);
	for (struct tile tile = work->shared; next_tile(work, &tile); spectrum += count) {
		fft->kernels->scale(fft->field, work->sums, work->terms, fft->width, count,
				    spectrum, GF_SET);
		store_outputs(work, tile.out);
	}
}

/* For a job whose points are all powers of a. */
static int convolve(const struct rs_job *job, const struct rs_layout *layout)
{
	struct work work = { job, layout, .sums = rs_new_rows(rows_size(layout)),
			     .spectra = malloc(spectra_size(rs_shape_of(job), layout)) };
	int rc = work.sums && work.spectra
			 ? gf_fft_init(&work.fft, job->code->field, layout->kernels, layout->levels)
			 : -ENOMEM;

	while (rc == 0 && next_side(&work, &work.shared, layout->spreads)) {
		work.terms = work.sums + (layout->width << layout->levels);
		find_spectra(&work);
		for (size_t at = 0; gf_fft_strip(&work.fft, at, job->size, layout->width);
		     at += work.fft.size)
			(layout->spreads ? spread_strip : gather_strip)(&work);
	}
	gf_fft_release(&work.fft);
	free(work.spectra);
	free(work.sums);
	return rc;
}

/* Rizzo's point 0 is no power of a, so its column or its row of the matrix is done directly. */
int rs_toeplitz(const struct rs_job *job, const struct rs_layout *layout)
{
	struct rs_job zero = *job, rest = *job;
	bool is_input = rs_is_zero_point(job->code, job->in->esi);

	if (is_input) {
		zero.inputs = 1;
		rest.in++;
		rest.inputs--;
	} else if (rs_is_zero_point(job->code, job->out->esi)) {
		zero.outputs = 1;
		rest.out++;
		rest.outputs--;
	} else {
		return convolve(job, layout);
	}

	bool alone = rest.inputs == 0 || rest.outputs == 0;
	int rc = alone ? 0 : convolve(&rest, layout);

	if (rc == 0)
		rs_direct(&zero, is_input && !alone ? GF_ADD : GF_SET);
	return rc;
}
