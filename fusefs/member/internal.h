/*
 * A member's fields, and what the files of this room offer one another. Whatever touches a member's
 * disk runs on one of its queues' threads.
 */
#ifndef LACUNA_MEMBER_INTERNAL_H
#define LACUNA_MEMBER_INTERNAL_H

#include "fusefs/member/batch.h"

#include <errno.h>
#include <stdatomic.h>

/* With less than this free beyond what was asked, ENOSPC needs no explaining. */
#define PLAINLY_FULL (256 << 10)

/* How often a member in STATE_FULL is given a trial write. */
#define RETRY_FULL_MS 10000

#define MAX_OPEN_FILES 8
#define MAX_DESCRIPTORS 8

/* So many reads can be in flight on flash, beside that of the first queue. */
#define MORE_READS 7

enum state {
	STATE_UNCHANGED, /* no state, but an empty entry in the table of transitions */
	STATE_ABSENT,    /* its path does not lead to its label, or its device cannot be read */
	STATE_ONLINE,
	STATE_FULL,      /* it gave ENOSPC although it showed room, as under a quota */
	STATE_READ_ONLY, /* until its filesystem takes writes */
	STATE_FAILED,    /* a write failed, and no other is made until the operator asks for one */
	STATE_RETIRED,   /* absent for good */
	STATE_COUNT,
};

enum event_type {
	EVENT_FOUND, /* its label is at its path, its device reads, and its directory is locked */
	EVENT_FOUND_READ_ONLY,
	EVENT_LOST,
	EVENT_NO_ROOM,
	EVENT_TURNED_READ_ONLY,
	EVENT_WRITE_FAILED,
	EVENT_TOOK_WRITE,          /* a trial write succeeded */
	EVENT_RETRY_FOUND_NO_ROOM, /* a trial write failed, but only for lack of room */
	EVENT_RETIRED,
	EVENT_COUNT,
};

struct event {
	enum event_type type;
	const char
		*cause; /* of being lost or retired: a static phrase, as in "PATH has no label" */
	int error;      /* the -errno behind that, or 0 */
	struct root *root; /* in which it was found */
};

/* Only state.c writes to these two structures. Any thread may read them. */
struct health {
	_Atomic enum state state;
	const char *_Atomic absence; /* the cause and the error of the last loss */
	atomic_int absence_error;
	atomic_uint arrival, trusted_arrival;
	atomic_uint faults;
	atomic_uint scrubbed; /* one more than the faults as of the last whole scrub, or 0 */
};

struct timing {
	_Atomic int64_t heard_at; /* when the device itself, and no cache, last answered */
	_Atomic int64_t woke_at;  /* when a slow read was last put down to spinning up, or 0 */
	_Atomic int64_t slow_until;
};

/* A file that on flash that is open for reading. */
struct descriptor {
	struct file_name name;
	int fd;
	bool direct;
	uint64_t last_read; /* its offset */
	unsigned epoch;     /* its root's, when it was opened */
};

/* The directory in which the label was found. It outlives a loss while requests still use it. */
struct root {
	int fd;
	struct disk_identity identity;
	_Atomic uint64_t label_stamp; /* changes with the label's inode, or its ctime */
	atomic_uint users;
	bool kept; /* locked, and open for as long as the member takes writes */

	/* Those that no read is using, oldest first. The member's lock guards them. */
	struct descriptor descriptors[MAX_DESCRIPTORS];
	unsigned descriptor_count;
	unsigned epoch; /* rises whenever a name may have come to mean another file */
};

struct queue {
	struct member *member;
	pthread_t thread;
	pthread_cond_t wake;
	struct request *first, **last;
	struct file_name head_name; /* where the last read was */
	uint64_t head_offset;
	unsigned passes;  /* how often the oldest request has been overtaken */
	atomic_uint load; /* its requests, with the one being served */
	bool started, running;
	_Atomic int64_t busy_since; /* when the current call began, or 0 */
	atomic_bool may_be_waking;  /* that call may have found the disk spun down */
};

/* A file that is written and not yet synced. It stays open, so that the sync hears of any error. */
struct open_file {
	struct file_name name;
	int fd;
	bool created;
};

struct member {
	const struct disk *disk;
	char *path;
	uint8_t pool[16];
	atomic_bool
		shared_lock; /* it was opened only to be read, so other readers may have it too */

	struct health health;
	struct timing timing;
	_Atomic int64_t errors[ERROR_KINDS];
	struct {
		_Atomic uint64_t requests, bytes, microseconds;
	} traffic[TRAFFIC_KINDS];
	_Atomic int64_t retry_full_at; /* when a trial write is next due, in STATE_FULL */

	/* What the last probe saw. */
	atomic_bool probing; /* another one is queued */
	atomic_bool in_memory, flash, device_failed, open_to_others;
	atomic_int label_error; /* from label_check() */
	_Atomic uint64_t device, filesystem, size, free;

	pthread_mutex_t lock; /* of events, and of all from here to the queues */
	pthread_cond_t stopped;
	uint8_t id[16];       /* all zeros: whichever member of the pool the path first holds */
	uint8_t occupant[16]; /* the member whose label was last seen at its path, or zeros */
	struct root *root;    /* while it takes writes */
	bool stopping;
	atomic_bool left_behind; /* by member_free(), so its last thread frees it */
	struct queue reads, ahead, writes, more_reads[MORE_READS];

	/* The read thread's own: when to look again at a device that failed, and the pause before.
	 */
	int64_t retry_at, retry_ms;

	/* The write thread's own. */
	struct open_file files[MAX_OPEN_FILES];
	unsigned file_count;

	/* Its place in the set (members.c), under the pool's lock. */
	struct member_row row;
	bool spare;
	enum member_status announced; /* when it was last logged */
	struct member *next_owned;
};

/* Whether an error tells of this process, and nothing of the disk. */
static inline bool is_shortage(int64_t rc)
{
	return rc == -ENOMEM || rc == -EMFILE || rc == -ENFILE;
}

/* state.c */

/* Moves the member to the state that follows. Returns false if the event changes nothing. */
bool member_event(struct member *member, struct event event);

/* With the member locked: retires it without closing its directory, as that might hang. */
void member_retire_in_place(struct member *member);

void member_note_fault(struct member *member);
void member_note_heard(struct member *member);

/* Bracket each call. Only a `timed` one, which should never take long, can show slowness. */
void queue_begin_call(struct queue *queue);
void queue_end_call(struct queue *queue, bool timed);
bool queue_stalled(const struct queue *queue, int64_t patience_ms);

/* presence.c */

/* The directory that is kept open, or NULL; root_reach() opens that of a read-only member too. */
struct root *root_hold(struct member *member);
struct root *root_reach(struct member *member);
void root_release(const struct member *member, struct root *root); /* accepts NULL */

/* 0 if the member's path still leads to this directory, and that has the member's label. */
int root_labelled(const struct member *member, struct root *root);

/* Updates the member's size and free space. */
void root_measure(struct member *member, struct root *root);

bool root_is_read_only(const struct member *member, struct root *root);

/* Confirms a root, or with NULL looks for the member anew. Returns 0 or -ENODEV. */
int member_probe(struct member *member, struct root *root, bool ask_device);

/* After an error: whether the label is there and the device reads. If not, the member is lost. */
bool member_survives(struct member *member, struct root *root);

/* Locks other readers out of one that was opened only to be read. False if there are any. */
bool member_claim(struct member *member);

/*
 * descriptors.c. Taking gives whether the file is open in the way that suits a read, which it opens
 * it for if it `may_open`. A descriptor that is taken is returned, or else closed by the taker.
 */
bool descriptor_take(struct root *root, const struct request *request, bool may_open,
		     struct descriptor *descriptor);
void descriptor_return(struct member *member, struct root *root,
		       const struct descriptor *descriptor);
void descriptors_close(struct member *member, struct root *root);

/* read.c. The last serves a read on the caller's thread if that cannot wait, and says if it did. */
ssize_t request_read(const struct request *request, struct root *root);
int request_prefetch(const struct request *request, struct root *root);
bool request_at_once(struct request *request);

/* request.c */
int64_t request_perform(struct request *request);
void member_close_files(struct member *member);

/* queue.c */
bool queues_start(struct member *member);
void queue_submit(struct request *request);

/* Returns false if a call hangs. The member is then destroyed by the last of its threads. */
bool queues_stop(struct member *member);

/*
 * For the read thread, between the files of a listing: serves what has queued behind the listing,
 * and shows that a long listing is not a hung one.
 */
void member_serve_reads(struct member *member);

/* batch.c. The first says whether anyone still waits for a request; the second ends it. */
bool request_is_wanted(const struct request *request);
void request_finish(struct request *request, int64_t result);

/* member.c */
void member_destroy(struct member *member);

/* Counts a request that has just ended, and that began at this clock_us(). */
void member_count_request(const struct request *request, int64_t result, int64_t began);

#endif
