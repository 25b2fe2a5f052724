/*
 * Waking a thread costs more than serving most requests, and libfuse's own loop wakes a different
 * one for each. Here one thread at a time receives. It serves the request itself, and is usually
 * back for the next before anyone else has been disturbed.
 *
 * A spare thread takes its place at once when a read or a sync is about to wait for disks. Any
 * other request may have to wait too, so while they keep coming, one spare looks in every WATCH_MS
 * and takes over if none has been received since.
 */
#include "fusefs/mount/loop.h"

#include "fusefs/common/clock.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define WATCH_MS 1

/* A program that has been answered tends to ask again this soon, so the receiver stays awake. */
#define LINGER_US 50

/*
 * Not on a busy machine: there each yield costs a whole time slice, and a sleeper
 * is woken sooner.
 */
#define CROWDED_US 1000
#define CROWDED_FOR_US 100000

struct loop {
	struct fuse_session *session;
	struct backlog *backlog;
	void (*ended)(void *context);
	void *context;
	pthread_t threads[LOOP_THREADS];
	unsigned thread_count;
	atomic_bool stopping;
	int alarm;             /* an eventfd, readable once the loop is stopping */
	int64_t crowded_until; /* the receiver's */

	pthread_mutex_t lock;
	pthread_cond_t needed;
	bool receiving, watching; /* whether some thread is */
	bool moving;              /* the receiver needs no relief, as far as is known */
	int error;
};

static _Thread_local const void *serving;

const void *loop_request(void)
{
	return serving;
}

static void stand_by(struct loop *loop)
{
	if (loop->watching || !loop->moving) {
		pthread_cond_wait(&loop->needed, &loop->lock);
		return;
	}
	loop->moving = false;
	loop->watching = true;
	clock_wait(&loop->needed, &loop->lock, WATCH_MS);
	loop->watching = false;
}

static void await_turn(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	for (bool spare = false; loop->receiving || (spare && loop->moving); spare = true)
		stand_by(loop);
	loop->receiving = true;
	pthread_mutex_unlock(&loop->lock);
}

static void end_turn(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	loop->receiving = false;
	loop->moving = true;
	bool unwatched = !loop->watching;
	pthread_mutex_unlock(&loop->lock);
	if (unwatched)
		pthread_cond_signal(&loop->needed);
}

void loop_step_aside(struct loop *loop)
{
	pthread_mutex_lock(&loop->lock);
	bool vacant = !loop->receiving;
	loop->moving &= !vacant;
	pthread_mutex_unlock(&loop->lock);
	if (vacant)
		pthread_cond_signal(&loop->needed);
}

static bool linger(struct loop *loop, int64_t until)
{
	int64_t now = clock_us();

	if (now >= until || now < loop->crowded_until)
		return false;
	sched_yield();
	if (clock_us() - now > CROWDED_US)
		loop->crowded_until = now + CROWDED_FOR_US;
	return true;
}

/* Returns the request's size, 0 at the end of the session or the loop, or -errno. */
static int receive(struct loop *loop, struct fuse_buf *request)
{
	struct pollfd sources[] = { { fuse_session_fd(loop->session), POLLIN, 0 },
				    { loop->alarm, POLLIN, 0 } };
	int64_t until = clock_us() + LINGER_US;

	while (!loop->stopping) {
		int size = fuse_session_receive_buf(loop->session, request);

		if (size != -EAGAIN && size != -EINTR)
			return size;
		if (!linger(loop, until) && poll(sources, ARRAY_SIZE(sources), -1) < 0 &&
		    errno != EINTR)
			return -errno;
	}
	return 0;
}

static void *serve(void *argument)
{
	struct loop *loop = argument;
	struct fuse_buf request = { 0 };
	int size;

	for (await_turn(loop); (size = receive(loop, &request)) > 0; await_turn(loop)) {
		struct backlog_entry entry;
		bool is_request = backlog_received(loop->backlog, &entry, request.mem);

		end_turn(loop);
		if (!is_request)
			continue;
		serving = request.mem;
		fuse_session_process_buf(loop->session, &request);
		serving = NULL;
		backlog_answered(loop->backlog, &entry);
	}
	backlog_end(loop->backlog);
	if (!atomic_exchange(&loop->stopping, true)) {
		loop->error = size;
		loop->ended(loop->context);
	}

	/* Each thread that ends wakes the next. */
	end_turn(loop);
	loop_step_aside(loop);
	free(request.mem);
	return NULL;
}

static int start_threads(struct loop *loop)
{
	int device = fuse_session_fd(loop->session), flags = fcntl(device, F_GETFL);

	if (flags < 0 || fcntl(device, F_SETFL, flags | O_NONBLOCK) < 0)
		return -errno;
	for (; loop->thread_count < LOOP_THREADS; loop->thread_count++) {
		int error = pthread_create(&loop->threads[loop->thread_count], NULL, serve, loop);

		if (error)
			return -error;
	}
	return 0;
}

int loop_start(struct loop **out, struct fuse_session *session, struct backlog *backlog,
	       void (*ended)(void *context), void *context)
{
	struct loop *loop = malloc(sizeof(*loop));
	if (!loop)
		return -ENOMEM;

	*loop = (struct loop){ .session = session,
			       .backlog = backlog,
			       .ended = ended,
			       .context = context,
			       .alarm = eventfd(0, EFD_CLOEXEC),
			       .lock = PTHREAD_MUTEX_INITIALIZER,
			       .needed = PTHREAD_COND_INITIALIZER };
	*out = loop;

	int rc = loop->alarm < 0 ? -errno : start_threads(loop);
	if (rc < 0)
		loop_stop(loop);
	return rc;
}

int loop_stop(struct loop *loop)
{
	loop->stopping = true;
	if (loop->alarm >= 0)
		eventfd_write(loop->alarm, 1); /* it fails only on overflow */
	while (loop->thread_count > 0)
		pthread_join(loop->threads[--loop->thread_count], NULL);
	if (loop->alarm >= 0)
		close(loop->alarm);

	int error = loop->error;
	free(loop);
	return error;
}
