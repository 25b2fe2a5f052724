/* Runs numbered tasks on every core, in nearly the order of their numbers, and shows progress. */
#ifndef LACUNA_TOOLS_PARITY_WORKERS_H
#define LACUNA_TOOLS_PARITY_WORKERS_H

#include "tools/files/input.h"

/* What one thread keeps from task to task. */
struct worker {
	struct crew *crew;
	uint8_t *buffer;
	struct input input; /* a file that it has open, unless the descriptor is -1 */
	uint64_t file;      /* the number of that file's entry */
};

struct tasks {
	uint64_t count;
	size_t buffer_size; /* of each worker's buffer */
	size_t scratch;     /* what a task allocates besides. Both limit the number of threads */

	/* Returns false, through worker_fail(), to stop all the tasks. It must not print. */
	bool (*run)(struct worker *worker, void *context, uint64_t task);
	void *context;
};

/* Sets the memory that all the threads may use together. */
void workers_configure(size_t memory);

/* The number of threads, if each needs so much memory. */
unsigned workers_count(size_t memory);

/* Says why if it fails, or if the user interrupts it. */
bool workers_run(const struct tasks *tasks);

/* Keeps the message for workers_run() to print, if it is the first. Returns false. */
bool worker_fail(struct worker *worker, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* Begins work on `total` bytes. Any thread may add to those that are done. */
void meter_begin(const char *work, uint64_t total);
void meter_add(uint64_t bytes);

/* For the main thread: shows progress. Says so and returns false if the user has interrupted. */
bool meter_show(void);

#endif
