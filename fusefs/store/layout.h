/*
 * One run, and the files that hold it: writing it, and reading it whatever has become of them.
 * File data and the journal both go through here. Nothing in this file takes the store's lock.
 */
#ifndef LACUNA_STORE_LAYOUT_H
#define LACUNA_STORE_LAYOUT_H

#include "fusefs/store/fragment.h"
#include "fusefs/store/member.h"

struct layout {
	struct run run;
	struct lacuna_stripe *stripe;
	struct member *members[MAX_MEMBERS]; /* by fragment index; NULL if unknown */
	char stem[FILE_NAME_SIZE - 16];      /* a fragment's name, up to its index */
};

/* Sets of fragments, and of members, are masks. */
static inline uint64_t bit(unsigned index)
{
	return (uint64_t)1 << index;
}

static inline uint64_t bits_below(unsigned count)
{
	return count >= 64 ? UINT64_MAX : bit(count) - 1;
}

static inline unsigned bit_count(uint64_t mask)
{
	return (unsigned)__builtin_popcountll(mask);
}

static inline unsigned layout_width(const struct layout *layout)
{
	return layout->run.k + layout->run.m;
}

struct file_name layout_name(const struct layout *layout, unsigned index);

/* The fragments whose members are present. */
uint64_t layout_reachable(const struct layout *layout);

/* Codes the run and writes it to every member, unsynced. Returns the first error. */
int layout_write(const struct layout *layout, const uint8_t *source);

/* Makes the same request, without bytes, of every fragment file. Returns the first error. */
int layout_call(const struct layout *layout, enum request_type type);

#define MAX_STRIPES (RUN_MAX_LENGTH / SYMBOL_MAX_SIZE)

/* The symbols of some consecutive stripes, as far as they have been read or decoded. */
struct gather {
	const struct layout *layout;
	uint32_t first, count;
	bool framed; /* bytes[] are whole images of the run, with header and padding */

	uint8_t *bytes[MAX_MEMBERS];
	uint64_t good[MAX_STRIPES]; /* for each stripe from `first`, the symbols that are right */
	uint64_t asked, answered;
	uint64_t damaged; /* fragments that a present member failed to supply intact */
	struct batch *batch;
};

void gather_stripes(struct gather *gather, const struct layout *layout, uint32_t first,
		    uint32_t count);
void gather_whole(struct gather *gather, const struct layout *layout);

/* Reads and checks every fragment within reach, and decodes nothing. Returns 0 or -ENOMEM. */
int gather_check(struct gather *gather);

/*
 * Gets the wanted fragments, reading no others unless it must decode around damage, absence or a
 * slow member. Returns 0, -ENOMEM, or -EIO with all that could be had marked in good[].
 */
int gather_fetch(struct gather *gather, uint64_t wanted);

uint8_t *gather_symbol(const struct gather *gather, unsigned index, uint32_t stripe);

/* Whether the run's source byte at `skip` is in a good symbol or in a stripe that decodes. */
bool gather_has(const struct gather *gather, uint32_t skip);

/* Copies source bytes of the run, which must lie in the gathered stripes. */
void gather_copy(const struct gather *gather, uint32_t skip, size_t size, uint8_t *out);

void gather_free(struct gather *gather);

#endif
