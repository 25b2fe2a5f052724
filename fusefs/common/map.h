/* A hash map from positive ids to counts. One that is all zeros is empty. */
#ifndef LACUNA_COMMON_MAP_H
#define LACUNA_COMMON_MAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct map {
	struct map_slot {
		int64_t key, value;
	} * slots;
	size_t capacity, count;
};

/* 0 for an absent key. */
int64_t map_get(const struct map *map, int64_t key);

/* Setting 0 removes the key. Only a new key can fail, with -ENOMEM. */
int map_set(struct map *map, int64_t key, int64_t value);

/* Visits the keys in no order. Start with *cursor 0, and change nothing until it returns false. */
bool map_next(const struct map *map, size_t *cursor, int64_t *key);

/* Frees its memory, and leaves it empty and ready for use. */
void map_clear(struct map *map);

#endif
