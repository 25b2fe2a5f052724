/* Any bytes are a pickle or an error, and a pickle still is one with an item added. */
#include "tests/fuzz/codec.h"
#include "tools/archive/pickle.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	char *value;

	if (pickle_get(data, size, "name", &value) < 0)
		return 0;
	free(value);

	uint8_t *longer = malloc(size + PICKLE_ITEM_SIZE);
	insist(longer);
	memcpy(longer, data, size);
	size = pickle_set(longer, size, "name", "changed");
	insist(pickle_get(longer, size, "name", &value) == 0 && strcmp(value, "changed") == 0);
	free(value);
	free(longer);
	return 0;
}
