/* NEON, which every 64-bit ARM processor has: a table instruction looks up 16 nibbles at once. */
#include "plugin/gf/kernels.h"

#ifdef GF_NEON
#define TARGET
#define FORM GF_NIBBLES

#include <arm_neon.h>

typedef uint8x16_t vector;

#define SUMS 16
#define COLUMNS 1

#include "plugin/gf/parts.h"

/* ARM cores notice long runs of stores by themselves. */
static inline void store_streaming(uint8_t *to, vector value)
{
	vst1q_u8(to, value);
}

static inline void end_streaming(void)
{
}

static inline vector apply_part(const struct gf_map *map, vector in, size_t part)
{
	return part ? vqtbl1q_u8(vld1q_u8(map->high), vshrq_n_u8(in, 4))
		    : vqtbl1q_u8(vld1q_u8(map->low), in & vdupq_n_u8(15));
}

#include "plugin/gf/loops.h"
#include "plugin/gf/row_loops.h"

static bool supported(void)
{
	return true;
}

const struct gf_kernels gf_neon = {
	.name = "neon",
	.supported = supported,
	.bytes = bytes,
	.words = words,
	.sum = sum,
	.rows = &row_kernels,
	.costs = { 30, 65, 90, 20, 3000 }, /* not measured: those of SSSE3 */
};
#endif
