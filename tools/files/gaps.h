/* Writes what is left of a file in order, with zeros for its gaps, and says where those are. */
#ifndef LACUNA_TOOLS_GAPS_H
#define LACUNA_TOOLS_GAPS_H

#include "tools/files/output.h"

/* One that is all zeros is at the start of a file. */
struct gaps {
	uint64_t end;   /* of the last bytes that were found */
	uint64_t found; /* bytes in all */
	uint64_t count;
};

/* Takes bytes that lie at or after the end of the last. The output may be NULL. */
bool gaps_write(struct gaps *gaps, struct output *output, uint64_t offset, const void *bytes,
		size_t size);

/* Says that all is lost after the last bytes, and how long the file was as well. */
void gaps_end_unknown(struct gaps *gaps);

#endif
