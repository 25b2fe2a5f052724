/* A member's queues and their threads. request.c and read.c do the work itself. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <string.h>

#define MAX_PASSES 16 /* how often reads may overtake the oldest request */
#define STOP_PATIENCE_MS 2000
#define MAX_SERVED_IN_LISTING 16 /* between two of its files */

#define QUEUE_COUNT (3 + MORE_READS)

static struct queue *queue_at(struct member *member, unsigned i)
{
	struct queue *const usual[] = { &member->reads, &member->ahead, &member->writes };

	return i < ARRAY_SIZE(usual) ? usual[i] : &member->more_reads[i - ARRAY_SIZE(usual)];
}

static void serve(struct queue *queue, struct request *request)
{
	struct member *member = queue->member;
	bool wanted = request_is_wanted(request) && !member->left_behind;
	int64_t began = clock_us();

	queue_begin_call(queue);
	int64_t result = wanted ? request_perform(request) : -ECANCELED;
	queue_end_call(queue, request->type <= REQUEST_READ);
	member_count_request(request, result, began);
	if (request->type == REQUEST_PROBE || request->type == REQUEST_CHECK)
		member->probing = false;
	queue->load--;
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

static bool any_running(struct member *member)
{
	for (unsigned i = 0; i < QUEUE_COUNT; i++)
		if (queue_at(member, i)->running)
			return true;
	return false;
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

/* With the member locked. Returns whether the queue has a thread. */
static bool queue_start(struct queue *queue)
{
	if (!queue->started)
		queue->started = queue->running =
			pthread_create(&queue->thread, NULL, run_queue, queue) == 0;
	return queue->started;
}

static void queue_end(struct queue *queue, bool hung)
{
	if (queue->started && hung)
		pthread_detach(queue->thread);
	else if (queue->started)
		pthread_join(queue->thread, NULL);
}

bool queues_start(struct member *member)
{
	for (unsigned i = 0; i < QUEUE_COUNT; i++) {
		struct queue *queue = queue_at(member, i);

		*queue = (struct queue){ .member = member,
					 .wake = PTHREAD_COND_INITIALIZER,
					 .last = &queue->first };
	}
	pthread_mutex_lock(&member->lock);
	bool started = queue_start(&member->reads) && queue_start(&member->ahead) &&
		       queue_start(&member->writes);
	pthread_mutex_unlock(&member->lock);
	return started;
}

bool queues_stop(struct member *member)
{
	int64_t until = clock_ms() + STOP_PATIENCE_MS;

	pthread_mutex_lock(&member->lock);
	member->stopping = true;
	for (unsigned i = 0; i < QUEUE_COUNT; i++)
		pthread_cond_signal(&queue_at(member, i)->wake);
	for (int64_t left; any_running(member) && (left = until - clock_ms()) > 0;)
		clock_wait(&member->stopped, &member->lock, left);
	bool hung = any_running(member);
	member_retire_in_place(member);
	member->left_behind = hung;
	for (unsigned i = 0; i < QUEUE_COUNT; i++)
		queue_end(queue_at(member, i), hung);
	pthread_mutex_unlock(&member->lock);
	return !hung;
}

/* The others get their threads only when reads do overlap. */
static struct queue *least_loaded(struct member *member)
{
	struct queue *least = &member->reads;

	for (unsigned i = 0; least->load > 0 && i < MORE_READS; i++)
		if (member->more_reads[i].load < least->load && queue_start(&member->more_reads[i]))
			least = &member->more_reads[i];
	return least;
}

/* With the member locked. */
static struct queue *queue_for(const struct request *request)
{
	struct member *member = request->member;

	if (request->type == REQUEST_READ && member->flash && !request->from_device)
		return least_loaded(member);
	if (request->type == REQUEST_READ_AHEAD || request->type == REQUEST_EVICT)
		return &member->ahead;
	return request->type <= REQUEST_LIST ? &member->reads : &member->writes;
}

void queue_submit(struct request *request)
{
	struct member *member = request->member;

	pthread_mutex_lock(&member->lock);
	struct queue *queue = request->queue = queue_for(request);
	*queue->last = request;
	queue->last = &request->next;
	queue->load++;
	pthread_mutex_unlock(&member->lock);
	pthread_cond_signal(&queue->wake);
}
