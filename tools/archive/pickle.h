/*
 * Reads the two kinds of pickle that Swift keeps on its disks: a flat dictionary of strings beside
 * an object, and a flat tuple for an update to a container. Both are in protocol 2, from Python 2
 * or
 * 3. Headers come out as the bytes that a client sent. Nothing in a pickle is ever run.
 */
#ifndef LACUNA_TOOLS_PICKLE_H
#define LACUNA_TOOLS_PICKLE_H

#include <stdbool.h>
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

/*
 * Sets `count` fields to a tuple's first members: strings as they are, and numbers in decimal. Any
 * other is NULL. Returns 0, -EBADMSG or -ENOMEM. Free the fields in any case.
 */
int pickle_load_tuple(const uint8_t *pickle, size_t size, char *fields[], size_t count);

/* Takes the pair's strings, which are NULL for lack of memory. False means out of memory. */
bool items_add(struct items *items, struct pair pair);

/* Removes all but the first `count`; or those whose keys begin with a prefix, in any letter case.
 */
void items_truncate(struct items *items, size_t count);
void items_remove(struct items *items, const char *prefix);

/* The last value stored under a key, in any letter case, or NULL. */
const char *items_get(const struct items *items, const char *key);

/*
 * Makes a valid pickle end by storing one more item, and returns its new size. The key and the
 * value have at most 255 bytes each.
 */
size_t pickle_set(uint8_t *pickle, size_t size, const char *key, const char *value);

#endif
