/*
 * Recovers fragments of an elected stripe from k inputs, and proves the result in one of three
 * ways.
 *
 * By the digests: if every input matches the digest in its stamp, whatever is computed from them is
 * right, so only the wanted fragments need be.
 *
 * By the tag: if the digests of all k data blocks match the tag, the data is right. That spares
 * summing the inputs whose damage could reach the result only by way of decoded data, and it covers
 * inputs that have no stamp. But all the lost data has to be decoded.
 *
 * By the spares: with no stamp at all, the fragments that are not inputs are computed too, and
 * compared with those that were offered.
 *
 * The first attempt takes the fragments to be sound. Only if it fails is each checked by itself.
 */
#include "plugin/backend/internal.h"
#include "plugin/backend/sweep.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#define NO_SUSPECT UINT_MAX

/*
 * So many spare fragments must agree with a result before one that differs is overruled. One is not
 * enough, because a fragment that was rebuilt from a damaged one agrees with the damage.
 */
#define SPARES_TO_OVERRULE 2

enum proof {
	BY_DIGESTS,
	BY_TAG,
	BY_SPARES,
};

struct recovery {
	const struct coder *coder;
	const struct election *election;
	uint8_t *const *out; /* for each index, where its coded bytes are wanted, or NULL */

	/* Each attempt sets the rest. */
	unsigned suspect; /* an index that is not to be an input */
	enum proof proof;
	const struct offer *inputs[EC_MAX_FRAGMENTS];
	struct sweep_item items[EC_MAX_FRAGMENTS];
};

static unsigned width_of(const struct recovery *recovery)
{
	return recovery->coder->k + recovery->coder->m;
}

/* Takes the first k indexes that have a stamp, and then others until there are k. */
static bool choose_inputs(struct recovery *recovery)
{
	unsigned k = recovery->coder->k, width = width_of(recovery), found = 0;

	for (unsigned i = 0; i < width; i++) {
		const struct offer *offer = election_find(recovery->election, i);
		bool taken = offer && offer->stamped && i != recovery->suspect && found < k;

		recovery->inputs[i] = taken ? offer : NULL;
		found += taken;
	}
	for (unsigned i = 0; i < width && found < k; i++) {
		if (!recovery->inputs[i] && i != recovery->suspect) {
			recovery->inputs[i] = coder_pick(recovery->coder, recovery->election, i);
			found += recovery->inputs[i] != NULL;
		}
	}
	return found == k;
}

static bool parity_wanted(const struct recovery *recovery)
{
	for (unsigned i = recovery->coder->k; i < width_of(recovery); i++)
		if (recovery->out[i])
			return true;
	return false;
}

/* The tag is the cheaper proof when just the lost data is wanted. */
static enum proof choose_proof(const struct recovery *recovery)
{
	bool unwanted_loss = false;

	if (!recovery->election->tagged)
		return BY_SPARES;
	for (unsigned i = 0; i < width_of(recovery); i++) {
		if (recovery->inputs[i] && !recovery->inputs[i]->stamped)
			return BY_TAG;
		unwanted_loss |=
			i < recovery->coder->k && !recovery->inputs[i] && !recovery->out[i];
	}
	return unwanted_loss || parity_wanted(recovery) ? BY_DIGESTS : BY_TAG;
}

/*
 * The tag does not show damage that reaches a copy or new parity. But once the data is known to be
 * right, so is parity that a dense code decoded it from, since no other would give the same blocks.
 * (LDPC always has stamps, and so proves new parity by the digests.)
 */
static bool input_needs_sum(const struct recovery *recovery, unsigned index)
{
	const struct offer *input = recovery->inputs[index];

	if (recovery->proof == BY_SPARES || (input->stamped && input->state == OFFER_INTACT))
		return false;
	if (recovery->proof == BY_DIGESTS || recovery->out[index])
		return true;
	return index < recovery->coder->k && (!input->stamped || parity_wanted(recovery));
}

/* Whether the proof needs a fragment that is neither an input nor wanted. */
static bool needs_scratch(const struct recovery *recovery, unsigned index)
{
	if (recovery->inputs[index] || recovery->out[index])
		return false;
	if (recovery->proof == BY_SPARES)
		return coder_pick(recovery->coder, recovery->election, index) != NULL;
	return recovery->proof == BY_TAG && index < recovery->coder->k;
}

/* The scratch is one allocation, which glibc keeps for the next call where it would trim several.
 */
static int plan_sweep(struct recovery *recovery, uint8_t **scratch)
{
	size_t size = recovery->election->sizes.fragment, count = 0;

	for (unsigned i = 0; i < width_of(recovery); i++)
		count += needs_scratch(recovery, i);
	*scratch = count ? reallocarray(NULL, count, size) : NULL;
	if (count && !*scratch)
		return -ENOMEM;

	for (unsigned i = 0; i < width_of(recovery); i++) {
		const struct offer *input = recovery->inputs[i];
		struct sweep_item *item = &recovery->items[i];

		*item = (struct sweep_item){ .out = recovery->out[i] };
		if (count && needs_scratch(recovery, i))
			item->out = *scratch + --count * size;
		if (input) {
			item->in = input->bytes + HEADER_SIZE;
			item->summed = input_needs_sum(recovery, i);
			item->digest = input->stamp.digest;
		} else {
			item->summed = item->out && recovery->proof != BY_SPARES;
		}
	}
	return 0;
}

static bool digests_hold(const struct recovery *recovery)
{
	uint64_t digests[EC_MAX_FRAGMENTS];

	for (unsigned i = 0; i < width_of(recovery); i++) {
		const struct offer *input = recovery->inputs[i];

		digests[i] = recovery->items[i].digest;
		if (input && input->stamped && input->stamp.digest != digests[i])
			return false;
	}
	return recovery->proof == BY_DIGESTS ||
	       stripe_tag(digests, recovery->coder->k) == recovery->election->tag;
}

static bool spares_agree(const struct recovery *recovery)
{
	const struct election *election = recovery->election;
	bool confirms[EC_MAX_FRAGMENTS] = { false }, disputed = false;
	unsigned confirmations = 0;

	for (size_t i = 0; i < election->count; i++) {
		struct offer *offer = &election->offers[i];
		unsigned index = offer->stamp.index;

		offer_verify(recovery->coder, offer);
		if (offer->state == OFFER_REJECTED || offer == recovery->inputs[index])
			continue;

		const struct sweep_item *item = &recovery->items[index];
		if (memcmp(offer->bytes + HEADER_SIZE, item->in ? item->in : item->out,
			   election->sizes.block) != 0) {
			if (index != recovery->suspect)
				return false;
			disputed = true;
		} else if (!item->in && !confirms[index]) {
			confirms[index] = true;
			confirmations++;
		}
	}
	return !disputed || confirmations >= SPARES_TO_OVERRULE;
}

static int attempt(struct recovery *recovery, unsigned suspect)
{
	uint8_t *scratch;

	recovery->suspect = suspect;
	if (!choose_inputs(recovery))
		return -EINSUFFFRAGS;
	recovery->proof = choose_proof(recovery);

	int rc = plan_sweep(recovery, &scratch);
	if (rc == 0)
		rc = sweep_stripe(recovery->coder, &recovery->election->sizes, recovery->items);
	if (rc == 0 &&
	    !(recovery->proof == BY_SPARES ? spares_agree(recovery) : digests_hold(recovery)))
		rc = -EBADCHKSUM;
	free(scratch);
	return rc;
}

/*
 * Two faults outlast the checking of each fragment: damage in one without a stamp, and inputs that
 * ISA-L's Vandermonde matrix cannot solve. Leaving out each index in turn gets around one of
 * either.
 */
static int attempt_around_each(struct recovery *recovery, int failure)
{
	for (unsigned i = 0; i < width_of(recovery); i++) {
		int rc = election_find(recovery->election, i) ? attempt(recovery, i) : failure;

		if (rc == 0 || rc == -ENOMEM)
			return rc;
	}
	return failure;
}

static int recover(struct recovery *recovery)
{
	const struct election *election = recovery->election;

	int rc = attempt(recovery, NO_SUSPECT);
	if (rc == -EBADCHKSUM || rc == -EINSUFFFRAGS) {
		for (size_t i = 0; i < election->count; i++)
			offer_verify(recovery->coder, &election->offers[i]);
		rc = attempt(recovery, NO_SUSPECT);
	}
	if (rc == 0 || rc == -ENOMEM || !recovery->coder->type->stock)
		return rc;
	return attempt_around_each(recovery, rc);
}

int coder_decode(const struct coder *coder, const struct election *election, uint8_t *segment)
{
	uint8_t *out[EC_MAX_FRAGMENTS] = { NULL };

	for (unsigned i = 0; i < coder->k; i++)
		out[i] = segment + i * election->sizes.block;
	return recover(&(struct recovery){ coder, election, .out = out });
}

int coder_rebuild(const struct coder *coder, const struct election *election,
		  uint8_t *const wanted[])
{
	unsigned width = coder->k + coder->m;
	uint8_t *out[EC_MAX_FRAGMENTS] = { NULL };
	struct recovery recovery = { coder, election, .out = out };

	for (unsigned i = 0; i < width; i++)
		out[i] = wanted[i] ? wanted[i] + HEADER_SIZE : NULL;

	int rc = recover(&recovery);
	for (unsigned i = 0; i < width && rc == 0; i++)
		if (wanted[i])
			fragment_seal(coder, &election->sizes, i,
				      election->tagged ? &election->tag : NULL,
				      recovery.items[i].digest, wanted[i]);
	return rc;
}
