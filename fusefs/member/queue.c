/* A member's three queues and their threads. request.c does the work itself. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"

#include <string.h>

#define MAX_PASSES 16 /* how often reads may overtake the oldest request */
#define STOP_PATIENCE_MS 2000
#define MAX_SERVED_IN_LISTING 16 /* between two of its files */

static void serve(struct queue *queue, struct request *request)
{
	struct member *member = queue->member;
	bool wanted = request_is_wanted(request) && !member->left_behind;

	queue_begin_call(queue);
	int64_t result = wanted ? request_perform(request) : -ECANCELED;
	queue_end_call(queue, request->type <= REQUEST_READ);
	if (request->type == REQUEST_PROBE || request->type == REQUEST_CHECK)
		member->probing = false;
	request_finish(request, result);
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

static bool is_for_journal(const struct request *request)
{
	return strncmp(request->name.text, JOURNAL_DIRECTORY "/", sizeof(JOURNAL_DIRECTORY)) == 0;
}

/* Someone's fsync waits for the journal, which refers to no data that is still to be written. */
static struct request **next_write(struct queue *queue)
{
	for (struct request **link = &queue->first; queue->passes < MAX_PASSES;
	     link = &(*link)->next) {
		enum request_type type = (*link)->type;

		if (is_for_journal(*link))
			return link;
		if ((type != REQUEST_WRITE && type != REQUEST_CREATE) || !(*link)->next)
			break;
	}
	return &queue->first;
}

/* Reads are served in order of place and before prefetches, but pass no other kind of request. */
static struct request **next_read(struct queue *queue)
{
	struct request **best = &queue->first;

	for (struct request **link = best;
	     *link && may_be_overtaken(*link) && queue->passes < MAX_PASSES; link = &(*link)->next)
		if (overtakes(queue, *link, *best))
			best = link;
	return best;
}

static struct request *take_next(struct queue *queue)
{
	struct request **best =
		may_be_overtaken(queue->first) ? next_read(queue) : next_write(queue);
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

	for (int served = 0; served < MAX_SERVED_IN_LISTING; served++) {
		pthread_mutex_lock(&member->lock);
		struct request *request = queue->first ? take_next(queue) : NULL;
		pthread_mutex_unlock(&member->lock);
		if (!request)
			break;
		serve(queue, request);
	}
	queue_begin_call(queue);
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

bool queues_start(struct member *member)
{
	return queue_start(&member->reads, member) && queue_start(&member->ahead, member) &&
	       queue_start(&member->writes, member);
}

bool queues_stop(struct member *member)
{
	int64_t until = clock_ms() + STOP_PATIENCE_MS;

	pthread_mutex_lock(&member->lock);
	member->stopping = true;
	pthread_cond_signal(&member->reads.wake);
	pthread_cond_signal(&member->ahead.wake);
	pthread_cond_signal(&member->writes.wake);
	for (int64_t left; any_running(member) && (left = until - clock_ms()) > 0;)
		clock_wait(&member->stopped, &member->lock, left);
	bool hung = any_running(member);
	member_retire_in_place(member);
	member->left_behind = hung;
	queue_end(&member->reads, hung);
	queue_end(&member->ahead, hung);
	queue_end(&member->writes, hung);
	pthread_mutex_unlock(&member->lock);
	return !hung;
}

struct queue *queue_for(const struct request *request)
{
	if (request->type == REQUEST_READ_AHEAD || request->type == REQUEST_EVICT)
		return &request->member->ahead;
	return request->type <= REQUEST_LIST ? &request->member->reads : &request->member->writes;
}

void queue_submit(struct request *request)
{
	struct queue *queue = queue_for(request);
	struct member *member = request->member;

	pthread_mutex_lock(&member->lock);
	*queue->last = request;
	queue->last = &request->next;
	pthread_mutex_unlock(&member->lock);
	pthread_cond_signal(&queue->wake);
}
