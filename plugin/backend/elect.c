/* Sorts offered fragments into stripes by their headers and stamps, and chooses one stripe. */
#include "plugin/backend/internal.h"

/* Segments that differ only in trailing zeros can share a tag, so the length counts too. */
static bool in_stripe_of(const struct offer *offer, const struct offer *model)
{
	if (offer->state == OFFER_REJECTED || model->state == OFFER_REJECTED ||
	    offer->length != model->length)
		return false;
	return !offer->stamped || (model->stamped && offer->stamp.tag == model->stamp.tag);
}

static unsigned count_indexes(const struct offer *offers, size_t count, const struct offer *model)
{
	bool seen[EC_MAX_FRAGMENTS] = { false };
	unsigned indexes = 0;

	for (const struct offer *other = offers; other < offers + count; other++) {
		if (in_stripe_of(other, model) && !seen[other->stamp.index]) {
			seen[other->stamp.index] = true;
			indexes++;
		}
	}
	return indexes;
}

/* liberasurecode does not decode the other byte order, and two stock codes' parity depends on it.
 */
static bool is_eligible(const struct coder *coder, struct offer *offer)
{
	return offer_parse(coder, offer) == 0 && !fragment_in_other_byte_order(offer->bytes);
}

int coder_elect(const struct coder *coder, struct offer *offers, size_t count,
		struct election *election)
{
	struct offer leader = { .state = OFFER_REJECTED };
	unsigned most = 0;
	bool tied = false;

	for (size_t i = 0; i < count; i++)
		offers[i].state = is_eligible(coder, &offers[i]) ? OFFER_PLAUSIBLE : OFFER_REJECTED;

	for (size_t i = 0; i < count; i++) {
		if (offers[i].state == OFFER_REJECTED || in_stripe_of(&offers[i], &leader))
			continue;

		/* A leader without a stamp is no rival to a stripe that takes it in. */
		unsigned indexes = count_indexes(offers, count, &offers[i]);
		if (indexes > most || (indexes == most && !in_stripe_of(&leader, &offers[i])))
			tied = indexes == most;
		if (indexes >= most) {
			most = indexes;
			leader = offers[i];
		}
	}
	if (leader.state == OFFER_REJECTED || most < coder->k)
		return -EINSUFFFRAGS;
	if (tied)
		return -EBADHEADER;

	for (size_t i = 0; i < count; i++)
		if (!in_stripe_of(&offers[i], &leader))
			offers[i].state = OFFER_REJECTED;
	*election = (struct election){ offers, count, coder_sizes(coder, leader.length),
				       leader.stamped, leader.stamp.tag };
	return 0;
}

struct offer *election_find(const struct election *election, unsigned index)
{
	struct offer *found = NULL;

	for (size_t i = 0; i < election->count; i++) {
		struct offer *offer = &election->offers[i];

		if (offer->state == OFFER_REJECTED || offer->stamp.index != index)
			continue;
		if (offer->stamped)
			return offer;
		if (!found)
			found = offer;
	}
	return found;
}

const struct offer *coder_pick(const struct coder *coder, const struct election *election,
			       unsigned index)
{
	struct offer *offer;

	while ((offer = election_find(election, index)) && offer->state == OFFER_PLAUSIBLE)
		offer_verify(coder, offer);
	return offer;
}
