/* The coders that a pool has needed so far. Any thread may ask for one, with or without a lock. */
#ifndef LACUNA_FRAGMENT_STRIPES_H
#define LACUNA_FRAGMENT_STRIPES_H

#include "meta/rows.h"

#include <lacuna/stripe.h>
#include <stdbool.h>

/* Starts as zeros. */
struct stripes {
	_Atomic(struct known_stripe *) first;
};

static inline bool policy_equal(const struct policy *a, const struct policy *b)
{
	return a->code == b->code && a->k == b->k && a->m == b->m;
}

/* Returns 0, -EINVAL or -ENOMEM. The coder lasts until stripes_free(). */
int stripes_get(struct stripes *stripes, const struct policy *policy,
		struct lacuna_stripe **stripe);

/* No thread may still be using any of the coders. */
void stripes_free(struct stripes *stripes);

#endif
