/*
 * Input: an OTI, and orders to send either a raw packet or a true one, or to solve. While all are
 * true, the decoder must accept each, and give nothing but the object.
 */
#include "tests/fuzz/codec.h"

#include <errno.h>
#include <lacuna/object.h>

static uint8_t object[2048], decoded[2048], packet[8192];

static void send_true_packet(struct input *input, const struct lacuna_oti *oti,
			     struct lacuna_object_encoder *encoder,
			     struct lacuna_object_decoder *decoder, bool honest)
{
	uint32_t sbn = take(input, 1) % lacuna_oti_blocks(oti);
	uint32_t index = take(input, 1) % lacuna_object_encoder_packets(encoder, sbn);
	int size = lacuna_object_encoder_write(encoder, sbn, index, packet, sizeof(packet));

	insist(size > 0 && (lacuna_object_decoder_add(decoder, packet, size) == 0 || !honest));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { data, size };
	struct lacuna_oti oti = take_oti(&input, 1);
	struct lacuna_object_encoder *encoder;
	struct lacuna_object_decoder *decoder;
	bool honest = true;

	oti.length = 1 + oti.length % sizeof(object);
	if (lacuna_object_decoder_new_limited(
		    &decoder, &oti, 1 << 20,
		    oti.length % 3 ? UINT64_MAX : lacuna_object_decoder_work(&oti)) < 0)
		return 0;
	for (size_t i = 0; i < oti.length; i++)
		object[i] = (uint8_t)(i * i / 3 + 1);
	insist(lacuna_object_encoder_new(&encoder, &oti, object) == 0);

	while (input.size > 0) {
		unsigned order = take(&input, 1);

		if (order < 8) {
			lacuna_object_decoder_defer(decoder, order % 2);
			lacuna_object_decoder_solve(decoder, take(&input, 1));
			continue;
		}
		if (order < 192) {
			send_true_packet(&input, &oti, encoder, decoder, honest);
			continue;
		}

		struct input raw = take_bytes(&input, order - 192);
		int rc = lacuna_object_decoder_add(decoder, raw.data, raw.size);
		insist(rc == (lacuna_object_decoder_refusal(decoder) ? -EBADMSG : 0));
		honest = honest && rc != 0;
	}

	struct lacuna_progress progress;
	bool done = lacuna_object_decoder_read(decoder, decoded) == 0;
	lacuna_object_decoder_progress(decoder, &progress);
	insist(progress.needed <= progress.sources &&
	       (!done || progress.present == progress.sources));
	if (done && honest)
		insist(memcmp(decoded, object, oti.length) == 0);
	lacuna_object_encoder_free(encoder);
	lacuna_object_decoder_free(decoder);
	return 0;
}
