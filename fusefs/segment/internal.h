/* The state of a pool's segments, and what the files of this room offer one another. */
#ifndef LACUNA_SEGMENT_INTERNAL_H
#define LACUNA_SEGMENT_INTERNAL_H

#include "fusefs/common/map.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/segment/damage.h"
#include "meta/queries.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define RECENT_REBUILDS 64

/* A segment as it was before it was rebuilt or dropped, by a commit that is not yet durable. */
struct superseded {
	struct superseded *next;
	struct segment_row row;
	uint64_t damaged;
	uint64_t epoch; /* 0 until its epoch has been closed */
};

struct segments {
	struct env *env;
	struct members *members;
	struct meta *meta;
	struct stripes stripes;
	struct tables *tables;
	uint64_t used[MAX_MEMBERS]; /* bytes of fragments, by member number */
	struct superseded *superseded;

	/* A read must not blame a fragment's file for what it found in the file before it. */
	uint64_t rebuilds;                /* so far; each layout notes this count */
	int64_t rebuilt[RECENT_REBUILDS]; /* the segments of the last few, as a ring */

	struct map unjournaled; /* segments whose damage may differ from the journal's copy */
	struct map to_heal;
	int64_t healing; /* the segment that is being healed, or 0 */
};

/* damage.c */
void damage_load(struct segments *segments); /* finds the rows that the journal lacks */
void damage_journal(struct segments *segments);
void damage_clear(struct segments *segments, int64_t segment, uint64_t fragments);

/* Records damage that a read has met, and counts it against the members. Returns what is new. */
uint64_t damage_note_read(struct segments *segments, const struct layout *layout,
			  uint64_t fragments, bool lost);

#endif
