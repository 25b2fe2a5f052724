/*
 * A member directory, and the requests that reach it.
 *
 * Each member has three queues, each with a thread: for reads, for read-ahead and for writes.
 * Callers wait on a batch of requests and may give up on it, so a disk that hangs holds up only its
 * own threads. A batch owns its requests' memory until the last of them is done with it.
 *
 * A member is present while its path leads to its label, and its device can be read. Files are
 * reached through the directory that was open when the label was read, so nothing is ever written
 * to what has taken its place. state.c says how its health is judged.
 */
#ifndef LACUNA_MEMBER_MEMBER_H
#define LACUNA_MEMBER_MEMBER_H

#include "fusefs/member/label.h"
#include "meta/rows.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>

/* A read or a probe that takes this long makes its member slow, for SLOW_FOR_MS. */
#define SLOW_MS 750
#define SLOW_FOR_MS 30000

/* A read that takes this long makes it silent, unless it has been idle and may be spinning up. */
#define SILENT_MS 5000

/* Any call that takes this long has hung, and writes go on without its member, if they can. */
#define HUNG_MS 30000

/* Where there is no way around hung members, this is how long they are waited for. */
#define PAUSE_MS 600000

#define FILE_NAME_SIZE 80

/* Of a file in a member, with its subdirectory. */
struct file_name {
	char text[FILE_NAME_SIZE];
};

enum request_type {
	REQUEST_PROBE,      /* is the label there, and how much space? It lets a disk sleep */
	REQUEST_CHECK,      /* as a probe, and does the device itself answer? */
	REQUEST_READ,       /* result: the bytes read; those that the disk refuses are zeros */
	REQUEST_PREFETCH,   /* brings a range into the page cache, and reports nothing */
	REQUEST_READ_AHEAD, /* the same, but no read has to queue behind it */
	REQUEST_EVICT,      /* takes a range out of the page cache again */
	REQUEST_LIST, /* of directory `name`; result: the number of struct listed in `bytes` */

	REQUEST_CREATE, /* as a write, to a file that is made or emptied first */
	REQUEST_WRITE,
	REQUEST_SYNC,     /* the file and its name are durable, and the label is still there */
	REQUEST_INSTALL,  /* syncs `name`, a draft, then gives it its final name, durably */
	REQUEST_TRUNCATE, /* to `offset` bytes, durably */
	REQUEST_UNLINK,
	REQUEST_BALLAST, /* makes the ballast `size` bytes */
	REQUEST_FURNISH, /* makes whatever a member lacks, and mends its label */
	REQUEST_RETRY,   /* a real write, whose success clears a failed or a refused one */
	REQUEST_ERASE,   /* ends the directory's membership */
};

#define DRAFT_SUFFIX ".new"

struct listed {
	struct file_name name; /* without its subdirectory */
	uint64_t size;
	bool unreadable; /* its inode is, so its size is unknown, and 0 */
};

struct request {
	enum request_type type;
	struct file_name name;
	uint64_t offset;
	size_t size;
	uint8_t *bytes;   /* from malloc; the batch frees it */
	bool from_device; /* a read, past the page cache, and all of it DISK_ALIGNMENT aligned */

	struct member *member; /* NULL until submitted */
	struct batch *batch;
	struct request *next;
	int64_t result;
	bool done;
};

struct batch {
	pthread_mutex_t lock;
	pthread_cond_t finished;
	unsigned users; /* the caller, and each request in a queue */
	bool abandoned;
	unsigned count;
	struct request requests[];
};

struct queue {
	struct member *member;
	pthread_t thread;
	pthread_cond_t wake;
	struct request *first, **last;
	struct file_name head_name; /* where the last read was */
	uint64_t head_offset;
	unsigned passes;
	bool running;
	_Atomic int64_t busy_since; /* of the call under way, or 0 */
};

#define MAX_OPEN_FILES 8

/* Written and not yet synced. It stays open, so that the sync hears of any error. */
struct open_file {
	struct file_name name;
	int fd;
	bool created;
};

struct member {
	const struct disk *disk;
	char *path;
	uint8_t pool[16];
	atomic_bool only_read; /* other readers may have it too */

	pthread_mutex_t lock; /* of all from here to the queues */
	pthread_cond_t stopped;
	uint8_t id[16]; /* all zeros: whichever member of the pool the path first holds */
	struct root *root;
	const char *absence;  /* why it is not present, as in "PATH has no label" */
	uint8_t occupant[16]; /* the member whose label was last seen at its path, or zeros */
	bool refused, stopping;
	atomic_bool left_behind; /* by member_free(): its last thread frees it */
	struct queue reads, ahead, writes;

	/* The read thread's own: when to look again at a device that failed, and the step after. */
	int64_t retry_at, retry_ms;

	/* The write thread's own. */
	struct open_file files[MAX_OPEN_FILES];
	unsigned file_count;

	atomic_bool present, probing;
	atomic_bool from_the_future, contested; /* two causes of absence that stop an opening */
	atomic_int write_error; /* once set, nothing more is written to it until a retry */
	atomic_bool kept;       /* its directory is open and locked, for writing */
	atomic_bool mounted_read_only, device_failed;
	atomic_bool in_memory;          /* it has no device to wait for */
	atomic_bool open_to_others;     /* the modes let other users read its fragments */
	atomic_int label_fault;         /* what label_check() last said */
	_Atomic int64_t refusing_since; /* it gave ENOSPC although it showed room; or 0 */
	_Atomic int64_t heard_at;       /* when its device last answered */
	atomic_uint unanswered;         /* times that a check of its fragments gave up on it */
	atomic_uint arrival; /* names its present stay: no other stay of any member has the same */
	atomic_uint faults;  /* times that unsynced writes may have been lost */
	atomic_uint
		proven; /* that count, plus one, as of the last scrub that checked all it holds */
	_Atomic int64_t slow_until;
	_Atomic uint64_t device, filesystem, size, free;
	_Atomic int64_t read_errors, write_errors, checksum_errors;

	/* Its place in the set (members.h), under the pool's lock. */
	struct member_row row;
	unsigned vetted;         /* the arrival at which its history was checked */
	bool spare;              /* it has no number, and waits to stand in for a member */
	int64_t missing_since;   /* or 0; as far as the pool's upkeep has noticed */
	int64_t failed_at;       /* when rebuilding it last came to nothing */
	int64_t rest_ms;         /* how long that is left alone, or 0 */
	const char *not_rebuilt; /* why it is left missing, when that was last logged */
	unsigned announced;      /* its state, when last logged */
	struct member *next_owned;
};

/* The member starts absent, until a probe finds it. `id` may be NULL. Returns NULL or it. */
struct member *member_new(const struct disk *disk, const char *path, const uint8_t pool[16],
			  const uint8_t id[16]);

/* Finishes what is queued. A member whose disk hangs is left behind instead. */
void member_free(struct member *member);

/* Makes it absent for good; `reason` is a static phrase. */
void member_refuse(struct member *member, const char *reason);

/*
 * Locks out other readers, in one that was opened only to be read. Returns false
 * if there are any.
 */
bool member_claim(struct member *member);

/* Why it is not present, as a static phrase. */
const char *member_absence(struct member *member);
void member_occupant(struct member *member, uint8_t id[16]);

/* Whether reads and writes should go around it. */
bool member_slow(const struct member *member);

/* Whether it is not answering just now; and whether a call on it has lasted this long. */
bool member_silent(const struct member *member);
bool member_stalled(const struct member *member, int64_t patience_ms);

/* Whether it is present, and neither it nor its filesystem has turned read-only. */
bool member_writable(const struct member *member);

/*
 * Whether its fragments count as protection: it answers, and has not failed since
 * it was checked.
 */
bool member_reliable(const struct member *member);

/* Whether it is absent, rather than yet to answer for the first time. Accepts NULL. */
bool member_missing(const struct member *member);

enum member_state {
	MEMBER_ONLINE,
	MEMBER_SLOW,      /* reads and writes go around it */
	MEMBER_FULL,      /* it refuses writes, although it shows free space */
	MEMBER_SILENT,    /* a call has not returned, so nothing is known of it */
	MEMBER_READ_ONLY, /* a write failed, or its filesystem takes none */
	MEMBER_MISSING,   /* it has no label, or its device cannot be read */
};

/* *cause is NULL while it is online, and otherwise a static phrase, as in "PATH has no label". */
enum member_state member_state(struct member *member, const char **cause);

/* The four words that users know: online, slow, read-only and missing. */
const char *member_state_name(enum member_state state);

/* Its error counts so far. */
struct errors_row member_errors(const struct member *member);

/* Their faults, summed. Entries may be NULL. */
unsigned member_faults(struct member *const members[], unsigned count);

/* Returns NULL if out of memory. Fill in a request, then submit it. */
struct batch *batch_new(unsigned count);
void batch_submit(struct batch *batch, unsigned index, struct member *member);

/* Whether a request is in a queue, rather than served from the cache or done. */
bool batch_pending(struct batch *batch);

/* Waits for all that was submitted, except behind a call that has lasted `patience_ms`. */
void batch_wait(struct batch *batch, int64_t patience_ms);

/* As batch_wait(), but only until more than `done` requests are. Returns whether they are. */
bool batch_wait_for_more(struct batch *batch, unsigned done, int64_t patience_ms);

/* A request's result; -ETIMEDOUT if it is not done. Once it is, its `bytes` are the caller's. */
int64_t batch_result(struct batch *batch, unsigned index);

/*
 * Waits for a batch of writes, and returns the first error. Giving up on a member that hangs counts
 * as one of its faults, as nobody can say whether its unsynced writes will land.
 */
int batch_finish(struct batch *batch);

/* Cancels requests that have not started; batch_detach() lets them go on. Both accept NULL. */
void batch_free(struct batch *batch);
void batch_detach(struct batch *batch);

/* Makes one request without bytes, and waits for it as batch_finish() does. */
int member_call(struct member *member, enum request_type type, const char *name, size_t size);

/* Deletes a file of a subdirectory, and waits likewise. One that does not exist is no error. */
int member_unlink(struct member *member, const char *directory, const char *name);

/* Lists a subdirectory. Returns the count or -errno; the caller frees *files. */
int64_t member_list(struct member *member, const char *directory, int64_t patience_ms,
		    struct listed **files);

#endif
