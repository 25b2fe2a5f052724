/* The write buffer, and the segments that it is being written to. */
#ifndef LACUNA_IO_INTERNAL_H
#define LACUNA_IO_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/io/audit.h"
#include "fusefs/io/move.h"
#include "fusefs/journal/journal.h"
#include "fusefs/segment/damage.h"
#include "fusefs/space/stripe.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A run that is still in memory. Extents refer to it already, and reads find it here. */
struct buffer {
	struct buffer *next;
	int64_t run;
	struct placement placement;
	struct reservation reservation;
	enum {
		BUFFER_OPEN,    /* it takes more bytes, or is full and waits for its burst */
		BUFFER_QUEUED,  /* it waits for a placer */
		BUFFER_PLACING, /* a placer has it */
	} state;
	bool in_burst;
	int64_t sort_with; /* the first run of its burst, until that has been sorted; or 0 */
	unsigned descents; /* appends that did not follow the one before, by file and offset */
	uint64_t policy_changes; /* the audit's count, when it was opened */
	uint32_t length, capacity;
	uint32_t carried; /* the first so many bytes are rows of the metadata too */
	_Alignas(DISK_ALIGNMENT) uint8_t bytes[]; /* members write straight from these */
};

/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `buffer` */
#define FOR_BUFFERS(io, buffer)                                                                    \
	for (struct buffer *buffer = (io)->buffers; buffer; buffer = buffer->next)
/* NOLINTEND(bugprone-macro-parentheses) */

#define MAX_WRITINGS 256

/* What lanes.c knows of recent writes. */
struct lanes {
	struct writing {
		int64_t inode, end;
		uint64_t streak;  /* bytes written in order */
		bool interleaved; /* with writes to other files */
	} writings[MAX_WRITINGS];
	int64_t last_writer;
	int64_t last_inode, last_offset; /* in a shared lane */
	uint64_t unit;
	int64_t hurry_until;
	bool ample_room; /* the pool is far enough from full to hold bursts, and place several runs
			  */
	bool draining;
};

/* A segment that is taking runs, or has some that are not yet synced. */
struct open_segment {
	struct open_segment *next;
	struct segment_row row;
	unsigned faults;         /* of its members, summed, when it was opened */
	struct placement wanted; /* the row's may be narrower */
	uint64_t gaps;           /* the fragments that are left unwritten */
	int64_t synced, syncing; /* bytes of each fragment */

	/* How far runs have been recorded or given up, sent to the members, and given a place. */
	int64_t settled, submitted, end;
	bool closed;
	bool suspect; /* the runs past `synced` must be written again */
};

#define PLACERS 4

struct placers {
	pthread_t threads[PLACERS];
	unsigned count;
	pthread_cond_t work;
	bool sorting; /* one of them is, and the others take no buffer meanwhile */
	bool stopping;
	int error; /* a buffer found no place; the next commit tries again */
};

struct audit {
	uint64_t policy_changes; /* that may have raised what some data asks for */
	uint64_t due, done;      /* these differ until all data is seen to have its m */
	int64_t weak_segment;    /* the last that was seen not to */
	bool promises_moved;     /* a preallocated file's policy may have changed */
};

/* What intent.c knows of the open epoch's writes. */
struct intents {
	struct noted_write *first, *last; /* to small files, and not yet in the journal */
	int64_t noted;                    /* their cost in bytes */
	struct map files;                 /* one more than each written file's part of that cost */
	int64_t unnoted;                  /* writes that have begun, and have not been noted */
	int64_t sequence;                 /* of the last row */
	bool any_bulky;
	bool incomplete; /* some writes to small files are not known here */
};

struct io {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txns *txns;
	struct extents *extents;
	io_reclaimer *reclaim;
	void *context;

	struct buffer *buffers; /* the queued ones in the order in which to place them */
	struct lanes lanes;
	struct intents intents;
	struct sort *sort; /* that is under way; from malloc */
	struct placers placers;
	struct open_segment *open_segments;
	struct map with_gaps; /* segments */
	struct audit audit;
	struct readahead *readahead;
};

/* lanes.c. A file's stream is its inode if it has a lane of its own, and otherwise 0. */
int64_t lanes_stream_of(const struct io *io, int64_t inode);
void lanes_note_write(struct io *io, struct range range);
struct buffer *lane_open_buffer(const struct io *io, const struct placement *lane);
bool lane_must_wait(const struct io *io, const struct placement *lane); /* to open one */
void lanes_make_room(struct io *io, uint64_t capacity, uint64_t room);  /* for one more */
void lane_note_append(struct io *io, struct buffer *buffer, int64_t inode, int64_t offset);
void lanes_queue_all(struct io *io);
void lanes_hurry(struct io *io); /* someone syncs, and is likely to again */
void lanes_drain(struct io *io); /* waits until little is buffered; light writers go on */

/* sort.c. Waits. Takes a step in sorting the burst that begins with `first`. */
void sort_step(struct io *io, struct buffer *first);

/* buffer.c. Returns memory for a buffer, all of it yet to be set; or NULL. */
struct buffer *buffer_allocate(uint32_t capacity);

/* A new buffer is last in line, and NULL if out of memory. */
struct buffer *buffer_open(struct io *io, const struct placement *placement, int64_t run,
			   uint32_t capacity);
uint8_t *buffer_extend(struct io *io, struct buffer *buffer, size_t size);
void buffer_free(struct io *io, struct buffer *buffer);
const struct buffer *buffer_find(const struct io *io, int64_t run);
int buffers_flush(struct io *io); /* waits until all are placed, while no change may begin */

/* carry.c */
bool carry_is_safe(const struct io *io, int64_t m); /* for bytes that are owed that parity */
bool carry_suits(const struct io *io);
void carry_buffers(struct io *io); /* within a commit, in place of buffers_flush() */
void carry_drop(struct io *io, const struct buffer *buffer); /* which has been placed */
int carry_restore(struct io *io);

/* intent.c. The three that take a context are those of struct txn_data. */
void intents_note_write(struct intents *intents, struct range range, const uint8_t *bytes);
void intents_reset(struct intents *intents); /* as the epoch closes */
bool intents_suit(void *context, int64_t inode);
void intents_put(void *context);
void intents_delete(void *context);
int intents_restore(struct io *io);

/* placer.c */
int placers_start(struct io *io); /* 0 or an errno; even then, they must be stopped */
void placers_stop(struct io *io); /* waits */
bool placers_have_work(const struct io *io);

/* open_segment.c. The first finds or makes a segment for a run that takes `size` of each fragment.
 */
int open_segment_for(struct io *io, const struct placement *wanted, const struct placement *fit,
		     uint64_t size, struct open_segment **chosen);
void open_segments_forget_dropped(struct io *io);
int open_segments_sync(struct io *io); /* waits; returns as txn_data.sync does */

/* audit.c. Bytes are moving, perhaps to where an audit that is under way has looked already. */
void audit_note_move(struct io *io);
void audit_note_placed(struct io *io, const struct buffer *buffer, const struct segment_row *in);

/* Has the promises follow their files' policies, if any of those may have changed. */
void audit_recount_promises(struct io *io);

/* As an epoch closes: spares the next mount an audit, or makes sure that it has one. */
void audit_record(struct io *io);

#endif
