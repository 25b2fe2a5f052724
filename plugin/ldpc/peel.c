#include "plugin/ldpc/peel.h"

#include "plugin/common/cost.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static void settle(struct ldpc_peeler *peeler, uint32_t symbol)
{
	const struct ldpc_lists *columns = &peeler->matrix->columns;

	peeler->settled[symbol] = true;
	peeler->open_symbols--;
	peeler->open_sources -= symbol < peeler->matrix->k;
	for (uint32_t at = columns->starts[symbol]; at < columns->starts[symbol + 1]; at++) {
		uint32_t row = columns->items[at], unknowns = --peeler->unknowns[row];

		peeler->open_rows -= unknowns == 0;
		if (unknowns == 1)
			peeler->ripple[peeler->tail++] = row;
	}
}

static void peel(struct ldpc_peeler *peeler)
{
	const struct ldpc_lists *rows = &peeler->matrix->rows;

	while (peeler->head < peeler->tail) {
		uint32_t row = peeler->ripple[peeler->head++];
		const uint32_t *symbol = rows->items + rows->starts[row];

		if (peeler->unknowns[row] == 0)
			continue;
		while (peeler->settled[*symbol])
			symbol++;
		peeler->steps[peeler->step_count++] = (struct ldpc_step){ row, *symbol };
		settle(peeler, *symbol);
	}
}

static void count_unknowns(struct ldpc_peeler *peeler)
{
	const struct ldpc_matrix *matrix = peeler->matrix;

	for (uint32_t symbol = 0; symbol < matrix->n; symbol++) {
		peeler->open_symbols += !peeler->settled[symbol];
		peeler->open_sources += !peeler->settled[symbol] && symbol < matrix->k;
	}
	for (uint32_t row = 0; row < matrix->n - matrix->k; row++) {
		uint32_t unknowns = 0;

		for (uint32_t at = matrix->rows.starts[row]; at < matrix->rows.starts[row + 1];
		     at++)
			unknowns += !peeler->settled[matrix->rows.items[at]];
		peeler->unknowns[row] = unknowns;
		peeler->open_rows += unknowns > 0;
		if (unknowns == 1)
			peeler->ripple[peeler->tail++] = row;
	}
}

int ldpc_peeler_init(struct ldpc_peeler *peeler, const struct ldpc_matrix *matrix,
		     const bool *known)
{
	size_t rows = matrix->n - matrix->k + 1;

	*peeler = (struct ldpc_peeler){ .matrix = matrix,
					.settled = malloc(matrix->n * sizeof(bool)),
					.unknowns = calloc(rows, sizeof(uint32_t)),
					.ripple = calloc(rows, sizeof(uint32_t)),
					.steps = calloc(rows, sizeof(struct ldpc_step)) };
	if (!peeler->settled || !peeler->unknowns || !peeler->ripple || !peeler->steps) {
		ldpc_peeler_release(peeler);
		return -ENOMEM;
	}
	memcpy(peeler->settled, known, matrix->n * sizeof(bool));
	count_unknowns(peeler);
	peel(peeler);
	return 0;
}

void ldpc_peeler_release(struct ldpc_peeler *peeler)
{
	free(peeler->settled);
	free(peeler->unknowns);
	free(peeler->ripple);
	free(peeler->steps);
	*peeler = (struct ldpc_peeler){ 0 };
}

uint64_t ldpc_peeler_memory(uint32_t k, uint32_t n)
{
	uint64_t rows = n - k + 1;

	return heap_size(n * sizeof(bool)) + 2 * heap_size(rows * sizeof(uint32_t)) +
	       heap_size(rows * sizeof(struct ldpc_step));
}

bool ldpc_peeler_add(struct ldpc_peeler *peeler, uint32_t symbol)
{
	if (peeler->settled[symbol])
		return false;
	settle(peeler, symbol);
	peel(peeler);
	return true;
}
