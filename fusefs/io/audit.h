/* Whether all data, buffered or placed, has the m that its files' policies ask for. */
#ifndef LACUNA_IO_AUDIT_H
#define LACUNA_IO_AUDIT_H

#include "fusefs/io/io.h"

/* Waits, only to let others in. Whether any data has less. */
bool io_below_policy(struct io *io);

/* Within a change that may have given any number of files another policy. */
void io_note_policies(struct io *io);

/* Within a change, before an inode gains a name in `parent`, whose policy may differ from its own.
 */
void io_note_link(struct io *io, int64_t inode, int64_t parent);

/* What the policies of the files in a segment ask for its live bytes. */
struct demand {
	int64_t m;       /* the greatest */
	uint64_t stored; /* over all fragments, if they were recoded */
};

/* Waits, only to let others in. Returns 0 or -EIO. */
int io_demand(struct io *io, const struct segment_row *segment, struct demand *demand);

#endif
