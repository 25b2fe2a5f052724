#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"

#include <stdio.h>
#include <stdlib.h>

#define POLL_MS 50

static void batch_destroy(struct batch *batch)
{
	for (unsigned i = 0; i < batch->count; i++)
		(batch->requests[i].aligned ? aligned_release : free)(batch->requests[i].bytes);
	aligned_release(batch->lender);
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

bool request_is_wanted(const struct request *request)
{
	pthread_mutex_lock(&request->batch->lock);
	bool wanted = !request->batch->abandoned;
	pthread_mutex_unlock(&request->batch->lock);
	return wanted;
}

/* To the caller -ETIMEDOUT means no answer, but from the disk it is one. */
void request_finish(struct request *request, int64_t result)
{
	pthread_mutex_lock(&request->batch->lock);
	request->result = result == -ETIMEDOUT ? -EIO : result;
	request->done = true;
	batch_leave(request->batch);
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

	int64_t began = clock_us();
	request->done = request_at_once(request);
	if (request->done) {
		member_count_request(request, request->result, began);
		return;
	}

	pthread_mutex_lock(&batch->lock);
	batch->users++;
	pthread_mutex_unlock(&batch->lock);
	queue_submit(request);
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
		    !queue_stalled(request->queue, patience_ms))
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
			member_note_fault(member);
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
