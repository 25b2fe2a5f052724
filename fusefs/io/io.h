/*
 * File data on its way in and out: the write buffer, placing it in segments, and reading.
 *
 * A write is appended to a run in memory, and the file's extents point there at once. A placer
 * thread later codes the run and appends it to a segment. Extents name the run and not the segment,
 * so a run that a member refuses goes to another segment by a change to one row.
 */
#ifndef LACUNA_IO_IO_H
#define LACUNA_IO_IO_H

#include "fusefs/extent/extent.h"
#include "fusefs/fragment/reading.h"

/* Starts the placers' threads, and takes back into the buffer what the journal carries. */
int io_open(struct io **out, const struct rooms *rooms, struct why *why);

/* Waits. Drops what was not committed. Accepts NULL. */
void io_free(struct io *io);

/* Sets the function that a writer calls when it finds too little room. That function may wait. */
typedef void io_reclaimer(void *context, const struct placement *writer, uint64_t needed);
void io_on_full(struct io *io, io_reclaimer *reclaim, void *context);

/*
 * Beginning a user's change. Each waits until the change may begin and has room, so call it before
 * reading what is to change. Each returns 0, -EROFS, -ENOSPC or -EIO.
 */

enum change {
	CHANGE_GROW,   /* refused when the pool is full, or the inode's policy cannot be met */
	CHANGE_SHRINK, /* always has room, so repeating it must not make the rows grow and grow */
};

int io_begin_change(struct io *io, enum change change, int64_t inode);

/* For a change that has begun, and turns out to add a row after all. This one never waits. */
int io_check_room(struct io *io);

/* For io_clone() into a range, which may have been promised its room; and for extents_punch(). */
int io_begin_clone(struct io *io, struct range range);
int io_begin_punch(struct io *io, struct range range);

/* For extents_promise(); with `as_hole`, after the range has been punched. */
int io_begin_promise(struct io *io, struct range range, bool as_hole);

#define MAX_WRITE (1 << 20)

/* A write of up to MAX_WRITE. The caller sets the range, and io_begin_write() the placement. */
struct write {
	struct range range;
	struct placement placement;
};

int io_begin_write(struct io *io, struct write *write);

/* Within that change. Returns the change in the file's stored bytes; see meta_error() for errors.
 */
int64_t io_write(struct io *io, const struct write *write, const uint8_t *bytes);

/* As extents_clone(), for the bytes that are readable and have the parity that the file asks for.
 */
struct cloned io_clone(struct io *io, struct range from, int64_t inode, int64_t offset);

/* Waits. As txn_sync(), and holds no bursts back for a while, as more syncs are likely. */
int io_sync(struct io *io);
int io_sync_file(struct io *io, int64_t inode); /* likewise, as txn_sync_file() */

/* 0, or why writes are not reaching the members. It lasts until they do. */
int io_write_error(const struct io *io);

/*
 * Waits. Reads a range of a file, with zeros for holes. Returns 0, -ENOMEM, or -EIO: never wrong
 * bytes. The caller frees the reading in any case.
 */
int io_read(struct io *io, struct range range, struct reading *reading);

/* Open segments. One is growing while it may gain runs, and open until those have been synced. */

bool io_segment_is_growing(const struct io *io, int64_t segment);
bool io_segment_is_open(const struct io *io, int64_t segment);

/* Whether a run is being written to it just now, perhaps before it has a row. */
bool io_segment_is_busy(const struct io *io, int64_t segment);

/* Ends a segment's growth. After the next commit it is no longer open. */
void io_close_segment(struct io *io, int64_t segment);

/* Does so for each open segment that is chosen, or that lies on a member. Returns whether any is.
 */
typedef bool segment_chooser(void *context, const struct segment_row *segment);
bool io_close_segments(struct io *io, segment_chooser *chosen, void *context);
bool io_close_segments_on(struct io *io, const struct member *member);

/* Queues for healing the segments that left fragments to missing members, once those are back. */
void io_fill_gaps(struct io *io);

/* Visits the runs that only the journal holds so far, each as a segment of no size. */
typedef void carried_visitor(void *context, const struct segment_row *sum);
void io_visit_carried(struct io *io, carried_visitor *visit, void *context);

#endif
