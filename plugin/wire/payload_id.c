/*
 * FEC Payload IDs. ID 129 has the block number (32 bits), k (16) and the ESI (16). The others
 * share 32 bits between the block number and the ESI.
 */
#include "plugin/common/bytes.h"
#include "plugin/wire/scheme.h"

#include <errno.h>

static bool carries_k(const struct lacuna_oti *oti)
{
	return oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK;
}

/* Whether the object can have this symbol. Fills in k if the partition decides it. */
static bool resolve(const struct lacuna_oti *oti, struct lacuna_payload_id *id)
{
	struct lacuna_params params;
	uint64_t offset;

	if (carries_k(oti)) {
		/* Each earlier block has a symbol at least. */
		if (id->k < 1 || id->k > oti->max_k ||
		    (uint64_t)id->sbn + id->k > div_up(oti->length, oti->symbol_size))
			return false;
	} else if (lacuna_oti_block(oti, id->sbn, &params, &offset) == 0) {
		id->k = params.k;
	} else {
		return false;
	}
	return id->esi < scheme_receiver_params(oti, id->k).n;
}

int lacuna_payload_id_write(const struct lacuna_oti *oti, const struct lacuna_payload_id *id,
			    uint8_t *bytes, size_t capacity)
{
	struct lacuna_payload_id resolved = *id;
	size_t size = scheme_payload_id_size(oti);

	if (!resolve(oti, &resolved))
		return -EINVAL;
	if (capacity < size)
		return -ENOBUFS;
	if (carries_k(oti))
		store_be(bytes, size, (uint64_t)id->sbn << 32 | id->k << 16 | id->esi);
	else
		store_be(bytes, size, id->sbn << scheme_esi_bits(oti) | id->esi);
	return (int)size;
}

int lacuna_payload_id_parse(const struct lacuna_oti *oti, struct lacuna_payload_id *id,
			    const uint8_t *bytes, size_t size)
{
	size_t needed = scheme_payload_id_size(oti);
	unsigned bits = scheme_esi_bits(oti);

	if (size < needed)
		return -EBADMSG;

	uint64_t value = load_be(bytes, needed);
	if (carries_k(oti))
		*id = (struct lacuna_payload_id){ .sbn = value >> 32,
						  .esi = value & 0xffff,
						  .k = value >> 16 & 0xffff };
	else
		*id = (struct lacuna_payload_id){ .sbn = value >> bits,
						  .esi = value & ((1U << bits) - 1) };
	return resolve(oti, id) ? (int)needed : -EBADMSG;
}
