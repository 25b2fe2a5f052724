/*
 * The second half of planning: writes down the core and factors it.
 *
 * To learn how rows depend on the inactive symbols, the peeling steps are run on stand-ins of one
 * cache line: known symbols are zero, and 512 inactive ones at a time have a bit each.
 */
#include "plugin/ldpc/plan.h"

#include "plugin/ldpc/panel.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* More equations than unknowns by this many almost always have all the rank there is. */
#define SPARE_EQUATIONS 64

#define LINE_WORDS 8
#define LINE_BITS (64 * LINE_WORDS)

struct line {
	uint64_t words[LINE_WORDS];
};

struct factoring {
	struct ldpc_plan *plan;
	const struct ldpc_matrix *matrix;
	size_t width;           /* of an equation, in lines */
	uint32_t count;         /* of equations in use: the first of the core's rows */
	uint32_t rank;          /* of those */
	bool *has_pivot;        /* by column */
	uint32_t *places;       /* by symbol: its stand-in, or 0 if it has none */
	struct line *stand_ins; /* from 1 on: the inactive symbols, then those of the steps */
	uint32_t *terms;        /* the stand-ins of each step, then of each equation; 0 ends one */
	struct ldpc_panel panel;
};

static size_t count_stand_ins(const struct ldpc_plan *plan)
{
	return 1 + plan->inactive_count + plan->step_count - plan->plain_steps;
}

static uint32_t *list_row(const struct factoring *job, uint32_t row, uint32_t *term)
{
	const struct ldpc_lists *rows = &job->matrix->rows;

	for (uint32_t at = rows->starts[row]; at < rows->starts[row + 1]; at++) {
		*term = job->places[rows->items[at]];
		term += *term != 0;
	}
	*term = 0;
	return term + 1;
}

/* The steps run many times, so they are first copied in order and without the known symbols. */
static void list_terms(struct factoring *job)
{
	const struct ldpc_plan *plan = job->plan;
	uint32_t place = 1, *term = job->terms;

	memset(job->places, 0, job->matrix->n * sizeof(*job->places));
	for (uint32_t i = 0; i < plan->inactive_count; i++)
		job->places[plan->inactive[i]] = place++;
	for (uint32_t i = plan->plain_steps; i < plan->step_count; i++) {
		term = list_row(job, plan->steps[i].row, term);
		job->places[plan->steps[i].symbol] = place++;
	}
	for (uint32_t i = 0; i < job->count; i++)
		term = list_row(job, plan->core_rows[i], term);
}

/* Adds up one list of terms, and returns the next. */
static const uint32_t *sum_terms(const struct line *stand_ins, const uint32_t *term, void *out)
{
	struct line sum = { 0 };

	for (; *term; term++) {
#pragma GCC unroll 8
		for (unsigned word = 0; word < LINE_WORDS; word++)
			sum.words[word] ^= stand_ins[*term].words[word];
	}
	memcpy(out, &sum, sizeof(sum));
	return term + 1;
}

/* Writes one line of each equation. */
static void write_lines(struct factoring *job, size_t line)
{
	const struct ldpc_plan *plan = job->plan;
	struct line *inactive = job->stand_ins + 1, *peeled = inactive + plan->inactive_count;
	size_t end = min_u64((line + 1) * LINE_BITS, plan->inactive_count);
	const uint32_t *term = job->terms;

	memset(inactive, 0, plan->inactive_count * sizeof(*inactive));
	for (size_t i = line * LINE_BITS; i < end; i++)
		inactive[i].words[i % LINE_BITS / 64] = (uint64_t)1 << i % 64;
	for (uint32_t i = plan->plain_steps; i < plan->step_count; i++)
		term = sum_terms(job->stand_ins, term, peeled++);
	for (uint32_t i = 0; i < job->count; i++)
		term = sum_terms(job->stand_ins, term, plan->core[i] + line * LINE_WORDS);
}

#define SWAP(type, a, b)                                                                           \
	do {                                                                                       \
		type held = (a);                                                                   \
		(a) = (b);                                                                         \
		(b) = held;                                                                        \
	} while (0)

/*
 * Eliminates one column within a copy of its word from each equation. Where the pivot is added,
 * the column's bit stays as the record. Returns false if there is no pivot.
 */
static bool eliminate_column(struct factoring *job, uint64_t *words, unsigned bit)
{
	uint32_t pivot = job->rank, found = pivot, count = job->count;

	while (found < count && !(words[found] >> bit & 1))
		found++;
	if (found == count)
		return false;
	SWAP(uint64_t, words[pivot], words[found]);
	SWAP(uint64_t *, job->plan->core[pivot], job->plan->core[found]);
	SWAP(uint32_t, job->plan->core_rows[pivot], job->plan->core_rows[found]);

	uint64_t above = words[pivot] & ~(uint64_t)1 << bit;
	for (uint32_t i = pivot + 1; i < count; i++)
		words[i] ^= above & -(words[i] >> bit & 1);
	return true;
}

/* Eliminates the 64 columns of one word, whose records then say what to add to the rest. */
static void eliminate_word(struct factoring *job, uint32_t word)
{
	struct ldpc_panel *panel = &job->panel;
	uint64_t **core = job->plan->core, *words = panel->selections;
	unsigned columns = min_u64(64, job->plan->inactive_count - 64 * word);
	uint32_t first = job->rank;

	memset(panel->rows, 0, sizeof(panel->rows));
	panel->begin = (word + 1) * sizeof(uint64_t);
	panel->end = job->width * sizeof(struct line);
	for (uint32_t i = first; i < job->count; i++)
		words[i] = core[i][word];
	for (unsigned bit = 0; bit < columns; bit++) {
		job->has_pivot[64 * word + bit] = eliminate_column(job, words, bit);
		if (!job->has_pivot[64 * word + bit])
			continue;

		uint8_t *pivot = (uint8_t *)core[job->rank];
		ldpc_panel_add(panel, pivot, words[job->rank++] & ~(UINT64_MAX << bit));
		panel->rows[bit] = pivot;
	}
	for (uint32_t i = first; i < job->count; i++) {
		core[i][word] = words[i];
		panel->targets[i] = (uint8_t *)core[i];
	}
	ldpc_panel_add_all(panel, job->rank, job->count);
}

static void eliminate(struct factoring *job)
{
	job->rank = 0;
	list_terms(job);
	for (size_t line = 0; line < job->width; line++)
		write_lines(job, line);
	for (uint32_t word = 0; 64 * word < job->plan->inactive_count; word++)
		eliminate_word(job, word);
}

static uint64_t row_sum(const struct ldpc_matrix *matrix, uint32_t row, const uint64_t *values)
{
	uint64_t sum = 0;

	for (uint32_t at = matrix->rows.starts[row]; at < matrix->rows.starts[row + 1]; at++)
		sum ^= values[matrix->rows.items[at]];
	return sum;
}

/* The sum of the values that an equation selects from its word `first` on. */
static uint64_t selected_sum(const uint64_t *equation, size_t first, size_t end,
			     const uint64_t *values)
{
	uint64_t sum = 0;

	for (size_t word = first; word < end; word++)
		for (uint64_t bits = equation[word]; bits; bits &= bits - 1)
			sum ^= values[64 * word + __builtin_ctzll(bits)];
	return sum;
}

/* Gives columns without a pivot a bit each, and works out every other symbol from them. */
static void find_codewords(const struct factoring *job, struct ldpc_doubt *doubt)
{
	const struct ldpc_plan *plan = job->plan;
	const struct ldpc_matrix *matrix = job->matrix;
	uint64_t *values = doubt->codewords, *columns = job->stand_ins->words;
	uint32_t rank = job->rank, words = div_up(plan->inactive_count, 64);

	*doubt = (struct ldpc_doubt){ .codewords = values };
	memset(values, 0, matrix->n * sizeof(*values));
	memset(columns, 0, plan->inactive_count * sizeof(*columns));
	for (uint32_t column = plan->inactive_count; column-- > 0;) {
		if (job->has_pivot[column])
			columns[column] =
				selected_sum(plan->core[--rank], column / 64, words, columns);
		else if (doubt->count < 64)
			columns[column] = (uint64_t)1 << doubt->count++;
		values[plan->inactive[column]] = columns[column];
	}
	for (uint32_t i = plan->plain_steps; i < plan->step_count; i++)
		values[plan->steps[i].symbol] = row_sum(matrix, plan->steps[i].row, values);
	for (uint32_t row = plan->row_count; row < matrix->n - matrix->k; row++)
		values[matrix->k + row] = row_sum(matrix, row, values);
}

bool ldpc_doubt_weigh(struct ldpc_doubt *doubt, uint64_t values)
{
	while (values && doubt->evidence[__builtin_ctzll(values)])
		values ^= doubt->evidence[__builtin_ctzll(values)];
	if (!values)
		return false;
	doubt->evidence[__builtin_ctzll(values)] = values;
	doubt->count--;
	return true;
}

/*
 * Drops the equations that proved redundant, and moves up those unused ones that rule out a
 * codeword. Returns whether they rule out all, so that another round may succeed.
 */
static bool trade_equations(struct factoring *job, struct ldpc_doubt *doubt)
{
	struct ldpc_plan *plan = job->plan;
	uint32_t *rows = plan->core_rows, unused = plan->core_count - job->count, next = job->rank;

	memmove(rows + job->rank, rows + job->count, unused * sizeof(*rows));
	plan->core_count = job->rank + unused;
	for (uint32_t i = next; i < plan->core_count && doubt->count > 0; i++) {
		if (ldpc_doubt_weigh(doubt, row_sum(job->matrix, rows[i], doubt->codewords))) {
			SWAP(uint32_t, rows[next], rows[i]);
			next++;
		}
	}
	if (plan->core_count < plan->inactive_count)
		doubt->shortfall = plan->inactive_count - plan->core_count;
	return doubt->count == 0 && doubt->shortfall == 0;
}

/* Of writing the core, eliminating it, and looking for codewords. */
static uint64_t round_work(const struct factoring *job)
{
	uint64_t entries = ldpc_entries(job->matrix), inactive = job->plan->inactive_count;
	uint64_t work = (job->width + 1) * (2 * entries + count_stand_ins(job->plan)) +
			inactive * job->count;

	for (uint64_t done = 0; done < inactive; done += 64)
		work += ldpc_panel_work(inactive + SPARE_EQUATIONS - done, (inactive - done) / 8);
	return work;
}

/* A round without spare equations usually fails, so it must leave enough work for another. */
static bool pay_for_round(const struct factoring *job, struct budget *budget)
{
	uint64_t work = round_work(job);
	bool is_gamble = job->count < job->plan->inactive_count + SPARE_EQUATIONS;

	if (is_gamble && budget->effort != EFFORT_FULL && work > budget->spare_work / 3)
		return false;
	return budget_spend_spare(budget, work);
}

/* Only just enough equations are written down, so that memory depends on the unknowns alone. */
static int factor(struct factoring *job, struct ldpc_doubt *doubt, struct budget *budget)
{
	struct ldpc_plan *plan = job->plan;

	do {
		job->count = min_u64(plan->core_count, plan->inactive_count + SPARE_EQUATIONS);
		if (!pay_for_round(job, budget))
			return -EDQUOT;
		eliminate(job);
		if (job->rank == plan->inactive_count)
			return 0;
		find_codewords(job, doubt);
	} while (trade_equations(job, doubt));
	return -EAGAIN;
}

int ldpc_plan_factor(struct ldpc_plan *plan, const struct ldpc_matrix *matrix,
		     struct ldpc_doubt *doubt, struct budget *budget)
{
	uint32_t most = plan->inactive_count + SPARE_EQUATIONS;
	struct factoring job = {
		plan,
		matrix,
		.width = div_up(plan->inactive_count, LINE_BITS),
		.has_pivot = calloc(plan->inactive_count, sizeof(bool)),
		.places = calloc(matrix->n, sizeof(uint32_t)),
		.terms = reallocarray(NULL, ldpc_entries(matrix) + plan->row_count + 1,
				      sizeof(uint32_t)),
		.stand_ins =
			aligned_alloc(GF_ALIGNMENT, count_stand_ins(plan) * sizeof(struct line)),
	};
	int rc = ldpc_panel_init(&job.panel, gf_chosen_kernels(), most);

	plan->core = calloc(most, sizeof(*plan->core));
	plan->core_bits = aligned_alloc(GF_ALIGNMENT, most * job.width * sizeof(struct line));
	if (!job.has_pivot || !job.places || !job.terms || !job.stand_ins || !plan->core ||
	    !plan->core_bits)
		rc = -ENOMEM;
	if (rc == 0) {
		for (uint32_t i = 0; i < most; i++)
			plan->core[i] = plan->core_bits + i * job.width * LINE_WORDS;
		rc = factor(&job, doubt, budget);
	}
	ldpc_panel_release(&job.panel);
	free(job.stand_ins);
	free(job.terms);
	free(job.places);
	free(job.has_pivot);
	return rc;
}

uint64_t ldpc_factor_memory(const struct ldpc_shape *shape, uint32_t inactive)
{
	uint64_t most = inactive + SPARE_EQUATIONS, rows = 1 + shape->n - shape->k;

	return heap_size(most * div_up(inactive, LINE_BITS) * sizeof(struct line) + GF_ALIGNMENT) +
	       heap_size(most * sizeof(uint64_t *)) + heap_size(inactive * sizeof(bool)) +
	       heap_size(shape->n * sizeof(uint32_t)) +
	       heap_size((ldpc_most_entries(shape) + rows) * sizeof(uint32_t)) +
	       heap_size(rows * sizeof(struct line) + GF_ALIGNMENT) + ldpc_panel_memory(most);
}

int ldpc_plan_init(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, const bool *known,
		   struct ldpc_doubt *doubt)
{
	struct ldpc_peeler peeler;
	int rc = ldpc_peeler_init(&peeler, matrix, known);

	*plan = (struct ldpc_plan){ 0 };
	if (rc == 0)
		rc = ldpc_plan_order(plan, &peeler, known);
	ldpc_peeler_release(&peeler);
	if (rc < 0 || plan->inactive_count == 0)
		return rc;
	if (doubt)
		return ldpc_plan_factor(plan, matrix, doubt, &NO_LIMITS);

	struct ldpc_doubt own = { .codewords = calloc(matrix->n, sizeof(uint64_t)) };
	rc = own.codewords ? ldpc_plan_factor(plan, matrix, &own, &NO_LIMITS) : -ENOMEM;
	free(own.codewords);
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
