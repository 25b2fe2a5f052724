/* What the parts of wire/ and the object coders need to know about each FEC Encoding ID. */
#ifndef LACUNA_WIRE_SCHEME_H
#define LACUNA_WIRE_SCHEME_H

#include <errno.h>
#include <lacuna/wire.h>

static inline bool scheme_is_ldpc(unsigned id)
{
	return id == LACUNA_ID_LDPC_STAIRCASE || id == LACUNA_ID_LDPC_TRIANGLE;
}

static inline bool scheme_is_norm(unsigned id)
{
	return id == LACUNA_ID_NORM_RS || id == LACUNA_ID_NORM_RS_8 ||
	       id == LACUNA_ID_NORM_RS_SMALL_BLOCK;
}

/* The ID that goes on the wire, and whose headers apply. */
static inline unsigned scheme_wire_id(unsigned id)
{
	return scheme_is_norm(id) ? id - LACUNA_ID_NORM : id;
}

static inline bool scheme_is_rs(unsigned id)
{
	return id == LACUNA_ID_RS || id == LACUNA_ID_RS_8 || id == LACUNA_ID_RS_SMALL_BLOCK ||
	       scheme_is_norm(id);
}

static inline bool scheme_is_known(unsigned id)
{
	return scheme_is_rs(id) || scheme_is_ldpc(id) || id == LACUNA_ID_RLNC;
}

static inline size_t scheme_payload_id_size(const struct lacuna_oti *oti)
{
	return scheme_wire_id(oti->encoding_id) == LACUNA_ID_RS_SMALL_BLOCK ? 8 : 4;
}

/* Whether a packet's k may depart from the partition. NORM's never does. */
static inline bool scheme_k_varies(const struct lacuna_oti *oti)
{
	return oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK;
}

/* Whether symbols hold 16-bit elements with the low byte first. */
static inline bool scheme_swaps_bytes(const struct lacuna_oti *oti)
{
	return scheme_is_norm(oti->encoding_id) && oti->field_bits == 16;
}

/* The ESI's share of a four-byte payload ID. The block number has the rest. */
unsigned scheme_esi_bits(const struct lacuna_oti *oti);

/* A block of k sources, with every ESI that a receiver must cope with. */
struct lacuna_params scheme_receiver_params(const struct lacuna_oti *oti, uint32_t k);

/*
 * The code of a block. It differs from the block only for NORM, where sources of zeros follow the
 * real ones, and push the repair symbols' ESIs up.
 */
struct lacuna_params scheme_code_params(const struct lacuna_oti *oti, struct lacuna_params block);

/* What a parser found. */
struct verdict {
	int rc;
	const char *refusal; /* if rc is negative */
};

static inline struct verdict malformed(const char *refusal)
{
	return (struct verdict){ -EBADMSG, refusal };
}

#define UNKNOWN_ID "the FEC Encoding ID must be 2, 3, 4, 5, 129 or 255"
#define UNKNOWN_INSTANCE "the FEC Instance ID must be 0"

/* The last step of parsing: gives `rc` if either Reed-Solomon matrix makes the OTI valid. */
struct verdict scheme_check_parsed(const struct lacuna_oti *oti, int rc);

#endif
