/* GFNI with AVX2: one instruction applies a bit matrix to 32 bytes. */
#include "plugin/gf/kernels.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx2,gfni")))
#define FORM GF_MATRIX

#include "plugin/gf/ymm.h"

static inline TARGET vector apply_part(const struct gf_map *map, vector in,
				       size_t part __attribute__((unused)))
{
	return _mm256_gf2p8affine_epi64_epi8(in, _mm256_set1_epi64x((long long)map->matrix), 0);
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni");
}

const struct gf_kernels gf_gfni256 = {
	.name = "gfni256",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 5, 13, 17, 8, 2000 },
};
#endif
