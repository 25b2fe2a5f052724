#include "tests/unit/unit.h"

#include <CUnit/Basic.h>
#include <stdlib.h>

void unit_stop(const char *condition, const char *file, unsigned line)
{
	CU_assertImplementation(CU_FALSE, line, condition, file, "", CU_TRUE);
	abort(); /* not reached: CUnit jumps out of the test */
}

uint64_t unit_seed(void)
{
	const char *seed = getenv("LACUNA_SEED");

	return seed ? strtoull(seed, NULL, 0) : 1;
}

void *unit_alloc(size_t size)
{
	void *memory = calloc(1, size ? size : 1);

	REQUIRE(memory);
	return memory;
}
