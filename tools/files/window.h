/* A window that slides over an input, to search it. Sectors that cannot be read count as zeros. */
#ifndef LACUNA_TOOLS_WINDOW_H
#define LACUNA_TOOLS_WINDOW_H

#include "tools/files/input.h"

/* The caller sets the first three fields, and the others to zero. */
struct window {
	const struct input *input;
	uint8_t *bytes;
	size_t capacity;
	uint64_t start; /* the offset in the input of the first byte that it holds */
	size_t size;
};

/*
 * The `size` bytes at an offset, which last until the next call; or NULL if the input ends before
 * they do. The size must not exceed the capacity.
 */
const uint8_t *window_at(struct window *window, uint64_t offset, size_t size);

/*
 * Moves *offset on to the next place where `size` bytes begin with the string `magic`, and returns
 * them. NULL means that there is none, or that the user has interrupted. Holes are not read.
 */
const uint8_t *window_find(struct window *window, uint64_t *offset, const char *magic, size_t size);

#endif
