/*
 * The bytes of a backend fragment, which docs/backend.md specifies:
 *
 *	liberasurecode's header | block | LDPC's spare parity, or zeros | trailer
 *
 * To liberasurecode, what follows the block is backend metadata. The trailer holds nothing that
 * depends on the segment's exact length, because the ENCODE op is not told it. The trailer has a
 * checksum of its own, so fragments can be sorted into stripes before any payload is read.
 */
#ifndef LACUNA_BACKEND_FORMAT_H
#define LACUNA_BACKEND_FORMAT_H

#include <lacuna/backend.h>
#include <stdbool.h>

#define HEADER_SIZE sizeof(fragment_header_t)
#define TRAILER_SIZE 32

/* The header's backend_version. Any change to the bytes after the header needs a new one. */
#define FORMAT_VERSION (1U << 16)

/* Asks for the faulty CRC-32 of liberasurecode's early releases, for mixed clusters. */
#define LEGACY_CRC_VARIABLE "LIBERASURECODE_WRITE_LEGACY_CRC"

struct trailer {
	unsigned backend, k, m, index;
	uint64_t tag;    /* names the stripe: the checksum of its k data digests */
	uint64_t digest; /* of this fragment's block, and of its spare parity if it has any */
};

/* Whether liberasurecode, on a machine of this byte order, wrote the header as it is now. */
bool header_intact(const fragment_header_t *header);

/* Whether an intact header has the legacy CRC. */
bool header_is_legacy(const fragment_header_t *header);

/*
 * Writes what liberasurecode would for a fragment whose block is in place. Of `meta`, the
 * checksum of the block is left to this function.
 */
void header_write(uint8_t *fragment, const fragment_metadata_t *meta);

/* The size of the whole fragment that a header begins. */
uint64_t header_fragment_size(const fragment_header_t *header);

void trailer_write(const struct trailer *trailer, uint8_t bytes[TRAILER_SIZE]);

/* Returns false if the bytes are damaged. */
bool trailer_parse(const uint8_t bytes[TRAILER_SIZE], struct trailer *trailer);

uint64_t stripe_tag(const uint64_t digests[], unsigned k);

#endif
