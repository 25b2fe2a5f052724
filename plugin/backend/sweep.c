#include "plugin/backend/sweep.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>

/*
 * The inputs of one slice together, which is about what a second-level cache holds. Smaller slices
 * are slower, as the CPU's prefetcher starts anew for each input of each.
 */
#define SLICE_BUDGET (1U << 20)
#define SLICE_UNIT 4096

struct sweep {
	const struct coder *coder;
	struct sweep_item *items;
	XXH3_state_t **sums; /* NULL if there is only one slice */
};

static void sum(const struct sweep *sweep, unsigned index, const uint8_t *bytes, size_t size)
{
	if (!sweep->items[index].summed)
		return;
	if (sweep->sums)
		XXH3_64bits_update(sweep->sums[index], bytes, size);
	else
		sweep->items[index].digest = checksum(bytes, size, 0);
}

static int code_slice(const struct coder *coder, const uint8_t *const in[], uint8_t *const out[],
		      size_t size)
{
	bool encoding = true;

	for (unsigned i = 0; i < coder->k + coder->m; i++)
		encoding &= i < coder->k ? in[i] != NULL : out[i] != NULL;

	int rc = encoding ? lacuna_stripe_encode(coder->stripe, in, out + coder->k, size)
			  : lacuna_stripe_decode(coder->stripe, in, out, size);
	return rc == -ENODATA ? -EINSUFFFRAGS : rc;
}

/* Summing goes before copying because it is slow enough to hide the wait for memory. */
static int sweep_slice(const struct sweep *sweep, size_t at, size_t size)
{
	const struct coder *coder = sweep->coder;
	size_t parity_size = lacuna_stripe_parity_size(coder->stripe, size);
	const uint8_t *in[EC_MAX_FRAGMENTS];
	uint8_t *out[EC_MAX_FRAGMENTS];

	for (unsigned i = 0; i < coder->k + coder->m; i++) {
		const struct sweep_item *item = &sweep->items[i];
		size_t coded = i < coder->k ? size : parity_size;

		in[i] = item->in ? item->in + at : NULL;
		out[i] = item->out && !item->in ? item->out + at : NULL;
		if (!item->in)
			continue;
		sum(sweep, i, in[i], coded);
		if (item->out && item->out != item->in)
			memcpy(item->out + at, in[i], coded);
	}

	int rc = code_slice(coder, in, out, size);
	for (unsigned i = 0; i < coder->k + coder->m && rc == 0; i++)
		if (out[i])
			sum(sweep, i, out[i], i < coder->k ? size : parity_size);
	return rc;
}

static int sweep_in_slices(const struct coder *coder, size_t block, size_t slice,
			   struct sweep_item items[])
{
	XXH3_state_t *sums[EC_MAX_FRAGMENTS] = { NULL };
	struct sweep sweep = { coder, items, sums };
	unsigned width = coder->k + coder->m;
	int rc = 0;

	for (unsigned i = 0; i < width && rc == 0; i++) {
		if (items[i].summed) {
			sums[i] = XXH3_createState();
			rc = sums[i] && XXH3_64bits_reset(sums[i]) == XXH_OK ? 0 : -ENOMEM;
		}
	}
	for (size_t at = 0; at < block && rc == 0; at += slice)
		rc = sweep_slice(&sweep, at, min_u64(slice, block - at));
	for (unsigned i = 0; i < width; i++) {
		if (sums[i] && rc == 0)
			items[i].digest = XXH3_64bits_digest(sums[i]);
		XXH3_freeState(sums[i]);
	}
	return rc;
}

int sweep_stripe(const struct coder *coder, const struct sizes *sizes, struct sweep_item items[])
{
	size_t slice = round_up(SLICE_BUDGET / coder->k, SLICE_UNIT);

	/* LDPC, which alone has spare parity, does not code each column of bytes by itself. */
	if (sizes->block > slice && sizes->payload == sizes->block)
		return sweep_in_slices(coder, sizes->block, slice, items);
	return sweep_slice(&(struct sweep){ coder, items, NULL }, 0, sizes->block);
}
