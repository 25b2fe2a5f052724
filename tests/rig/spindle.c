/*
 * spindle IMAGE FILE: covers FILE with a FUSE mount that behaves as a disk holding IMAGE, for a
 * loop device to sit on. disk.py is the only caller.
 *
 * Each line of standard input is a command, and is answered with the disk's state as a line of
 * JSON. The end of the input ends the program and fails every request, so no hang outlives a test.
 */
#define FUSE_USE_VERSION 312

#include "tests/rig/model.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

#define SECOND (1000 * MILLISECOND)
#define MAX_SIZE (INT64_C(1) << 40)
#define MAX_MILLISECONDS (INT64_C(24) * 3600 * 1000)

/* The lock covers the image too: once a hang has been answered, the image does not change. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t commanded = PTHREAD_COND_INITIALIZER;
static struct model model;
static int image;
static int64_t waiting;

static int64_t now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec * SECOND + time.tv_nsec;
}

static struct timespec timespec_of(int64_t time)
{
	return (struct timespec){ .tv_sec = time / SECOND, .tv_nsec = time % SECOND };
}

static void wait_while_hung(void)
{
	waiting++;
	while (now() < model.hung_until) {
		struct timespec end = timespec_of(model.hung_until);

		pthread_cond_clockwait(&commanded, &lock, CLOCK_MONOTONIC, &end);
	}
	waiting--;
}

/* For the serving threads, where exit() would wait for the lock that scanf() holds on the input. */
static _Noreturn void give_up(const char *why)
{
	warn("%s", why);
	_exit(1);
}

/* A fault of the image is not one that the test asked for, and must not pass for one. */
static void access_image(const struct request *request, void *bytes)
{
	int64_t offset = request->offset, length = request->length;
	bool done = true;

	errno = ENOSPC;
	if (request->kind == REQUEST_READ)
		done = pread(image, bytes, length, offset) == length;
	else if (request->kind == REQUEST_WRITE)
		done = pwrite(image, bytes, length, offset) == length;
	else if (request->kind == REQUEST_ZERO)
		done = !fallocate(image, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
				  length);
	if (!done)
		give_up("the image failed");
}

static int serve(enum request_kind kind, int64_t offset, int64_t length, void *bytes)
{
	struct request request = { kind, offset, length };
	int64_t due;

	pthread_mutex_lock(&lock);
	wait_while_hung();
	int error = model_serve(&model, &request, now(), &due);
	if (!error)
		access_image(&request, bytes);
	pthread_mutex_unlock(&lock);

	struct timespec end = timespec_of(due);
	while (now() < due)
		clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &end, NULL);
	return error;
}

static void on_getattr(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
	struct stat status = {
		.st_ino = inode, .st_mode = S_IFREG | 0600, .st_nlink = 1, .st_size = model.size
	};

	(void)file;
	fuse_reply_attr(call, &status, 3600);
}

static void on_open(fuse_req_t call, fuse_ino_t inode, struct fuse_file_info *file)
{
	(void)inode;
	file->direct_io = true;
	fuse_reply_open(call, file);
}

static void on_read(fuse_req_t call, fuse_ino_t inode, size_t length, off_t offset,
		    struct fuse_file_info *file)
{
	char *bytes = malloc(length);

	(void)inode, (void)file;
	if (!bytes)
		give_up("no memory for a read");

	int error = serve(REQUEST_READ, offset, length, bytes);
	if (error)
		fuse_reply_err(call, error);
	else
		fuse_reply_buf(call, bytes, length);
	free(bytes);
}

static void on_write(fuse_req_t call, fuse_ino_t inode, const char *bytes, size_t length,
		     off_t offset, struct fuse_file_info *file)
{
	int error = serve(REQUEST_WRITE, offset, length, (void *)bytes);

	(void)inode, (void)file;
	if (error)
		fuse_reply_err(call, error);
	else
		fuse_reply_write(call, length);
}

static void on_fsync(fuse_req_t call, fuse_ino_t inode, int data_only, struct fuse_file_info *file)
{
	(void)inode, (void)data_only, (void)file;
	fuse_reply_err(call, serve(REQUEST_FLUSH, 0, 0, NULL));
}

/* A loop device calls this only to discard or to zero. */
static void on_fallocate(fuse_req_t call, fuse_ino_t inode, int mode, off_t offset, off_t length,
			 struct fuse_file_info *file)
{
	(void)inode, (void)mode, (void)file;
	fuse_reply_err(call, serve(REQUEST_ZERO, offset, length, NULL));
}

static void *answer_requests(void *session)
{
	fuse_session_loop_mt(session, NULL);
	return NULL;
}

static void mount_on(const char *path)
{
	static const struct fuse_lowlevel_ops operations = {
		.getattr = on_getattr,
		.open = on_open,
		.read = on_read,
		.write = on_write,
		.fsync = on_fsync,
		.fallocate = on_fallocate,
	};
	static char *words[] = { "spindle", NULL };
	static struct fuse_args arguments = FUSE_ARGS_INIT(1, words);
	struct fuse_session *session =
		fuse_session_new(&arguments, &operations, sizeof(operations), NULL);
	pthread_t thread;

	if (!session || fuse_session_mount(session, path) != 0 ||
	    pthread_create(&thread, NULL, answer_requests, session) != 0)
		errx(1, "cannot mount on %s", path);
}

static int64_t milliseconds(long long count)
{
	if (count < 0 || count > MAX_MILLISECONDS)
		errx(2, "%lld ms is not between 0 and a day", count);
	return count * MILLISECOND;
}

/* A command is a word and two numbers. */
static void obey(const char *word, long long first, long long second)
{
	if (strcmp(word, "timed") == 0) {
		model.timed = first;
	} else if (strcmp(word, "dead") == 0) {
		model.dead = first;
	} else if (strcmp(word, "hang") == 0) {
		model.hung_until = now() + milliseconds(first);
	} else if (strcmp(word, "spoil") == 0 && model_holds(&model, first, second)) {
		model_spoil(&model, first, second);
	} else if (strcmp(word, "sleep") == 0) {
		model.asleep = true;
		model.spin_up = milliseconds(first);
	} else if (strcmp(word, "idle") == 0) {
		model.asleep = model_is_asleep(&model, now());
		model.idle_limit = milliseconds(first);
		model.spin_up = milliseconds(second);
	} else if (strcmp(word, "state") != 0) {
		errx(2, "bad command: %s %lld %lld", word, first, second);
	}
}

static void print_state(void)
{
	const struct counts *counts = &model.counts;
	int64_t time = now(), hang_left = model.hung_until > time ? model.hung_until - time : 0;

	printf("{\"asleep\": %d, \"hang_left_ms\": %" PRId64 ", \"waiting\": %" PRId64
	       ", \"bad_sectors\": %" PRId64 ", ",
	       model_is_asleep(&model, time), hang_left / MILLISECOND, waiting, model.bad_sectors);
	printf("\"counts\": {\"reads\": %" PRId64 ", \"writes\": %" PRId64
	       ", \"bytes_read\": %" PRId64 ", \"bytes_written\": %" PRId64 ", \"seeks\": %" PRId64
	       ", \"flushes\": %" PRId64 ", \"wakings\": %" PRId64 ", \"errors\": %" PRId64
	       ", \"busy_ns\": %" PRId64 "}}\n",
	       counts->reads, counts->writes, counts->bytes_read, counts->bytes_written,
	       counts->seeks, counts->flushes, counts->wakings, counts->errors, counts->busy);
	if (fflush(stdout) != 0)
		err(1, "cannot answer");
}

int main(int argc, char **argv)
{
	struct stat status;
	char word[16];
	long long first, second;

	if (argc != 3)
		errx(2, "usage: spindle IMAGE FILE");
	image = open(argv[1], O_RDWR | O_CLOEXEC);
	if (image < 0 || fstat(image, &status) < 0)
		err(1, "%s", argv[1]);
	if (status.st_size == 0 || status.st_size % SECTOR != 0 || status.st_size > MAX_SIZE)
		errx(2, "%s: an image is whole sectors, and 1 TiB at most", argv[1]);
	if (!model_init(&model, status.st_size))
		err(1, "no memory for the model");

	/* Where it is allowed, this keeps us from waiting for writeback that waits for us. */
	(void)prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0);
	mount_on(argv[2]);

	while (scanf("%15s %lld %lld", word, &first, &second) == 3 && strcmp(word, "quit") != 0) {
		pthread_mutex_lock(&lock);
		obey(word, first, second);
		print_state();
		pthread_cond_broadcast(&commanded);
		pthread_mutex_unlock(&lock);
	}
	return 0;
}
