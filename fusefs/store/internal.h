/* The state of an open store, and what its files offer one another. */
#ifndef LACUNA_STORE_INTERNAL_H
#define LACUNA_STORE_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/store/rewrite.h"
#include "fusefs/store/segment.h"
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
	uint64_t policy_changes; /* the store's, when it was opened */
	unsigned descents; /* appends that did not follow the one before, by file and offset */
	bool sealed, in_burst;
	bool taken;        /* by a placer */
	int64_t sort_with; /* the first run of its burst, until that has been sorted; or 0 */
	uint32_t length, capacity;
	uint32_t carried; /* the first so many bytes are rows of the metadata too */
	uint8_t bytes[];
};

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
	bool roomy, draining;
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

static inline bool open_segment_busy(const struct open_segment *open)
{
	return open->settled < open->end;
}

/* A fragment file to delete, once the commit that dropped it is durable. */
struct deletion {
	struct deletion *next;
	struct member *member;
	int64_t segment;
	unsigned index;
	uint64_t epoch;
};

#define PLACERS 4

struct store {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct store_activity activity;
	store_reclaimer *reclaim;
	void *context;

	struct readahead *readahead;

	/* Writing. */
	struct buffer *buffers; /* the sealed ones in the order in which to place them */
	struct lanes lanes;
	struct sort *sort; /* that is under way; from malloc */
	struct open_segment *open_segments;
	uint64_t rotation; /* of the next segment's members */
	pthread_t placers[PLACERS];
	unsigned placer_count;
	bool sorting; /* a placer is, and the others take no buffer meanwhile */
	pthread_cond_t sealed;
	bool stopping;
	int write_error; /* a sealed buffer found no place; a commit tries again */

	/* Space. */
	struct ballast {
		unsigned arrival; /* the member's, when it was made */
		uint64_t size;
	} ballasts[MAX_MEMBERS];
	int64_t measured_at;
	bool space_low;
	uint64_t max_lag;                                /* of a checkpoint, on each member */
	uint64_t max_unlogged;                           /* for which the members have room */
	struct map preallocated, preallocated_by_policy; /* bytes, by inode and by policy_key() */
	bool preallocations_moved; /* a file's policy may have changed since they were summed */

	/* Committing. An epoch is the set of changes that one attempt to commit takes. */
	bool committing;
	bool frozen;    /* no change may begin */
	uint64_t epoch; /* the last that was closed; activity.durable is the last that succeeded */
	uint64_t owed;  /* the epoch that holds the last change that anyone would miss */
	uint64_t flushed; /* the last that succeeded, and left nothing in the buffers */
	int64_t dirty_since, lazy_since;
	int commit_error;
	bool seal_asked;
	bool save_asked; /* as few changes may have touched many pages */
	bool stranded;   /* unsynced runs need members that have gone, so nothing can commit */
	uint64_t promised,
		kept; /* as owed and durable: users' changes, and commits with a majority */
	struct map touched_runs, touched_segments; /* whose live bytes need counting again */
	struct deletion *deletions;

	/* Reporting. */
	struct map with_gaps;
	uint64_t policy_changes;     /* that may have raised what some data asks for */
	uint64_t audit_due, audited; /* these differ until all data is seen to have its m */
	int64_t weak_segment;        /* the last that was seen not to */
	const char *announced;
	int announced_error;
};

/* space.c */
struct policy space_narrow(const struct policy *wanted, int64_t width);
struct placement space_fit_run(const struct store *store, const struct placement *wanted,
			       uint64_t length);
uint32_t space_run_capacity(const struct store *store, const struct placement *wanted);
int space_place(const struct store *store, uint64_t size, unsigned gaps,
		struct segment_row *segment);
void space_measure(struct store *store);
bool space_is_stale(const struct store *store); /* too much so for a new run, or a promise */
bool space_admits_rows(const struct store *store, uint64_t size); /* so many more bytes of them */
void space_drop_ballast(struct store *store);                     /* waits */

/* preallocation.c */
uint64_t preallocation_cost(int64_t bytes);
void preallocations_count(struct store *store);
const struct map *preallocations_by_policy(struct store *store); /* keyed by policy_key() */
bool preallocation_covers(struct store *store, int64_t inode, int64_t offset, int64_t end);
int64_t preallocation_lack(struct store *store, int64_t inode, int64_t offset, int64_t end,
			   bool ignore_data);
void preallocation_release(struct store *store, int64_t inode, int64_t offset, int64_t end);

static inline int64_t policy_key(const struct policy *policy)
{
	return policy->code << 16 | policy->k << 8 | policy->m;
}

static inline struct policy policy_of_key(int64_t key)
{
	return (struct policy){ key >> 16, key >> 8 & 0xff, key & 0xff };
}

/* reap.c */
void segments_touch(struct store *store, struct map *touched, int64_t id);
int segments_account(struct store *store);

/* extent.c: a part, between two offsets in the file; and the change in its stored bytes. */
struct extent extent_part(struct extent extent, int64_t from, int64_t to);
int64_t extent_assign(struct store *store, const struct extent *extent);

/*
 * share.c. Bytes of a run have been copied elsewhere: has every extent that refers to them follow,
 * in files, clones and snapshots alike. Any run may be shared, even while it is in memory, so this
 * is the way to move its bytes. The two runs must differ.
 */
void share_repoint(struct store *store, const struct stretch *from, int64_t run, int64_t skip);

/* The same for the first `size` bytes of one extent. Any other that shares them stays behind. */
void share_repoint_one(struct store *store, const struct extent *old, int64_t size, int64_t run,
		       int64_t skip);
void share_account(struct store *store, int64_t run); /* counts what only snapshots hold of it */

/* trim.c. Takes a range out of any tombstone, and returns the change in the file's stored bytes. */
int64_t trim_uncover(struct store *store, int64_t inode, int64_t offset, int64_t end);

/*
 * prefetch.c. Has a range of a file prefetched, read ahead or evicted, and lowers *end if it has
 * too many extents. Returns the requests, for the caller to free; or NULL.
 */
struct batch *prefetch(struct store *store, int64_t inode, int64_t offset, int64_t *end,
		       enum request_type type);

/* readahead.c. Preparing for a read waits, until the disks have what it needs at hand. */
struct readahead *readahead_new(void);
void readahead_free(struct readahead *readahead);
void readahead_prepare(struct store *store, int64_t inode, int64_t offset, size_t size,
		       const struct waiter *waiter);

/* lanes.c. A file's stream is its inode if it has a lane of its own, and otherwise 0. */
int64_t lanes_stream_of(const struct store *store, int64_t inode);
void lanes_note_write(struct store *store, int64_t inode, int64_t offset, size_t size);
struct buffer *lane_open_buffer(const struct store *store, const struct placement *lane);
bool lane_must_wait(const struct store *store, const struct placement *lane); /* to open one */
void lanes_make_room(struct store *store, uint64_t capacity, uint64_t room);  /* for one more */
void lane_note_append(struct store *store, struct buffer *buffer, int64_t inode, int64_t offset);
void lanes_seal_all(struct store *store);
void lanes_hurry(struct store *store); /* someone syncs, and is likely to again */
void lanes_drain(struct store *store); /* waits until little is buffered; light writers go on */

/* sort.c. Waits. Takes a step in sorting the burst that begins with `first`. */
void sort_step(struct store *store, struct buffer *first);

/* writer.c */
struct buffer *writer_open_buffer(struct store *store, const struct placement *placement,
				  int64_t run, uint32_t capacity);
const struct buffer *writer_find(const struct store *store, int64_t run);
int writer_placement(struct store *store, int64_t inode, bool promised,
		     struct placement *placement);
int writer_flush(struct store *store); /* waits */

/* carry.c */
bool carry_suits(const struct store *store);
void carry_buffers(struct store *store); /* within a commit, in place of writer_flush() */
bool carry_covers_buffers(const struct store *store);
void carry_drop(struct store *store, const struct buffer *buffer); /* which has been placed */
int carry_restore(struct store *store);                            /* when the store opens */

/* placer.c */
int placers_start(struct store *store); /* 0 or an errno; even then, they must be stopped */
void placers_stop(struct store *store); /* waits */
bool placers_have_work(const struct store *store);
struct open_segment *placer_find(const struct store *store, int64_t segment);
unsigned placer_faults(const struct store *store, const struct segment_row *segment);

/* audit.c. Bytes are moving, perhaps to where an audit that is under way has looked already. */
void audit_note_move(struct store *store);

/* Ahead of a commit: spares the next mount an audit, or makes sure that it has one. */
void audit_record(struct store *store);

/* commit.c */
int commit_refusal(const struct store *store);
int commit_await_members(struct store *store); /* WAITED, or 0 unless too many have paused */
int commit_await_thaw(struct store *store, enum change change);   /* 0, WAITED or -errno */
int commit_begin_change(struct store *store, enum change change); /* waits it out */
int commit_begin_lazily(struct store *store);
void commit_hasten(struct store *store); /* no note can be saved while lazy updates wait */
int commit_seal(struct store *store);    /* waits */

#endif
