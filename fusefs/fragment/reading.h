/*
 * The bytes of one read, as pieces in order. While there is room to list them, symbols stay where
 * they were checked; copying them together would cost as much as checking them did.
 */
#ifndef LACUNA_FRAGMENT_READING_H
#define LACUNA_FRAGMENT_READING_H

#include "fusefs/member/waiter.h"

#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

#define MAX_PIECES 64

struct gather;

/* Starts as zeros, but for the waiter. */
struct reading {
	struct waiter waiter;
	struct iovec pieces[MAX_PIECES];
	unsigned count;

	/* The store's. */
	size_t size;
	uint8_t *copies; /* room for the whole read, with each copy at its own place */
	uint8_t *kept[MAX_PIECES];
	unsigned kept_count;
};

/* Frees what the pieces point to, but not the reading itself. Call it once. */
void reading_free(struct reading *reading);

/* For the reader. Adds `size` bytes, and returns where to put them. */
uint8_t *reading_extend(struct reading *reading, size_t size);

/* Adds source bytes of a run, as gather_copy() would copy them. It may take the gather's memory. */
void reading_take(struct reading *reading, struct gather *gather, uint32_t skip, size_t size);

#endif
