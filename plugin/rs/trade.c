/*
 * Finds each P(j) for the symbols that arrived. A loss that is small beside the field trades each
 * lost source's factor for that of its stand-in, in time k * lost. A large one takes a transform.
 */
#include "plugin/common/cost.h"
#include "plugin/rs/methods.h"

#include <errno.h>
#include <stdlib.h>

typedef gf_element window __attribute__((vector_size(RS_WINDOW * sizeof(gf_element))));
typedef uint64_t two_sums __attribute__((vector_size(2 * sizeof(uint64_t))));

/* For the ESIs from `first` on, the sum of the logarithms of (x_j + x_t) / x_j over some t. */
static void sum_ratios(const struct rs_code *code, uint32_t first, const struct rs_symbol *list,
		       uint32_t count, uint32_t sums[RS_WINDOW])
{
	const gf_element *ratios = rs_ratios(code) + first;
	window low = { 0 }, carries = { 0 }, terms;

	/* With x_t = 0 the ratio is 1. A comparison that holds gives -1. */
	for (uint32_t t = rs_is_zero_point(code, list->esi); t < count; t++) {
		memcpy(&terms, ratios - list[t].esi, sizeof(terms));
		low += terms;
		carries -= (window)(low < terms);
	}
	for (unsigned i = 0; i < RS_WINDOW; i++)
		sums[i] = (uint32_t)carries[i] << 16 | low[i];
}

/* The same where x_j is 0, and so cannot be divided out. */
static uint32_t sum_points(const struct rs_code *code, const struct rs_symbol *list, uint32_t count)
{
	uint32_t sum = 0;

	for (uint32_t t = 0; t < count; t++)
		sum += rs_log_point(code, list[t].esi);
	return sum;
}

/*
 * A symbol gains as many factors as it loses, so the x_j of the ratios cancel. But it is no factor
 * of its own P: a stand-in gains one fewer, and a lost source loses one fewer.
 */
static void trade_list(const struct rs_job *job, struct rs_symbol *list, uint32_t count)
{
	const struct rs_code *code = job->code;
	const struct rs_symbol *stand_ins = job->in + job->inputs - job->outputs;
	uint32_t order = code->field->order, gains[RS_WINDOW], losses[RS_WINDOW];

	for (uint32_t i = 0, first = 0, end = 0; i < count; i++) {
		uint32_t esi = list[i].esi;

		if (rs_is_zero_point(code, esi)) {
			gains[0] = sum_points(code, stand_ins, job->outputs);
			losses[0] = sum_points(code, job->out, job->outputs);
		} else if (esi >= end) {
			first = esi;
			end = first + RS_WINDOW;
			sum_ratios(code, first, stand_ins, job->outputs, gains);
			sum_ratios(code, first, job->out, job->outputs, losses);
		}

		uint32_t point = rs_log_point(code, esi);
		uint32_t gain = gains[esi - first] + (list == job->out ? point : 0);
		uint32_t loss = losses[esi - first] + (esi >= code->k ? point : 0);

		list[i].product = (list[i].product + gain + order - loss % order) % order;
	}
}

void rs_trade_by_windows(struct rs_job *job)
{
	trade_list(job, job->in, job->inputs);
	trade_list(job, job->out, job->outputs);
}

/* The Walsh-Hadamard transform, modulo 2^64. Doing it twice multiplies by `count`. */
static void walsh(uint64_t *values, size_t count)
{
	two_sums *pairs = (two_sums *)values;

	for (size_t i = 0; i < count; i += 2) {
		uint64_t a = values[i], b = values[i + 1];

		values[i] = a + b;
		values[i + 1] = a - b;
	}
	for (size_t half = 1; half < count / 2; half *= 2) {
		for (size_t block = 0; block < count / 2; block += 2 * half) {
			for (size_t i = block; i < block + half; i++) {
				two_sums a = pairs[i], b = pairs[i + half];

				pairs[i] = a + b;
				pairs[i + half] = a - b;
			}
		}
	}
}

static size_t transform_size(unsigned bits)
{
	return 2 * sizeof(uint64_t) << bits;
}

/* The sum of log(x + x_t) over a set of points is a convolution, under XOR, of that set with log.
 */
int rs_trade_by_transform(struct rs_job *job)
{
	const struct gf_field *field = job->code->field;
	const gf_element *points = job->code->points;
	size_t count = (size_t)1 << field->bits;
	uint64_t *sums = calloc(1, transform_size(field->bits));

	if (!sums)
		return -ENOMEM;

	uint64_t *logs = sums + count;

	/* Modulo the order, a lost source's logarithm is taken away by adding it order - 1 times.
	 */
	for (uint32_t i = 0; i < job->outputs; i++) {
		sums[points[job->in[job->inputs - 1 - i].esi]] = 1;
		sums[points[job->out[i].esi]] = field->order - 1;
	}
	for (size_t x = 0; x < count; x++)
		logs[x] = field->log[x];
	walsh(sums, count);
	walsh(logs, count);
	for (size_t x = 0; x < count; x++)
		sums[x] *= logs[x];
	walsh(sums, count);

	for (uint32_t i = 0; i < job->inputs + job->outputs; i++) {
		struct rs_symbol *symbol =
			i < job->inputs ? &job->in[i] : &job->out[i - job->inputs];

		symbol->product = (symbol->product + (sums[points[symbol->esi]] >> field->bits)) %
				  field->order;
	}
	free(sums);
	return 0;
}

/* The windows are those of the sources, and at worst one for each stand-in and each lost source. */
static uint64_t windows_work(struct rs_shape shape)
{
	uint64_t windows =
		min_u64(shape.inputs / RS_WINDOW + shape.outputs, shape.in_span / RS_WINDOW) +
		min_u64(shape.outputs, shape.out_span / RS_WINDOW) + 2;

	return 2 * windows * shape.outputs;
}

static uint64_t transform_work(struct rs_shape shape)
{
	return (uint64_t)shape.bits << shape.bits;
}

static bool takes_transform(struct rs_shape shape)
{
	return transform_work(shape) < windows_work(shape);
}

int rs_trade(struct rs_job *job)
{
	if (takes_transform(rs_shape_of(job)))
		return rs_trade_by_transform(job);
	rs_trade_by_windows(job);
	return 0;
}

size_t rs_trade_memory(struct rs_shape shape)
{
	return takes_transform(shape) ? heap_size(transform_size(shape.bits)) : 0;
}

uint64_t rs_trade_work(struct rs_shape shape)
{
	return min_u64(transform_work(shape), windows_work(shape)) +
	       8 * (shape.inputs + shape.outputs);
}
