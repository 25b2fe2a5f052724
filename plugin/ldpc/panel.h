/*
 * Adds sums of the same 64 rows of bytes to many others: the inner loop of elimination, both on
 * the core's bits and on the symbols.
 *
 * This is the method of the Four Russians. All 256 sums of each eight rows go into a table, so a
 * selection of 64 costs eight additions where it would cost 32, and its target is read and written
 * once. Selection 0x0305 is entry 5 of the first table, rows 0 + 2, plus entry 3 of the second,
 * rows 8 + 9. The tables cover a strip of the rows at a time, so that they stay in the cache.
 */
#ifndef LACUNA_LDPC_PANEL_H
#define LACUNA_LDPC_PANEL_H

#include "plugin/gf/kernels.h"

#define PANEL_ROWS 64

struct ldpc_panel {
	const struct gf_kernels *kernels;
	const uint8_t *rows[PANEL_ROWS]; /* NULL for those that nothing selects */
	size_t begin, end;               /* the bytes of each row that count */

	/* The caller lists the targets, and for each the rows to add to it, a bit for each. */
	uint8_t **targets;
	uint64_t *selections;
	uint8_t *tables; /* NULL if the targets are too few to pay for them */
};

/* Makes room for `most` targets. Returns 0 or -ENOMEM, and is to be released in either case. */
int ldpc_panel_init(struct ldpc_panel *panel, const struct gf_kernels *kernels, uint32_t most);
void ldpc_panel_release(struct ldpc_panel *panel);
uint64_t ldpc_panel_memory(uint32_t most);

/* Adds the selected rows to one target, which is not among them. */
void ldpc_panel_add(const struct ldpc_panel *panel, uint8_t *target, uint64_t selection);

/* Does so for the listed targets from `first` up to `end`. */
void ldpc_panel_add_all(const struct ldpc_panel *panel, uint32_t first, uint32_t end);

/* The work of a panel for `count` targets of `size` bytes, and for its own rows. */
uint64_t ldpc_panel_work(uint64_t count, uint64_t size);

#endif
