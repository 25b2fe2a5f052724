/* Moving live bytes: reading a whole run, and putting parts of it through the write buffer again.
 */
#ifndef LACUNA_STORE_REWRITE_H
#define LACUNA_STORE_REWRITE_H

#include "fusefs/fragment/gather.h"
#include "fusefs/store/space.h"

/* Waits. As gather_fetch(), for all of the source. The caller frees the gather in any case. */
int read_run(struct store *store, const struct run_row *run, struct layout *layout,
	     struct gather *gather, int64_t patience_ms);

/* The lock was let go: look at everything again, and ask again. */
#define WAITED 1

/* Returns 0 if a change has begun and `size` bytes may be appended; or WAITED, or -errno. */
int writer_await(struct store *store, const struct placement *placement, size_t size);

/* As store_write(), with a given placement. */
int64_t writer_append(struct store *store, const struct placement *placement, int64_t inode,
		      int64_t offset, const uint8_t *bytes, size_t size);

#endif
