/* What every fuzzer needs: its entry point, and a check that is never compiled out. */
#ifndef LACUNA_TESTS_FUZZ_FUZZ_H
#define LACUNA_TESTS_FUZZ_FUZZ_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void insist(bool condition)
{
	if (!condition)
		abort();
}

#endif
