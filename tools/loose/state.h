/*
 * The state of the reader of loose fragments, which its four steps share: identify.c picks the
 * file, trail.c guesses where its symbols lie, gather.c fetches a stripe, and reader.c decodes.
 *
 * A symbol's checksum covers its file's UUID, its run and its index. So a symbol that passes is the
 * right one, wherever it came from, and all else here is only a guess about where to look.
 */
#ifndef LACUNA_TOOLS_LOOSE_STATE_H
#define LACUNA_TOOLS_LOOSE_STATE_H

#include "tools/loose/scan.h"

/* The guess that some stretch of an input is a fragment, moved by `shift`. */
struct trail {
	struct input *input;
	const struct piece *piece; /* the headers that say so, if any do */
	int index;                 /* NO_INDEX until a symbol has told */
	int64_t shift;
	uint64_t from, to;   /* the positions in the fragment that it may be good for */
	int64_t back, ahead; /* how far off it may be */

	/* What a walk has learnt. */
	int64_t drift; /* how far off it was last time */
	int64_t floor; /* the offset after the last symbol that it gave */
};

struct loose {
	struct reader *reader;
	struct pieces pieces; /* once the file is chosen: its own, by input and offset */
	struct run model;
	unsigned width;
	struct lacuna_stripe *stripe;
	uint8_t *memory;

	struct trail *trails; /* by `from` */
	size_t trail_count, reached;
	uint64_t allowance;  /* the bytes that searches may still checksum */
	uint64_t last_found; /* the position where the last run ends that gave any symbol */

	/* The run in hand, and the trails that cross it, by index. */
	struct run run;
	uint64_t seeds[LACUNA_STRIPE_MAX_FRAGMENTS];
	struct trail **active;
	size_t active_count;

	/* The stripe in hand. A symbol is read into `spare`, and swapped in if it is kept. */
	uint8_t *symbols[LACUNA_STRIPE_MAX_FRAGMENTS], *spare;
	bool present[LACUNA_STRIPE_MAX_FRAGMENTS];
	unsigned found;
};

/* Scans the inputs, and nominates each file that they hold fragments of. */
enum exit_status loose_survey(struct reader *reader, const struct arguments *arguments);

/* Sets the model, keeps only its pieces, and marks each input's part in it. */
enum exit_status loose_identify(struct loose *loose, const struct candidate *candidate);

/* Pieces a run together from headers that are all damaged. Only its symbols can confirm it. */
bool header_vote(const struct loose *loose, uint64_t position, struct run *run);

/* Lays the trails through all inputs. Returns 0 or -ENOMEM. */
int trails_lay(struct loose *loose);

/* Begins a walk. */
void trails_rewind(struct loose *loose);

/* Makes active the trails that reach a position between these two, which only grow. */
void trails_advance(struct loose *loose, uint64_t from, uint64_t to);

/* Finds k symbols of a stripe, or every one if it is to be thorough. EXIT_LOST is not said. */
enum exit_status gather(struct loose *loose, uint32_t stripe, bool thorough);

/* Whether nothing at all is known of an input yet. */
static inline bool unidentified(const struct input *input)
{
	return input->index == NO_INDEX && !input->foreign && !input->bundle;
}

#endif
