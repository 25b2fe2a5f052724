/* What the mover needs: reading bytes by their place in a run, and writing them anew. */
#ifndef LACUNA_IO_MOVE_H
#define LACUNA_IO_MOVE_H

#include "fusefs/fragment/gather.h"
#include "fusefs/io/io.h"

/* Waits. As gather_fetch(), for all of a run's bytes. The caller frees the gather in any case. */
int io_read_run(struct io *io, const struct run_row *run, struct layout *layout,
		struct gather *gather, int64_t patience_ms);

/* Waits. Copies bytes of a placed run. Returns 0, -ESTALE if the run has gone, or -errno. */
int io_read_stretch(struct io *io, struct stretch stretch, uint8_t *out);

/* Waits until the members have a range of a file at hand, or its start. Returns where that ends. */
int64_t io_fetch(struct io *io, struct range range);

/* Waits until a change by the pool has begun, and `size` bytes have room. Returns 0 or -errno. */
int io_begin_move(struct io *io, const struct placement *placement, size_t size);

/*
 * Within that change: appends a copy of a stretch, and points every extent that had it there. If
 * those are very many it waits, and may then stop short. Returns the bytes that it moved, or
 * -errno.
 */
int64_t io_move(struct io *io, const struct placement *placement, struct stretch from,
		const uint8_t *bytes);

#endif
