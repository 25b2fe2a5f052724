/*
 * Changes a stripe's fragments, and may then repair their checksums as a faulty writer would have.
 * Whatever decodes with a tag must be the segment, and whatever is rebuilt must pass its own check.
 */
#include "plugin/backend/coder.h"
#include "plugin/common/checksum.h"
#include "tests/fuzz/codec.h"

#define K 3
#define WIDTH 5
#define LENGTH 700

enum edit {
	CHANGE_BYTE,
	RESEAL_HEADER,
	RESEAL_TRAILER,
	RESEAL_PAYLOAD,
	CUT_SHORT,
	DROP_STAMP,
	EDITS,
};

static void edit(const struct sizes *sizes, uint8_t *fragment, struct offer *offer, enum edit kind,
		 size_t at, uint8_t value)
{
	uint8_t *end = fragment + HEADER_SIZE + sizes->payload;
	fragment_metadata_t meta;
	struct stamp trailer;

	if (kind == CHANGE_BYTE) {
		fragment[at % sizes->fragment] = value;
	} else if (kind == CUT_SHORT) {
		offer->size = at % sizes->fragment;
	} else if (kind == RESEAL_HEADER || kind == DROP_STAMP) {
		memcpy(&meta, fragment, sizeof(meta));
		meta.chksum_type = CHKSUM_NONE;
		if (kind == DROP_STAMP)
			memset(meta.chksum, 0, sizeof(meta.chksum));
		header_write(fragment, &meta);
	} else if (sizes->fragment > HEADER_SIZE + sizes->payload) {
		trailer_parse(end, &trailer);
		if (kind == RESEAL_PAYLOAD)
			trailer.digest = checksum(fragment + HEADER_SIZE, sizes->block, 0);
		trailer_write(&trailer, end);
	}
}

static void check_results(const struct coder *coder, const struct election *election,
			  const uint8_t *segment)
{
	const struct sizes *sizes = &election->sizes;
	uint8_t *decoded = malloc(K * sizes->block), *wanted[WIDTH] = { NULL };

	wanted[WIDTH - 1] = malloc(sizes->fragment);
	insist(decoded && wanted[WIDTH - 1]);
	if (coder_decode(coder, election, decoded) == 0 && election->tagged)
		insist(memcmp(decoded, segment, LENGTH) == 0);
	if (coder_rebuild(coder, election, wanted) == 0)
		insist(coder_check(coder, wanted[WIDTH - 1], sizes->fragment) == 0);
	free(wanted[WIDTH - 1]);
	free(decoded);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	static const ec_backend_id_t ids[] = { LACUNA_BACKEND_RS, LACUNA_BACKEND_LDPC_TRIANGLE,
					       EC_BACKEND_LIBERASURECODE_RS_VAND };
	static struct coder coders[ARRAY_SIZE(ids)];
	struct offer offers[WIDTH];
	uint8_t segment[LENGTH], *fragments[WIDTH];
	struct election election;

	struct coder *coder = &coders[size % ARRAY_SIZE(ids)];
	if (!coder->stripe)
		insist(coder_open(coder, ids[coder - coders], K, WIDTH - K, CHKSUM_NONE) == 0);

	struct sizes sizes = coder_sizes(coder, LENGTH);
	for (size_t i = 0; i < LENGTH; i++)
		segment[i] = (uint8_t)(i % 251);
	for (size_t i = 0; i < WIDTH; i++) {
		fragments[i] = malloc(sizes.fragment);
		insist(fragments[i]);
		offers[i] = (struct offer){ .bytes = fragments[i], .size = sizes.fragment };
	}
	insist(coder_encode(coder, &sizes, segment, fragments) == 0);

	for (; size >= 4; data += 4, size -= 4)
		edit(&sizes, fragments[data[0] % WIDTH], &offers[data[0] % WIDTH],
		     data[0] / WIDTH % EDITS, load_be(data + 1, 2), data[3]);
	if (coder_elect(coder, offers, WIDTH, &election) == 0)
		check_results(coder, &election, segment);
	for (size_t i = 0; i < WIDTH; i++)
		free(fragments[i]);
	return 0;
}
