/* Linear probing, at most three quarters full. Key 0 marks a free slot. */
#include "fusefs/common/map.h"

#include <errno.h>
#include <stdlib.h>

static size_t home(const struct map *map, int64_t key)
{
	return (size_t)((uint64_t)key * 0x9e3779b97f4a7c15U >> 32) & (map->capacity - 1);
}

static size_t after(const struct map *map, size_t slot)
{
	return (slot + 1) & (map->capacity - 1);
}

static size_t find(const struct map *map, int64_t key)
{
	size_t slot = home(map, key);

	while (map->slots[slot].key && map->slots[slot].key != key)
		slot = after(map, slot);
	return slot;
}

int64_t map_get(const struct map *map, int64_t key)
{
	return map->count ? map->slots[find(map, key)].value : 0;
}

static int grow(struct map *map)
{
	struct map larger = { .capacity = map->capacity ? 2 * map->capacity : 16 };

	larger.slots = calloc(larger.capacity, sizeof(*larger.slots));
	if (!larger.slots)
		return -ENOMEM;
	for (size_t i = 0; i < map->capacity; i++)
		if (map->slots[i].key)
			larger.slots[find(&larger, map->slots[i].key)] = map->slots[i];
	free(map->slots);
	map->slots = larger.slots;
	map->capacity = larger.capacity;
	return 0;
}

/* The keys after a removed one are placed again, so that none is cut off from its home. */
static void vacate(struct map *map, size_t slot)
{
	map->slots[slot] = (struct map_slot){ 0 };
	map->count--;
	for (slot = after(map, slot); map->slots[slot].key; slot = after(map, slot)) {
		struct map_slot moved = map->slots[slot];

		map->slots[slot] = (struct map_slot){ 0 };
		map->slots[find(map, moved.key)] = moved;
	}
}

int map_set(struct map *map, int64_t key, int64_t value)
{
	bool present = map_get(map, key) != 0;

	if (value == 0) {
		if (present)
			vacate(map, find(map, key));
		return 0;
	}
	if (!present && 4 * map->count >= 3 * map->capacity && grow(map) < 0)
		return -ENOMEM;
	map->slots[find(map, key)] = (struct map_slot){ key, value };
	map->count += !present;
	return 0;
}

bool map_next(const struct map *map, size_t *cursor, int64_t *key)
{
	while (*cursor < map->capacity) {
		*key = map->slots[(*cursor)++].key;
		if (*key)
			return true;
	}
	return false;
}

void map_clear(struct map *map)
{
	free(map->slots);
	*map = (struct map){ 0 };
}
