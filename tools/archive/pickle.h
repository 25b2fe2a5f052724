/*
 * Reads the one kind of pickle that Swift keeps beside an object: a flat dictionary of strings, in
 * protocol 2, from Python 2 or 3. Nothing in a pickle is ever run.
 */
#ifndef LACUNA_TOOLS_PICKLE_H
#define LACUNA_TOOLS_PICKLE_H

#include <stddef.h>
#include <stdint.h>

#define PICKLE_MAX_SIZE (1U << 20)

/* The most that pickle_set() adds. */
#define PICKLE_ITEM_SIZE (2 * (2 + UINT8_MAX) + 1)

/*
 * Sets *value to a copy of the last string stored under `key`, which the caller frees, or to NULL
 * if there is none. Returns 0, -EBADMSG or -ENOMEM.
 */
int pickle_get(const uint8_t *pickle, size_t size, const char *key, char **value);

/*
 * Makes a valid pickle end by storing one more item, and returns its new size. The key and the
 * value have at most 255 bytes each.
 */
size_t pickle_set(uint8_t *pickle, size_t size, const char *key, const char *value);

#endif
