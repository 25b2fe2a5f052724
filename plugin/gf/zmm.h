/* 512-bit registers, for the two instruction sets that use them. See loops.h. */
#include <immintrin.h>

typedef __m512i vector;

#define SUMS 16

static inline TARGET vector load_part(const uint8_t *from, size_t size)
{
	return _mm512_maskz_loadu_epi8((1ULL << size) - 1, from);
}

static inline TARGET void store_part(uint8_t *to, vector value, size_t size)
{
	_mm512_mask_storeu_epi8(to, (1ULL << size) - 1, value);
}

static inline TARGET void store_streaming(uint8_t *to, vector value)
{
	_mm512_stream_si512((vector *)to, value);
}

static inline TARGET void end_streaming(void)
{
	_mm_sfence();
}
