/*
 * Tables that grow with the input, in memory that does not.
 *
 * Small tables are allocated as usual. Once they would pass an allowance together, a table is a
 * mapped scratch file, and a thread keeps handing its pages back to the page cache.
 */
#ifndef LACUNA_TOOLS_PARITY_SPILL_H
#define LACUNA_TOOLS_PARITY_SPILL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* One that is all zeros is empty. */
struct spill {
	void *bytes;
	size_t capacity;
	struct mapping *mapping; /* NULL while it is in memory */
};

/* Sets the allowance, and a directory to try for scratch files before $TMPDIR; or -1. */
void spills_configure(size_t allowance, int directory);

/* Makes room for `size` bytes in all, which may move them. New ones are zero. Says why if not. */
bool spill_reserve(struct spill *spill, uint64_t size);
void spill_free(struct spill *spill);

#endif
