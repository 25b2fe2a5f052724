/* The time of day for inodes; monotonic time for all else, and waiting by it. */
#ifndef LACUNA_COMMON_CLOCK_H
#define LACUNA_COMMON_CLOCK_H

#include "meta/rows.h"

#include <pthread.h>
#include <stdint.h>
#include <time.h>

static inline struct instant instant_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	return (struct instant){ now.tv_sec, now.tv_nsec };
}

/* Monotonic, from some moment before this process began. Only differences mean anything. */
static inline int64_t clock_us(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (int64_t)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static inline int64_t clock_ms(void)
{
	return clock_us() / 1000;
}

/* A signal may cut it short. */
static inline void clock_sleep(int64_t ms)
{
	nanosleep(&(struct timespec){ ms / 1000, ms % 1000 * 1000000 }, NULL);
}

/* Waits for a signal on the condition, or for `ms` at most. */
static inline void clock_wait(pthread_cond_t *condition, pthread_mutex_t *mutex, int64_t ms)
{
	int64_t until = clock_ms() + ms + 1;

	pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC,
			       &(struct timespec){ until / 1000, until % 1000 * 1000000 });
}

#endif
