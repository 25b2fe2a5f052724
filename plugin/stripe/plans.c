#include "plugin/stripe/plans.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int plan_cache_init(struct plan_cache *cache, void (*free_plan)(void *plan))
{
	cache->free_plan = free_plan;
	cache->count = 0;
	return pthread_mutex_init(&cache->lock, NULL) == 0 ? 0 : -ENOMEM;
}

void plan_cache_release(struct plan_cache *cache)
{
	for (unsigned i = 0; i < cache->count; i++)
		plan_cache_let_go(cache, cache->entries[i]);
	pthread_mutex_destroy(&cache->lock);
}

/* Puts an entry first, in place of the one at `index`. */
static void put_first(struct plan_cache *cache, struct cached_plan *entry, unsigned index)
{
	for (; index > 0; index--)
		cache->entries[index] = cache->entries[index - 1];
	cache->entries[0] = entry;
}

struct cached_plan *plan_cache_find(struct plan_cache *cache, const struct fragment_set *present)
{
	struct cached_plan *found = NULL;

	pthread_mutex_lock(&cache->lock);
	for (unsigned i = 0; i < cache->count && !found; i++) {
		if (memcmp(&cache->entries[i]->present, present, sizeof(*present)) == 0) {
			found = cache->entries[i];
			found->holders++;
			put_first(cache, found, i);
		}
	}
	pthread_mutex_unlock(&cache->lock);
	return found;
}

/* Threads that miss together each add a plan; the copies are never found again, and age out. */
struct cached_plan *plan_cache_add(struct plan_cache *cache, const struct fragment_set *present,
				   void *plan)
{
	struct cached_plan *entry = malloc(sizeof(*entry)), *evicted = NULL;

	if (!entry) {
		cache->free_plan(plan);
		return NULL;
	}
	entry->present = *present;
	entry->plan = plan;
	atomic_init(&entry->holders, 2);

	pthread_mutex_lock(&cache->lock);
	if (cache->count == PLAN_CACHE_SIZE)
		evicted = cache->entries[--cache->count];
	put_first(cache, entry, cache->count++);
	pthread_mutex_unlock(&cache->lock);

	if (evicted)
		plan_cache_let_go(cache, evicted);
	return entry;
}

void plan_cache_let_go(struct plan_cache *cache, struct cached_plan *entry)
{
	if (atomic_fetch_sub(&entry->holders, 1) > 1)
		return;
	cache->free_plan(entry->plan);
	free(entry);
}
