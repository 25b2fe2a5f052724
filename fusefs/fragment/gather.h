/* Reading a run, whatever has become of its files. */
#ifndef LACUNA_FRAGMENT_GATHER_H
#define LACUNA_FRAGMENT_GATHER_H

#include "fusefs/fragment/layout.h"
#include "fusefs/fragment/reading.h"
#include "fusefs/fragment/tables.h"

#define MAX_STRIPES (RUN_MAX_LENGTH / SYMBOL_MAX_SIZE)

/* The symbols of some consecutive stripes, as far as they have been read or decoded. */
struct gather {
	const struct layout *layout;
	uint32_t first, count;
	bool whole; /* bytes[] are whole images of the run, with header and padding */

	/* Set while it takes the shortcut of gather_only(). */
	struct tables *tables;
	uint32_t skip, size;

	uint8_t *bytes[MAX_MEMBERS]; /* from aligned_new() */
	uint64_t good[MAX_STRIPES];  /* for each stripe from `first`, the symbols that are right */
	uint64_t asked, answered;
	uint64_t damaged; /* fragments that a present member failed to supply intact */
	uint64_t unknown; /* those that a present member has said nothing of: silence is not damage
			   */
	int64_t patience_ms; /* for members with no way around them; HUNG_MS, unless the caller sets
				it */
	struct batch *batch;
	struct waiter waiter; /* none, unless the caller sets one */
};

/* Readies a gather of some stripes; or of whole images, which come from the devices themselves. */
void gather_stripes(struct gather *gather, const struct layout *layout, uint32_t first,
		    uint32_t count);
void gather_whole(struct gather *gather, const struct layout *layout);

/*
 * Says that only these source bytes of the stripes will be used. In frames, a fetch then tries a
 * shortcut: it reads just their blocks, and checks them by a table that is remembered or near. If
 * anything goes wrong, it starts over with whole symbols and their own tables, which alone decide
 * what is damaged.
 */
void gather_only(struct gather *gather, struct tables *tables, uint32_t skip, uint32_t size);

/* Asks for what a fetch of `wanted` will read first; with all, a check. Returns 0 or -ENOMEM. */
int gather_begin(struct gather *gather, uint64_t wanted);

/* Reads and checks every fragment within reach, and decodes nothing. Returns 0 or -ENOMEM. */
int gather_check(struct gather *gather);

/*
 * Gets the wanted fragments, reading no others unless it must decode around damage, absence or a
 * slow member. Returns 0 or -ENOMEM; or, with all that could be had marked in good[], -EIO if
 * they cannot be had, and -ETIMEDOUT if they might be from members that have not answered.
 */
int gather_fetch(struct gather *gather, uint64_t wanted);

/* What that reads first: the wanted alone if all are prompt, and otherwise k prompt ones. */
uint64_t gather_first_choice(const struct layout *layout, uint64_t wanted);

/* Where a symbol is, once its fragment has been read or decoded. Not after gather_only(). */
uint8_t *gather_symbol(const struct gather *gather, unsigned index, uint32_t stripe);

/* Whether the run's source byte at `skip` is in a good symbol or in a stripe that decodes. */
bool gather_has(const struct gather *gather, uint32_t skip);

/* Whether any of these source bytes lies in a gathered stripe, and cannot be had. */
bool gather_lacks(const struct gather *gather, uint64_t skip, uint64_t size);

/* Source bytes of the run, in the gathered stripes: as many as one symbol has, or a copy of all. */
struct iovec gather_piece(const struct gather *gather, uint32_t skip, size_t size);
void gather_copy(const struct gather *gather, uint32_t skip, size_t size, uint8_t *out);

/* Frees the bytes, and keeps the masks. Accepts a gather that is only readied, or is freed. */
void gather_free(struct gather *gather);

#endif
