/*
 * The first half of planning: takes over from a peeler, and goes on by inactivation until every
 * unknown symbol has its place in the order.
 */
#include "plugin/ldpc/plan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Rows wait in a ring for each count of unknowns. Those with more than this share the last. */
#define HEAVIEST 32

/* A row's place in its ring. After those of the rows come the heads of the rings. */
struct link {
	uint32_t before, after;
	uint32_t unknowns;
	bool in_core; /* it had unknowns when the peeler stopped, and has not given a symbol */
};

struct sorter {
	const struct ldpc_matrix *matrix;
	struct ldpc_plan *plan;
	bool *settled; /* by symbol: known, peeled or inactive */
	struct link *links;
};

#define NO_ROW UINT32_MAX

static void join_ring(struct sorter *sorter, uint32_t row)
{
	struct link *links = sorter->links;
	uint32_t head = sorter->plan->row_count + min_u64(links[row].unknowns, HEAVIEST);

	links[row].after = head;
	links[row].before = links[head].before;
	links[links[head].before].after = row;
	links[head].before = row;
}

static void leave_ring(struct link *links, uint32_t row)
{
	links[links[row].before].after = links[row].after;
	links[links[row].after].before = links[row].before;
}

/* The row with the fewest unknowns, or NO_ROW if none has any. */
static uint32_t lightest_row(const struct sorter *sorter)
{
	uint32_t rows = sorter->plan->row_count;

	for (uint32_t head = rows + 1; head <= rows + HEAVIEST; head++)
		if (sorter->links[head].after != head)
			return sorter->links[head].after;
	return NO_ROW;
}

static void settle(struct sorter *sorter, uint32_t symbol)
{
	const struct ldpc_lists *columns = &sorter->matrix->columns;

	sorter->settled[symbol] = true;
	for (uint32_t at = columns->starts[symbol]; at < columns->starts[symbol + 1]; at++) {
		uint32_t row = columns->items[at];

		if (row >= sorter->plan->row_count)
			continue;
		leave_ring(sorter->links, row);
		if (--sorter->links[row].unknowns > 0)
			join_ring(sorter, row);
	}
}

static void inactivate(struct sorter *sorter, uint32_t symbol)
{
	struct ldpc_plan *plan = sorter->plan;

	plan->inactive[plan->inactive_count++] = symbol;
	settle(sorter, symbol);
}

/* Peels a row's last unknown. Sources come first in a row, and free more rows when inactivated. */
static void peel_row(struct sorter *sorter, uint32_t row)
{
	const struct ldpc_lists *rows = &sorter->matrix->rows;
	struct ldpc_plan *plan = sorter->plan;
	struct link *link = &sorter->links[row];

	for (uint32_t at = rows->starts[row]; link->unknowns > 0; at++) {
		uint32_t symbol = rows->items[at];

		if (sorter->settled[symbol])
			continue;
		if (link->unknowns > 1) {
			inactivate(sorter, symbol);
			continue;
		}
		plan->steps[plan->step_count++] = (struct ldpc_step){ row, symbol };
		link->in_core = false;
		settle(sorter, symbol);
	}
}

static void sort(struct sorter *sorter, const struct ldpc_peeler *peeler)
{
	struct ldpc_plan *plan = sorter->plan;

	memcpy(sorter->settled, peeler->settled, sorter->matrix->n * sizeof(bool));
	for (uint32_t head = plan->row_count; head <= plan->row_count + HEAVIEST; head++)
		sorter->links[head] = (struct link){ .before = head, .after = head };
	for (uint32_t row = 0; row < plan->row_count; row++) {
		sorter->links[row].unknowns = peeler->unknowns[row];
		sorter->links[row].in_core = peeler->unknowns[row] > 0;
		if (sorter->links[row].in_core)
			join_ring(sorter, row);
	}
	for (uint32_t row; (row = lightest_row(sorter)) != NO_ROW;)
		peel_row(sorter, row);

	/* A source that no row mentions is an unknown of the core that will have no equation. */
	for (uint32_t symbol = 0; symbol < sorter->matrix->k; symbol++)
		if (!sorter->settled[symbol])
			inactivate(sorter, symbol);
	for (uint32_t row = 0; row < plan->row_count; row++)
		if (sorter->links[row].in_core)
			plan->core_rows[plan->core_count++] = row;
}

static int order_the_rest(struct ldpc_plan *plan, const struct ldpc_peeler *peeler)
{
	struct sorter sorter = { peeler->matrix, plan, malloc(peeler->matrix->n * sizeof(bool)),
				 calloc(plan->row_count + HEAVIEST + 1, sizeof(struct link)) };

	plan->core_rows = calloc(plan->row_count + 1, sizeof(uint32_t));
	plan->inactive = calloc(peeler->open_symbols, sizeof(uint32_t));

	bool ready = sorter.settled && sorter.links && plan->core_rows && plan->inactive;
	if (ready)
		sort(&sorter, peeler);
	free(sorter.settled);
	free(sorter.links);
	return ready ? 0 : -ENOMEM;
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

int ldpc_plan_order(struct ldpc_plan *plan, const struct ldpc_peeler *peeler, const bool *known)
{
	*plan = (struct ldpc_plan){ .row_count = count_useful_rows(peeler->matrix, known) };
	plan->steps = calloc(plan->row_count + 1, sizeof(*plan->steps));
	if (!plan->steps)
		return -ENOMEM;

	/* A symbol may have arrived since it was peeled. */
	for (uint32_t i = 0; i < peeler->step_count; i++)
		if (peeler->steps[i].row < plan->row_count && !known[peeler->steps[i].symbol])
			plan->steps[plan->step_count++] = peeler->steps[i];
	plan->plain_steps = plan->step_count;
	return peeler->open_sources > 0 ? order_the_rest(plan, peeler) : 0;
}

uint64_t ldpc_order_memory(uint32_t k, uint32_t n)
{
	uint64_t rows = n - k + 1;

	/* Planning waits for as many equations as unknowns, so those are no more than the rows. */
	return heap_size(rows * sizeof(struct ldpc_step)) + 2 * heap_size(rows * sizeof(uint32_t)) +
	       heap_size(n * sizeof(bool)) + heap_size((rows + HEAVIEST) * sizeof(struct link));
}
