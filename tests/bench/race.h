/*
 * What the benchmarks of the codes share. Two contenders take turns at short samples, timed by the
 * thread's CPU clock, so that whatever else the machine does falls on both alike.
 */
#ifndef LACUNA_TESTS_BENCH_RACE_H
#define LACUNA_TESTS_BENCH_RACE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct contender {
	void (*run)(void *context);
	void *context;
	size_t bytes; /* of source data in one run */
};

/* Prints a title and the heads of the columns. */
void race_begin(const char *title, const char *ours, const char *theirs);

/* Prints a row: its label, the median GB/s of each, and their ratio. */
void race(const char *label, struct contender ours, struct contender theirs);

/* Prints the geometric mean and the least of the ratios since race_begin(). */
void race_end(void);

/* The time of one run, for a contender without a rival. */
double median_seconds(struct contender contender);

/* These end the program on failure. */
_Noreturn void give_up(const char *why);
uint8_t *new_noise(size_t size);
void *open_peer(const char *path);
void find_function(void *peer, const char *name, void *function_pointer);

static inline void insist(bool condition, const char *otherwise)
{
	if (!condition)
		give_up(otherwise);
}

uint32_t random_below(uint32_t limit);

#endif
