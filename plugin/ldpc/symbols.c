#include "plugin/ldpc/symbols.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define NO_SYMBOL UINT32_MAX

/* Collects the terms of an XOR, so that the kernel writes its result once for many of them. */
struct sum {
	const struct ldpc_block *block;
	uint8_t *out;
	size_t count;
	const uint8_t *terms[64];
};

static void sum_begin(struct sum *sum, const struct ldpc_block *block, uint8_t *out)
{
	sum->block = block;
	sum->out = out;
	sum->count = 0;
}

static void sum_end(const struct sum *sum)
{
	sum->block->kernels->sum(sum->out, sum->terms, sum->count, sum->block->size);
}

static inline void sum_add(struct sum *sum, const uint8_t *term)
{
	if (sum->count == ARRAY_SIZE(sum->terms)) {
		sum_end(sum);
		sum->terms[0] = sum->out;
		sum->count = 1;
	}
	sum->terms[sum->count++] = term;
}

static void add_row(struct sum *sum, uint32_t row, uint32_t except)
{
	const struct ldpc_lists *rows = &sum->block->matrix->rows;
	uint8_t *const *symbols = sum->block->symbols;

	for (uint32_t at = rows->starts[row], end = rows->starts[row + 1]; at < end; at++)
		if (rows->items[at] != except)
			sum_add(sum, symbols[rows->items[at]]);
}

static void solve_row(const struct ldpc_block *block, uint32_t row, uint32_t symbol)
{
	struct sum sum;

	sum_begin(&sum, block, block->symbols[symbol]);
	add_row(&sum, row, symbol);
	sum_end(&sum);
}

void ldpc_encode_row(const struct ldpc_block *block, uint32_t row)
{
	solve_row(block, row, block->matrix->k + row);
}

static void run_steps(const struct ldpc_block *block, const struct ldpc_plan *plan, uint32_t first)
{
	for (uint32_t i = first; i < plan->step_count; i++)
		solve_row(block, plan->steps[i].row, plan->steps[i].symbol);
}

/* Adds the values that bits `begin` to `end` of an equation select. */
static void add_selected(struct sum *sum, const uint64_t *equation, uint32_t begin, uint32_t end,
			 const uint8_t *values, size_t stride)
{
	for (uint32_t base = begin - begin % 64; base < end; base += 64) {
		uint64_t bits = equation[base / 64];

		if (base < begin)
			bits &= UINT64_MAX << (begin - base);
		if (end - base < 64)
			bits &= ~(UINT64_MAX << (end - base));
		for (; bits; bits &= bits - 1)
			sum_add(sum, values + (base + __builtin_ctzll(bits)) * stride);
	}
}

/* Finds the inactive symbols from how far the core's rows are off while those are zero. */
static int solve_core(const struct ldpc_block *block, const struct ldpc_plan *plan)
{
	size_t stride = round_up(block->size, GF_ALIGNMENT);
	uint32_t count = plan->inactive_count;
	uint8_t *values = aligned_alloc(GF_ALIGNMENT, count * stride);
	struct sum sum;

	if (!values)
		return -ENOMEM;
	for (uint32_t i = 0; i < count; i++) {
		sum_begin(&sum, block, values + i * stride);
		add_row(&sum, plan->core_rows[i], NO_SYMBOL);
		add_selected(&sum, plan->core[i], 0, i, values, stride);
		sum_end(&sum);
	}
	for (uint32_t i = count; i-- > 0;) {
		sum_begin(&sum, block, values + i * stride);
		add_selected(&sum, plan->core[i], i, count, values, stride);
		sum_end(&sum);
		memcpy(block->symbols[plan->inactive[i]], values + i * stride, block->size);
	}
	free(values);
	return 0;
}

int ldpc_decode(const struct ldpc_block *block, const struct ldpc_plan *plan)
{
	for (uint32_t i = 0; i < plan->inactive_count; i++)
		memset(block->symbols[plan->inactive[i]], 0, block->size);
	run_steps(block, plan, 0);
	if (plan->inactive_count == 0)
		return 0;

	int rc = solve_core(block, plan);
	if (rc == 0)
		run_steps(block, plan, plan->plain_steps);
	return rc;
}
