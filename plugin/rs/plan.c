#include "plugin/rs/plan.h"

#include "plugin/common/bytes.h"

#include <math.h>

/*
 * Wide rows spread the cost of each weight over more bytes, and the caches keep up with them. These
 * are an odd number of strip units, so that rows a power of two apart seldom share a cache set.
 */
#define MOST_WIDTH (9 * GF_STRIP_UNIT)
#define NEAR_ROWS_SIZE (768U << 10)     /* part of a second-level cache */
#define LEAST_WIDTH (3 * GF_STRIP_UNIT) /* if the memory allows */
#define FAR_ROWS_SIZE (2U << 20)
#define LEAST_LEVELS 4

/* With fewer inputs or outputs than this, no transform pays. */
#define LEAST_SYMBOLS 8

/* Times in picoseconds, of what is the same for all kernels. */
#define WEIGHT_TIME 1000   /* to work out a weight */
#define PACKING_TIME 500   /* to widen or narrow, for each byte of words */
#define SYMBOL_TIME 4000   /* to come to a symbol, for one strip */
#define FAR_BYTE_TIME 20   /* to fetch a byte that is in no near cache */
#define FAR_ROW_TIME 3     /* more for a byte of a butterfly, where rows outgrow the near caches */
#define SETUP_TIME 1000000 /* to allocate, and to find a basis */
#define STEP_TIME 1000     /* a step of work */

/* A job, and what it is to run on. */
struct problem {
	struct rs_shape shape;
	size_t size; /* of a symbol in rows */
	size_t memory;
	struct gf_costs direct, rows;
	const struct gf_row_kernels *kernels;
};

static const struct rs_plan no_plan = { .time = INFINITY };

static struct rs_plan quicker(const struct problem *problem, struct rs_plan best,
			      struct rs_plan other)
{
	return other.time < best.time && other.memory <= problem->memory ? other : best;
}

static struct rs_plan plan_direct(const struct problem *problem)
{
	struct rs_shape shape = problem->shape;
	struct gf_costs costs = problem->direct;
	double size = problem->size, each = WEIGHT_TIME;

	if (rs_is_few_words(shape.bits, shape.size))
		each *= size;
	else if (gf_tiles_bytes(shape.bits))
		each += costs.weight / 2.0 + size * costs.byte_product;
	else
		each += costs.weight * 1.5 + size * costs.word_product;
	if (gf_is_packed(shape.bits))
		each += size * PACKING_TIME * (1.0 / GF_TILE_ROWS + 1.0 / GF_WORD_COLUMNS);
	return (struct rs_plan){ RS_DIRECT, .time = each * shape.inputs * shape.outputs };
}

/* For a method that has 2^levels rows, `copies` times over. A ninth of the memory is for tables. */
static struct rs_layout layout_for(const struct problem *problem, unsigned levels, size_t copies)
{
	size_t rows = copies << levels, size = round_up(problem->size, problem->kernels->unit);
	size_t most = min_u64(max_u64(NEAR_ROWS_SIZE / rows, LEAST_WIDTH), MOST_WIDTH);
	size_t units =
		min_u64(most, (problem->memory - problem->memory / 9) / rows) / GF_STRIP_UNIT;

	if (units > 2)
		units -= units % 2 == 0;
	return (struct rs_layout){ problem->kernels, levels,
				   .width = min_u64(max_u64(units, 1) * GF_STRIP_UNIT, size) };
}

/* The times of some operations on rows, over all the strips of a symbol of `size` bytes. */
struct prices {
	double butterfly, addition, weight, symbol;
};

static struct prices prices_for(const struct problem *problem, const struct rs_layout *layout,
				size_t size)
{
	double bytes = round_up(size, layout->kernels->unit), strips = div_up(size, layout->width);
	struct prices prices = { bytes * problem->rows.butterfly, bytes * problem->rows.addition,
				 strips * problem->rows.weight,
				 strips * SYMBOL_TIME + bytes * FAR_BYTE_TIME };

	if (layout->width << layout->levels > FAR_ROWS_SIZE) {
		prices.butterfly += bytes * FAR_ROW_TIME;
		prices.addition += bytes * FAR_ROW_TIME * 2;
	}
	prices.symbol += prices.weight + prices.butterfly;
	if (gf_is_packed(problem->shape.bits))
		prices.symbol += (double)size * PACKING_TIME;
	return prices;
}

/* There are as many twiddles as rows. */
static double evaluation_time(struct prices prices, unsigned levels)
{
	return (1U << levels) * (prices.butterfly * levels / 2 + prices.weight);
}

static double powers_time(struct prices prices, size_t count)
{
	return prices.addition * gf_fft_from_powers_additions(gf_fft_levels(count));
}

static struct rs_plan plan_whole_field(const struct problem *problem)
{
	struct rs_shape shape = problem->shape;
	struct rs_layout layout = layout_for(problem, shape.bits, 1);
	struct prices prices = prices_for(problem, &layout, problem->size);
	double step = gf_has_cantor_basis(shape.bits) ? prices.addition / 2 : prices.butterfly;
	double derivative = (1U << shape.bits) * (step * shape.bits / 2 + prices.weight);

	return (struct rs_plan){ RS_WHOLE_FIELD, layout, rs_whole_field_memory(&layout),
				 SETUP_TIME + 2 * evaluation_time(prices, shape.bits) + derivative +
					 prices.symbol * (shape.inputs + shape.outputs) };
}

static struct rs_plan plan_tiles(const struct problem *problem, struct rs_layout layout)
{
	struct rs_shape shape = problem->shape;
	size_t count = 1U << layout.levels, in_groups = div_up(shape.in_span, layout.in_span);
	size_t out_groups = div_up(shape.out_span, layout.out_span);

	layout.spreads = in_groups == 1 && out_groups > 1;

	size_t together = layout.spreads ? out_groups : in_groups;
	size_t rounds = layout.spreads ? 1 : out_groups;
	unsigned in_levels = layout.spreads ? layout.levels : gf_fft_levels(layout.in_span);
	struct prices prices = prices_for(problem, &layout, problem->size);
	struct prices columns = prices_for(problem, &layout, 2 * together);
	double spectra = evaluation_time(columns, layout.levels) + powers_time(columns, count) +
			 count * (2 * columns.butterfly + (double)together * WEIGHT_TIME);
	double in_group = (count >> in_levels) * evaluation_time(prices, in_levels) +
			  powers_time(prices, layout.in_span);
	double products = (double)together * count * (prices.butterfly + prices.weight);
	double round = spectra + shape.inputs * prices.symbol + in_groups * in_group + products;
	double out_group =
		evaluation_time(prices, layout.levels) + powers_time(prices, layout.out_span);

	return (struct rs_plan){ RS_TOEPLITZ, layout, rs_toeplitz_memory(shape, &layout),
				 SETUP_TIME + rounds * round + out_groups * out_group +
					 shape.outputs * prices.symbol };
}

/*
 * Tries each length of transform, shared evenly between the inputs and the outputs, or with room
 * for all of one side.
 */
static struct rs_plan plan_toeplitz(const struct problem *problem)
{
	struct rs_shape shape = problem->shape;
	unsigned most = min_u64(shape.bits, gf_fft_levels(shape.in_span + shape.out_span) + 1);
	struct rs_plan best = no_plan;

	if (!gf_has_cantor_basis(shape.bits))
		return best;
	for (unsigned levels = min_u64(LEAST_LEVELS, most); levels <= most; levels++) {
		struct rs_layout layout = layout_for(problem, levels, 2);
		uint32_t count = 1U << levels;
		uint32_t in_spans[] = { count / 2, count + 1 - shape.out_span, shape.in_span };

		for (size_t i = 0; i < ARRAY_SIZE(in_spans); i++) {
			layout.in_span = min_u64(in_spans[i], shape.in_span);
			layout.out_span =
				min_u64(i ? count + 1 - layout.in_span : count / 2, shape.out_span);
			if (in_spans[i] <= count && layout.in_span > 0 && layout.out_span > 0)
				best = quicker(problem, best, plan_tiles(problem, layout));
		}
	}
	return best;
}

/* Spares small blocks the time that planning takes. */
static bool is_plainly_direct(struct rs_shape shape)
{
	return min_u64(shape.inputs, shape.outputs) < LEAST_SYMBOLS;
}

static struct rs_plan plan_any(const struct problem *problem)
{
	struct rs_plan best = plan_direct(problem);

	if (is_plainly_direct(problem->shape) || best.time < RS_LEAST_TIME)
		return best;
	best = quicker(problem, best, plan_whole_field(problem));
	return quicker(problem, best, plan_toeplitz(problem));
}

static struct problem problem_of(struct rs_shape shape, const struct gf_kernels *kernels,
				 size_t memory)
{
	size_t size = gf_size_in_rows(shape.bits, shape.size);
	const struct gf_kernels *rows = gf_row_kernels_for(kernels, size);

	return (struct problem){ shape,          size,        min_u64(memory, RS_MOST_MEMORY),
				 kernels->costs, rows->costs, rows->rows };
}

struct rs_plan rs_plan(struct rs_shape shape, const struct gf_kernels *kernels, size_t memory)
{
	if (is_plainly_direct(shape))
		return (struct rs_plan){ .method = RS_DIRECT };

	struct problem problem = problem_of(shape, kernels, memory);

	return plan_any(&problem);
}

struct rs_plan rs_plan_method(struct rs_shape shape, const struct gf_kernels *kernels,
			      enum rs_method method)
{
	struct problem problem = problem_of(shape, kernels, SIZE_MAX);

	if (method == RS_TOEPLITZ)
		return plan_toeplitz(&problem);
	return method == RS_DIRECT ? plan_direct(&problem) : plan_whole_field(&problem);
}

int rs_run(const struct rs_job *job, struct rs_plan plan)
{
	if (plan.method == RS_TOEPLITZ)
		return rs_toeplitz(job, &plan.layout);
	if (plan.method == RS_WHOLE_FIELD)
		return rs_whole_field(job, &plan.layout);
	rs_direct(job, GF_SET);
	return 0;
}

/* The time on an imagined CPU, whose kernels pass over 64 bytes in a step. */
uint64_t rs_work(struct rs_shape shape)
{
	static const struct gf_row_kernels kernels = { .unit = 64 };
	static const struct gf_costs costs = { 16, 32, 40, 12, 3000 };
	struct problem problem = { shape,          gf_size_in_rows(shape.bits, shape.size),
				   RS_MOST_MEMORY, costs,
				   costs,          &kernels };

	return (uint64_t)(plan_any(&problem).time / STEP_TIME) + 1;
}
