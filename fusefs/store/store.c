/* Small services that every part of the store uses. */
#include "fusefs/store/internal.h"

#include <stdarg.h>
#include <stdio.h>
#include <uuid/uuid.h>

int why_set(struct why *why, int rc, const char *format, ...)
{
	va_list list;

	va_start(list, format);
	vsnprintf(why->text, sizeof(why->text), format, list);
	va_end(list);
	return rc;
}

void store_log(const struct store *store, const char *format, ...)
{
	struct why line;
	va_list list;

	if (!store->options.log)
		return;
	va_start(list, format);
	vsnprintf(line.text, sizeof(line.text), format, list);
	va_end(list);
	store->options.log(store->options.context, line.text);
}

struct meta *store_lock(struct store *store)
{
	pthread_mutex_lock(&store->lock);
	return store->meta;
}

void store_unlock(struct store *store)
{
	pthread_mutex_unlock(&store->lock);
}

/* The list only grows, so it needs no lock; a race costs one spare handle. */
int store_stripe(struct store *store, const struct policy *policy, struct lacuna_stripe **stripe)
{
	for (const struct known_stripe *known = store->stripes; known; known = known->next) {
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
	*known = (struct known_stripe){ store->stripes, *policy, *stripe };
	while (!atomic_compare_exchange_weak(&store->stripes, &known->next, known))
		continue;
	return 0;
}

/* Positive, and 62 random bits: the part of a UUID that its version leaves free. */
int64_t random_id(void)
{
	uuid_t uuid;

	uuid_generate_random(uuid);
	return (int64_t)(load_be(uuid + 8, 8) & bits_below(62)) + 1;
}

const char *store_read_only(struct store *store)
{
	store_lock(store);
	const char *reason =
		store->options.read_only ? "it was opened read-only" : members_read_only(store);
	store_unlock(store);
	return reason;
}

bool path_within(const char *path, const char *directory)
{
	size_t size = strlen(directory);

	return strncmp(path, directory, size) == 0 &&
	       (path[size] == '/' || path[size] == '\0' || size == 1);
}

const char *store_path_under(struct store *store, const char *directory)
{
	const char *path = path_within(store->path, directory) ? store->path : NULL;

	store_lock(store);
	FOR_MEMBERS (store, member)
		if (path_within(member->path, directory))
			path = member->path;
	store_unlock(store);
	return path;
}
