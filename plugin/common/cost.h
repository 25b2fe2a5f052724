/*
 * The units in which decoders count what they cost, and the budget from which they pay.
 *
 * Memory is in bytes of heap, with the allocator's overhead. Work is in steps: a step is a look-up
 * in a table, or a kernel's pass over 64 bytes, and takes a few nanoseconds at most. Steps are
 * counted and never timed, so the same input meets the same limit on every machine.
 */
#ifndef LACUNA_COMMON_COST_H
#define LACUNA_COMMON_COST_H

#include "plugin/common/bytes.h"

#include <unistd.h>

/*
 * The most that glibc adds to an allocation of up to `size` bytes: a header, rounding, and a
 * remainder that is too small to keep. It may give a large one pages of its own.
 */
static inline uint64_t heap_overhead(uint64_t size)
{
	return 48 + (size < 127 << 10 ? 0 : sysconf(_SC_PAGESIZE));
}

static inline uint64_t heap_size(uint64_t size)
{
	return size <= 24 ? 48 : size + heap_overhead(size);
}

/* The work of adding one symbol, or a multiple of it, to another. */
static inline uint64_t pass_work(uint64_t size)
{
	return 1 + div_up(size, 64);
}

static inline uint64_t add_capped(uint64_t a, uint64_t b)
{
	return __builtin_add_overflow(a, b, &a) ? UINT64_MAX : a;
}

static inline uint64_t times_capped(uint64_t a, uint64_t b)
{
	return __builtin_mul_overflow(a, b, &a) ? UINT64_MAX : a;
}

enum effort {
	EFFORT_LINEAR, /* only what takes time in proportion to the block */
	EFFORT_USUAL,  /* anything, but what cost too much a moment ago is not looked at again */
	EFFORT_FULL,
};

/* The stated work is set aside at the start, so that no block can starve another of it. */
struct budget {
	uint64_t work;         /* what is left of the stated steps */
	uint64_t spare_work;   /* what is left for work that more symbols would make needless */
	uint64_t spare_memory; /* what a solve may hold beyond its stated cost */
	enum effort effort;
};

#define NO_LIMITS ((struct budget){ UINT64_MAX, UINT64_MAX, UINT64_MAX, EFFORT_USUAL })

/* Work is paid for in advance. These return false, and take nothing, if too little is left. */
static inline bool budget_spend_spare(struct budget *budget, uint64_t work)
{
	if (work > budget->spare_work)
		return false;
	budget->spare_work -= work;
	return true;
}

static inline bool budget_spend(struct budget *budget, uint64_t work)
{
	if (work > budget->work)
		return budget_spend_spare(budget, work);
	budget->work -= work;
	return true;
}

#endif
