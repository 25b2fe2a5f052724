/*
 * The Toeplitz method.
 *
 * Number a group of inputs down from its last ESI, and a group of outputs up from its first. Then
 * output v is the sum over t of u_t h_(t+v). Let E evaluate a polynomial at the transform's points
 * p, and find the spectrum H whose product with the transpose of E is h. That makes h_d the sum of
 * H_p p^d. So output v is the sum of H_p u(p) p^v, where u is the polynomial with the coefficients
 * u_t: evaluate u, multiply by H, and apply the transpose of E.
 *
 * Where there are several groups of inputs, their products are summed before that last step.
 */
#include "plugin/common/cost.h"
#include "plugin/rs/methods.h"

#include <errno.h>
#include <stdlib.h>

/* Neighbours in a list of symbols. */
struct group {
	const struct rs_symbol *first, *last;
};

struct work {
	const struct rs_job *job;
	const struct rs_layout *layout;
	struct gf_fft fft;
	uint8_t *sums, *terms; /* rows. With one group of inputs there are no terms */
	gf_element *spectra;   /* of each group of inputs, for the present outputs */
	struct group out;
};

static size_t most_groups(struct rs_shape shape, const struct rs_layout *layout)
{
	return div_up(shape.in_span, layout->in_span);
}

static size_t rows_size(const struct rs_layout *layout, size_t groups)
{
	return min_u64(groups, 2) * layout->width << layout->levels;
}

static size_t spectra_size(const struct rs_layout *layout, size_t groups)
{
	return groups * sizeof(gf_element) << layout->levels;
}

size_t rs_toeplitz_memory(struct rs_shape shape, const struct rs_layout *layout)
{
	size_t groups = most_groups(shape, layout);

	return rs_rows_memory(rows_size(layout, groups)) + heap_size(spectra_size(layout, groups)) +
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

static bool next_inputs(const struct work *work, struct group *group)
{
	return next_group(group, work->job->in, work->job->inputs, work->layout->in_span);
}

static size_t span_of(struct group group)
{
	return group.last->esi - group.first->esi + 1;
}

/* Writes h for a group of inputs down one column of words. Where j = i, any value will do. */
static void fill_column(const struct work *work, struct group in, uint8_t *word)
{
	const struct gf_field *field = work->job->code->field;
	const gf_element *ratios = rs_ratios(work->job->code) + work->out.first->esi - in.last->esi;
	size_t count = span_of(in) + span_of(work->out) - 1;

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

/* Groups lie side by side in the rows, so one transform finds the spectra of many. */
static void find_spectra(struct work *work)
{
	size_t left = most_groups(rs_shape_of(work->job), work->layout);
	gf_element *spectra = work->spectra;
	struct group in = { 0 };

	for (bool more = next_inputs(work, &in); more;) {
		size_t columns = 0;

		gf_fft_strip(&work->fft, 0, 2 * left, work->layout->width);
		memset(work->sums, 0, work->fft.width << work->fft.levels);
		for (; more && 2 * columns < work->fft.size; more = next_inputs(work, &in))
			fill_column(work, in, work->sums + 2 * columns++);
		transform_columns(work, columns, spectra);
		spectra += columns << work->fft.levels;
		left -= columns;
	}
}

static void evaluate_inputs(const struct work *work, struct group in, uint8_t *rows)
{
	const struct gf_fft *fft = &work->fft;
	const struct gf_field *field = fft->field;

	memset(rows, 0, fft->width << fft->levels);
	for (const struct rs_symbol *symbol = in.first; symbol <= in.last; symbol++) {
		if (in.last - symbol >= RS_PREFETCH)
			gf_fft_prefetch(fft, symbol[RS_PREFETCH].bytes);
		gf_fft_load(fft, rows + (in.last->esi - symbol->esi) * fft->width, symbol->bytes,
			    field->exp[field->order - symbol->product]);
	}
	gf_fft_from_powers(fft, rows, span_of(in), GF_FORWARD);
	gf_fft_evaluate(fft, rows, GF_FORWARD);
}

static void store_outputs(const struct work *work)
{
	const struct gf_fft *fft = &work->fft;
	const struct gf_field *field = fft->field;
	struct group out = work->out;

	gf_fft_evaluate(fft, work->sums, GF_TRANSPOSE);
	gf_fft_from_powers(fft, work->sums, span_of(out), GF_TRANSPOSE);
	for (const struct rs_symbol *symbol = out.first; symbol <= out.last; symbol++) {
		unsigned point = rs_log_point(work->job->code, symbol->esi);

		if (out.last - symbol >= RS_PREFETCH)
			gf_fft_prefetch(fft, symbol[RS_PREFETCH].bytes);
		gf_fft_store(fft, symbol->bytes,
			     work->sums + (symbol->esi - out.first->esi) * fft->width,
			     field->exp[symbol->product + field->order - point]);
	}
}

static void make_strip(const struct work *work)
{
	const struct gf_fft *fft = &work->fft;
	const gf_element *spectrum = work->spectra;
	size_t count = (size_t)1 << fft->levels;

	for (struct group in = { 0 }; next_inputs(work, &in); spectrum += count) {
		bool first = spectrum == work->spectra;
		uint8_t *rows = first ? work->sums : work->terms;

		evaluate_inputs(work, in, rows);
		fft->kernels->scale(fft->field, work->sums, rows, fft->width, count, spectrum,
				    first ? GF_SET : GF_ADD);
	}
	store_outputs(work);
}

/* For a job whose points are all powers of a. */
static int convolve(const struct rs_job *job, const struct rs_layout *layout)
{
	size_t groups = most_groups(rs_shape_of(job), layout);
	struct work work = { job, layout, .sums = rs_new_rows(rows_size(layout, groups)),
			     .spectra = malloc(spectra_size(layout, groups)) };
	int rc = work.sums && work.spectra
			 ? gf_fft_init(&work.fft, job->code->field, layout->kernels, layout->levels)
			 : -ENOMEM;

	while (rc == 0 && next_group(&work.out, job->out, job->outputs, layout->out_span)) {
		work.terms = work.sums + (layout->width << layout->levels);
		find_spectra(&work);
		for (size_t at = 0; gf_fft_strip(&work.fft, at, job->size, layout->width);
		     at += work.fft.size)
			make_strip(&work);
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
