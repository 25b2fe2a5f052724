/* Input: a choice of ID, an agreed seed, and an EXT_FTI. */
#include "tests/fuzz/codec.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { data, size };
	unsigned id = take_id(&input);
	uint32_t seed = take(&input, 1);
	struct lacuna_oti oti;
	int read = lacuna_oti_parse(&oti, id, seed, input.data, input.size);

	if (read >= 0) {
		insist((size_t)read <= input.size);
		insist_on_round_trips(oti);
	}
	return 0;
}
