/* Any JSON is refused as an element of a static manifest, or gives a range within its segment. */
#include "tests/fuzz/codec.h"
#include "tools/rescue/manifest.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	json_t *element = json_loadb((const char *)data, size, 0, NULL);
	struct part part;

	if (part_parse(element, &part) == 0)
		insist(part.from <= part.to && part.to <= part.size && !part.name != !part.bytes);
	free(part.bytes);
	json_decref(element);
	return 0;
}
