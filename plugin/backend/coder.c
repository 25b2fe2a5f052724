#include "plugin/backend/coder.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A slice of the source and of every fragment should fit in the second-level cache together. */
#define SLICE_SIZE 16384

static const struct backend_type types[] = {
	{ LACUNA_BACKEND_RS, LACUNA_RS, "lacuna_rs" },
	{ LACUNA_BACKEND_LDPC_STAIRCASE, LACUNA_LDPC_STAIRCASE, "lacuna_ldpc_staircase" },
	{ LACUNA_BACKEND_LDPC_TRIANGLE, LACUNA_LDPC_TRIANGLE, "lacuna_ldpc_triangle" },
	{ LACUNA_BACKEND_RLNC, LACUNA_RLNC, "lacuna_rlnc" },
};

const struct backend_type *backend_type(ec_backend_id_t id)
{
	for (size_t i = 0; i < ARRAY_SIZE(types); i++)
		if (types[i].id == id)
			return &types[i];
	return NULL;
}

const char *coder_refusal(ec_backend_id_t id, int k, int m)
{
	const struct backend_type *type = backend_type(id);

	if (!type)
		return "this backend id is not one of Lacuna's";
	if (k < 0 || m < 0)
		return "k and m cannot be negative";
	if (k > EC_MAX_FRAGMENTS - m)
		return "k+m is at most " TEXT_OF(EC_MAX_FRAGMENTS) " with this liberasurecode";
	return lacuna_stripe_refusal(type->code, (unsigned)k, (unsigned)m);
}

int coder_open(struct coder *coder, ec_backend_id_t id, int k, int m, ec_checksum_type_t type)
{
	*coder = (struct coder){ backend_type(id), (unsigned)k, (unsigned)m, type, NULL };
	if (coder_refusal(id, k, m))
		return coder->type ? -EINVALIDPARAMS : -EBACKENDNOTSUPP;
	return lacuna_stripe_new(&coder->stripe, coder->type->code, coder->k, coder->m);
}

void coder_close(struct coder *coder)
{
	lacuna_stripe_free(coder->stripe);
	coder->stripe = NULL;
}

struct sizes coder_sizes(const struct coder *coder, size_t length)
{
	size_t block = round_up(div_up(length, coder->k), lacuna_stripe_granule(coder->stripe));
	size_t payload = lacuna_stripe_parity_size(coder->stripe, block);

	return (struct sizes){ length, block, payload, HEADER_SIZE + payload + TRAILER_SIZE };
}

/* Reed-Solomon and RLNC code each column of bytes by itself, and have no spare parity. */
static bool is_dense(const struct coder *coder)
{
	return lacuna_stripe_granule(coder->stripe) == 1;
}

/* The part of a payload that holds code symbols, and that the digest covers. */
static size_t coded_size(const struct sizes *sizes, unsigned k, unsigned index)
{
	return index < k ? sizes->block : sizes->payload;
}

/* Completes a fragment around its coded bytes. */
static void seal(const struct coder *coder, const struct sizes *sizes, unsigned index, uint64_t tag,
		 uint64_t digest, uint8_t *fragment)
{
	struct trailer trailer = { coder->type->id, coder->k, coder->m, index, tag, digest };
	size_t coded = coded_size(sizes, coder->k, index);
	fragment_metadata_t meta = {
		.idx = index,
		.size = (uint32_t)sizes->block,
		.frag_backend_metadata_size =
			(uint32_t)(sizes->fragment - HEADER_SIZE - sizes->block),
		.orig_data_size = sizes->length,
		.chksum_type = (uint8_t)coder->checksum_type,
		.backend_id = (uint8_t)coder->type->id,
		.backend_version = FORMAT_VERSION,
	};

	header_write(fragment, &meta);
	memset(fragment + HEADER_SIZE + coded, 0, sizes->payload - coded);
	trailer_write(&trailer, fragment + HEADER_SIZE + sizes->payload);
}

/*
 * Copies and sums `size` bytes from `offset` in a segment, which zeros continue. Summing goes first
 * because it is slow enough to hide the wait for memory.
 */
static void copy_and_sum(uint8_t *out, const uint8_t *source, size_t length, size_t offset,
			 size_t size, XXH3_state_t *sum)
{
	size_t start = min_u64(offset, length), part = min_u64(length - start, size);

	XXH3_64bits_update(sum, source + start, part);
	memcpy(out, source + start, part);
	memset(out + part, 0, size - part);
	XXH3_64bits_update(sum, out + part, size - part);
}

/* Copies, codes and sums the same `size` bytes of every block, while they are in the cache. */
static int encode_slice(const struct coder *coder, const struct sizes *sizes, const uint8_t *source,
			uint8_t *const fragments[], size_t at, size_t size,
			XXH3_state_t *const sums[])
{
	unsigned k = coder->k, width = k + coder->m;
	uint8_t *slices[EC_MAX_FRAGMENTS];

	for (unsigned i = 0; i < width; i++) {
		slices[i] = fragments[i] + HEADER_SIZE + at;
		if (i >= k)
			continue;
		if (source)
			copy_and_sum(slices[i], source, sizes->length, i * sizes->block + at, size,
				     sums[i]);
		else
			XXH3_64bits_update(sums[i], slices[i], size);
	}

	int rc = lacuna_stripe_encode(coder->stripe, (const uint8_t *const *)slices, slices + k,
				      size);
	for (unsigned i = k; i < width && rc == 0; i++)
		XXH3_64bits_update(sums[i], slices[i],
				   lacuna_stripe_parity_size(coder->stripe, size));
	return rc;
}

int coder_encode(const struct coder *coder, const struct sizes *sizes, const uint8_t *source,
		 uint8_t *const fragments[])
{
	size_t slice = is_dense(coder) ? SLICE_SIZE : sizes->block;
	unsigned width = coder->k + coder->m;
	XXH3_state_t *sums[EC_MAX_FRAGMENTS] = { NULL };
	uint64_t digests[EC_MAX_FRAGMENTS];
	int rc = 0;

	for (unsigned i = 0; i < width && rc == 0; i++) {
		sums[i] = XXH3_createState();
		rc = sums[i] && XXH3_64bits_reset(sums[i]) == XXH_OK ? 0 : -ENOMEM;
	}
	for (size_t at = 0; at < sizes->block && rc == 0; at += slice)
		rc = encode_slice(coder, sizes, source, fragments, at,
				  min_u64(slice, sizes->block - at), sums);
	for (unsigned i = 0; i < width; i++) {
		digests[i] = rc == 0 ? XXH3_64bits_digest(sums[i]) : 0;
		XXH3_freeState(sums[i]);
	}
	if (rc < 0)
		return rc;

	uint64_t tag = stripe_tag(digests, coder->k);
	for (unsigned i = 0; i < width; i++)
		seal(coder, sizes, i, tag, digests[i], fragments[i]);
	return 0;
}

static int parse_header(const struct coder *coder, const uint8_t *bytes, size_t size,
			fragment_header_t *header)
{
	if (!bytes || size < HEADER_SIZE)
		return -EBADHEADER;
	memcpy(header, bytes, sizeof(*header));
	if (!header_intact(header))
		return -EBADHEADER;
	if (header->meta.backend_id != coder->type->id ||
	    header->meta.backend_version != FORMAT_VERSION)
		return -EBACKENDNOTSUPP;
	return 0;
}

/* Reads and checks all of a candidate but its payload. */
static int parse(const struct coder *coder, struct candidate *candidate)
{
	struct trailer *trailer = &candidate->trailer;
	fragment_header_t header;

	int rc = parse_header(coder, candidate->bytes, candidate->size, &header);
	if (rc < 0)
		return rc;
	if (header_fragment_size(&header) != candidate->size ||
	    candidate->size < HEADER_SIZE + TRAILER_SIZE ||
	    header.meta.orig_data_size > LACUNA_BACKEND_MAX_LENGTH)
		return -EBADHEADER;
	if (!trailer_parse(candidate->bytes + candidate->size - TRAILER_SIZE, trailer))
		return -EBADCHKSUM;
	if (trailer->backend != coder->type->id || trailer->k != coder->k || trailer->m != coder->m)
		return -EBACKENDNOTSUPP;

	struct sizes sizes = coder_sizes(coder, header.meta.orig_data_size);
	if (sizes.block != header.meta.size || sizes.fragment != candidate->size ||
	    trailer->index != header.meta.idx || trailer->index >= coder->k + coder->m)
		return -EBADHEADER;
	candidate->length = sizes.length;
	return 0;
}

static bool payload_intact(const struct candidate *candidate, const struct sizes *sizes)
{
	const uint8_t *payload = candidate->bytes + HEADER_SIZE;
	size_t coded = coded_size(sizes, candidate->trailer.k, candidate->trailer.index);

	return checksum(payload, coded, 0) == candidate->trailer.digest &&
	       all_zero(payload + coded, sizes->payload - coded);
}

int coder_check(const struct coder *coder, const uint8_t *fragment, size_t size)
{
	struct candidate candidate = { .bytes = fragment, .size = size };

	int rc = parse(coder, &candidate);
	if (rc < 0)
		return rc;

	struct sizes sizes = coder_sizes(coder, candidate.length);
	return payload_intact(&candidate, &sizes) ? 0 : -EBADCHKSUM;
}

int coder_check_first(const struct coder *coder, const uint8_t *archive, size_t size)
{
	fragment_header_t header;

	int rc = parse_header(coder, archive, size, &header);
	if (rc < 0 || size == HEADER_SIZE)
		return rc;
	return coder_check(coder, archive, min_u64(size, header_fragment_size(&header)));
}

/* Segments that differ only in trailing zeros can share a tag, so the length counts too. */
static bool same_stripe(const struct candidate *a, const struct candidate *b)
{
	return a->state != REJECTED && b->state != REJECTED && a->trailer.tag == b->trailer.tag &&
	       a->length == b->length;
}

static unsigned count_indexes(const struct candidate *candidates, size_t count,
			      const struct candidate *model)
{
	bool seen[EC_MAX_FRAGMENTS] = { false };
	unsigned indexes = 0;

	for (const struct candidate *other = candidates; other < candidates + count; other++) {
		if (same_stripe(other, model) && !seen[other->trailer.index]) {
			seen[other->trailer.index] = true;
			indexes++;
		}
	}
	return indexes;
}

int coder_elect(const struct coder *coder, struct candidate *candidates, size_t count,
		struct election *election)
{
	struct candidate leader = { .state = REJECTED };
	unsigned most = 0;
	bool tied = false;

	for (size_t i = 0; i < count; i++)
		candidates[i].state = parse(coder, &candidates[i]) == 0 ? PLAUSIBLE : REJECTED;

	for (size_t i = 0; i < count; i++) {
		if (candidates[i].state == REJECTED || same_stripe(&candidates[i], &leader))
			continue;

		unsigned indexes = count_indexes(candidates, count, &candidates[i]);
		if (indexes >= most) {
			tied = indexes == most;
			most = indexes;
			leader = candidates[i];
		}
	}
	if (leader.state == REJECTED || most < coder->k)
		return -EINSUFFFRAGS;
	if (tied)
		return -EBADHEADER;

	for (size_t i = 0; i < count; i++)
		if (!same_stripe(&candidates[i], &leader))
			candidates[i].state = REJECTED;
	*election = (struct election){ candidates, count, coder_sizes(coder, leader.length),
				       leader.trailer.tag };
	return 0;
}

static const struct candidate *pick(const struct election *election, unsigned index, bool unchecked)
{
	for (size_t i = 0; i < election->count; i++) {
		struct candidate *candidate = &election->candidates[i];

		if (candidate->state == REJECTED || candidate->trailer.index != index)
			continue;
		if (candidate->state == PLAUSIBLE && !unchecked)
			candidate->state =
				payload_intact(candidate, &election->sizes) ? INTACT : REJECTED;
		if (candidate->state != REJECTED)
			return candidate;
	}
	return NULL;
}

const struct candidate *coder_pick(const struct election *election, unsigned index)
{
	return pick(election, index, false);
}

/*
 * Whether damage in a fragment could reach the results only by way of decoded data blocks, where
 * the tag shows it. It does not show in a copy, nor in new parity. But once the data is known to be
 * right, so is parity that a dense code decoded it from, since no other would give the same blocks.
 */
static bool tag_vouches_for(const struct coder *coder, uint8_t *const out[], unsigned index)
{
	if (out[index])
		return false;
	for (unsigned i = coder->k; i < coder->k + coder->m; i++)
		if (out[i])
			return index >= coder->k && is_dense(coder);
	return true;
}

/* Decodes the fragments in `lost`, sums them, and compares the data blocks with the tag. */
static int decode_lost(const struct coder *coder, const struct election *election,
		       const uint8_t *const present[], uint8_t *lost[], uint64_t digests[])
{
	const struct sizes *sizes = &election->sizes;
	uint8_t *scratch[EC_MAX_FRAGMENTS] = { NULL };
	unsigned k = coder->k;
	int rc = 0;

	/* The tag covers the data blocks that nobody wants as well. */
	for (unsigned i = 0; i < k && rc == 0; i++) {
		if (!present[i] && !lost[i]) {
			lost[i] = scratch[i] = malloc(sizes->fragment);
			rc = scratch[i] ? 0 : -ENOMEM;
		}
	}
	if (rc == 0)
		rc = lacuna_stripe_decode(coder->stripe, present, lost, sizes->block);
	for (unsigned i = 0; i < k + coder->m && rc == 0; i++)
		if (lost[i])
			digests[i] = checksum(lost[i], coded_size(sizes, k, i), 0);
	for (unsigned i = 0; i < k; i++)
		free(scratch[i]);
	return rc == 0 && stripe_tag(digests, k) != election->tag ? -EBADCHKSUM : rc;
}

static int try_recover(const struct coder *coder, const struct election *election,
		       uint8_t *const out[], uint64_t digests[], bool hopeful)
{
	const uint8_t *present[EC_MAX_FRAGMENTS] = { NULL };
	uint8_t *lost[EC_MAX_FRAGMENTS] = { NULL };
	unsigned k = coder->k, found = 0;

	/* Each copy follows its check at once, while the payload is in the cache. */
	for (unsigned i = 0; i < k + coder->m; i++) {
		bool unchecked = hopeful && tag_vouches_for(coder, out, i);
		const struct candidate *picked = found < k ? pick(election, i, unchecked) : NULL;

		if (!picked) {
			lost[i] = out[i];
			continue;
		}
		found++;
		present[i] = picked->bytes + HEADER_SIZE;
		digests[i] = picked->trailer.digest;
		if (out[i])
			memcpy(out[i], present[i], coded_size(&election->sizes, k, i));
	}
	return found < k ? -EINSUFFFRAGS : decode_lost(coder, election, present, lost, digests);
}

/*
 * Fills each buffer in `out` with the coded bytes of that index, by copying or by decoding, and
 * gives their digests. Summing costs more than decoding, so the fragments that the tag vouches for
 * are summed only after it has shown that one of them is damaged.
 */
static int recover(const struct coder *coder, const struct election *election, uint8_t *const out[],
		   uint64_t digests[])
{
	int rc = try_recover(coder, election, out, digests, true);

	return rc == -EBADCHKSUM ? try_recover(coder, election, out, digests, false) : rc;
}

int coder_decode(const struct coder *coder, const struct election *election, uint8_t *segment)
{
	uint8_t *out[EC_MAX_FRAGMENTS] = { NULL };
	uint64_t digests[EC_MAX_FRAGMENTS] = { 0 };

	for (unsigned i = 0; i < coder->k; i++)
		out[i] = segment + i * election->sizes.block;
	return recover(coder, election, out, digests);
}

int coder_rebuild(const struct coder *coder, const struct election *election,
		  uint8_t *const wanted[])
{
	unsigned width = coder->k + coder->m;
	uint8_t *out[EC_MAX_FRAGMENTS] = { NULL };
	uint64_t digests[EC_MAX_FRAGMENTS] = { 0 };

	for (unsigned i = 0; i < width; i++)
		out[i] = wanted[i] ? wanted[i] + HEADER_SIZE : NULL;

	int rc = recover(coder, election, out, digests);
	for (unsigned i = 0; i < width && rc == 0; i++)
		if (wanted[i])
			seal(coder, &election->sizes, i, election->tag, digests[i], wanted[i]);
	return rc;
}
