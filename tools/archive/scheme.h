/*
 * How an object was coded: Swift's ec_type, k and m. Lacuna's coder does the work, but for a few
 * rare ec_types that are left to liberasurecode's own backends.
 */
#ifndef LACUNA_TOOLS_SCHEME_H
#define LACUNA_TOOLS_SCHEME_H

#include "plugin/backend/coder.h"
#include "tools/files/input.h"

/* The longest segment that is read. Swift's default is 1 MiB. */
#define MAX_SEGMENT_SIZE (256U << 20)

struct scheme {
	const struct backend_type *type;
	unsigned k, m;
	unsigned needed;           /* so many fragments always decode */
	const struct coder *coder; /* or else */
	int desc;                  /* liberasurecode's instance */
};

/* NULL if there is none. */
const struct backend_type *ec_type_named(const char *name);
const struct backend_type *ec_type_with_id(unsigned id);

/* Whether it is one of Lacuna's own, all of whose fragments have stamps. The type may be NULL. */
bool ec_type_is_own(const struct backend_type *type);

/* For a code that does not survive every loss of m, its Hamming distance; otherwise 0. */
unsigned ec_type_distance(const struct backend_type *type);

/* So many fragments always decode. The type may be NULL. */
unsigned scheme_needed(const struct backend_type *type, unsigned k, unsigned m);

/*
 * Completes a scheme whose type, k and m are set. Returns NULL, or the reason why not. Coders are
 * slow to make, so they are kept: the scheme is good until another is opened.
 */
const char *scheme_open(struct scheme *scheme, ec_checksum_type_t checksum_type);

/* Whether the scheme could have made a fragment with this header. */
bool scheme_fits(const struct scheme *scheme, const fragment_header_t *header);

/* Whether a fragment that fits matches whatever checksum it has. */
bool scheme_intact(const struct scheme *scheme, const uint8_t *fragment, size_t size);

/*
 * Decodes a segment from intact fragments of one length and size, and encodes it again. `bytes` and
 * `stripe` each have room for k+m fragments; the second receives them, end to end. Returns 0, or
 * ENOMEM or liberasurecode's error, negated.
 */
int scheme_recode(const struct scheme *scheme, struct offer offers[], size_t count, uint8_t *bytes,
		  uint8_t *stripe);

/* False if a whole fragment has no stamp. */
bool fragment_stamp(const uint8_t *fragment, struct stamp *stamp);

/* Whether an intact header is from before liberasurecode 1.2, and so has no checksum. */
bool header_is_unchecked(const fragment_header_t *header);

/* Reads the header of the fragment at `offset`. False if it is damaged. */
bool archive_header(const struct input *input, uint64_t offset, fragment_header_t *header);

/* Takes k and m from the first intact stamp in an archive, if there is one. */
bool archive_geometry(const struct input *input, unsigned *k, unsigned *m);

#endif
