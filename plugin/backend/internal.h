/* What the files of the coder share. */
#ifndef LACUNA_BACKEND_INTERNAL_H
#define LACUNA_BACKEND_INTERNAL_H

#include "plugin/backend/coder.h"

/* Reads and checks all of an offer but its payload. Returns as coder_check(). */
int offer_parse(const struct coder *coder, struct offer *offer);

/* Checks the payload of a plausible offer, which becomes intact or rejected. */
void offer_verify(const struct coder *coder, struct offer *offer);

/* The first offer of that index which is not rejected. One with a stamp goes first. */
struct offer *election_find(const struct election *election, unsigned index);

/* Completes a fragment around its coded bytes. Without a tag it gets no stamp. */
void fragment_seal(const struct coder *coder, const struct sizes *sizes, unsigned index,
		   const uint64_t *tag, uint64_t digest, uint8_t *fragment);

#endif
