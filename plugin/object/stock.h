/*
 * Buffers of one size, for use again and again. Faulting in a page costs more than coding it, so
 * memory is kept until the end, and a stock that grows large takes huge pages.
 */
#ifndef LACUNA_OBJECT_STOCK_H
#define LACUNA_OBJECT_STOCK_H

#include <stddef.h>

/* Set `size`, and leave the rest zero. */
struct stock {
	size_t size;
	size_t held;               /* bytes, in all slabs */
	struct stock_link *slabs;  /* each holds one buffer, or a huge page of them */
	struct stock_link *unused; /* buffers */
};

/* Returns a buffer, or NULL if memory runs out. */
void *stock_take(struct stock *stock);

/* Accepts NULL. */
void stock_put_back(struct stock *stock, void *buffer);

/* Frees every buffer, taken or not. */
void stock_release(struct stock *stock);

#endif
