/* Reading ahead: having the members' page caches fetch what a reader is about to ask for. */
#ifndef LACUNA_IO_READAHEAD_H
#define LACUNA_IO_READAHEAD_H

#include "fusefs/extent/extent.h"
#include "fusefs/fragment/reading.h"

/* Returns NULL if out of memory. Freeing accepts NULL. */
struct readahead *readahead_new(const struct rooms *rooms);
void readahead_free(struct readahead *readahead);

/* Waits until the disks have what a read needs at hand, and reads on if it continues a stream. */
void readahead_prepare(struct readahead *readahead, struct range range,
		       const struct waiter *waiter);

/* Waits likewise, for a range or its start, and follows no stream. Returns where that ends. */
int64_t readahead_fetch(struct readahead *readahead, struct range range);

/*
 * Has a range of a file prefetched, read ahead or evicted, and lowers *end if it has too many
 * extents. Returns the requests, for the caller to free; or NULL.
 */
struct batch *prefetch(const struct rooms *rooms, int64_t inode, int64_t offset, int64_t *end,
		       enum request_type type);

#endif
