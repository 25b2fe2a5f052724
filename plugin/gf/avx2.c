/* AVX2: a shuffle looks up 32 nibbles at once. */
#include "plugin/gf/kernels.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx2")))
#define FORM GF_NIBBLES

#include "plugin/gf/ymm.h"

static inline TARGET vector apply_part(const struct gf_map *map, vector in, size_t part)
{
	const uint8_t *table = part ? map->high : map->low;
	vector nibbles = (part ? _mm256_srli_epi16(in, 4) : in) & _mm256_set1_epi8(15);

	return _mm256_shuffle_epi8(
		_mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)table)), nibbles);
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return __builtin_cpu_supports("avx2");
}

const struct gf_kernels gf_avx2 = {
	.name = "avx2",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 10, 24, 30, 9, 2000 },
};
#endif
