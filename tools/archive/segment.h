/*
 * One segment of an object, and how it is recovered when its fragments disagree.
 *
 * Any k fragments decode to something: a *reading*. Encoding that again shows which of the other
 * fragments agree with it. Agreement alone can mislead, because an archive that Swift rebuilt from
 * a damaged one agrees with the damage. At 6+3, say, let archive 1 have a flipped bit and archive 0
 * be rebuilt from 1 to 6. Then 0 to 6 agree on a wrong reading, 2 to 8 on the right one, and each
 * has seven. So a stamp decides if there is one; else the object's ETag (arbitration.c); and only
 * without either the greatest agreement, where a tie is refused.
 *
 * Whatever does not return EXIT_WELL has said why.
 */
#ifndef LACUNA_TOOLS_SEGMENT_H
#define LACUNA_TOOLS_SEGMENT_H

#include "tools/archive/archive.h"

struct segment {
	uint64_t start;           /* in the object */
	uint64_t offset;          /* in each archive */
	fragment_header_t header; /* what most of its fragments' headers say, but for the index */
	size_t length, size;      /* of the segment, and of each of its fragments */

	/* Set by segment_gather(). */
	struct archive **witnesses; /* those with a usable fragment, the most trusted first */
	size_t count;

	/* What was decoded last, and its k+m fragments, made anew. */
	uint8_t *bytes, *stripe;

	/* Set by segment_recover(). Each is better evidence than the one before. */
	enum support {
		SUPPORT_DISPUTED,  /* nothing was decided; the ETag has to */
		SUPPORT_OVERRULED, /* some fragments differ, and the ETag or the others overrule
				      them */
		SUPPORT_NONE,      /* there are no spare fragments to compare */
		SUPPORT_UNANIMOUS, /* there are, and they all agree */
		SUPPORT_CHECKSUM,
	} support;
};

/* The archives to decode from, as `needed` positions in the object's array. */
struct subset {
	uint32_t archives[EC_MAX_FRAGMENTS];
};

/* What the ETag has shown to be the right reading of one segment. */
struct verdict {
	uint64_t offset;
	struct subset subset;
};

/* Finds the header of the segment at segment->offset. False if no archive has one there. */
bool segment_find(const struct object *object, struct segment *segment);

/*
 * Reads its fragments, and with `blaming` marks the archives whose fragment is unusable. Whatever
 * this returns, release the segment. Only one segment of an object can be held at a time.
 */
enum exit_status segment_gather(const struct object *object, struct segment *segment, bool blaming);
void segment_release(const struct object *object, struct segment *segment);

/* Returns as scheme_recode(), and -EINSUFFFRAGS if one of the archives is no witness. */
int segment_decode(const struct object *object, struct segment *segment,
		   const struct subset *subset);

/* Whether a witness's fragment is what the last decoding gives. */
bool segment_agrees(const struct segment *segment, const struct archive *witness);

/* Whether some witness's stamp names the stripe of the last decoding. */
bool segment_is_proved(const struct segment *segment);

/* Gathers and decodes it, and marks the archives that differ, unless it is left disputed. */
enum exit_status segment_recover(const struct object *object, struct segment *segment);

/* A fragment of a recovered segment, with the header that its siblings' writer would give it. */
const uint8_t *segment_fragment(const struct segment *segment, unsigned index);

/* Says that none of the archives has the segment. */
enum exit_status segment_not_found(const struct object *object, const struct segment *segment);

/* Enough for every subset at 10+4, and for any two bad archives at any geometry. */
#define MAX_DECODINGS 4096

struct reading {
	struct subset subset;
	unsigned agreement; /* the number of indexes that have a fragment which agrees */
	uint64_t agreeing;  /* a bit for each different fragment */
	uint64_t accused;   /* a bit for each archive that differs; from the 65th on, they share */
	bool proved;        /* by a witness's stamp */
};

/* One that is all zeros is empty. Free the array. */
struct readings {
	struct reading *array; /* the first is the one with the greatest agreement */
	size_t count;
	unsigned decodings;
	bool decisive; /* no other reading, found or not, has as much agreement as the first */
};

/* A search always ends at a reading that is proved, or that all witnesses agree with. */
enum search {
	SEARCH_FIRST, /* for the reading of the most trusted archives */
	SEARCH_BEST,  /* until the greatest agreement is known */
	SEARCH_ALL,
};

/* Finds at least one reading of a gathered segment, and leaves the first of them decoded. */
enum exit_status readings_find(const struct object *object, struct segment *segment,
			       enum search search, struct readings *readings);

/*
 * Reads ahead from a disputed segment to the object's end, and sets the object's verdicts to the
 * readings that give its ETag. `md5` has taken all that comes before the segment.
 */
enum exit_status object_arbitrate(struct object *object, const struct segment *disputed,
				  const MD5_CTX *md5);

#endif
