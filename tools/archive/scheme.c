#include "tools/archive/scheme.h"

#include "plugin/common/bytes.h"

#include <string.h>
#include <syslog.h>

#define FIRST_WITH_HEADER_CRC 0x010200U

/* Those that the coder does not take. */
static const struct backend_type rare_types[] = {
	{ "jerasure_rs_cauchy", .id = EC_BACKEND_JERASURE_RS_CAUCHY },
	{ "flat_xor_hd_3", .id = EC_BACKEND_FLAT_XOR_HD },
	{ "flat_xor_hd_4", .id = EC_BACKEND_FLAT_XOR_HD },
	{ 0 },
};

static const struct backend_type *find_named(const struct backend_type *type, const char *name)
{
	while (type->name && strcmp(type->name, name) != 0)
		type++;
	return type->name ? type : NULL;
}

const struct backend_type *ec_type_named(const char *name)
{
	const struct backend_type *type = find_named(backend_types, name);

	return type ? type : find_named(rare_types, name);
}

const struct backend_type *ec_type_with_id(unsigned id)
{
	for (const struct backend_type *type = rare_types; type->name; type++)
		if (type->id == id)
			return type;
	return backend_type(id);
}

bool ec_type_is_own(const struct backend_type *type)
{
	return type && backend_type(type->id) && !type->stock;
}

unsigned ec_type_distance(const struct backend_type *type)
{
	return type->id == EC_BACKEND_FLAT_XOR_HD ? (unsigned)(strrchr(type->name, '_')[1] - '0')
						  : 0;
}

unsigned scheme_needed(const struct backend_type *type, unsigned k, unsigned m)
{
	unsigned distance = type ? ec_type_distance(type) : 0;

	return distance && distance <= m ? k + m + 1 - distance : k;
}

struct instance {
	struct scheme scheme;
	ec_checksum_type_t checksum_type;
	struct coder coder;
};

static const char *start_coder(struct instance *instance)
{
	struct scheme *scheme = &instance->scheme;
	const char *refusal = coder_refusal(scheme->type->id, (int)scheme->k, (int)scheme->m);

	if (refusal)
		return refusal;
	scheme->coder = &instance->coder;
	return coder_open(&instance->coder, scheme->type->id, (int)scheme->k, (int)scheme->m,
			  instance->checksum_type) < 0
		       ? "out of memory"
		       : NULL;
}

static const char *start_backend(struct instance *instance)
{
	struct scheme *scheme = &instance->scheme;
	unsigned distance = ec_type_distance(scheme->type);
	struct ec_args args = { .k = (int)scheme->k,
				.m = (int)scheme->m,
				.hd = (int)(distance ? distance : scheme->m),
				.ct = instance->checksum_type };

	/* liberasurecode would report each damaged fragment to syslog, or else to the console. */
	setlogmask(LOG_MASK(LOG_EMERG));

	scheme->desc = liberasurecode_instance_create(scheme->type->id, &args);
	if (scheme->desc == -EBACKENDNOTAVAIL || scheme->desc == -EBACKENDNOTSUPP)
		return "liberasurecode cannot load its library (for Jerasure, Debian's "
		       "libjerasure2)";
	return scheme->desc < 0 ? "liberasurecode does not take that k and m" : NULL;
}

static void stop(struct instance *instance)
{
	coder_close(&instance->coder);
	if (instance->scheme.desc > 0)
		liberasurecode_instance_destroy(instance->scheme.desc);
	*instance = (struct instance){ 0 };
}

const char *scheme_open(struct scheme *scheme, ec_checksum_type_t checksum_type)
{
	static struct instance kept[16];
	static size_t made;

	if (scheme->k == 0 || scheme->m == 0 || scheme->k + scheme->m > EC_MAX_FRAGMENTS)
		return "liberasurecode does not take that k and m";
	for (const struct instance *each = kept; each < kept + ARRAY_SIZE(kept); each++) {
		if (each->scheme.type == scheme->type && each->scheme.k == scheme->k &&
		    each->scheme.m == scheme->m && each->checksum_type == checksum_type) {
			*scheme = each->scheme;
			return NULL;
		}
	}

	struct instance *oldest = &kept[made++ % ARRAY_SIZE(kept)];
	stop(oldest);
	oldest->scheme =
		(struct scheme){ scheme->type, scheme->k, scheme->m,
				 .needed = scheme_needed(scheme->type, scheme->k, scheme->m) };
	oldest->checksum_type = checksum_type;

	const char *refusal =
		backend_type(scheme->type->id) ? start_coder(oldest) : start_backend(oldest);
	if (refusal)
		stop(oldest);
	else
		*scheme = oldest->scheme;
	return refusal;
}

bool scheme_fits(const struct scheme *scheme, const fragment_header_t *header)
{
	const fragment_metadata_t *meta = &header->meta;

	if (meta->backend_id != scheme->type->id || meta->idx >= scheme->k + scheme->m ||
	    meta->orig_data_size > MAX_SEGMENT_SIZE ||
	    (!ec_type_is_own(scheme->type) && meta->frag_backend_metadata_size != 0))
		return false;
	if (scheme->coder)
		return header_fragment_size(header) ==
		       coder_sizes(scheme->coder, meta->orig_data_size).fragment;

	int size = liberasurecode_get_fragment_size(scheme->desc, (int)meta->orig_data_size);
	return size >= 0 && header_fragment_size(header) == HEADER_SIZE + (size_t)size;
}

bool scheme_intact(const struct scheme *scheme, const uint8_t *fragment, size_t size)
{
	return scheme->coder ? coder_check(scheme->coder, fragment, size) == 0
			     : block_matches_crc((const fragment_metadata_t *)fragment,
						 fragment + HEADER_SIZE);
}

static int recode_by_coder(const struct coder *coder, struct offer offers[], size_t count,
			   uint8_t *bytes, uint8_t *stripe)
{
	uint8_t *fragments[EC_MAX_FRAGMENTS];
	struct election election;

	for (unsigned i = 0; i < coder->k + coder->m; i++)
		fragments[i] = stripe + i * offers->size;

	int rc = coder_elect(coder, offers, count, &election);
	if (rc == 0)
		rc = coder_decode(coder, &election, bytes);
	return rc ? rc : coder_encode(coder, &election.sizes, bytes, fragments);
}

static int recode_by_backend(const struct scheme *scheme, const struct offer offers[], size_t count,
			     uint8_t *bytes, uint8_t *stripe)
{
	char *fragments[EC_MAX_FRAGMENTS], *decoded, **data, **parity;
	uint64_t size = offers->size, length;

	count = min_u64(count, EC_MAX_FRAGMENTS);
	for (size_t i = 0; i < count; i++)
		fragments[i] = (char *)offers[i].bytes;

	int rc = liberasurecode_decode(scheme->desc, fragments, (int)count, size, false, &decoded,
				       &length);
	if (rc < 0)
		return rc;
	memcpy(bytes, decoded, length);
	liberasurecode_decode_cleanup(scheme->desc, decoded);

	rc = liberasurecode_encode(scheme->desc, (char *)bytes, length, &data, &parity, &size);
	if (rc < 0)
		return rc;
	for (unsigned i = 0; i < scheme->k + scheme->m; i++)
		memcpy(stripe + i * offers->size, i < scheme->k ? data[i] : parity[i - scheme->k],
		       min_u64(size, offers->size));
	liberasurecode_encode_cleanup(scheme->desc, data, parity);
	return 0;
}

int scheme_recode(const struct scheme *scheme, struct offer offers[], size_t count, uint8_t *bytes,
		  uint8_t *stripe)
{
	return scheme->coder ? recode_by_coder(scheme->coder, offers, count, bytes, stripe)
			     : recode_by_backend(scheme, offers, count, bytes, stripe);
}

bool fragment_stamp(const uint8_t *fragment, struct stamp *stamp)
{
	fragment_header_t header;

	memcpy(&header, fragment, sizeof(header));
	if (!ec_type_is_own(backend_type(header.meta.backend_id)))
		return header_stamp_parse(&header.meta, stamp);
	return trailer_parse(fragment + header_fragment_size(&header) - TRAILER_SIZE, stamp);
}

bool header_is_unchecked(const fragment_header_t *header)
{
	return header->libec_version < FIRST_WITH_HEADER_CRC && header->metadata_chksum == 0;
}

/* In a header without a checksum, a length beyond the limit is far more likely to be damage. */
bool archive_header(const struct input *input, uint64_t offset, fragment_header_t *header)
{
	return input_read(input, offset, header, sizeof(*header)) && header_intact(header) &&
	       (!header_is_unchecked(header) || header->meta.orig_data_size <= MAX_SEGMENT_SIZE);
}

bool archive_geometry(const struct input *input, unsigned *k, unsigned *m)
{
	fragment_header_t header;
	uint8_t bytes[TRAILER_SIZE];
	struct stamp stamp;
	bool found = false;

	for (uint64_t end = 0; !found && archive_header(input, end, &header);) {
		end += header_fragment_size(&header);
		if (ec_type_is_own(backend_type(header.meta.backend_id)))
			found = input_read(input, end - TRAILER_SIZE, bytes, sizeof(bytes)) &&
				trailer_parse(bytes, &stamp) &&
				stamp.backend == header.meta.backend_id;
		else if (header_stamp_parse(&header.meta, &stamp))
			found = true;
		else
			break;
	}
	if (found) {
		*k = stamp.k;
		*m = stamp.m;
	}
	return found;
}
