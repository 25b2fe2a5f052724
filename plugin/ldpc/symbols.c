#include "plugin/ldpc/symbols.h"

#include "plugin/ldpc/panel.h"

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

/* The unknowns of the core, which are solved a panel at a time. */
struct values {
	struct ldpc_panel panel; /* its targets are the values */
	uint64_t *const *core;
	uint32_t count;
};

/* Adds the values of one word of the equations to those from `first` up to `end`. */
static void spread(struct values *values, uint32_t word, uint32_t first, uint32_t end)
{
	for (uint32_t i = first; i < end; i++)
		values->panel.selections[i] = values->core[i][word];
	ldpc_panel_add_all(&values->panel, first, end);
}

/* Returns how many values the word has. */
static unsigned load_panel(struct values *values, uint32_t word)
{
	unsigned count = min_u64(PANEL_ROWS, values->count - 64 * word);

	for (unsigned bit = 0; bit < PANEL_ROWS; bit++)
		values->panel.rows[bit] =
			bit < count ? values->panel.targets[64 * word + bit] : NULL;
	return count;
}

/* Repeats on the values what elimination did to the equations. */
static void substitute_forward(struct values *values, uint32_t word)
{
	unsigned count = load_panel(values, word);

	for (uint32_t bit = 0, i = 64 * word; bit < count; bit++, i++)
		ldpc_panel_add(&values->panel, values->panel.targets[i],
			       values->core[i][word] & ~(UINT64_MAX << bit));
	spread(values, word, 64 * word + count, values->count);
}

static void substitute_back(struct values *values, uint32_t word)
{
	for (uint32_t bit = load_panel(values, word); bit-- > 0;)
		ldpc_panel_add(&values->panel, values->panel.targets[64 * word + bit],
			       values->core[64 * word + bit][word] & ~(uint64_t)1 << bit);
	spread(values, word, 0, 64 * word);
}

/* Finds the inactive symbols from how far the core's rows are off while those are zero. */
static void find_inactive(const struct ldpc_block *block, const struct ldpc_plan *plan,
			  struct values *values)
{
	uint32_t words = div_up(values->count, 64);
	struct sum sum;

	for (uint32_t i = 0; i < values->count; i++) {
		sum_begin(&sum, block, values->panel.targets[i]);
		add_row(&sum, plan->core_rows[i], NO_SYMBOL);
		sum_end(&sum);
	}
	for (uint32_t word = 0; word < words; word++)
		substitute_forward(values, word);
	for (uint32_t word = words; word-- > 0;)
		substitute_back(values, word);
	for (uint32_t i = 0; i < values->count; i++)
		memcpy(block->symbols[plan->inactive[i]], values->panel.targets[i], block->size);
}

static int solve_core(const struct ldpc_block *block, const struct ldpc_plan *plan)
{
	struct values values = { .core = plan->core, .count = plan->inactive_count };
	size_t stride = round_up(block->size, GF_ALIGNMENT);
	uint8_t *bytes = aligned_alloc(GF_ALIGNMENT, values.count * stride);
	bool ready = ldpc_panel_init(&values.panel, block->kernels, values.count) == 0 && bytes;

	if (ready) {
		values.panel.end = block->size;
		for (uint32_t i = 0; i < values.count; i++)
			values.panel.targets[i] = bytes + i * stride;
		find_inactive(block, plan, &values);
	}
	ldpc_panel_release(&values.panel);
	free(bytes);
	return ready ? 0 : -ENOMEM;
}

uint64_t ldpc_core_memory(uint32_t inactive, size_t size)
{
	return heap_size(inactive * round_up(size, GF_ALIGNMENT) + GF_ALIGNMENT);
}

uint64_t ldpc_core_work(uint32_t inactive, size_t size)
{
	return 2 * div_up(inactive, PANEL_ROWS) * ldpc_panel_work(inactive / 2, size);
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
