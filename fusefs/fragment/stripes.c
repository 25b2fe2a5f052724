#include "fusefs/fragment/stripes.h"

#include <errno.h>
#include <stdatomic.h>
#include <stdlib.h>

struct known_stripe {
	struct known_stripe *next;
	struct policy policy;
	struct lacuna_stripe *stripe;
};

/* The list only grows, so it needs no lock; a race costs one spare handle. */
int stripes_get(struct stripes *stripes, const struct policy *policy, struct lacuna_stripe **stripe)
{
	for (const struct known_stripe *known = stripes->first; known; known = known->next) {
		if (policy_equal(&known->policy, policy)) {
			*stripe = known->stripe;
			return 0;
		}
	}

	struct known_stripe *known = malloc(sizeof(*known));
	int rc = known ? lacuna_stripe_new(stripe, (enum lacuna_code)policy->code,
					   (unsigned)policy->k, (unsigned)policy->m)
		       : -ENOMEM;
	if (rc < 0) {
		free(known);
		return rc;
	}
	*known = (struct known_stripe){ stripes->first, *policy, *stripe };
	while (!atomic_compare_exchange_weak(&stripes->first, &known->next, known))
		continue;
	return 0;
}

void stripes_free(struct stripes *stripes)
{
	for (struct known_stripe *known = stripes->first, *next; known; known = next) {
		next = known->next;
		lacuna_stripe_free(known->stripe);
		free(known);
	}
}
