#include "tools/parity/workers.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/cli/progress.h"

#include <limits.h>
#include <pthread.h>
#include <sched.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>

#define MAX_THREADS 256

struct crew {
	const struct tasks *tasks;
	atomic_uint_least64_t next;
	atomic_bool failed;
	char message[2 * PATH_MAX];
};

static size_t crew_memory = 96U << 20;

static struct {
	const char *work;
	uint64_t total;
	atomic_uint_least64_t done;
} meter = { .work = "working" };

void meter_begin(const char *work, uint64_t total)
{
	meter.work = work;
	meter.total = total;
	meter.done = 0;
}

void meter_add(uint64_t bytes)
{
	meter.done += bytes;
}

bool meter_show(void)
{
	progress_show(meter.work, meter.done, meter.total);
	if (cli_interrupted())
		cli_fail("interrupted; no file is left half written");
	return !cli_interrupted();
}

void workers_configure(size_t memory)
{
	crew_memory = memory;
}

unsigned workers_count(size_t memory)
{
	cpu_set_t cpus;
	unsigned cores = sched_getaffinity(0, sizeof(cpus), &cpus) == 0 ? (unsigned)CPU_COUNT(&cpus)
									: MAX_THREADS;

	return max_u64(1, min_u64(min_u64(cores, MAX_THREADS), crew_memory / (memory + 1)));
}

bool worker_fail(struct worker *worker, const char *format, ...)
{
	struct crew *crew = worker->crew;
	va_list list;

	if (atomic_exchange(&crew->failed, true))
		return false;
	va_start(list, format);
	vsnprintf(crew->message, sizeof(crew->message), format, list);
	va_end(list);
	return false;
}

static void take_tasks(struct crew *crew, bool shows_progress)
{
	const struct tasks *tasks = crew->tasks;
	struct worker worker = { crew, malloc(tasks->buffer_size + 1), .input.fd = -1 };

	if (!worker.buffer)
		worker_fail(&worker, "out of memory");
	while (!crew->failed && !cli_interrupted()) {
		uint64_t task = crew->next++;

		if (task >= tasks->count || !tasks->run(&worker, tasks->context, task))
			break;
		if (shows_progress)
			progress_show(meter.work, meter.done, meter.total);
	}
	input_close(&worker.input);
	free(worker.buffer);
}

static void *help(void *crew)
{
	take_tasks(crew, false);
	return NULL;
}

bool workers_run(const struct tasks *tasks)
{
	uint64_t wanted = min_u64(workers_count(tasks->buffer_size + tasks->scratch), tasks->count);
	struct crew crew = { .tasks = tasks };
	pthread_t threads[MAX_THREADS];
	unsigned helpers = 0;

	/* This thread works too, so a thread that cannot be had costs only time. */
	while (helpers + 1 < wanted && pthread_create(&threads[helpers], NULL, help, &crew) == 0)
		helpers++;
	take_tasks(&crew, true);
	while (helpers > 0)
		pthread_join(threads[--helpers], NULL);

	if (crew.failed)
		cli_fail("%s", crew.message);
	return !crew.failed && meter_show();
}
