/*
 * A cache of decoding plans by loss pattern, since a dead disk loses the same fragments of stripe
 * after stripe. It is bounded, and threads share it: a plan that is evicted while in use lives
 * until its last user lets go.
 */
#ifndef LACUNA_STRIPE_PLANS_H
#define LACUNA_STRIPE_PLANS_H

#include <lacuna/stripe.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

#define PLAN_CACHE_SIZE 64

struct fragment_set {
	uint64_t bits[LACUNA_STRIPE_MAX_FRAGMENTS / 64];
};

static inline bool fragment_set_has(const struct fragment_set *set, unsigned index)
{
	return set->bits[index / 64] >> index % 64 & 1;
}

struct cached_plan {
	struct fragment_set present;
	atomic_uint holders; /* the cache is one */
	void *plan;
};

struct plan_cache {
	pthread_mutex_t lock;
	void (*free_plan)(void *plan);
	struct cached_plan *entries[PLAN_CACHE_SIZE]; /* the latest used first */
	unsigned count;
};

/* Returns 0 or -ENOMEM. */
int plan_cache_init(struct plan_cache *cache, void (*free_plan)(void *plan));
void plan_cache_release(struct plan_cache *cache);

/* Each returns an entry to be let go, or NULL. Adding takes over the plan even if it fails. */
struct cached_plan *plan_cache_find(struct plan_cache *cache, const struct fragment_set *present);
struct cached_plan *plan_cache_add(struct plan_cache *cache, const struct fragment_set *present,
				   void *plan);
void plan_cache_let_go(struct plan_cache *cache, struct cached_plan *entry);

#endif
