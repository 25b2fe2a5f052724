/* The ec_types, and the making and checking of single fragments. */
#include "plugin/backend/internal.h"
#include "plugin/backend/sweep.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#define VERSION_OF(major, minor, revision) ((major) << 16 | (minor) << 8 | (revision))

/* liberasurecode has named this id since 1.7.0. */
#define ISA_L_RS_VAND_INV ((ec_backend_id_t)9)

const struct backend_type backend_types[] = {
	{ "lacuna_rs", LACUNA_BACKEND_RS, FORMAT_VERSION, .code = LACUNA_RS },
	{ "lacuna_ldpc_staircase", LACUNA_BACKEND_LDPC_STAIRCASE, FORMAT_VERSION,
	  .code = LACUNA_LDPC_STAIRCASE },
	{ "lacuna_ldpc_triangle", LACUNA_BACKEND_LDPC_TRIANGLE, FORMAT_VERSION,
	  .code = LACUNA_LDPC_TRIANGLE },
	{ "lacuna_rlnc", LACUNA_BACKEND_RLNC, FORMAT_VERSION, .code = LACUNA_RLNC },
	{ "liberasurecode_rs_vand", EC_BACKEND_LIBERASURECODE_RS_VAND, VERSION_OF(1, 0, 0),
	  LACUNA_RS, LACUNA_STOCK_LIBERASURECODE_RS_VAND },
	{ "isa_l_rs_vand", EC_BACKEND_ISA_L_RS_VAND, VERSION_OF(2, 13, 0), LACUNA_RS,
	  LACUNA_STOCK_ISA_L_RS_VAND },
	{ "isa_l_rs_cauchy", EC_BACKEND_ISA_L_RS_CAUCHY, VERSION_OF(2, 14, 1), LACUNA_RS,
	  LACUNA_STOCK_ISA_L_RS_CAUCHY },
	{ "isa_l_rs_vand_inv", ISA_L_RS_VAND_INV, VERSION_OF(1, 0, 0), LACUNA_RS,
	  LACUNA_STOCK_ISA_L_RS_VAND_INV },
	{ "jerasure_rs_vand", EC_BACKEND_JERASURE_RS_VAND, VERSION_OF(2, 0, 0), LACUNA_RS,
	  LACUNA_STOCK_JERASURE_RS_VAND },
	{ 0 },
};

const struct backend_type *backend_type(ec_backend_id_t id)
{
	for (const struct backend_type *type = backend_types; type->name; type++)
		if (type->id == id)
			return type;
	return NULL;
}

const char *coder_refusal(ec_backend_id_t id, int k, int m)
{
	const struct backend_type *type = backend_type(id);

	if (!type)
		return "Lacuna has no code for this backend id";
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
	if (coder->type->stock)
		return lacuna_stripe_new_stock(&coder->stripe, coder->type->stock, coder->k,
					       coder->m);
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
	size_t trailer = coder->type->stock ? 0 : TRAILER_SIZE;

	return (struct sizes){ length, block, payload, HEADER_SIZE + payload + trailer };
}

/* The part of a payload that holds code symbols, and that the digest covers. */
static size_t coded_size(const struct sizes *sizes, unsigned k, unsigned index)
{
	return index < k ? sizes->block : sizes->payload;
}

void fragment_seal(const struct coder *coder, const struct sizes *sizes, unsigned index,
		   const uint64_t *tag, uint64_t digest, uint8_t *fragment)
{
	struct stamp stamp = { coder->type->id, coder->k, coder->m, index, tag ? *tag : 0, digest };
	size_t coded = coded_size(sizes, coder->k, index);
	fragment_metadata_t meta = {
		.idx = index,
		.size = (uint32_t)sizes->block,
		.frag_backend_metadata_size =
			(uint32_t)(sizes->fragment - HEADER_SIZE - sizes->block),
		.orig_data_size = sizes->length,
		.chksum_type = (uint8_t)coder->checksum_type,
		.backend_id = (uint8_t)coder->type->id,
		.backend_version = coder->type->version,
	};

	memset(fragment + HEADER_SIZE + coded, 0, sizes->payload - coded);
	if (!coder->type->stock)
		trailer_write(&stamp, fragment + HEADER_SIZE + sizes->payload);
	else if (tag)
		header_stamp_write(&stamp, &meta);
	header_write(fragment, &meta);
}

/* Where data block `index` can be read. One that needs padding is first copied to `block`. */
static const uint8_t *source_block(const struct sizes *sizes, const uint8_t *source, unsigned index,
				   uint8_t *block)
{
	size_t start = min_u64(index * sizes->block, sizes->length), rest = sizes->length - start;

	if (rest >= sizes->block)
		return source + start;
	memcpy(block, source + start, rest);
	memset(block + rest, 0, sizes->block - rest);
	return block;
}

int coder_encode(const struct coder *coder, const struct sizes *sizes, const uint8_t *source,
		 uint8_t *const fragments[])
{
	unsigned k = coder->k, width = k + coder->m;
	struct sweep_item items[EC_MAX_FRAGMENTS];
	uint64_t digests[EC_MAX_FRAGMENTS];

	for (unsigned i = 0; i < width; i++) {
		uint8_t *block = fragments[i] + HEADER_SIZE;

		items[i] = (struct sweep_item){ .out = block, .summed = true };
		if (i < k)
			items[i].in = source ? source_block(sizes, source, i, block) : block;
	}

	int rc = sweep_stripe(coder, sizes, items);
	if (rc < 0)
		return rc;
	for (unsigned i = 0; i < width; i++)
		digests[i] = items[i].digest;

	uint64_t tag = stripe_tag(digests, k);
	for (unsigned i = 0; i < width; i++)
		fragment_seal(coder, sizes, i, &tag, digests[i], fragments[i]);
	return 0;
}

static int read_header(const uint8_t *bytes, size_t size, fragment_header_t *header)
{
	return bytes && size >= HEADER_SIZE && header_read(bytes, header) ? 0 : -EBADHEADER;
}

/* A stock backend decodes the fragments of all its versions, which have the same payloads. */
static bool made_by(const struct backend_type *type, const fragment_metadata_t *meta)
{
	return meta->backend_id == type->id &&
	       (type->stock || meta->backend_version == type->version);
}

static int read_stamp(const struct coder *coder, const fragment_metadata_t *meta,
		      struct offer *offer)
{
	struct stamp *stamp = &offer->stamp;

	if (coder->type->stock) {
		offer->stamped = header_stamp_parse(meta, stamp);
	} else {
		if (offer->size < HEADER_SIZE + TRAILER_SIZE)
			return -EBADHEADER;
		if (!trailer_parse(offer->bytes + offer->size - TRAILER_SIZE, stamp))
			return -EBADCHKSUM;
		offer->stamped = true;
	}
	if (!offer->stamped)
		*stamp = (struct stamp){ .index = meta->idx };
	else if (stamp->backend != coder->type->id || stamp->k != coder->k || stamp->m != coder->m)
		return -EBACKENDNOTSUPP;
	return 0;
}

int offer_parse(const struct coder *coder, struct offer *offer)
{
	fragment_header_t header;

	int rc = read_header(offer->bytes, offer->size, &header);
	if (rc < 0)
		return rc;
	if (!made_by(coder->type, &header.meta))
		return -EBACKENDNOTSUPP;
	if (header_fragment_size(&header) != offer->size ||
	    header.meta.orig_data_size > LACUNA_BACKEND_MAX_LENGTH)
		return -EBADHEADER;
	rc = read_stamp(coder, &header.meta, offer);
	if (rc < 0)
		return rc;

	/* Without a stamp, this is the only sign that another k or m made the fragment. */
	struct sizes sizes = coder_sizes(coder, header.meta.orig_data_size);
	if (sizes.block != header.meta.size || sizes.fragment != offer->size ||
	    offer->stamp.index != header.meta.idx || header.meta.idx >= coder->k + coder->m)
		return offer->stamped ? -EBADHEADER : -EBACKENDNOTSUPP;
	offer->length = sizes.length;
	return 0;
}

static bool payload_intact(const struct coder *coder, const struct offer *offer)
{
	struct sizes sizes = coder_sizes(coder, offer->length);
	const uint8_t *payload = offer->bytes + HEADER_SIZE;
	size_t coded = coded_size(&sizes, coder->k, offer->stamp.index);
	fragment_header_t header;

	if (!offer->stamped)
		return header_read(offer->bytes, &header) &&
		       block_matches_crc(&header.meta, payload);
	return checksum(payload, coded, 0) == offer->stamp.digest &&
	       all_zero(payload + coded, sizes.payload - coded);
}

void offer_verify(const struct coder *coder, struct offer *offer)
{
	if (offer->state == OFFER_PLAUSIBLE)
		offer->state = payload_intact(coder, offer) ? OFFER_INTACT : OFFER_REJECTED;
}

static int check_whole(const struct coder *coder, const uint8_t *fragment, size_t size)
{
	struct offer offer = { .bytes = fragment, .size = size };

	int rc = offer_parse(coder, &offer);
	if (rc < 0)
		return rc;
	return payload_intact(coder, &offer) ? 0 : -EBADCHKSUM;
}

int coder_check(const struct coder *coder, const uint8_t *fragment, size_t size)
{
	int rc = check_whole(coder, fragment, size);

	return rc == 0 && fragment_in_other_byte_order(fragment) ? -EBACKENDNOTSUPP : rc;
}

int coder_check_first(const struct coder *coder, const uint8_t *archive, size_t size)
{
	fragment_header_t header;
	struct stamp stamp;

	int rc = read_header(archive, size, &header);
	if (rc < 0)
		return rc;
	if (coder->type->stock && header.meta.chksum_type != CHKSUM_CRC32 &&
	    !header_stamp_parse(&header.meta, &stamp))
		return 0;
	if (!made_by(coder->type, &header.meta))
		return -EBACKENDNOTSUPP;
	if (size == HEADER_SIZE)
		return 0;
	return check_whole(coder, archive, min_u64(size, header_fragment_size(&header)));
}
