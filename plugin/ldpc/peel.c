/* Peeling with inactivation: puts the unknown symbols in the order in which rows give them. */
#include "plugin/ldpc/plan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Rows wait in these by how many unknowns they had; a row may have fewer by its turn. */
struct queue {
	uint32_t *rows;
	uint32_t head, tail;
};

struct peeler {
	const struct ldpc_matrix *matrix;
	struct ldpc_plan *plan;
	bool *settled;      /* by symbol: known, peeled or inactive */
	bool *used;         /* by row: it gave a symbol */
	uint32_t *unknowns; /* by row */
	struct queue singles, pairs;
};

#define NO_ROW UINT32_MAX

static void enqueue(struct peeler *peeler, uint32_t row)
{
	if (peeler->unknowns[row] == 1)
		peeler->singles.rows[peeler->singles.tail++] = row;
	else if (peeler->unknowns[row] == 2)
		peeler->pairs.rows[peeler->pairs.tail++] = row;
}

static uint32_t dequeue(const struct peeler *peeler, struct queue *queue)
{
	while (queue->head < queue->tail) {
		uint32_t row = queue->rows[queue->head++];

		if (peeler->unknowns[row] > 0)
			return row;
	}
	return NO_ROW;
}

/* The row with the fewest unknowns, or NO_ROW if none has any. */
static uint32_t lightest_row(struct peeler *peeler)
{
	uint32_t best = dequeue(peeler, &peeler->singles), fewest = UINT32_MAX;

	if (best == NO_ROW)
		best = dequeue(peeler, &peeler->pairs);
	if (best != NO_ROW)
		return best;
	for (uint32_t row = 0; row < peeler->plan->row_count && fewest > 3; row++) {
		if (peeler->unknowns[row] > 0 && peeler->unknowns[row] < fewest) {
			fewest = peeler->unknowns[row];
			best = row;
		}
	}
	return best;
}

static void settle(struct peeler *peeler, uint32_t symbol)
{
	const struct ldpc_lists *columns = &peeler->matrix->columns;

	peeler->settled[symbol] = true;
	for (uint32_t at = columns->starts[symbol]; at < columns->starts[symbol + 1]; at++) {
		uint32_t row = columns->items[at];

		if (row < peeler->plan->row_count) {
			peeler->unknowns[row]--;
			enqueue(peeler, row);
		}
	}
}

static void inactivate(struct peeler *peeler, uint32_t symbol)
{
	struct ldpc_plan *plan = peeler->plan;

	plan->inactive[plan->inactive_count++] = symbol;
	settle(peeler, symbol);
}

/* Peels a row's last unknown. Sources come first in a row, and free more rows when inactivated. */
static void peel_row(struct peeler *peeler, uint32_t row)
{
	const struct ldpc_lists *rows = &peeler->matrix->rows;
	struct ldpc_plan *plan = peeler->plan;

	for (uint32_t at = rows->starts[row]; peeler->unknowns[row] > 0; at++) {
		uint32_t symbol = rows->items[at];

		if (peeler->settled[symbol])
			continue;
		if (peeler->unknowns[row] > 1) {
			inactivate(peeler, symbol);
			continue;
		}
		plan->steps[plan->step_count++] = (struct ldpc_step){ row, symbol };
		plan->plain_steps += plan->inactive_count == 0;
		peeler->used[row] = true;
		settle(peeler, symbol);
	}
}

static void peel(struct peeler *peeler)
{
	const struct ldpc_lists *rows = &peeler->matrix->rows;
	struct ldpc_plan *plan = peeler->plan;

	for (uint32_t row = 0; row < plan->row_count; row++) {
		for (uint32_t at = rows->starts[row]; at < rows->starts[row + 1]; at++)
			peeler->unknowns[row] += !peeler->settled[rows->items[at]];
		enqueue(peeler, row);
	}
	for (uint32_t row; (row = lightest_row(peeler)) != NO_ROW;)
		peel_row(peeler, row);

	/* A source that no row mentions is an unknown of the core that will have no equation. */
	for (uint32_t symbol = 0; symbol < peeler->matrix->k; symbol++)
		if (!peeler->settled[symbol])
			inactivate(peeler, symbol);
	for (uint32_t row = 0; row < plan->row_count && plan->inactive_count > 0; row++)
		if (!peeler->used[row])
			plan->core_rows[plan->core_count++] = row;
}

static uint32_t count_useful_rows(const struct ldpc_matrix *matrix, const bool *known)
{
	uint32_t end = matrix->n;

	if (!memchr(known, false, matrix->k))
		return 0;
	while (end > matrix->k && !known[end - 1])
		end--;
	return end - matrix->k;
}

int ldpc_peel(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, const bool *known)
{
	*plan = (struct ldpc_plan){ .row_count = count_useful_rows(matrix, known) };

	size_t rows = plan->row_count + 1;
	struct peeler peeler = { .matrix = matrix,
				 .plan = plan,
				 .settled = malloc(matrix->n * sizeof(bool)),
				 .used = calloc(rows, sizeof(bool)),
				 .unknowns = calloc(rows, sizeof(uint32_t)),
				 .singles.rows = calloc(rows, sizeof(uint32_t)),
				 .pairs.rows = calloc(rows, sizeof(uint32_t)) };
	plan->steps = calloc(rows, sizeof(*plan->steps));
	plan->core_rows = calloc(rows, sizeof(uint32_t));
	plan->inactive = calloc(matrix->k + rows, sizeof(uint32_t));

	bool ready = peeler.settled && peeler.used && peeler.unknowns && peeler.singles.rows &&
		     peeler.pairs.rows && plan->steps && plan->core_rows && plan->inactive;
	if (ready) {
		memcpy(peeler.settled, known, matrix->n * sizeof(bool));
		peel(&peeler);
	}
	free(peeler.settled);
	free(peeler.used);
	free(peeler.unknowns);
	free(peeler.singles.rows);
	free(peeler.pairs.rows);
	return ready ? 0 : -ENOMEM;
}
