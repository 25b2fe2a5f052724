/*
 * What the specifications put on the wire: the FEC Object Transmission Information (OTI), as an
 * EXT_FTI or as FDT attributes, the partition into blocks that follows from it, and payload IDs.
 *
 * The parsers are for untrusted input. They allocate nothing, and accept only what is valid. Each
 * has a _refusal() twin, which takes the same input and returns NULL if the parser accepts it, or
 * else a static sentence that says why not.
 */
#ifndef LACUNA_WIRE_H
#define LACUNA_WIRE_H

#include <lacuna/block.h>
#include <stdbool.h>

#ifdef __cplusplus
extern "C" {
#endif

/* FEC Encoding IDs. */
enum lacuna_encoding_id {
	LACUNA_ID_RS = 2,               /* RFC 5510: any field, with symbol groups */
	LACUNA_ID_LDPC_STAIRCASE = 3,   /* RFC 5170 */
	LACUNA_ID_LDPC_TRIANGLE = 4,    /* RFC 5170 */
	LACUNA_ID_RS_8 = 5,             /* RFC 5510: GF(2^8), one symbol a packet */
	LACUNA_ID_RS_SMALL_BLOCK = 129, /* RFC 5445, instance 0: as 5, with k in each packet */
	LACUNA_ID_RLNC = 255,           /* Lacuna's own convention: RLNC has no registered ID */

	/*
	 * IDs 2, 5 and 129 as NRL's NORM library uses them. The low byte is what goes on the wire,
	 * where nothing tells them from the RFC's, and the wrong choice decodes to wrong bytes.
	 *
	 * Every block is coded as B sources, the absent ones being zero, with Rizzo's matrix, and
	 * has max_n - B repair symbols. The EXT_FTI carries that count in place of max_n. G is 1,
	 * and m is 8, or 16 with the low byte first. There is no FDT form.
	 */
	LACUNA_ID_NORM = 0x100, /* to be added to one of the three */
	LACUNA_ID_NORM_RS = LACUNA_ID_NORM + LACUNA_ID_RS,
	LACUNA_ID_NORM_RS_8 = LACUNA_ID_NORM + LACUNA_ID_RS_8,
	LACUNA_ID_NORM_RS_SMALL_BLOCK = LACUNA_ID_NORM + LACUNA_ID_RS_SMALL_BLOCK,
};

/* What an ID does not use must be 0. Unlike in lacuna_params, 0 never stands for a default. */
struct lacuna_oti {
	enum lacuna_encoding_id encoding_id;
	uint64_t length;      /* L: bytes in the object, below 2^48 */
	uint32_t symbol_size; /* E: 1 to 65,535 */
	uint32_t max_k;       /* B */
	uint32_t max_n;
	unsigned group_size; /* G, symbols in a packet: up to 255 (IDs 2, 255), 31 (LDPC), or 1 */
	unsigned field_bits; /* m: 2 to 16 (ID 2), 8 (IDs 5, 129), 1 or 8 (RLNC) */
	unsigned n1;         /* LDPC */
	uint32_t seed;       /* LDPC and RLNC */

	/*
	 * Rizzo's Reed-Solomon matrix, as in zfec and OpenFEC, in place of the RFC's. No
	 * header carries this and the wrong choice decodes to wrong bytes, so the ends must agree
	 * on it. The parsers set it to false. It is not enough for NORM, which has IDs of its own.
	 */
	bool rizzo;
};

/* NULL if the OTI and all its blocks are valid; otherwise a static sentence that says why not. */
const char *lacuna_oti_refusal(const struct lacuna_oti *oti);

/* NULL, or a static sentence that says why a valid OTI protects some block poorly or not at all. */
const char *lacuna_oti_warning(const struct lacuna_oti *oti);

/*
 * The B and max_n algorithms, for a code rate of numerator / denominator. Sets max_k to the
 * largest that the ID and the field allow, but no more than its present value unless that is 0,
 * and max_n to match. Returns 0, or -EINVAL if no block has that rate.
 */
int lacuna_oti_set_rate(struct lacuna_oti *oti, uint32_t numerator, uint32_t denominator);

/*
 * The n-algorithm rounds down, so a small object may get no repair symbols, or too few for LDPC.
 * This adjusts max_k and max_n so that every block has at least `count`, and in LDPC more than N1
 * if it has any. The blocks stay as they are, none loses a symbol, and any receiver follows. Call
 * it last. Returns 0, -EINVAL, or -ERANGE if the code cannot have so many; the OTI is then
 * unchanged.
 */
int lacuna_oti_set_min_repair(struct lacuna_oti *oti, uint32_t count);

/* The number of source blocks (RFC 5052 section 9.1), for a valid OTI. 0 for an empty object. */
uint32_t lacuna_oti_blocks(const struct lacuna_oti *oti);

/*
 * Gives the parameters of a block, n by the n-algorithm, and the offset of its first byte in the
 * object. For a valid OTI. Returns 0, or -EINVAL if there is no such block.
 *
 * Only <lacuna/object.h> can code NORM's blocks, so for those `code` is 0, which a codec refuses.
 */
int lacuna_oti_block(const struct lacuna_oti *oti, uint32_t sbn, struct lacuna_params *params,
		     uint64_t *offset);

#define LACUNA_MAX_EXT_FTI 20

/* Writes the EXT_FTI. Returns its size, -EINVAL, or -ENOBUFS. */
int lacuna_oti_write(const struct lacuna_oti *oti, uint8_t *bytes, size_t capacity);

/*
 * Reads the EXT_FTI at the start of `bytes`. The LDPC draft may leave out the seed; `agreed_seed`
 * then applies, or 0 to refuse that form. Returns the size read, -ENOTSUP for an unknown Encoding
 * ID or Instance ID, or -EBADMSG. An OTI that only Rizzo's matrix makes valid is accepted.
 */
int lacuna_oti_parse(struct lacuna_oti *oti, unsigned encoding_id, uint32_t agreed_seed,
		     const uint8_t *bytes, size_t size);
const char *lacuna_oti_parse_refusal(unsigned encoding_id, uint32_t agreed_seed,
				     const uint8_t *bytes, size_t size);

/* An attribute of a FLUTE File Delivery Table, with XML's quoting already undone. */
struct lacuna_fdt_attribute {
	const char *name, *value;
};

#define LACUNA_MAX_FDT_ATTRIBUTES 7

/* The attributes point into `text`, so they last as long as the structure stays where it is. */
struct lacuna_fdt {
	struct lacuna_fdt_attribute attributes[LACUNA_MAX_FDT_ATTRIBUTES];
	size_t count;
	char text[LACUNA_MAX_FDT_ATTRIBUTES][24];
};

/* Returns 0 or -EINVAL. */
int lacuna_oti_write_fdt(const struct lacuna_oti *oti, struct lacuna_fdt *fdt);

/*
 * Reads an OTI from attributes in the RFCs' or the drafts' form, passing over unrelated ones. The
 * LDPC draft has none for the ID and may leave out the seed; the agreed ones then apply, or 0 to
 * refuse that. Content-Length stands in for a missing Transfer-Length, unless there is a
 * Content-Encoding. Returns 0, or fails as lacuna_oti_parse() does.
 */
int lacuna_oti_parse_fdt(struct lacuna_oti *oti, unsigned agreed_id, uint32_t agreed_seed,
			 const struct lacuna_fdt_attribute attributes[], size_t count);
const char *lacuna_oti_parse_fdt_refusal(unsigned agreed_id, uint32_t agreed_seed,
					 const struct lacuna_fdt_attribute attributes[],
					 size_t count);

struct lacuna_payload_id {
	uint32_t sbn; /* source block number */
	uint32_t esi; /* of the packet's first symbol */
	uint32_t k;   /* of the block. Only ID 129 sends it, and may depart from the partition */
};

#define LACUNA_MAX_PAYLOAD_ID 8

/* For a valid OTI. Returns the size written, -EINVAL if it has no such symbol, or -ENOBUFS. */
int lacuna_payload_id_write(const struct lacuna_oti *oti, const struct lacuna_payload_id *id,
			    uint8_t *bytes, size_t capacity);

/*
 * For a valid OTI. Fills in k whatever the ID. A Reed-Solomon ESI may pass the block's n, as far
 * as the field reaches. Returns the size read, or -EBADMSG.
 */
int lacuna_payload_id_parse(const struct lacuna_oti *oti, struct lacuna_payload_id *id,
			    const uint8_t *bytes, size_t size);
const char *lacuna_payload_id_parse_refusal(const struct lacuna_oti *oti, const uint8_t *bytes,
					    size_t size);

#ifdef __cplusplus
}
#endif

#endif
