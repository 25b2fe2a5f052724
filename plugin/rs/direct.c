/* The direct method. Weights are worked out a batch at a time, and are not kept. */
#include "plugin/common/bytes.h"
#include "plugin/rs/methods.h"

#define BATCH_ROWS 32
#define BATCH_COLUMNS 1024
#define BATCH_WEIGHTS 8192

static void multiply_batch(const struct rs_job *batch, enum gf_mode mode)
{
	const gf_element *exp = batch->code->field->exp;
	gf_element weights[BATCH_WEIGHTS], *next = weights;
	const uint8_t *in[BATCH_COLUMNS];
	uint8_t *out[BATCH_ROWS];

	for (uint32_t c = 0; c < batch->inputs; c++)
		in[c] = batch->in[c].bytes;
	for (uint32_t r = 0; r < batch->outputs; r++) {
		struct rs_symbol j = batch->out[r];

		out[r] = j.bytes;
		for (const struct rs_symbol *i = batch->in; i < batch->in + batch->inputs; i++)
			*next++ = exp[rs_log_weight(batch->code, j.esi, j.product, i->esi,
						    i->product)];
	}
	gf_multiply(batch->code->field,
		    (struct gf_matrix){ weights, batch->outputs, batch->inputs }, in, out,
		    batch->size, mode);
}

static void multiply_matrix(const struct rs_job *job, enum gf_mode mode)
{
	uint32_t columns = job->outputs <= BATCH_WEIGHTS / BATCH_COLUMNS
				   ? BATCH_COLUMNS
				   : BATCH_WEIGHTS / BATCH_ROWS;
	struct rs_job batch = *job;

	for (uint32_t r = 0; r < job->outputs; r += BATCH_ROWS) {
		batch.out = job->out + r;
		batch.outputs = min_u64(job->outputs - r, BATCH_ROWS);
		for (uint32_t c = 0; c < job->inputs; c += columns) {
			batch.in = job->in + c;
			batch.inputs = min_u64(job->inputs - c, columns);
			multiply_batch(&batch, c > 0 ? GF_ADD : mode);
		}
	}
}

/* For a few words, adding logarithms is quicker than fetching a weight's maps. */
static void multiply_words(const struct rs_job *job, struct rs_symbol j, enum gf_mode mode)
{
	const struct gf_field *field = job->code->field;

	for (size_t at = 0; at < job->size; at += 2) {
		unsigned sum = mode == GF_ADD ? load_be(j.bytes + at, 2) : 0;

		for (const struct rs_symbol *i = job->in; i < job->in + job->inputs; i++) {
			unsigned weight =
				rs_log_weight(job->code, j.esi, j.product, i->esi, i->product);
			unsigned word = i->bytes[at] << 8 | i->bytes[at + 1];

			sum ^= word ? field->exp[rs_reduce(field, weight) + field->log[word]] : 0;
		}
		store_be(j.bytes + at, 2, sum);
	}
}

void rs_direct(const struct rs_job *job, enum gf_mode mode)
{
	if (!rs_is_few_words(job->code->field->bits, job->size)) {
		multiply_matrix(job, mode);
		return;
	}
	for (uint32_t r = 0; r < job->outputs; r++)
		multiply_words(job, job->out[r], mode);
}
