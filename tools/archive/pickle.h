/*
 * Reads the one kind of pickle that Swift keeps beside an object: a flat dictionary of strings, in
 * protocol 2, from Python 2 or 3. Headers come out as the bytes that a client sent. Nothing in a
 * pickle is ever run.
 */
#ifndef LACUNA_TOOLS_PICKLE_H
#define LACUNA_TOOLS_PICKLE_H

#include <stddef.h>
#include <stdint.h>

#define PICKLE_MAX_SIZE (1U << 20)

/* The most that pickle_set() adds. */
#define PICKLE_ITEM_SIZE (2 * (2 + UINT8_MAX) + 1)

/* Strings end at a zero, so one that is part of a name is spelt as no UTF-8 text could spell it. */
#define PICKLE_ZERO "\xc0\x80"

/* The items whose keys and values are both strings, in the order in which they were stored. */
struct items {
	struct pair {
		char *key, *value;
	} * pairs;
	size_t count;
};

/* Returns 0, -EBADMSG or -ENOMEM. If it fails, there is nothing to free. */
int pickle_load(const uint8_t *pickle, size_t size, struct items *items);
void items_free(struct items *items);

/* The last value stored under a key, in any letter case, or NULL. */
const char *items_get(const struct items *items, const char *key);

/*
 * Makes a valid pickle end by storing one more item, and returns its new size. The key and the
 * value have at most 255 bytes each.
 */
size_t pickle_set(uint8_t *pickle, size_t size, const char *key, const char *value);

#endif
