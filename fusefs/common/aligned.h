/*
 * Memory for direct I/O. glibc's aligned_alloc() seldom reuses what it has handed out before, so a
 * stream of runs would grow the heap to several times what is in use.
 */
#ifndef LACUNA_COMMON_ALIGNED_H
#define LACUNA_COMMON_ALIGNED_H

#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>

#define MEMORY_ALIGNMENT 4096

/* It lies just before the aligned bytes. */
struct aligned_header {
	void *allocation;
	atomic_uint holders;
};

static inline struct aligned_header *aligned_header(void *bytes)
{
	return (struct aligned_header *)bytes - 1;
}

/* Returns NULL if out of memory. */
static inline void *aligned_new(size_t size)
{
	uint8_t *allocation = malloc(sizeof(struct aligned_header) + MEMORY_ALIGNMENT + size);
	if (!allocation)
		return NULL;

	uint8_t *bytes = allocation + sizeof(struct aligned_header);
	bytes += -(uintptr_t)bytes % MEMORY_ALIGNMENT;
	*aligned_header(bytes) = (struct aligned_header){ allocation, 1 };
	return bytes;
}

/* Keeps the memory until one more release. A write to a disk that hangs outlasts its maker. */
static inline void *aligned_hold(void *bytes)
{
	aligned_header(bytes)->holders++;
	return bytes;
}

/* Accepts NULL. */
static inline void aligned_release(void *bytes)
{
	if (bytes && --aligned_header(bytes)->holders == 0)
		free(aligned_header(bytes)->allocation);
}

#endif
