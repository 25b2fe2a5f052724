/* Input: an RLNC configuration, and representations, each after the offset of its writer. */
#include "tests/fuzz/codec.h"

#include <errno.h>
#include <lacuna/rlnc.h>

static uint8_t bytes[8192];

/* What a node recodes from its own equations can tell it nothing new. */
static void recode(struct lacuna_rlnc *node, uint32_t seed)
{
	uint32_t rank = lacuna_rlnc_rank(node);
	int size = lacuna_rlnc_send_recoded(node, 1, seed, bytes, sizeof(bytes));

	insist(rank > 0 ? size > 0 : size == -ENODATA);
	insist(rank == 0 ||
	       lacuna_rlnc_receive(node, lacuna_rlnc_offset(node), bytes, size) == size);
	insist(lacuna_rlnc_rank(node) == rank);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { data, size };
	unsigned choice = take(&input, 1);
	struct lacuna_rlnc_config config = { choice & 1 ? 1 : 8, 1 + choice / 64, take(&input, 1),
					     choice & 2 };
	struct lacuna_rlnc_representation got;
	struct lacuna_rlnc *node;

	if (lacuna_rlnc_new(&node, &config) < 0)
		return 0;
	for (;;) {
		uint64_t offset = take(&input, 1);
		int length = lacuna_rlnc_parse(&config, &got, input.data, input.size);
		int rc = lacuna_rlnc_receive(node, offset, input.data, input.size);

		insist(rc == length || rc == -ERANGE);
		if (length < 0)
			break;
		insist(lacuna_rlnc_write(&config, &got, bytes, sizeof(bytes)) == length);
		insist(memcmp(bytes, take_bytes(&input, length).data, length) == 0);
		if (rc == -ERANGE)
			lacuna_rlnc_slide(node, offset);
		insist(lacuna_rlnc_rank(node) <= config.window);
		recode(node, length);
	}
	lacuna_rlnc_free(node);
	return 0;
}
