/* Large buffers, whose pages can cost more to fault in and to look up than their bytes to code. */
#ifndef LACUNA_COMMON_PAGES_H
#define LACUNA_COMMON_PAGES_H

#include "plugin/common/bytes.h"

#include <sys/mman.h>

#define HUGE_PAGE (2U << 20)

/* Asks for huge pages within a new allocation, which may be NULL, and returns it. */
static inline void *with_huge_pages(void *memory, size_t size)
{
	size_t skip = -(uintptr_t)memory % HUGE_PAGE;

	/* It is only advice, so a refusal changes nothing. */
	if (memory && size >= skip + HUGE_PAGE)
		(void)madvise((uint8_t *)memory + skip, (size - skip) / HUGE_PAGE * HUGE_PAGE,
			      MADV_HUGEPAGE);
	return memory;
}

#endif
