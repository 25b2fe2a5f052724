#include "plugin/rs/recover.h"

struct rs_recovery rs_plan_recovery(struct rs_shape shape, uint32_t stand_in_span,
				    const struct gf_kernels *kernels, size_t memory)
{
	struct rs_recovery one = { .last = rs_plan(shape, kernels, memory) };
	struct rs_shape first = shape, last = shape;

	if (shape.inputs == shape.outputs || one.last.time < RS_LEAST_TIME)
		return one;
	first.inputs -= shape.outputs;
	first.in_span = shape.inputs;
	first.out_span = last.in_span = stand_in_span;
	last.inputs = shape.outputs;

	struct rs_recovery two = { true, rs_plan(first, kernels, memory),
				   rs_plan(last, kernels, memory) };

	return two.first.method != RS_DIRECT && two.first.time + two.last.time < one.last.time
		       ? two
		       : one;
}

/* Lends the stand-ins the room of the lost sources, or gives it back. */
static void swap_bytes(const struct rs_job *last)
{
	for (uint32_t i = 0; i < last->outputs; i++) {
		uint8_t *bytes = last->in[i].bytes;

		last->in[i].bytes = last->out[i].bytes;
		last->out[i].bytes = bytes;
	}
}

static void add_outputs_to_inputs(const struct rs_job *last)
{
	for (uint32_t i = 0; i < last->outputs; i++) {
		const uint8_t *terms[] = { last->in[i].bytes, last->out[i].bytes };

		last->code->field->kernels->sum(last->in[i].bytes, terms, 2, last->size);
	}
}

static int reencode_and_solve(const struct rs_job *job, const struct rs_recovery *recovery)
{
	struct rs_job first = *job, last = *job;

	first.inputs -= job->outputs;
	first.out = last.in = job->in + first.inputs;
	last.inputs = job->outputs;

	swap_bytes(&last);
	int rc = rs_run(&first, recovery->first);
	swap_bytes(&last);
	if (rc == 0)
		rc = rs_trade(&last);
	if (rc < 0)
		return rc;

	add_outputs_to_inputs(&last);
	rc = rs_run(&last, recovery->last);
	if (rc < 0)
		add_outputs_to_inputs(&last); /* which undoes it, as nothing has been written */
	return rc;
}

int rs_recover(struct rs_job *job, const struct rs_recovery *recovery)
{
	if (recovery->reencodes)
		return reencode_and_solve(job, recovery);

	int rc = rs_trade(job);

	return rc < 0 ? rc : rs_run(job, recovery->last);
}
