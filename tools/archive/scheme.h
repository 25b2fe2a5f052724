/* How an object was coded: Swift's ec_type, k and m, as an instance of liberasurecode. */
#ifndef LACUNA_TOOLS_SCHEME_H
#define LACUNA_TOOLS_SCHEME_H

#include "plugin/backend/format.h"
#include "tools/files/input.h"

/* The longest segment that is read. Swift's default is 1 MiB. */
#define MAX_SEGMENT_SIZE (256U << 20)

struct ec_type {
	const char *name;
	unsigned id;
	int distance; /* for a code that does not survive every loss of m; otherwise 0 */
	bool checked; /* its fragments carry checksums */
};

struct scheme {
	const struct ec_type *type;
	unsigned k, m;
	unsigned needed; /* so many fragments always decode */
	int desc;
};

/* NULL if there is none. */
const struct ec_type *ec_type_named(const char *name);
const struct ec_type *ec_type_with_id(unsigned id);

/* So many fragments always decode. The type may be NULL. */
unsigned scheme_needed(const struct ec_type *type, unsigned k, unsigned m);

/*
 * Completes a scheme whose type, k and m are set. Returns NULL, or the reason why not. Instances
 * are slow to make, so they are kept: the scheme is good until another is opened.
 */
const char *scheme_open(struct scheme *scheme, ec_checksum_type_t checksum_type);

/* Whether the scheme could have made a fragment with this header. */
bool scheme_fits(const struct scheme *scheme, const fragment_header_t *header);

/* Reads the header of the fragment at `offset`. False if it is damaged. */
bool archive_header(const struct input *input, uint64_t offset, fragment_header_t *header);

/* Takes k and m from the first intact trailer in an archive of ours, if there is one. */
bool archive_geometry(const struct input *input, unsigned *k, unsigned *m);

#endif
