#include "plugin/backend/format.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <stdlib.h>
#include <string.h>
#include <zlib.h>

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

/* liberasurecode exports its legacy CRC, but its main header does not declare it. */
int liberasurecode_crc32_alt(int crc, const void *bytes, size_t size);

static uint32_t crc(const void *bytes, size_t size, bool legacy)
{
	return legacy ? (uint32_t)liberasurecode_crc32_alt(0, bytes, size)
		      : (uint32_t)crc32_z(0, bytes, size);
}

static bool legacy_crc_wanted(void)
{
	const char *flag = getenv(LEGACY_CRC_VARIABLE);

	return flag && *flag && strcmp(flag, "0") != 0;
}

bool header_is_legacy(const fragment_header_t *header)
{
	return header->metadata_chksum != crc(&header->meta, sizeof(header->meta), false);
}

bool header_intact(const fragment_header_t *header)
{
	return header->magic == LIBERASURECODE_FRAG_HEADER_MAGIC && header->libec_version != 0 &&
	       (!header_is_legacy(header) ||
		header->metadata_chksum == crc(&header->meta, sizeof(header->meta), true));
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

void trailer_write(const struct trailer *trailer, uint8_t bytes[TRAILER_SIZE])
{
	store_be(bytes + AT_BACKEND, 2, trailer->backend);
	store_be(bytes + AT_K, 2, trailer->k);
	store_be(bytes + AT_M, 2, trailer->m);
	store_be(bytes + AT_INDEX, 2, trailer->index);
	store_be(bytes + AT_TAG, CHECKSUM_SIZE, trailer->tag);
	store_be(bytes + AT_DIGEST, CHECKSUM_SIZE, trailer->digest);
	store_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE, checksum(bytes, AT_CHECKSUM, 0));
}

bool trailer_parse(const uint8_t bytes[TRAILER_SIZE], struct trailer *trailer)
{
	*trailer = (struct trailer){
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
