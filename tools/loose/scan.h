/*
 * Finds the headers of fragments anywhere in a file: one that lost or gained bytes, a tar, a disk.
 *
 * A header records its own position in its fragment. Where it is found tells how far that part of
 * the fragment has moved: offset in the file = position in the fragment + shift.
 */
#ifndef LACUNA_TOOLS_SCAN_H
#define LACUNA_TOOLS_SCAN_H

#include "tools/loose/loose.h"

#define MAX_PIECES (1U << 18)

/* Room for the largest symbol that a header may claim, and its checksum. */
#define SYMBOL_ROOM (2 * SYMBOL_MAX_SIZE + 64)

/* Headers of one fragment that follow each other in a file, with one shift. */
struct piece {
	struct input *input;
	struct run run; /* the first */
	unsigned index;
	bool finished; /* it has the fragment's last run */
	int64_t shift;
	uint64_t last, end; /* the positions where its last run begins and ends */
};

struct pieces {
	struct piece *items;
	size_t count;
};

/*
 * Appends the pieces in a file, in order. The symbols of whole runs are not read. Returns 0;
 * if there is no piece, the nearest miss, as run_parse_header(); or -ENOMEM, -E2BIG or -EINTR.
 */
int pieces_scan(struct pieces *pieces, struct input *input);

/* Whether that is one of the last three, which say nothing about the file. */
bool scan_failed(int rc);

/* Where a piece's first header is in its file. It is negative if the header's start was cut. */
static inline int64_t piece_offset(const struct piece *piece)
{
	return (int64_t)piece->run.position + piece->shift;
}

/* As run_parse_header(), for the header that belongs at `position` and has moved by `shift`. */
int header_at(const struct input *input, uint64_t position, int64_t shift, struct run *run,
	      unsigned *index);

/* Reads a stripe's symbol and its checksum, which have moved by `shift`. */
bool symbol_read(const struct input *input, const struct run *run, uint32_t stripe, int64_t shift,
		 uint8_t *symbol);

#endif
