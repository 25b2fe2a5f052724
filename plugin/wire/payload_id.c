/*
 * FEC Payload IDs. ID 129 has the block number (32 bits), k (16) and the ESI (16). The others
 * share 32 bits between the block number and the ESI.
 */
#include "plugin/common/bytes.h"
#include "plugin/wire/scheme.h"

#include <errno.h>

static bool carries_k(const struct lacuna_oti *oti)
{
	return scheme_wire_id(oti->encoding_id) == LACUNA_ID_RS_SMALL_BLOCK;
}

/* NULL if the object can have this symbol, or else why not. Fills in k if no packet carries it. */
static const char *resolve(const struct lacuna_oti *oti, struct lacuna_payload_id *id)
{
	struct lacuna_params params;
	uint64_t offset;

	if (scheme_k_varies(oti)) {
		if (id->k < 1 || id->k > oti->max_k)
			return "a source block's length must be from 1 to B";
		/* Each earlier block has a symbol at least. */
		if ((uint64_t)id->sbn + id->k > div_up(oti->length, oti->symbol_size))
			return "the source block reaches past the end of the object";
	} else if (lacuna_oti_block(oti, id->sbn, &params, &offset) < 0) {
		return "the object has no source block with that number";
	} else if (carries_k(oti) && id->k != params.k) {
		return "the source block's length is not that of the partition";
	} else {
		id->k = params.k;
	}
	if (id->esi >= scheme_receiver_params(oti, id->k).n)
		return "the source block has no symbol with that ESI";
	return NULL;
}

int lacuna_payload_id_write(const struct lacuna_oti *oti, const struct lacuna_payload_id *id,
			    uint8_t *bytes, size_t capacity)
{
	struct lacuna_payload_id resolved = *id;
	size_t size = scheme_payload_id_size(oti);

	if (resolve(oti, &resolved))
		return -EINVAL;
	if (capacity < size)
		return -ENOBUFS;
	if (carries_k(oti))
		store_be(bytes, size, (uint64_t)id->sbn << 32 | id->k << 16 | id->esi);
	else
		store_be(bytes, size, id->sbn << scheme_esi_bits(oti) | id->esi);
	return (int)size;
}

static const char *parse(const struct lacuna_oti *oti, struct lacuna_payload_id *id,
			 const uint8_t *bytes, size_t size)
{
	size_t needed = scheme_payload_id_size(oti);
	unsigned bits = scheme_esi_bits(oti);

	if (size < needed)
		return "the packet ends within its payload ID";

	uint64_t value = load_be(bytes, needed);
	if (carries_k(oti))
		*id = (struct lacuna_payload_id){ .sbn = value >> 32,
						  .esi = value & 0xffff,
						  .k = value >> 16 & 0xffff };
	else
		*id = (struct lacuna_payload_id){ .sbn = value >> bits,
						  .esi = value & ((1U << bits) - 1) };
	return resolve(oti, id);
}

int lacuna_payload_id_parse(const struct lacuna_oti *oti, struct lacuna_payload_id *id,
			    const uint8_t *bytes, size_t size)
{
	return parse(oti, id, bytes, size) ? -EBADMSG : (int)scheme_payload_id_size(oti);
}

const char *lacuna_payload_id_parse_refusal(const struct lacuna_oti *oti, const uint8_t *bytes,
					    size_t size)
{
	struct lacuna_payload_id id;

	return parse(oti, &id, bytes, size);
}
