/*
 * Requests to members, in batches.
 *
 * A disk may hang in any call, and nobody else should hang with it. So each member has three queues
 * with a thread each: for reads, for read-ahead and for writes. Flash gets more for reads, as it
 * serves many at once. A caller waits on a batch of
 * requests, and may give up on it. The batch owns its requests' memory until the last of them is
 * done with it. None of this needs the pool's lock, and the caller lets that go to wait.
 */
#ifndef LACUNA_MEMBER_BATCH_H
#define LACUNA_MEMBER_BATCH_H

#include "fusefs/common/aligned.h"
#include "fusefs/member/member.h"
#include "fusefs/member/waiter.h"

#include <pthread.h>

#define FILE_NAME_SIZE 80

/* The name of a file in a member, with its subdirectory. */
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
	REQUEST_RESTORE, /* makes whatever a member lacks, and mends its label */
	REQUEST_RETRY,   /* a trial write, whose success puts a failed or a full member back to work
			  */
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
	bool aligned;     /* they are from aligned_new() instead */
	bool from_device; /* a read, past the page cache, and all of it DISK_ALIGNMENT aligned */

	/* A second range of a read, which goes after the first in `bytes`. What is lacking is
	 * zeros. */
	struct {
		uint64_t offset;
		size_t size;
	} aside;

	/* Set if the caller will wait for this read alone, and so might make it itself. */
	const struct waiter *awaited;

	/* If there are any, a write takes its `size` bytes from these. */
	const struct iovec *pieces;
	unsigned piece_count;

	struct member *member; /* NULL until submitted */
	struct queue *queue;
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
	void *lender; /* from aligned_new(): what pieces lie in, or NULL; the batch releases it */
	unsigned count;
	struct request requests[];
};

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
