/* 256-bit registers, for the two instruction sets that use them. See loops.h. */
#include <immintrin.h>

typedef __m256i vector;

#define SUMS 8
#define COLUMNS 1

#include "plugin/gf/parts.h"

static inline TARGET void store_streaming(uint8_t *to, vector value)
{
	_mm256_stream_si256((vector *)to, value);
}

static inline TARGET void end_streaming(void)
{
	_mm_sfence();
}
