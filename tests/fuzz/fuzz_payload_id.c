/* Input: an OTI and a payload ID. One that is accepted must be written back the same. */
#include "tests/fuzz/codec.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { data, size };
	size_t width = 1 + take(&input, 1) % 3;
	struct lacuna_oti oti = take_oti(&input, width);
	struct lacuna_payload_id id;
	uint8_t bytes[LACUNA_MAX_PAYLOAD_ID];

	if (lacuna_oti_refusal(&oti))
		return 0;

	int read = lacuna_payload_id_parse(&oti, &id, input.data, input.size);
	if (read >= 0) {
		insist(id.k >= 1 && id.k <= oti.max_k);
		insist(lacuna_payload_id_write(&oti, &id, bytes, sizeof(bytes)) == read);
		insist(memcmp(bytes, input.data, read) == 0);
	}
	return 0;
}
