/*
 * A member directory, and the requests that reach it.
 *
 * Each member has two queues, each with a thread: one for reads and one for writes. Callers wait
 * on a batch of requests and may give up on it, so a disk that hangs holds up only its own threads.
 * A batch owns its requests' memory until the last of them is done with it.
 *
 * A member is present while its path leads to its label. Files are reached through the directory
 * that was open when the label was read, so nothing is ever written to what has taken its place.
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

/* A call that takes this long has failed. */
#define HUNG_MS 30000

#define FILE_NAME_SIZE 80

/* Of a file in a member, with its subdirectory. */
struct file_name {
	char text[FILE_NAME_SIZE];
};

enum request_type {
	REQUEST_PROBE, /* is the label there, and how much space? */
	REQUEST_READ,  /* result: the bytes read; those that the disk refuses are zeros */
	REQUEST_LIST,  /* of directory `name`; result: the number of struct listed in `bytes` */

	REQUEST_CREATE, /* as a write, to a file that is made or emptied first */
	REQUEST_WRITE,
	REQUEST_SYNC,    /* the file and its name are durable, and the label is still there */
	REQUEST_INSTALL, /* syncs `name`, a draft, then gives it its final name, durably */
	REQUEST_UNLINK,
	REQUEST_BALLAST, /* makes the ballast `size` bytes */
	REQUEST_FURNISH, /* makes missing subdirectories */
	REQUEST_ERASE,   /* ends the directory's membership */
};

#define DRAFT_SUFFIX ".new"

struct listed {
	struct file_name name; /* without its subdirectory */
	uint64_t size;
};

struct request {
	enum request_type type;
	struct file_name name;
	uint64_t offset;
	size_t size;
	uint8_t *bytes; /* from malloc; the batch frees it */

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
	bool only_read; /* other readers may have it too */

	pthread_mutex_t lock; /* of all from here to the queues */
	pthread_cond_t stopped;
	uint8_t id[16]; /* all zeros: whichever member of the pool the path first holds */
	struct root *root;
	const char *absence; /* why it is not present, as in "PATH has no label" */
	bool refused, stopping;
	atomic_bool left_behind; /* by member_free(): its last thread frees it */
	struct queue reads, writes;

	/* The write thread's own. */
	struct open_file files[MAX_OPEN_FILES];
	unsigned file_count;

	atomic_bool present, probing;
	atomic_bool from_the_future, contested; /* two causes of absence that stop an opening */
	atomic_int write_error; /* once set, nothing more is written to it until a repair */
	atomic_uint arrival;   /* names its present stay: no other stay of any member has the same */
	atomic_uint faults;     /* times that unsynced writes may have been lost */
	_Atomic int64_t slow_until;
	_Atomic uint64_t device, size, free;
	_Atomic int64_t read_errors, write_errors, checksum_errors;

	/* Its place in the set (members.h), under the pool's lock. */
	struct member_row row;
	unsigned vetted;    /* the arrival at which its history was checked */
	unsigned announced; /* its state, when last logged */
	struct member *next_owned;
};

/* The member starts absent, until a probe finds it. `id` may be NULL. Returns NULL or it. */
struct member *member_new(const struct disk *disk, const char *path, const uint8_t pool[16],
			  const uint8_t id[16]);

/* Finishes what is queued. A member whose disk hangs is left behind instead. */
void member_free(struct member *member);

/* Makes it absent for good; `reason` is a static phrase. */
void member_refuse(struct member *member, const char *reason);

/* Why it is not present, as a static phrase. */
const char *member_absence(struct member *member);

/* Whether reads and writes should go around it. */
bool member_slow(const struct member *member);

enum member_state {
	MEMBER_ONLINE,
	MEMBER_SLOW,      /* reads and writes go around it */
	MEMBER_READ_ONLY, /* a write failed; it is only read until a repair */
	MEMBER_MISSING,
	MEMBER_STATES,
};

/* *cause is NULL while it is online, and otherwise a static phrase, as in "PATH has no label". */
enum member_state member_state(struct member *member, const char **cause);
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

/* A request's result; -ETIMEDOUT if it is not done. Once it is, its `bytes` are the caller's. */
int64_t batch_result(struct batch *batch, unsigned index);

/*
 * Waits for a batch of writes, and returns the first error. A member that hangs takes no more
 * writes, as nobody can say when this one will land.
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
