/* The tests' seeded generator, apart from main() so that fuzzers can link it too. */
#include "tests/unit/unit.h"

#include <string.h>

/* A Weyl sequence through two rounds of multiply and fold. */
uint64_t unit_random(uint64_t *state)
{
	uint64_t value = *state += 0x9e3779b97f4a7c15U;

	value = (value ^ value >> 32) * 0xd6e8feb86659fd93U;
	value = (value ^ value >> 32) * 0xd6e8feb86659fd93U;
	return value ^ value >> 32;
}

uint64_t unit_below(uint64_t *state, uint64_t limit)
{
	return limit ? unit_random(state) % limit : 0;
}

void unit_fill(uint64_t *state, void *bytes, size_t size)
{
	for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
		uint64_t word = unit_random(state);

		memcpy((char *)bytes + at, &word,
		       size - at < sizeof(word) ? size - at : sizeof(word));
	}
}
