#include "tools/files/gaps.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"

#include <inttypes.h>

static bool write_zeros(struct output *output, uint64_t from, uint64_t to)
{
	static const uint8_t zeros[4096];

	/* In a new file, all but the last byte can be a hole. */
	if (output->directory)
		return output_write_at(output, to - 1, zeros, 1);
	for (; from < to; from += sizeof(zeros))
		if (!output_write(output, zeros, min_u64(sizeof(zeros), to - from)))
			return false;
	return true;
}

bool gaps_write(struct gaps *gaps, struct output *output, uint64_t offset, const void *bytes,
		size_t size)
{
	if (offset > gaps->end) {
		cli_warn("gap: bytes %" PRIu64 " to %" PRIu64 " are lost", gaps->end, offset - 1);
		gaps->count++;
		if (output && !write_zeros(output, gaps->end, offset))
			return false;
	}
	gaps->end = offset + size;
	gaps->found += size;
	return !output || output_write(output, bytes, size);
}

void gaps_end_unknown(struct gaps *gaps)
{
	cli_warn("gap: bytes %" PRIu64 " to the end are lost, and so is the file's length",
		 gaps->end);
	gaps->count++;
}
