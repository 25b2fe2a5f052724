/* Any bytes are a pickle or an error, and a pickle still is one with an item added. */
#include "tests/fuzz/codec.h"
#include "tools/archive/pickle.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct items items;
	char *fields[4];

	pickle_load_tuple(data, size, fields, 4);
	for (size_t i = 0; i < 4; i++)
		free(fields[i]);
	if (pickle_load(data, size, &items) < 0)
		return 0;

	/* One more item must not take it over a limit. */
	bool roomy = size < 2000;
	items_free(&items);
	if (!roomy)
		return 0;

	uint8_t *longer = malloc(size + PICKLE_ITEM_SIZE);
	insist(longer);
	memcpy(longer, data, size);
	size = pickle_set(longer, size, "name", "changed");
	insist(pickle_load(longer, size, &items) == 0);
	insist(strcmp(items_get(&items, "name"), "changed") == 0);
	items_free(&items);
	free(longer);
	return 0;
}
