#include "tools/archive/scheme.h"

#include "plugin/common/bytes.h"

#include <string.h>
#include <syslog.h>

static const struct ec_type types[] = {
	{ "lacuna_rs", LACUNA_BACKEND_RS, .checked = true },
	{ "lacuna_ldpc_staircase", LACUNA_BACKEND_LDPC_STAIRCASE, .checked = true },
	{ "lacuna_ldpc_triangle", LACUNA_BACKEND_LDPC_TRIANGLE, .checked = true },
	{ "lacuna_rlnc", LACUNA_BACKEND_RLNC, .checked = true },
	{ "liberasurecode_rs_vand", .id = EC_BACKEND_LIBERASURECODE_RS_VAND },
	{ "isa_l_rs_vand", .id = EC_BACKEND_ISA_L_RS_VAND },
	{ "isa_l_rs_cauchy", .id = EC_BACKEND_ISA_L_RS_CAUCHY },
	{ "isa_l_rs_vand_inv", .id = 9 }, /* older headers lack its name */
	{ "jerasure_rs_vand", .id = EC_BACKEND_JERASURE_RS_VAND },
	{ "jerasure_rs_cauchy", .id = EC_BACKEND_JERASURE_RS_CAUCHY },
	{ "flat_xor_hd_3", EC_BACKEND_FLAT_XOR_HD, .distance = 3 },
	{ "flat_xor_hd_4", EC_BACKEND_FLAT_XOR_HD, .distance = 4 },
};

const struct ec_type *ec_type_named(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(types); i++)
		if (strcmp(types[i].name, name) == 0)
			return &types[i];
	return NULL;
}

const struct ec_type *ec_type_with_id(unsigned id)
{
	for (size_t i = 0; i < ARRAY_SIZE(types); i++)
		if (types[i].id == id)
			return &types[i];
	return NULL;
}

unsigned scheme_needed(const struct ec_type *type, unsigned k, unsigned m)
{
	return type && type->distance && (unsigned)type->distance <= m
		       ? k + m + 1 - (unsigned)type->distance
		       : k;
}

/* Returns a descriptor or liberasurecode's error. */
static int instance_for(const struct ec_type *type, struct ec_args *args)
{
	static struct instance {
		const struct ec_type *type;
		int k, m, desc;
		ec_checksum_type_t ct;
	} kept[16];
	static size_t made;

	for (struct instance *each = kept; each < kept + ARRAY_SIZE(kept); each++)
		if (each->type == type && each->k == args->k && each->m == args->m &&
		    each->ct == args->ct)
			return each->desc;

	int desc = type->checked ? lacuna_backend_create(type->id, args)
				 : liberasurecode_instance_create(type->id, args);
	if (desc < 0)
		return desc;

	struct instance *oldest = &kept[made++ % ARRAY_SIZE(kept)];
	if (oldest->type)
		liberasurecode_instance_destroy(oldest->desc);
	*oldest = (struct instance){ type, args->k, args->m, desc, args->ct };
	return desc;
}

const char *scheme_open(struct scheme *scheme, ec_checksum_type_t checksum_type)
{
	const struct ec_type *type = scheme->type;
	struct ec_args args = { .k = (int)scheme->k, .m = (int)scheme->m, .ct = checksum_type };

	if (scheme->k == 0 || scheme->m == 0 || scheme->k + scheme->m > EC_MAX_FRAGMENTS)
		return "liberasurecode does not take that k and m";

	const char *refusal =
		type->checked ? lacuna_backend_refusal(type->id, args.k, args.m) : NULL;
	if (refusal)
		return refusal;

	/* liberasurecode would report each damaged fragment to syslog, or else to the console. */
	setlogmask(LOG_MASK(LOG_EMERG));

	args.hd = type->distance ? type->distance : args.m;
	scheme->needed = scheme_needed(type, scheme->k, scheme->m);
	scheme->desc = instance_for(type, &args);
	if (scheme->desc == -EBACKENDNOTAVAIL || scheme->desc == -EBACKENDNOTSUPP)
		return "its library is not installed (for ISA-L, that is Debian's libisal2)";
	return scheme->desc < 0 ? "liberasurecode does not take that k and m" : NULL;
}

bool scheme_fits(const struct scheme *scheme, const fragment_header_t *header)
{
	const fragment_metadata_t *meta = &header->meta;

	if (meta->backend_id != scheme->type->id || meta->idx >= scheme->k + scheme->m ||
	    meta->orig_data_size > MAX_SEGMENT_SIZE ||
	    (!scheme->type->checked && meta->frag_backend_metadata_size != 0))
		return false;

	int size = liberasurecode_get_fragment_size(scheme->desc, (int)meta->orig_data_size);
	return size >= 0 && header_fragment_size(header) == HEADER_SIZE + (size_t)size;
}

bool archive_header(const struct input *input, uint64_t offset, fragment_header_t *header)
{
	return input_read(input, offset, header, sizeof(*header)) && header_intact(header);
}

bool archive_geometry(const struct input *input, unsigned *k, unsigned *m)
{
	fragment_header_t header;
	uint8_t bytes[TRAILER_SIZE];
	struct stamp trailer;

	for (uint64_t end = 0; archive_header(input, end, &header);) {
		end += header_fragment_size(&header);
		if (input_read(input, end - TRAILER_SIZE, bytes, sizeof(bytes)) &&
		    trailer_parse(bytes, &trailer) && trailer.backend == header.meta.backend_id) {
			*k = trailer.k;
			*m = trailer.m;
			return true;
		}
	}
	return false;
}
