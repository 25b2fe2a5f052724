#include "plugin/backend/format.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <byteswap.h>
#include <libdeflate.h>
#include <stdlib.h>
#include <string.h>

/* Offsets in a trailer. */
enum {
	AT_BACKEND = 0,
	AT_K = 2,
	AT_M = 4,
	AT_INDEX = 6,
	AT_TAG = 8,
	AT_DIGEST = 16,
	AT_CHECKSUM = 24,
};

/* Offsets of a stamp in the header's 32 bytes for checksums. The rest after the CRC-32 are zeros.
 */
enum {
	IN_HEADER_MARK = 4,
	IN_HEADER_K = 8,
	IN_HEADER_M = 10,
	IN_HEADER_TAG = 16,
	IN_HEADER_DIGEST = 24,
};

/* "LCN" and the version of the stamp. */
#define STAMP_MARK 0x4c434e01U

#define FIRST_WITH_HEADER_CRC 0x010200U

/* liberasurecode exports its legacy CRC, but its main header does not declare it. */
int liberasurecode_crc32_alt(int crc, const void *bytes, size_t size);

/* With zlib's CRC-32, the headers would take a quarter of the time to decode a small segment. */
static uint32_t crc(const void *bytes, size_t size, bool legacy)
{
	return legacy ? (uint32_t)liberasurecode_crc32_alt(0, bytes, size)
		      : libdeflate_crc32(0, bytes, size);
}

static bool legacy_crc_wanted(void)
{
	const char *flag = getenv(LEGACY_CRC_VARIABLE);

	return flag && *flag && strcmp(flag, "0") != 0;
}

static bool header_has_crc(const fragment_header_t *header, bool legacy)
{
	return header->metadata_chksum == crc(&header->meta, sizeof(header->meta), legacy);
}

bool header_is_legacy(const fragment_header_t *header)
{
	return !header_has_crc(header, false) && header_has_crc(header, true);
}

/* Lacuna wrote no such header, so in one of its own an early version can only be damage. */
static bool predates_crc(const fragment_header_t *header)
{
	struct stamp stamp;

	return header->libec_version < FIRST_WITH_HEADER_CRC &&
	       header->meta.backend_id < LACUNA_BACKEND_RS &&
	       !header_stamp_parse(&header->meta, &stamp);
}

bool header_intact(const fragment_header_t *header)
{
	return header->magic == LIBERASURECODE_FRAG_HEADER_MAGIC && header->libec_version != 0 &&
	       (header_has_crc(header, false) || header_has_crc(header, true) ||
		predates_crc(header));
}

bool fragment_in_other_byte_order(const uint8_t *fragment)
{
	uint32_t magic;

	memcpy(&magic, fragment + offsetof(fragment_header_t, magic), sizeof(magic));
	return magic == bswap_32(LIBERASURECODE_FRAG_HEADER_MAGIC);
}

/* The header's CRC is of the metadata as it is stored. A stamp is big-endian on any machine. */
bool header_read(const uint8_t *fragment, fragment_header_t *header)
{
	fragment_metadata_t *meta = &header->meta;

	memcpy(header, fragment, sizeof(*header));
	if (!fragment_in_other_byte_order(fragment))
		return header_intact(header);

	header->magic = bswap_32(header->magic);
	header->libec_version = bswap_32(header->libec_version);
	header->metadata_chksum = bswap_32(header->metadata_chksum);

	bool intact = header_intact(header);
	meta->idx = bswap_32(meta->idx);
	meta->size = bswap_32(meta->size);
	meta->frag_backend_metadata_size = bswap_32(meta->frag_backend_metadata_size);
	meta->orig_data_size = bswap_64(meta->orig_data_size);
	meta->chksum[0] = bswap_32(meta->chksum[0]);
	meta->backend_version = bswap_32(meta->backend_version);
	return intact;
}

void header_write(uint8_t *fragment, const fragment_metadata_t *meta)
{
	bool legacy = legacy_crc_wanted();
	fragment_header_t header = {
		.meta = *meta,
		.magic = LIBERASURECODE_FRAG_HEADER_MAGIC,
		.libec_version = liberasurecode_get_version(),
	};

	if (meta->chksum_type == CHKSUM_CRC32)
		header.meta.chksum[0] = crc(fragment + HEADER_SIZE, meta->size, legacy);
	header.metadata_chksum = crc(&header.meta, sizeof(header.meta), legacy);
	memcpy(fragment, &header, sizeof(header));
}

uint64_t header_fragment_size(const fragment_header_t *header)
{
	return (uint64_t)HEADER_SIZE + header->meta.size + header->meta.frag_backend_metadata_size;
}

bool block_matches_crc(const fragment_metadata_t *meta, const uint8_t *block)
{
	return meta->chksum_type != CHKSUM_CRC32 ||
	       meta->chksum[0] == crc(block, meta->size, false) ||
	       meta->chksum[0] == crc(block, meta->size, true);
}

void header_stamp_write(const struct stamp *stamp, fragment_metadata_t *meta)
{
	uint8_t *room = (uint8_t *)meta + offsetof(fragment_metadata_t, chksum);

	store_be(room + IN_HEADER_MARK, 4, STAMP_MARK);
	store_be(room + IN_HEADER_K, 2, stamp->k);
	store_be(room + IN_HEADER_M, 2, stamp->m);
	store_be(room + IN_HEADER_TAG, CHECKSUM_SIZE, stamp->tag);
	store_be(room + IN_HEADER_DIGEST, CHECKSUM_SIZE, stamp->digest);
}

bool header_stamp_parse(const fragment_metadata_t *meta, struct stamp *stamp)
{
	const uint8_t *room = (const uint8_t *)meta + offsetof(fragment_metadata_t, chksum);

	*stamp = (struct stamp){
		.backend = meta->backend_id,
		.k = (unsigned)load_be(room + IN_HEADER_K, 2),
		.m = (unsigned)load_be(room + IN_HEADER_M, 2),
		.index = meta->idx,
		.tag = load_be(room + IN_HEADER_TAG, CHECKSUM_SIZE),
		.digest = load_be(room + IN_HEADER_DIGEST, CHECKSUM_SIZE),
	};
	return load_be(room + IN_HEADER_MARK, 4) == STAMP_MARK;
}

void trailer_write(const struct stamp *stamp, uint8_t bytes[TRAILER_SIZE])
{
	store_be(bytes + AT_BACKEND, 2, stamp->backend);
	store_be(bytes + AT_K, 2, stamp->k);
	store_be(bytes + AT_M, 2, stamp->m);
	store_be(bytes + AT_INDEX, 2, stamp->index);
	store_be(bytes + AT_TAG, CHECKSUM_SIZE, stamp->tag);
	store_be(bytes + AT_DIGEST, CHECKSUM_SIZE, stamp->digest);
	store_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE, checksum(bytes, AT_CHECKSUM, 0));
}

bool trailer_parse(const uint8_t bytes[TRAILER_SIZE], struct stamp *stamp)
{
	*stamp = (struct stamp){
		.backend = (unsigned)load_be(bytes + AT_BACKEND, 2),
		.k = (unsigned)load_be(bytes + AT_K, 2),
		.m = (unsigned)load_be(bytes + AT_M, 2),
		.index = (unsigned)load_be(bytes + AT_INDEX, 2),
		.tag = load_be(bytes + AT_TAG, CHECKSUM_SIZE),
		.digest = load_be(bytes + AT_DIGEST, CHECKSUM_SIZE),
	};
	return load_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE) == checksum(bytes, AT_CHECKSUM, 0);
}

uint64_t stripe_tag(const uint64_t digests[], unsigned k)
{
	uint8_t bytes[EC_MAX_FRAGMENTS * CHECKSUM_SIZE] = { 0 };

	for (unsigned i = 0; i < k; i++)
		store_be(bytes + i * CHECKSUM_SIZE, CHECKSUM_SIZE, digests[i]);
	return checksum(bytes, k * CHECKSUM_SIZE, 0);
}
