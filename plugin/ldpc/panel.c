#include "plugin/ldpc/panel.h"

#include "plugin/common/cost.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define TABLES (PANEL_ROWS / 8)
#define STRIP 256
#define TABLES_SIZE ((size_t)TABLES * 256 * STRIP)

/* With fewer targets, filling the tables costs more than it saves. */
#define LEAST_TARGETS 384

/* Targets lie too far apart for the processor to foresee, so they are fetched this far ahead. */
#define LOOKAHEAD 8

int ldpc_panel_init(struct ldpc_panel *panel, const struct gf_kernels *kernels, uint32_t most)
{
	*panel = (struct ldpc_panel){ .kernels = kernels,
				      .targets = calloc(most + 1, sizeof(uint8_t *)),
				      .selections = calloc(most + 1, sizeof(uint64_t)) };
	if (most >= LEAST_TARGETS && !(panel->tables = aligned_alloc(GF_ALIGNMENT, TABLES_SIZE)))
		return -ENOMEM;
	return panel->targets && panel->selections ? 0 : -ENOMEM;
}

void ldpc_panel_release(struct ldpc_panel *panel)
{
	free(panel->targets);
	free(panel->selections);
	free(panel->tables);
}

uint64_t ldpc_panel_memory(uint32_t most)
{
	return 2 * heap_size((most + 1) * sizeof(uint64_t)) +
	       (most >= LEAST_TARGETS ? heap_size(TABLES_SIZE + GF_ALIGNMENT) : 0);
}

void ldpc_panel_add(const struct ldpc_panel *panel, uint8_t *target, uint64_t selection)
{
	const uint8_t *terms[1 + PANEL_ROWS];
	size_t count = 0;

	terms[count++] = target + panel->begin;
	for (; selection; selection &= selection - 1)
		terms[count++] = panel->rows[__builtin_ctzll(selection)] + panel->begin;
	if (count > 1)
		panel->kernels->sum(target + panel->begin, terms, count, panel->end - panel->begin);
}

static uint8_t *entry(const struct ldpc_panel *panel, size_t table, size_t index)
{
	return panel->tables + (table * 256 + index) * STRIP;
}

/* Each entry is an earlier one plus one row. */
static void fill_tables(const struct ldpc_panel *panel, size_t at, size_t size)
{
	for (unsigned table = 0; table < TABLES; table++) {
		memset(entry(panel, table, 0), 0, size);
		for (unsigned index = 1; index < 256; index++) {
			const uint8_t *row = panel->rows[8 * table + __builtin_ctz(index)];
			const uint8_t *terms[] = { entry(panel, table, index & (index - 1)),
						   row ? row + at : NULL };

			panel->kernels->sum(entry(panel, table, index), terms, row ? 2 : 1, size);
		}
	}
}

static void add_strip(const struct ldpc_panel *panel, uint32_t first, uint32_t end, size_t at,
		      size_t size)
{
	for (uint32_t i = first; i < end; i++) {
		const uint8_t *terms[1 + TABLES];
		uint64_t selection = panel->selections[i];

		for (size_t line = 0; line < size && i + LOOKAHEAD < end; line += GF_ALIGNMENT)
			__builtin_prefetch(panel->targets[i + LOOKAHEAD] + at + line, 1);
		if (!selection)
			continue;
		terms[0] = panel->targets[i] + at;
#pragma GCC unroll 8
		for (unsigned table = 0; table < TABLES; table++)
			terms[1 + table] = entry(panel, table, selection >> 8 * table & 0xff);
		panel->kernels->sum(panel->targets[i] + at, terms, ARRAY_SIZE(terms), size);
	}
}

void ldpc_panel_add_all(const struct ldpc_panel *panel, uint32_t first, uint32_t end)
{
	if (end - first < LEAST_TARGETS) {
		for (uint32_t i = first; i < end; i++)
			ldpc_panel_add(panel, panel->targets[i], panel->selections[i]);
		return;
	}
	for (size_t at = panel->begin, size; at < panel->end; at += size) {
		size = min_u64(STRIP - at % STRIP, panel->end - at);
		fill_tables(panel, at, size);
		add_strip(panel, first, end, at, size);
	}
}

uint64_t ldpc_panel_work(uint64_t count, uint64_t size)
{
	return (min_u64(32 * count, 8 * count + 24 * LEAST_TARGETS) + 16 * PANEL_ROWS) *
	       pass_work(size);
}
