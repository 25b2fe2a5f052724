/* The whole-field method, a strip of the symbols at a time. */
#include "plugin/common/cost.h"
#include "plugin/rs/methods.h"

#include <errno.h>
#include <stdlib.h>

/* Symbols are fetched this many ahead of their use, as a strip is only a few cache lines. */
#define AHEAD 32

struct work {
	const struct rs_job *job;
	struct gf_fft fft;
	uint8_t *rows;
	gf_element *places; /* by element, its number as a point of the transform */
};

size_t rs_whole_field_memory(const struct rs_layout *layout)
{
	return rs_rows_memory(layout->width << layout->levels) +
	       heap_size(sizeof(gf_element) << layout->levels) +
	       heap_size(gf_fft_memory(layout->levels));
}

/* In the order of a Gray code, each point is the one before plus an element of the basis. */
static void fill_places(const struct work *work)
{
	gf_element point = 0;

	work->places[0] = 0;
	for (uint32_t i = 1; i >> work->fft.levels == 0; i++) {
		point ^= work->fft.basis[__builtin_ctz(i)];
		work->places[point] = i ^ i >> 1;
	}
}

static uint8_t *row_of(const struct work *work, const struct rs_symbol *symbol)
{
	return work->rows + work->places[work->job->code->points[symbol->esi]] * work->fft.width;
}

static void prefetch(const struct work *work, const struct rs_symbol *symbol)
{
	const uint8_t *row = row_of(work, symbol);

	gf_fft_prefetch(&work->fft, symbol->bytes);
	__builtin_prefetch(row);
	__builtin_prefetch(row + work->fft.width - 1);
}

static void make_strip(const struct work *work)
{
	const struct rs_job *job = work->job;
	const struct gf_field *field = job->code->field;
	const struct gf_fft *fft = &work->fft;

	memset(work->rows, 0, fft->width << fft->levels);
	for (uint32_t i = 0; i < job->inputs; i++) {
		const struct rs_symbol *in = &job->in[i];

		if (i + AHEAD < job->inputs)
			prefetch(work, in + AHEAD);
		gf_fft_load(fft, row_of(work, in), in->bytes,
			    field->exp[field->order - in->product]);
	}

	/* At the outputs g is 0, so g + g' will do. */
	gf_fft_evaluate(fft, work->rows, GF_INVERSE);
	gf_fft_add_derivative(fft, work->rows);
	gf_fft_evaluate(fft, work->rows, GF_FORWARD);

	for (uint32_t j = 0; j < job->outputs; j++) {
		const struct rs_symbol *out = &job->out[j];

		if (j + AHEAD < job->outputs)
			prefetch(work, out + AHEAD);
		gf_fft_store(fft, out->bytes, row_of(work, out), field->exp[out->product]);
	}
}

int rs_whole_field(const struct rs_job *job, const struct rs_layout *layout)
{
	struct work work = { job, .rows = rs_new_rows(layout->width << layout->levels),
			     .places = malloc(sizeof(gf_element) << layout->levels) };
	int rc = work.rows && work.places
			 ? gf_fft_init(&work.fft, job->code->field, layout->kernels, layout->levels)
			 : -ENOMEM;

	if (rc == 0) {
		fill_places(&work);
		for (size_t at = 0; gf_fft_strip(&work.fft, at, job->size, layout->width);
		     at += work.fft.size)
			make_strip(&work);
	}
	gf_fft_release(&work.fft);
	free(work.places);
	free(work.rows);
	return rc;
}
