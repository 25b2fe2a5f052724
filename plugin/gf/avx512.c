/* AVX-512: a shuffle looks up 64 nibbles at once. */
#include "plugin/gf/kernels.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx512f,avx512bw")))
#define FORM GF_NIBBLES
#define COLUMNS 1

#include "plugin/gf/zmm.h"

static inline TARGET vector apply_part(const struct gf_map *map, vector in, size_t part)
{
	const uint8_t *table = part ? map->high : map->low;
	vector nibbles = (part ? _mm512_srli_epi16(in, 4) : in) & _mm512_set1_epi8(15);

	return _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_load_si128((const __m128i *)table)),
				   nibbles);
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw");
}

const struct gf_kernels gf_avx512 = {
	.name = "avx512",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 8, 16, 25, 6, 3000 },
};
#endif
