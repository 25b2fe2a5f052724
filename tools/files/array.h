/* Arrays that grow by one element at a time, and need no record of their capacity. */
#ifndef LACUNA_TOOLS_ARRAY_H
#define LACUNA_TOOLS_ARRAY_H

#include <stdlib.h>

/*
 * Returns the array, perhaps moved, with room for one more than its `count` elements. NULL means
 * out of memory, and leaves it as it was. The room doubles whenever the count is a power of two.
 */
static inline void *array_extend(void *array, size_t count, size_t size)
{
	return count & (count - 1) ? array : reallocarray(array, count ? 2 * count : 1, size);
}

/* Gives -1, 0 or 1, for qsort(). */
#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

#endif
