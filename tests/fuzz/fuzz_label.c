/* Input: a member's label, and then the same bytes as the name of a file on a member. */
#include "fusefs/journal/internal.h"
#include "fusefs/segment/segment.h"
#include "plugin/common/checksum.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* An accepted name is used to open and delete files, so it must be one plain component. */
static void parse_name(const char *name)
{
	struct generation generation;
	enum journal_file file;
	unsigned index;
	int64_t segment;
	bool draft;

	if ((generation_parse_name(name, &generation, &file, &index) ||
	     segment_parse_name(name, &segment, &index, &draft)) &&
	    (index >= MAX_MEMBERS || name[strspn(name, "0123456789abcdefghijklmnopqrstuvwxyz.-")]))
		abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	uint8_t bytes[FILE_NAME_SIZE] = { 0 };
	struct label label;

	label_parse(data, size, &label);
	memcpy(bytes, data, min_u64(size, sizeof(bytes) - 1));
	parse_name((const char *)bytes);

	/* With a right checksum, as a crafted label would have. */
	store_be(bytes + LABEL_SIZE - CHECKSUM_SIZE, CHECKSUM_SIZE,
		 checksum(bytes, LABEL_SIZE - CHECKSUM_SIZE, 0));
	if (label_parse(bytes, LABEL_SIZE, &label) == 0 && load_be(bytes + 8, 2) != LABEL_VERSION)
		abort();
	return 0;
}
