/* The direct method. Weights are worked out a batch at a time, and are not kept. */
#include "plugin/common/bytes.h"
#include "plugin/rs/methods.h"

#define BATCH_ROWS 32
#define BATCH_COLUMNS 256

static void multiply_batch(const struct rs_job *batch, enum gf_mode mode)
{
	gf_element weights[BATCH_ROWS * BATCH_COLUMNS], *next = weights;
	const uint8_t *in[BATCH_COLUMNS];
	uint8_t *out[BATCH_ROWS];

	for (uint32_t c = 0; c < batch->inputs; c++)
		in[c] = batch->in[c].bytes;
	for (uint32_t r = 0; r < batch->outputs; r++) {
		struct rs_symbol j = batch->out[r];

		out[r] = j.bytes;
		for (const struct rs_symbol *i = batch->in; i < batch->in + batch->inputs; i++)
			*next++ = rs_weight(batch->code, j.esi, j.product, i->esi, i->product);
	}
	gf_multiply(batch->code->field,
		    (struct gf_matrix){ weights, batch->outputs, batch->inputs }, in, out,
		    batch->size, mode);
}

void rs_direct(const struct rs_job *job, enum gf_mode mode)
{
	struct rs_job batch = *job;

	for (uint32_t r = 0; r < job->outputs; r += BATCH_ROWS) {
		batch.out = job->out + r;
		batch.outputs = min_u64(job->outputs - r, BATCH_ROWS);
		for (uint32_t c = 0; c < job->inputs; c += BATCH_COLUMNS) {
			batch.in = job->in + c;
			batch.inputs = min_u64(job->inputs - c, BATCH_COLUMNS);
			multiply_batch(&batch, c > 0 ? GF_ADD : mode);
		}
	}
}
