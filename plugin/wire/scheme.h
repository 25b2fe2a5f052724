/* What the parts of wire/ and the object coders need to know about each FEC Encoding ID. */
#ifndef LACUNA_WIRE_SCHEME_H
#define LACUNA_WIRE_SCHEME_H

#include <lacuna/wire.h>

static inline bool scheme_is_ldpc(unsigned id)
{
	return id == LACUNA_ID_LDPC_STAIRCASE || id == LACUNA_ID_LDPC_TRIANGLE;
}

static inline bool scheme_is_rs(unsigned id)
{
	return id == LACUNA_ID_RS || id == LACUNA_ID_RS_8 || id == LACUNA_ID_RS_SMALL_BLOCK;
}

static inline bool scheme_is_known(unsigned id)
{
	return scheme_is_rs(id) || scheme_is_ldpc(id) || id == LACUNA_ID_RLNC;
}

static inline size_t scheme_payload_id_size(const struct lacuna_oti *oti)
{
	return oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK ? 8 : 4;
}

/* The ESI's share of a four-byte payload ID. The block number has the rest. */
unsigned scheme_esi_bits(const struct lacuna_oti *oti);

/* A block of k sources, with every ESI that a receiver must cope with. */
struct lacuna_params scheme_receiver_params(const struct lacuna_oti *oti, uint32_t k);

/* The last step of parsing: 0 if either Reed-Solomon matrix makes the OTI valid, or -EBADMSG. */
int scheme_check_parsed(const struct lacuna_oti *oti);

#endif
