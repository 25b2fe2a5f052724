/* SSSE3: a shuffle looks up 16 nibbles at once. */
#include "plugin/gf/kernels.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("ssse3")))
#define FORM GF_NIBBLES

#include <immintrin.h>

typedef __m128i vector;

#define SUMS 8
#define COLUMNS 1

#include "plugin/gf/parts.h"

static inline TARGET void store_streaming(uint8_t *to, vector value)
{
	_mm_stream_si128((vector *)to, value);
}

static inline TARGET void end_streaming(void)
{
	_mm_sfence();
}

static inline TARGET vector apply_part(const struct gf_map *map, vector in, size_t part)
{
	const uint8_t *table = part ? map->high : map->low;
	vector nibbles = (part ? _mm_srli_epi16(in, 4) : in) & _mm_set1_epi8(15);

	return _mm_shuffle_epi8(_mm_load_si128((const vector *)table), nibbles);
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return __builtin_cpu_supports("ssse3");
}

const struct gf_kernels gf_ssse3 = {
	.name = "ssse3",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 30, 65, 90, 20, 3000 },
};
#endif
