/* What the fuzzers of liblacuna share. */
#ifndef LACUNA_TESTS_FUZZ_CODEC_H
#define LACUNA_TESTS_FUZZ_CODEC_H

#include "plugin/common/bytes.h"
#include "tests/fuzz/fuzz.h"

#include <lacuna/wire.h>
#include <stdlib.h>
#include <string.h>

struct input {
	const uint8_t *data;
	size_t size;
};

/* Takes up to `size` bytes off the front. */
static inline struct input take_bytes(struct input *input, size_t size)
{
	struct input front = { input->data, min_u64(size, input->size) };

	input->data += front.size;
	input->size -= front.size;
	return front;
}

static inline uint64_t take(struct input *input, size_t size)
{
	struct input front = take_bytes(input, size);

	return load_be(front.data, front.size);
}

static inline enum lacuna_encoding_id take_id(struct input *input)
{
	static const enum lacuna_encoding_id ids[] = { 2,
						       3,
						       4,
						       5,
						       129,
						       255,
						       LACUNA_ID_NORM_RS,
						       LACUNA_ID_NORM_RS_8,
						       LACUNA_ID_NORM_RS_SMALL_BLOCK };

	return ids[take(input, 1) % ARRAY_SIZE(ids)];
}

/* An OTI that is often valid, with sizes of up to `width` bytes. */
static inline struct lacuna_oti take_oti(struct input *input, size_t width)
{
	struct lacuna_oti oti = { .encoding_id = take_id(input), .group_size = 1, .field_bits = 8 };
	unsigned choice = take(input, 1);

	oti.length = take(input, 2 * width);
	oti.symbol_size = 1 + take(input, width);
	oti.max_k = 1 + take(input, width);
	oti.max_n = oti.max_k + take(input, width);
	if (oti.encoding_id == LACUNA_ID_NORM_RS && choice % 2)
		oti.field_bits = 16;
	if (oti.encoding_id == LACUNA_ID_RS_8 || oti.encoding_id == LACUNA_ID_RS_SMALL_BLOCK ||
	    oti.encoding_id > LACUNA_ID_NORM)
		return oti;

	oti.group_size = 1 + choice / 16;
	if (oti.encoding_id == LACUNA_ID_RS) {
		oti.field_bits = 1 + choice % 16;
		oti.rizzo = oti.length % 2;
	} else if (oti.encoding_id == LACUNA_ID_RLNC) {
		oti.field_bits = choice % 2 ? 1 : 8;
	} else {
		oti.field_bits = 0;
		oti.n1 = 3 + choice % 8;
		oti.seed = 1 + choice;
	}
	return oti;
}

/* An OTI that was parsed must come back the same from both encodings. */
static inline void insist_on_round_trips(struct lacuna_oti oti)
{
	uint8_t bytes[LACUNA_MAX_EXT_FTI], again[LACUNA_MAX_EXT_FTI];
	struct lacuna_oti from_bytes, from_text;
	struct lacuna_fdt fdt;

	oti.rizzo = lacuna_oti_refusal(&oti) != NULL;

	int size = lacuna_oti_write(&oti, bytes, sizeof(bytes));
	insist(size > 0 && lacuna_oti_parse(&from_bytes, oti.encoding_id, 0, bytes, size) == size);
	insist(from_bytes.length == oti.length && from_bytes.max_n == oti.max_n &&
	       from_bytes.group_size == oti.group_size);
	if (oti.encoding_id > LACUNA_ID_NORM)
		return;
	from_bytes.rizzo = oti.rizzo;
	insist(lacuna_oti_write_fdt(&from_bytes, &fdt) == 0);
	insist(lacuna_oti_parse_fdt(&from_text, 0, 0, fdt.attributes, fdt.count) == 0);
	from_text.rizzo = oti.rizzo;
	insist(lacuna_oti_write(&from_text, again, sizeof(again)) == size &&
	       memcmp(bytes, again, size) == 0);
}

#endif
