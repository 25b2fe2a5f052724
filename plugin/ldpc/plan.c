/*
 * The second half of planning: writes down the core and factors it.
 *
 * To learn how rows depend on the inactive symbols, the peeling steps are run on one-word symbols:
 * known ones are zero, and 64 inactive ones at a time have a bit each.
 */
#include "plugin/ldpc/plan.h"

#include "plugin/common/bytes.h"
#include "plugin/gf/kernels.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* More equations than unknowns by this many almost always have all the rank there is. */
#define SPARE_EQUATIONS 64

static bool bit_at(const uint64_t *bits, uint32_t index)
{
	return bits[index / 64] >> index % 64 & 1;
}

static uint64_t row_sum(const struct ldpc_matrix *matrix, uint32_t row, const uint64_t *values)
{
	uint64_t sum = 0;

	for (uint32_t at = matrix->rows.starts[row]; at < matrix->rows.starts[row + 1]; at++)
		sum ^= values[matrix->rows.items[at]];
	return sum;
}

/* Makes each step's row sum to zero, whatever its symbol held before. */
static void run_steps(const struct ldpc_plan *plan, const struct ldpc_matrix *matrix,
		      uint64_t *values)
{
	for (uint32_t i = plan->plain_steps; i < plan->step_count; i++)
		values[plan->steps[i].symbol] ^= row_sum(matrix, plan->steps[i].row, values);
}

/* Writes the first `count` equations. */
static int write_core(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, uint32_t count)
{
	size_t words = div_up(plan->inactive_count, 64);
	uint64_t *values = calloc(matrix->n, sizeof(*values));

	free(plan->core);
	free(plan->core_bits);
	plan->core = calloc(count + 1, sizeof(*plan->core));
	plan->core_bits = calloc(count + 1, words * sizeof(uint64_t));
	if (!values || !plan->core || !plan->core_bits) {
		free(values);
		return -ENOMEM;
	}

	for (uint32_t i = 0; i < count; i++)
		plan->core[i] = plan->core_bits + i * words;
	for (size_t word = 0; word < words; word++) {
		for (uint32_t i = 0; i < plan->inactive_count; i++)
			values[plan->inactive[i]] = (uint64_t)(i / 64 == word) << i % 64;
		run_steps(plan, matrix, values);
		for (uint32_t i = 0; i < count; i++)
			plan->core[i][word] = row_sum(matrix, plan->core_rows[i], values);
	}
	free(values);
	return 0;
}

static void swap_equations(struct ldpc_plan *plan, uint32_t a, uint32_t b)
{
	uint64_t *bits = plan->core[a];
	uint32_t row = plan->core_rows[a];

	plan->core[a] = plan->core[b];
	plan->core_rows[a] = plan->core_rows[b];
	plan->core[b] = bits;
	plan->core_rows[b] = row;
}

/* Adds equation `pivot` to the later ones that hold `column`, whose bit stays as the record. */
static void clear_column(struct ldpc_plan *plan, uint32_t count, uint32_t pivot, uint32_t column)
{
	const struct gf_kernels *kernels = gf_chosen_kernels();
	size_t word = column / 64, rest = div_up(plan->inactive_count, 64) - word - 1;
	const uint64_t *from = plan->core[pivot] + word;
	uint64_t above = *from & ~(uint64_t)1 << column % 64;

	for (uint32_t i = pivot + 1; i < count; i++) {
		uint64_t *to = plan->core[i] + word;

		if (!bit_at(plan->core[i], column))
			continue;
		*to ^= above;

		const uint8_t *terms[] = { (const uint8_t *)(to + 1), (const uint8_t *)(from + 1) };
		kernels->sum((uint8_t *)(to + 1), terms, 2, rest * sizeof(uint64_t));
	}
}

/* Gaussian elimination. Marks the columns that found a pivot, and returns how many did. */
static uint32_t eliminate(struct ldpc_plan *plan, uint32_t count, bool *has_pivot)
{
	uint32_t rank = 0;

	for (uint32_t column = 0; column < plan->inactive_count; column++) {
		uint32_t found = rank;

		while (found < count && !bit_at(plan->core[found], column))
			found++;
		has_pivot[column] = found < count;
		if (found < count) {
			swap_equations(plan, rank, found);
			clear_column(plan, count, rank++, column);
		}
	}
	return rank;
}

/* Gives columns without a pivot a bit each, and works out every other symbol from them. */
static void find_codewords(const struct ldpc_plan *plan, const struct ldpc_matrix *matrix,
			   uint32_t rank, const bool *has_pivot, struct ldpc_doubt *doubt)
{
	uint64_t *values = doubt->codewords;

	memset(values, 0, matrix->n * sizeof(*values));
	doubt->shortfall = plan->inactive_count - rank;
	for (uint32_t column = plan->inactive_count; column-- > 0;) {
		uint64_t value = 0;

		if (has_pivot[column]) {
			const uint64_t *equation = plan->core[--rank];

			for (uint32_t later = column + 1; later < plan->inactive_count; later++)
				value ^= values[plan->inactive[later]] &
					 -(uint64_t)bit_at(equation, later);
		} else if (doubt->count < 64) {
			value = (uint64_t)1 << doubt->count++;
		}
		values[plan->inactive[column]] = value;
	}
	run_steps(plan, matrix, values);
	for (uint32_t row = plan->row_count; row < matrix->n - matrix->k; row++)
		values[matrix->k + row] = row_sum(matrix, row, values);
}

/* Tries with just enough equations, and with more only while those lack rank. */
static int solve_core(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, bool *has_pivot,
		      struct ldpc_doubt *doubt)
{
	for (uint64_t spare = SPARE_EQUATIONS;; spare *= 16) {
		uint32_t count = min_u64(plan->core_count, plan->inactive_count + spare);

		if (write_core(plan, matrix, count) < 0)
			return -ENOMEM;

		uint32_t rank = eliminate(plan, count, has_pivot);
		if (rank == plan->inactive_count)
			return 0;
		if (count < plan->core_count)
			continue;
		if (doubt)
			find_codewords(plan, matrix, rank, has_pivot, doubt);
		return -EAGAIN;
	}
}

int ldpc_plan_init(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, const bool *known,
		   struct ldpc_doubt *doubt)
{
	int rc = ldpc_peel(plan, matrix, known);

	if (rc < 0 || plan->inactive_count == 0)
		return rc;
	if (doubt)
		doubt->count = 0;
	if (plan->inactive_count > LDPC_MAX_INACTIVE) {
		if (doubt)
			doubt->shortfall = plan->inactive_count - LDPC_MAX_INACTIVE;
		return -EAGAIN;
	}

	bool *has_pivot = calloc(plan->inactive_count, sizeof(bool));
	rc = has_pivot ? solve_core(plan, matrix, has_pivot, doubt) : -ENOMEM;
	free(has_pivot);
	return rc;
}

void ldpc_plan_release(struct ldpc_plan *plan)
{
	free(plan->steps);
	free(plan->inactive);
	free(plan->core_rows);
	free(plan->core);
	free(plan->core_bits);
	*plan = (struct ldpc_plan){ 0 };
}
