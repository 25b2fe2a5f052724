#include "plugin/backend/front.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>

/* If this succeeds, the caller frees the election's offers. */
static int elect(const struct coder *coder, struct fragment_list list, struct election *election)
{
	if (!list.fragments)
		return -EINVALIDPARAMS;
	if (list.count < (int)coder->k)
		return -EINSUFFFRAGS;

	size_t count = (size_t)list.count;
	struct offer *offers = calloc(count, sizeof(*offers));
	if (!offers)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		offers[i] =
			(struct offer){ .bytes = (uint8_t *)list.fragments[i], .size = list.size };

	int rc = coder_elect(coder, offers, count, election);

	/* The stock backends give this error for a bad header, before they count. */
	for (size_t i = 0; i < count && rc == -EINSUFFFRAGS && coder->type->stock; i++)
		if (coder_check(coder, offers[i].bytes, offers[i].size) == -EBADHEADER)
			rc = -EBADHEADER;
	if (rc < 0)
		free(offers);
	return rc;
}

/* Lists one intact fragment of each index, and returns their number. */
static unsigned pick_all(const struct coder *coder, const struct election *election, char *picks[])
{
	unsigned found = 0;

	for (unsigned i = 0; i < coder->k + coder->m; i++) {
		const struct offer *picked = coder_pick(coder, election, i);

		if (picked)
			picks[found++] = (char *)picked->bytes;
	}
	return found;
}

int front_sift(const struct coder *coder, struct fragment_list list)
{
	char *picks[EC_MAX_FRAGMENTS];
	struct election election;

	int rc = elect(coder, list, &election);
	if (rc < 0)
		return rc;

	unsigned found = pick_all(coder, &election, picks);
	free(election.offers);
	if (found < coder->k)
		return -EINSUFFFRAGS;

	/* By swapping, so that the caller can still free every fragment. */
	for (unsigned to = 0; to < found; to++) {
		unsigned from = to;

		while (list.fragments[from] != picks[to])
			from++;
		list.fragments[from] = list.fragments[to];
		list.fragments[to] = picks[to];
	}
	return (int)found;
}

/* Where k sound fragments leave its matrix singular, the stock isa_l_rs_vand returns -1. */
static int error_as_stock(const struct coder *coder, const struct election *election, int rc)
{
	char *picks[EC_MAX_FRAGMENTS];

	return rc == -EINSUFFFRAGS && pick_all(coder, election, picks) >= coder->k ? -1 : rc;
}

int front_decode(const struct coder *coder, struct fragment_list list, char **segment,
		 uint64_t *length)
{
	struct election election;

	int rc = segment && length ? elect(coder, list, &election) : -EINVALIDPARAMS;
	if (rc < 0)
		return rc;

	uint8_t *bytes = malloc(max_u64(coder->k * election.sizes.block, 1));
	rc = error_as_stock(coder, &election,
			    bytes ? coder_decode(coder, &election, bytes) : -ENOMEM);
	free(election.offers);
	if (rc < 0) {
		free(bytes);
		return rc;
	}
	*segment = (char *)bytes;
	*length = election.sizes.length;
	return 0;
}

/* It works in a buffer of its own, as the caller's may be one of the fragments in the list. */
int front_reconstruct(const struct coder *coder, struct fragment_list list, int index,
		      char *fragment)
{
	uint8_t *wanted[EC_MAX_FRAGMENTS] = { NULL };
	struct election election;

	if (!fragment || (unsigned)index >= coder->k + coder->m)
		return -EINVALIDPARAMS;

	int rc = elect(coder, list, &election);
	if (rc < 0)
		return rc;

	wanted[index] = malloc(election.sizes.fragment);
	rc = wanted[index] ? coder_rebuild(coder, &election, wanted) : -ENOMEM;
	if (rc == 0)
		memcpy(fragment, wanted[index], election.sizes.fragment);
	free(wanted[index]);
	rc = error_as_stock(coder, &election, rc);
	free(election.offers);
	return rc;
}
