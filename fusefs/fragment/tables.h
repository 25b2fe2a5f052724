/*
 * The tables of checksums that were read last, so that the next read of a run needs only its data.
 * A table here may be damaged or out of date, so it can clear a block but never condemn one.
 * Any thread may call these, with or without the pool's lock.
 */
#ifndef LACUNA_FRAGMENT_TABLES_H
#define LACUNA_FRAGMENT_TABLES_H

#include "fusefs/fragment/frames.h"

struct tables;

/* Returns NULL if out of memory. Freeing accepts NULL. */
struct tables *tables_new(void);
void tables_free(struct tables *tables);

/* Each of these concerns the table that covers a stripe, in fragment `index` of a run. */
bool tables_get(struct tables *tables, const struct run *run, unsigned index, uint32_t stripe,
		uint8_t *table);
void tables_put(struct tables *tables, const struct run *run, unsigned index, uint32_t stripe,
		const uint8_t *table);

#endif
