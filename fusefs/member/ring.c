/*
 * Reads that the caller makes itself, without the risk of hanging with the disk.
 *
 * Handing a small read to a member's thread and back costs more than flash takes to answer it. With
 * io_uring the caller can start the read, and walk away if it is late. The read then still owns its
 * memory, so each ring has a buffer of its own, and is passed over until that read has ended.
 */
#include "fusefs/member/disk.h"

#include <errno.h>
#include <liburing.h>
#include <stdatomic.h>
#include <string.h>

#define RINGS 32
#define PATIENCE_NS 10000000

static struct ring {
	_Alignas(DISK_ALIGNMENT) uint8_t bytes[PROMPT_READ_SIZE];
	struct io_uring uring;
	atomic_bool taken;
	bool made;
	bool late; /* its last read has not been seen to end */
} rings[RINGS];

/* As it is in many containers. Every read then goes to a member's thread. */
static atomic_bool forbidden;

static bool make_ready(struct ring *ring)
{
	struct io_uring_cqe *done;

	if (!ring->made) {
		ring->made = io_uring_queue_init(1, &ring->uring, 0) == 0;
		if (!ring->made)
			forbidden = true;
	} else if (ring->late && io_uring_peek_cqe(&ring->uring, &done) == 0) {
		io_uring_cqe_seen(&ring->uring, done);
		ring->late = false;
	}
	return ring->made && !ring->late;
}

static struct ring *take_ring(void)
{
	for (struct ring *ring = rings; ring < rings + RINGS && !forbidden; ring++) {
		if (atomic_exchange(&ring->taken, true))
			continue;
		if (make_ready(ring))
			return ring;
		ring->taken = false;
	}
	return NULL;
}

static ssize_t read_with(struct ring *ring, int fd, size_t size, uint64_t offset,
			 const struct waiter *waiter)
{
	struct __kernel_timespec patience = { .tv_nsec = PATIENCE_NS };
	struct io_uring_cqe *done;

	/* A ring that fails to submit stays late for good, so its entry is never sent. */
	ring->late = true;
	io_uring_prep_read(io_uring_get_sqe(&ring->uring), fd, ring->bytes, (unsigned)size, offset);
	if (io_uring_submit(&ring->uring) != 1)
		return -EAGAIN;
	if (io_uring_cq_ready(&ring->uring) == 0 && waiter->warn)
		waiter->warn(waiter->context);
	if (io_uring_wait_cqe_timeout(&ring->uring, &done, &patience) < 0)
		return -EAGAIN;

	ssize_t count = done->res;
	io_uring_cqe_seen(&ring->uring, done);
	ring->late = false;
	return count;
}

ssize_t system_read_promptly(int fd, void *bytes, size_t size, uint64_t offset,
			     const struct waiter *waiter)
{
	struct ring *ring = size <= PROMPT_READ_SIZE ? take_ring() : NULL;
	if (!ring)
		return -EAGAIN;

	ssize_t count = read_with(ring, fd, size, offset, waiter);
	if (count > 0)
		memcpy(bytes, ring->bytes, (size_t)count);
	ring->taken = false;
	return count;
}
