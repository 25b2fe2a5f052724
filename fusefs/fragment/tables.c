#include "fusefs/fragment/tables.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

/* These take 21 MiB once all are used, and cover 8 GiB of full runs. */
#define SLOTS 8191

struct key {
	uint64_t segment, run;
	uint32_t index, section;
};

struct tables {
	pthread_mutex_t lock;
	struct key keys[SLOTS]; /* no segment has the id 0 */
	uint8_t bytes[SLOTS][TABLE_MAX_SIZE];
};

struct tables *tables_new(void)
{
	struct tables *tables = calloc(1, sizeof(*tables));

	if (tables)
		tables->lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
	return tables;
}

void tables_free(struct tables *tables)
{
	if (tables)
		pthread_mutex_destroy(&tables->lock);
	free(tables);
}

static struct key key_of(const struct run *run, unsigned index, uint32_t stripe)
{
	return (struct key){ run->segment, run->sequence, index, stripe / SECTION_STRIPES };
}

/* The runs of a large file have ids in a row, and so do not push one another out. */
static size_t slot_of(const struct run *run, const struct key *key)
{
	return (key->run * run->k + key->index + key->section * (SLOTS / 16)) % SLOTS;
}

bool tables_get(struct tables *tables, const struct run *run, unsigned index, uint32_t stripe,
		uint8_t *table)
{
	struct key key = key_of(run, index, stripe);
	size_t slot = slot_of(run, &key);

	pthread_mutex_lock(&tables->lock);
	bool found = memcmp(&tables->keys[slot], &key, sizeof(key)) == 0;
	if (found)
		memcpy(table, tables->bytes[slot], frames_table_size(run));
	pthread_mutex_unlock(&tables->lock);
	return found;
}

void tables_put(struct tables *tables, const struct run *run, unsigned index, uint32_t stripe,
		const uint8_t *table)
{
	struct key key = key_of(run, index, stripe);
	size_t slot = slot_of(run, &key);

	if (frames_table_size(run) > TABLE_MAX_SIZE)
		return;
	pthread_mutex_lock(&tables->lock);
	tables->keys[slot] = key;
	memcpy(tables->bytes[slot], table, frames_table_size(run));
	pthread_mutex_unlock(&tables->lock);
}
