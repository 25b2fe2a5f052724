/*
 * One pass over a stripe's payloads that sums, copies and codes them. A dense code goes through a
 * large stripe a slice at a time, so that each byte comes from memory only once.
 */
#ifndef LACUNA_BACKEND_SWEEP_H
#define LACUNA_BACKEND_SWEEP_H

#include "plugin/backend/coder.h"

/* What a sweep does with the coded bytes of one fragment. */
struct sweep_item {
	const uint8_t *in; /* the bytes, or NULL if they are not at hand */
	uint8_t *out;      /* receives them, by copying or by coding; may be NULL, or equal `in` */
	bool summed;       /* whether to compute their digest */
	uint64_t digest;
};

/* Takes k+m items. Returns 0, -ENOMEM, or -EINSUFFFRAGS if the inputs do not determine the rest. */
int sweep_stripe(const struct coder *coder, const struct sizes *sizes, struct sweep_item items[]);

#endif
