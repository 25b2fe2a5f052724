/*
 * Moving live bytes: reading a whole run, and putting parts of it through the
 * write buffer again.
 */
#ifndef LACUNA_STORE_REWRITE_H
#define LACUNA_STORE_REWRITE_H

#include "fusefs/fragment/gather.h"
#include "fusefs/store/space.h"
#include "meta/shares.h"

/* Waits. As gather_fetch(), for all of the source. The caller frees the gather in any case. */
int read_run(struct store *store, const struct run_row *run, struct layout *layout,
	     struct gather *gather, int64_t patience_ms);

/*
 * Waits. Copies bytes of a run that has been placed. Returns 0 or -errno, also if
 * they have moved.
 */
int read_stretch(struct store *store, struct stretch stretch, uint8_t *out);

/* Waits until the members have a range of a file at hand, or its start. Returns where that ends. */
int64_t read_in_advance(struct store *store, int64_t inode, int64_t offset, int64_t end);

/* The lock was let go: look at everything again, and ask again. */
#define WAITED 1

/* Returns 0 if a change has begun and `size` bytes may be appended; or WAITED, or -errno. */
int writer_await(struct store *store, const struct placement *placement, size_t size);

/*
 * Appends a copy of a stretch's bytes, to which all the extents that referred to
 * them then point.
 */
void writer_move(struct store *store, const struct placement *placement, struct stretch stretch,
		 const uint8_t *bytes);

#endif
