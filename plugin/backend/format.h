/*
 * The bytes of a backend fragment, which docs/backend.md specifies. Its stamp holds its checksum
 *and names its stripe, and can be read and trusted before the payload is. Our own ec_types keep the
 * stamp in a trailer, which to liberasurecode is backend metadata:
 *
 *	liberasurecode's header | block | LDPC's spare parity, or zeros | trailer
 *
 * A stock ec_type has only a header and a block. Its stamp lies in the header's room for checksums,
 * of which liberasurecode uses just the first word. The stock backends write none.
 *
 * A stamp holds nothing that depends on the segment's exact length, because the ENCODE op is not
 * told it.
 */
#ifndef LACUNA_BACKEND_FORMAT_H
#define LACUNA_BACKEND_FORMAT_H

#include <lacuna/backend.h>
#include <stdbool.h>

#define HEADER_SIZE sizeof(fragment_header_t)
#define TRAILER_SIZE 32

/* The backend_version of our ec_types. Any change to the bytes after the header needs a new one. */
#define FORMAT_VERSION (1U << 16)

/* Asks for the faulty CRC-32 of liberasurecode's early releases, for mixed clusters. */
#define LEGACY_CRC_VARIABLE "LIBERASURECODE_WRITE_LEGACY_CRC"

struct stamp {
	unsigned backend, k, m, index;
	uint64_t tag;    /* names the stripe: the checksum of its k data digests */
	uint64_t digest; /* of this fragment's block, and of its spare parity if it has any */
};

/*
 * Whether liberasurecode, on a machine of this byte order, wrote the header as it is now. One from
 * before liberasurecode 1.2 has no checksum, and is believed.
 */
bool header_intact(const fragment_header_t *header);

/* Whether a machine of the other byte order wrote the fragment. */
bool fragment_in_other_byte_order(const uint8_t *fragment);

/* Reads the header of a fragment from a machine of either byte order. False if it is damaged. */
bool header_read(const uint8_t *fragment, fragment_header_t *header);

/* Whether an intact header has the legacy CRC. */
bool header_is_legacy(const fragment_header_t *header);

/*
 * Writes what liberasurecode would for a fragment whose block is in place. Of `meta`, the
 * checksum of the block is left to this function.
 */
void header_write(uint8_t *fragment, const fragment_metadata_t *meta);

/* The size of the whole fragment that a header begins. */
uint64_t header_fragment_size(const fragment_header_t *header);

/* False if the metadata has a CRC-32 of the block, and the block differs. */
bool block_matches_crc(const fragment_metadata_t *meta, const uint8_t *block);

void header_stamp_write(const struct stamp *stamp, fragment_metadata_t *meta);

/* Returns false if an intact header has no stamp, or one of a later version. */
bool header_stamp_parse(const fragment_metadata_t *meta, struct stamp *stamp);

void trailer_write(const struct stamp *stamp, uint8_t bytes[TRAILER_SIZE]);

/* Returns false if the bytes are damaged. */
bool trailer_parse(const uint8_t bytes[TRAILER_SIZE], struct stamp *stamp);

uint64_t stripe_tag(const uint64_t digests[], unsigned k);

#endif
