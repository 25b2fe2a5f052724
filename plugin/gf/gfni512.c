/* GFNI with AVX-512: one instruction applies a bit matrix to 64 bytes. */
#include "plugin/gf/kernels.h"

#ifdef __x86_64__
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define FORM GF_MATRIX
#define COLUMNS 2

#include "plugin/gf/zmm.h"

static inline TARGET vector apply_part(const struct gf_map *map, vector in,
				       size_t part __attribute__((unused)))
{
	vector matrix = _mm512_set1_epi64((long long)map->matrix);

#ifdef __clang__
	/* Keeps it in a register: Clang 14 misencodes the offset of a broadcast operand here. */
	__asm__("" : "+v"(matrix));
#endif
	return _mm512_gf2p8affine_epi64_epi8(in, matrix, 0);
}

static inline TARGET vector add_two(vector sum, vector a, vector b)
{
	return _mm512_ternarylogic_epi64(sum, a, b, 0x96);
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return gf_avx512.supported() && __builtin_cpu_supports("gfni");
}

const struct gf_kernels gf_gfni512 = {
	.name = "gfni512",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 3, 6, 7, 7, 1200 },
};
#endif
