/*
 * liberasurecode hands each op pointers to blocks. Every block lies inside a whole fragment, right
 * after its header, so the ops step back and work on fragments. Those that are present belong to
 * the caller and are never written.
 */
#include "plugin/backend/ops.h"

#include <limits.h>

/* One call's fragments. */
struct call {
	uint8_t *fragments[EC_MAX_FRAGMENTS];
	bool missing[EC_MAX_FRAGMENTS];
	struct offer offers[EC_MAX_FRAGMENTS];
	struct election election;
};

/* Marks the indexes of a list that ends with -1. Returns false if one is out of range. */
static bool mark(const struct coder *coder, const int *indexes, bool marks[])
{
	for (; *indexes >= 0; indexes++) {
		if ((unsigned)*indexes >= coder->k + coder->m)
			return false;
		marks[*indexes] = true;
	}
	return true;
}

static void find_fragments(const struct coder *coder, char **data, char **parity,
			   uint8_t *fragments[])
{
	for (unsigned i = 0; i < coder->k + coder->m; i++)
		fragments[i] =
			(uint8_t *)(i < coder->k ? data[i] : parity[i - coder->k]) - HEADER_SIZE;
}

static struct sizes block_sizes(const struct coder *coder, int block)
{
	return coder_sizes(coder, (size_t)block * coder->k);
}

static int begin_call(const struct coder *coder, char **data, char **parity, const int *missing,
		      int block, struct call *call)
{
	size_t count = 0;

	*call = (struct call){ 0 };
	if (block < 0 || !mark(coder, missing, call->missing))
		return -EINVALIDPARAMS;
	find_fragments(coder, data, parity, call->fragments);
	for (unsigned i = 0; i < coder->k + coder->m; i++)
		if (!call->missing[i])
			call->offers[count++] = (struct offer){
				.bytes = call->fragments[i],
				.size = block_sizes(coder, block).fragment,
			};

	int rc = coder_elect(coder, call->offers, count, &call->election);
	if (rc < 0)
		return rc;

	/* The front end has taken the segment's length from the first fragment. */
	const fragment_header_t *first = (const fragment_header_t *)call->offers[0].bytes;
	return first->meta.orig_data_size == call->election.sizes.length ? 0 : -EBADHEADER;
}

static int encode(void *desc, char **data, char **parity, int block)
{
	struct coder coder = *(const struct coder *)desc;
	uint8_t *fragments[EC_MAX_FRAGMENTS];

	if (block < 0 || (size_t)block > coder_sizes(&coder, LACUNA_BACKEND_MAX_LENGTH).block)
		return -EINVALIDPARAMS;

	/* The front end goes on to give the headers the exact length, and the CRC-32 if it is
	 * wanted. */
	struct sizes sizes = block_sizes(&coder, block);
	coder.checksum_type = CHKSUM_NONE;
	find_fragments(&coder, data, parity, fragments);
	return coder_encode(&coder, &sizes, NULL, fragments);
}

static int decode(void *desc, char **data, char **parity, int *missing, int block)
{
	const struct coder *coder = desc;
	uint8_t *wanted[EC_MAX_FRAGMENTS] = { NULL };
	struct call call;

	int rc = begin_call(coder, data, parity, missing, block, &call);
	if (rc < 0)
		return rc;

	/* The front end copies out the data blocks that are present, so none can be replaced. */
	for (unsigned i = 0; i < coder->k; i++) {
		if (call.missing[i])
			wanted[i] = call.fragments[i];
		else if (!coder_pick(coder, &call.election, i))
			return -EBADCHKSUM;
	}
	return coder_rebuild(coder, &call.election, wanted);
}

static int reconstruct(void *desc, char **data, char **parity, int *missing, int index, int block)
{
	const struct coder *coder = desc;
	uint8_t *wanted[EC_MAX_FRAGMENTS] = { NULL };
	struct call call;

	int rc = begin_call(coder, data, parity, missing, block, &call);
	if (rc < 0)
		return rc;
	wanted[index] = call.fragments[index];
	return coder_rebuild(coder, &call.election, wanted);
}

static int fragments_needed(void *desc, int *missing, int *excluded, int *needed)
{
	const struct coder *coder = desc;
	bool unusable[EC_MAX_FRAGMENTS] = { false };
	unsigned count = 0;

	if (!mark(coder, missing, unusable) || !mark(coder, excluded, unusable))
		return -EINVALIDPARAMS;
	for (unsigned i = 0; i < coder->k + coder->m && count < coder->k; i++)
		if (!unusable[i])
			needed[count++] = (int)i;
	needed[count] = -1;
	return count == coder->k ? 0 : -EINSUFFFRAGS;
}

/* In bits. */
static int element_size(void *desc)
{
	const struct coder *coder = desc;

	return (int)lacuna_stripe_granule(coder->stripe) * CHAR_BIT;
}

static bool is_our_version(uint32_t version)
{
	return version == FORMAT_VERSION;
}

/* This op is not told which backend asks. */
static bool is_stock_version(uint32_t version)
{
	for (const struct backend_type *type = backend_types; type->name; type++)
		if (type->stock && type->version == version)
			return true;
	return false;
}

static size_t metadata_size(void *desc, int block)
{
	return block_sizes(desc, block).fragment - HEADER_SIZE - (size_t)block;
}

void shared_coder_let_go(struct shared_coder *shared)
{
	if (atomic_fetch_sub(&shared->holders, 1) > 1)
		return;
	coder_close(&shared->coder);
	free(shared);
}

static int close_coder(void *desc)
{
	shared_coder_let_go(desc);
	return 0;
}

/* Where ISSYSTEMATIC exists it stays false, so that DECODE also checks reads with nothing lost. */
#define SHARED_OPS                                                                                 \
	.EXIT = close_coder, .ENCODE = encode, .DECODE = decode, .FRAGSNEEDED = fragments_needed,  \
	.RECONSTRUCT = reconstruct, .ELEMENTSIZE = element_size, .GETMETADATASIZE = metadata_size, \
	.GETENCODEOFFSET = get_encode_offset_zero

struct ec_backend_op_stubs own_ops = { SHARED_OPS, .ISCOMPATIBLEWITH = is_our_version };
struct ec_backend_op_stubs served_ops = { SHARED_OPS, .ISCOMPATIBLEWITH = is_stock_version };
