/* A member's queues and threads, and batches of requests. request.c does the work itself. */
#include "fusefs/member/member.h"

#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define POLL_MS 50
#define MAX_PASSES 16 /* of the oldest request, by reads */
#define STOP_PATIENCE_MS 2000
#define MAX_OVERTAKING 16

static void batch_destroy(struct batch *batch)
{
	for (unsigned i = 0; i < batch->count; i++)
		free(batch->requests[i].bytes);
	pthread_mutex_destroy(&batch->lock);
	pthread_cond_destroy(&batch->finished);
	free(batch);
}

/* Called with the batch locked, and unlocks it. */
static void batch_leave(struct batch *batch)
{
	unsigned users = --batch->users;

	if (users == 1)
		pthread_cond_broadcast(&batch->finished);
	pthread_mutex_unlock(&batch->lock);
	if (users == 0)
		batch_destroy(batch);
}

static void serve(struct queue *queue, struct request *request)
{
	struct member *member = queue->member;
	struct batch *batch = request->batch;
	int64_t result = -ECANCELED, began = clock_ms();

	pthread_mutex_lock(&batch->lock);
	bool wanted = !batch->abandoned && !member->left_behind;
	pthread_mutex_unlock(&batch->lock);

	queue->busy_since = began;
	if (wanted)
		result = request_perform(request);
	if (request->type <= REQUEST_READ && clock_ms() - began > SLOW_MS)
		member->slow_until = clock_ms() + SLOW_FOR_MS;
	queue->busy_since = 0;
	if (request->type == REQUEST_PROBE)
		member->probing = false;

	pthread_mutex_lock(&batch->lock);
	request->result = result == -ETIMEDOUT ? -EIO : result; /* the disk's own is an answer */
	request->done = true;
	batch_leave(batch);
}

static void member_destroy(struct member *member)
{
	member_lose(member, "is closed");
	member_close_files(member);
	free(member->path);
	free(member);
}

static int compare_place(const struct request *request, const struct file_name *name,
			 uint64_t offset)
{
	int order = strcmp(request->name.text, name->text);

	return order ? order : (request->offset > offset) - (request->offset < offset);
}

/* Whether the head, which sweeps in one direction and then starts over, comes to `a` first. */
static bool comes_first(const struct queue *queue, const struct request *a, const struct request *b)
{
	bool a_behind = compare_place(a, &queue->head_name, queue->head_offset) <= 0;
	bool b_behind = compare_place(b, &queue->head_name, queue->head_offset) <= 0;

	return a_behind != b_behind ? b_behind : compare_place(a, &b->name, b->offset) < 0;
}

/* A read often finds its bytes in the cache, where the caller's own prefetch has put them. */
static bool overtakes(const struct queue *queue, const struct request *a, const struct request *b)
{
	return a->type == REQUEST_READ && (b->type == REQUEST_PREFETCH || comes_first(queue, a, b));
}

static bool may_be_overtaken(const struct request *request)
{
	return request->type == REQUEST_READ || request->type == REQUEST_PREFETCH;
}

/* Reads are served in order of place and before prefetches, but pass no other kind of request. */
static struct request *take_next(struct queue *queue)
{
	struct request **best = &queue->first;

	for (struct request **link = best;
	     *link && may_be_overtaken(*link) && queue->passes < MAX_PASSES; link = &(*link)->next)
		if (overtakes(queue, *link, *best))
			best = link;

	struct request *request = *best;
	queue->passes = best == &queue->first ? 0 : queue->passes + 1;
	*best = request->next;
	if (!*best)
		queue->last = best;
	queue->head_name = request->name;
	queue->head_offset = request->offset;
	return request;
}

static bool any_running(const struct member *member)
{
	return member->reads.running || member->ahead.running || member->writes.running;
}

void member_serve_reads(struct member *member)
{
	struct queue *queue = &member->reads;

	for (int served = 0; served < MAX_OVERTAKING; served++) {
		pthread_mutex_lock(&member->lock);
		struct request *request = queue->first ? take_next(queue) : NULL;
		pthread_mutex_unlock(&member->lock);
		if (!request)
			break;
		serve(queue, request);
	}
	queue->busy_since = clock_ms();
}

static void *run_queue(void *argument)
{
	struct queue *queue = argument;
	struct member *member = queue->member;

	pthread_mutex_lock(&member->lock);
	while (queue->first || !member->stopping) {
		struct request *request = queue->first;

		/* A member that takes no writes holds no file open, so that it can be unmounted. */
		if (!request && queue == &member->writes && !member->root && member->file_count) {
			pthread_mutex_unlock(&member->lock);
			member_close_files(member);
			pthread_mutex_lock(&member->lock);
			continue;
		}
		if (!request) {
			pthread_cond_wait(&queue->wake, &member->lock);
			continue;
		}
		request = take_next(queue);
		pthread_mutex_unlock(&member->lock);
		serve(queue, request);
		pthread_mutex_lock(&member->lock);
	}
	queue->running = false;
	bool last = member->left_behind && !any_running(member);
	pthread_cond_signal(&member->stopped);
	pthread_mutex_unlock(&member->lock);
	if (last)
		member_destroy(member);
	return NULL;
}

static bool queue_start(struct queue *queue, struct member *member)
{
	*queue = (struct queue){ .member = member,
				 .wake = PTHREAD_COND_INITIALIZER,
				 .last = &queue->first,
				 .running = true };
	if (pthread_create(&queue->thread, NULL, run_queue, queue) != 0)
		*queue = (struct queue){ .wake = PTHREAD_COND_INITIALIZER };
	return queue->member != NULL;
}

static void queue_end(struct queue *queue, bool hung)
{
	if (queue->member && hung)
		pthread_detach(queue->thread);
	else if (queue->member)
		pthread_join(queue->thread, NULL);
}

struct member *member_new(const struct disk *disk, const char *path, const uint8_t pool[16],
			  const uint8_t id[16])
{
	struct member *member = malloc(sizeof(*member));
	if (!member)
		return NULL;

	*member = (struct member){ .disk = disk,
				   .path = strdup(path),
				   .lock = PTHREAD_MUTEX_INITIALIZER,
				   .stopped = PTHREAD_COND_INITIALIZER,
				   .absence = "does not answer" };
	memcpy(member->pool, pool, sizeof(member->pool));
	if (id)
		memcpy(member->id, id, sizeof(member->id));
	if (!member->path || !queue_start(&member->reads, member) ||
	    !queue_start(&member->ahead, member) || !queue_start(&member->writes, member)) {
		member_free(member);
		return NULL;
	}
	return member;
}

void member_free(struct member *member)
{
	int64_t until = clock_ms() + STOP_PATIENCE_MS;

	pthread_mutex_lock(&member->lock);
	member->stopping = true;
	pthread_cond_signal(&member->reads.wake);
	pthread_cond_signal(&member->ahead.wake);
	pthread_cond_signal(&member->writes.wake);
	while (any_running(member) && clock_ms() < until)
		clock_wait(&member->stopped, &member->lock, POLL_MS);
	bool hung = any_running(member);
	member->refused = true;
	member->present = member->kept = false;
	member->left_behind = hung;
	queue_end(&member->reads, hung);
	queue_end(&member->ahead, hung);
	queue_end(&member->writes, hung);
	pthread_mutex_unlock(&member->lock);
	if (!hung)
		member_destroy(member);
}

void member_refuse(struct member *member, const char *reason)
{
	pthread_mutex_lock(&member->lock);
	member->refused = true;
	pthread_mutex_unlock(&member->lock);
	member_lose(member, reason);
}

static struct queue *queue_for(const struct request *request)
{
	if (request->type == REQUEST_READ_AHEAD || request->type == REQUEST_EVICT)
		return &request->member->ahead;
	return request->type <= REQUEST_LIST ? &request->member->reads : &request->member->writes;
}

struct batch *batch_new(unsigned count)
{
	struct batch *batch = calloc(1, sizeof(*batch) + count * sizeof(struct request));

	if (batch)
		*batch = (struct batch){ .lock = PTHREAD_MUTEX_INITIALIZER,
					 .finished = PTHREAD_COND_INITIALIZER,
					 .users = 1,
					 .count = count };
	return batch;
}

void batch_submit(struct batch *batch, unsigned index, struct member *member)
{
	struct request *request = &batch->requests[index];

	request->member = member;
	request->batch = batch;
	request->next = NULL;
	request->done = request_at_once(request);
	if (request->done)
		return;

	pthread_mutex_lock(&batch->lock);
	batch->users++;
	pthread_mutex_unlock(&batch->lock);

	struct queue *queue = queue_for(request);
	pthread_mutex_lock(&member->lock);
	*queue->last = request;
	queue->last = &request->next;
	pthread_mutex_unlock(&member->lock);
	pthread_cond_signal(&queue->wake);
}

bool batch_pending(struct batch *batch)
{
	pthread_mutex_lock(&batch->lock);
	bool pending = batch->users > 1;
	pthread_mutex_unlock(&batch->lock);
	return pending;
}

static bool worth_waiting(const struct batch *batch, int64_t patience_ms)
{
	for (unsigned i = 0; i < batch->count; i++) {
		const struct request *request = &batch->requests[i];

		if (request->member && !request->done &&
		    !queue_stalled(queue_for(request), patience_ms))
			return true;
	}
	return false;
}

void batch_wait(struct batch *batch, int64_t patience_ms)
{
	pthread_mutex_lock(&batch->lock);
	while (worth_waiting(batch, patience_ms))
		clock_wait(&batch->finished, &batch->lock, POLL_MS);
	pthread_mutex_unlock(&batch->lock);
}

static unsigned count_done(const struct batch *batch)
{
	unsigned done = 0;

	for (unsigned i = 0; i < batch->count; i++)
		done += batch->requests[i].done;
	return done;
}

bool batch_wait_for_more(struct batch *batch, unsigned done, int64_t patience_ms)
{
	pthread_mutex_lock(&batch->lock);
	while (count_done(batch) <= done && worth_waiting(batch, patience_ms))
		clock_wait(&batch->finished, &batch->lock, POLL_MS);
	bool more = count_done(batch) > done;
	pthread_mutex_unlock(&batch->lock);
	return more;
}

int64_t batch_result(struct batch *batch, unsigned index)
{
	const struct request *request = &batch->requests[index];

	pthread_mutex_lock(&batch->lock);
	int64_t result = request->done ? request->result : -ETIMEDOUT;
	pthread_mutex_unlock(&batch->lock);
	return result;
}

int batch_finish(struct batch *batch)
{
	int rc = 0;

	batch_wait(batch, HUNG_MS);
	for (unsigned i = 0; i < batch->count; i++) {
		struct member *member = batch->requests[i].member;
		int64_t result = member ? batch_result(batch, i) : 0;

		if (result == -ETIMEDOUT)
			member->faults++;
		if (result < 0 && rc == 0)
			rc = (int)result;
	}
	return rc;
}

static void batch_release(struct batch *batch, bool abandoned)
{
	if (!batch)
		return;
	pthread_mutex_lock(&batch->lock);
	batch->abandoned = abandoned;
	batch_leave(batch);
}

void batch_free(struct batch *batch)
{
	batch_release(batch, true);
}

void batch_detach(struct batch *batch)
{
	batch_release(batch, false);
}

static struct batch *submit_one(struct member *member, enum request_type type, const char *name,
				size_t size)
{
	struct batch *batch = batch_new(1);
	if (!batch)
		return NULL;

	batch->requests[0].type = type;
	batch->requests[0].size = size;
	snprintf(batch->requests[0].name.text, FILE_NAME_SIZE, "%s", name);
	batch_submit(batch, 0, member);
	return batch;
}

int member_call(struct member *member, enum request_type type, const char *name, size_t size)
{
	struct batch *batch = submit_one(member, type, name, size);
	int rc = batch ? batch_finish(batch) : -ENOMEM;

	batch_free(batch);
	return rc;
}

int member_unlink(struct member *member, const char *directory, const char *name)
{
	char path[2 * FILE_NAME_SIZE];

	snprintf(path, sizeof(path), "%s/%s", directory, name);
	return member_call(member, REQUEST_UNLINK, path, 0);
}

int64_t member_list(struct member *member, const char *directory, int64_t patience_ms,
		    struct listed **files)
{
	struct batch *batch = submit_one(member, REQUEST_LIST, directory, 0);

	*files = NULL;
	if (!batch)
		return -ENOMEM;
	batch_wait(batch, patience_ms);

	int64_t count = batch_result(batch, 0);
	if (count >= 0) {
		*files = (struct listed *)batch->requests[0].bytes;
		batch->requests[0].bytes = NULL;
	}
	batch_free(batch);
	return count;
}
