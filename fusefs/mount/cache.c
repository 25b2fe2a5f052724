#include "fusefs/mount/cache.h"

#include "fusefs/common/clock.h"
#include "fusefs/mount/callbacks.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A thread that is found asleep this many times in a row, a millisecond apart, is taken to wait. */
#define ASLEEP_LOOKS 3

/* Takes a range of some files out of the cache. A length of 0 reaches to their ends. */
struct eviction {
	struct fuse_session *session;
	const int64_t *inodes;
	size_t count;
	off_t offset, length;
	pthread_t thread;
	_Atomic pid_t thread_id; /* once it has begun */
};

/* The rest of a request, which a thread of its own finishes. */
struct task {
	struct mount *mount;
	int64_t inode;
	off_t offset, length;
	void (*run)(const struct task *task);

	void (*finish)(void *context, int rc); /* after an eviction */
	void *context;

	fuse_req_t request; /* a refused write */
	int error;
};

void cache_open(struct cache *cache)
{
	pthread_mutex_lock(&cache->lock);
	cache->open = true;
	pthread_mutex_unlock(&cache->lock);
}

void cache_close(struct cache *cache)
{
	pthread_mutex_lock(&cache->lock);
	cache->open = false;
	while (cache->tasks > 0)
		pthread_cond_wait(&cache->idle, &cache->lock);
	pthread_mutex_unlock(&cache->lock);
}

static bool begin_task(struct cache *cache)
{
	pthread_mutex_lock(&cache->lock);
	bool open = cache->open;
	cache->tasks += open;
	pthread_mutex_unlock(&cache->lock);
	return open;
}

static void end_task(struct cache *cache)
{
	pthread_mutex_lock(&cache->lock);
	if (--cache->tasks == 0)
		pthread_cond_signal(&cache->idle);
	pthread_mutex_unlock(&cache->lock);
}

static void *run_task(void *argument)
{
	struct task task = *(struct task *)argument;

	free(argument);
	task.run(&task);
	end_task(&task.mount->cache);
	return NULL;
}

/* Returns 0, or -errno if the task will not run. */
static int start_task(struct task task)
{
	if (!begin_task(&task.mount->cache))
		return -ENOTCONN;

	struct task *copy = malloc(sizeof(*copy));
	pthread_t thread;

	if (copy)
		*copy = task;
	if (copy && pthread_create(&thread, NULL, run_task, copy) == 0) {
		pthread_detach(thread);
		return 0;
	}
	free(copy);
	end_task(&task.mount->cache);
	return -ENOMEM;
}

/*
 * Evicting a changed page waits until it is written, and no signal ends that wait. So if the daemon
 * is killed meanwhile, this thread lives on until the mount is cleared. It first gives up every
 * other descriptor, lest it keep the pool locked and its socket open.
 */
static void *evict(void *argument)
{
	struct eviction *eviction = argument;
	unsigned device = (unsigned)fuse_session_fd(eviction->session);

	if (close_range(device + 1, UINT_MAX, CLOSE_RANGE_UNSHARE) == 0 && device > 0)
		close_range(0, device - 1, CLOSE_RANGE_UNSHARE);
	eviction->thread_id = gettid();
	for (size_t i = 0; i < eviction->count; i++)
		fuse_lowlevel_notify_inval_inode(eviction->session, (fuse_ino_t)eviction->inodes[i],
						 eviction->offset, eviction->length);
	return NULL;
}

/*
 * syncfs() would only start the writes. A file has none to come if the kernel has forgotten it, or
 * has released every opening that could be mapped.
 */
static int flush(struct mount *mount, struct eviction eviction)
{
	int rc = -ENOENT;

	if (pthread_create(&eviction.thread, NULL, evict, &eviction) != 0)
		return -ENOMEM;
	pthread_join(eviction.thread, NULL);
	for (size_t i = 0; i < eviction.count && rc == -ENOENT; i++)
		if (openings_allow_mapping(&mount->openings, eviction.inodes[i]))
			rc = backlog_drain(&mount->backlog, fuse_session_fd(mount->session),
					   eviction.inodes[i]);
	return rc == -ENOENT ? 0 : rc;
}

int cache_flush_mappings(struct mount *mount)
{
	size_t count = 0;

	if (!begin_task(&mount->cache))
		return 0;

	int64_t *inodes = openings_list_mappable(&mount->openings, &count);
	struct eviction eviction = { .session = mount->session, .inodes = inodes, .count = count };
	int rc = inodes ? flush(mount, eviction) : -ENOMEM;
	free(inodes);
	end_task(&mount->cache);
	return rc;
}

static struct eviction eviction_for(const struct task *task)
{
	return (struct eviction){ .session = task->mount->session,
				  .inodes = &task->inode,
				  .count = 1,
				  .offset = task->offset,
				  .length = task->length };
}

static void flush_and_finish(const struct task *task)
{
	task->finish(task->context, flush(task->mount, eviction_for(task)));
}

void cache_evict_then(struct mount *mount, struct range range,
		      void (*finish)(void *context, int rc), void *context)
{
	int rc = start_task((struct task){ .mount = mount,
					   .inode = range.inode,
					   .offset = range.offset,
					   .length = range.length,
					   .run = flush_and_finish,
					   .finish = finish,
					   .context = context });
	if (rc < 0)
		finish(context, rc);
}

/* Without /proc there is no telling, and it is taken to be asleep. */
static bool is_asleep(pid_t thread_id)
{
	char path[64], line[128];

	snprintf(path, sizeof(path), "/proc/self/task/%d/stat", thread_id);

	FILE *file = fopen(path, "re");
	const char *name_end = file && fgets(line, sizeof(line), file) ? strrchr(line, ')') : NULL;
	if (file)
		fclose(file);
	return !name_end || strncmp(name_end, ") R", 3) != 0;
}

/* Returns true if the thread has ended and is joined, or false if it waits for something. */
static bool ends_unaided(struct eviction *eviction)
{
	for (unsigned looks = 0; looks < ASLEEP_LOOKS; clock_sleep(1)) {
		if (pthread_tryjoin_np(eviction->thread, NULL) == 0)
			return true;
		looks = eviction->thread_id && is_asleep(eviction->thread_id) ? looks + 1 : 0;
	}
	return false;
}

/*
 * The pages should go before the writer hears of the error, as it may read them at once. But the
 * kernel keeps the last page locked until then, if the write left part of it unread. Nothing says
 * whether it did, so the answer goes out once the eviction has either ended or begun to wait.
 */
static void evict_and_refuse(const struct task *task)
{
	struct eviction eviction = eviction_for(task);
	bool waiting = pthread_create(&eviction.thread, NULL, evict, &eviction) == 0 &&
		       !ends_unaided(&eviction);

	fuse_reply_err(task->request, task->error);
	if (waiting)
		pthread_join(eviction.thread, NULL);
	task->mount->cache.refusals--;
}

void cache_refuse_write(fuse_req_t request, int64_t inode, off_t offset, size_t size, int error)
{
	struct mount *mount = mount_of(request);

	mount->cache.refusals++;
	if (start_task((struct task){ .mount = mount,
				      .inode = inode,
				      .run = evict_and_refuse,
				      .request = request,
				      .offset = offset,
				      .length = (off_t)size,
				      .error = error }) < 0) {
		mount->cache.refusals--;
		fuse_reply_err(request, error);
	}
}
