/* Moving live bytes: reading a whole run, and putting parts of it through the write buffer again.
 */
#ifndef LACUNA_STORE_REWRITE_H
#define LACUNA_STORE_REWRITE_H

#include "fusefs/fragment/gather.h"
#include "fusefs/store/space.h"

/* Waits. The caller frees the gather in any case; after -EIO it holds what could be had. */
int read_run(struct store *store, const struct run_row *run, struct layout *layout,
	     struct gather *gather);

/* The lock was let go: look at everything again, and ask again. */
#define WAITED 1

/* Returns 0 if a change has begun and `size` bytes may be appended; or WAITED, or -errno. */
int writer_await(struct store *store, const struct policy *policy, size_t size,
		 enum reservation reservation);

/* As store_write(), under a given policy. */
int64_t writer_append(struct store *store, const struct policy *policy,
		      enum reservation reservation, int64_t inode, int64_t offset,
		      const uint8_t *bytes, size_t size);

#endif
