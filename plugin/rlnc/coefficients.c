#include "plugin/rlnc/coefficients.h"

#define MAT1 0x8f7011eeU
#define MAT2 0xfc78ff1fU
#define TMAT 0x3793fdffU

static void step(struct tinymt *state)
{
	uint32_t x = (state->a & 0x7fffffff) ^ state->b ^ state->c;

	x ^= x << 1;

	uint32_t y = state->d ^ state->d >> 1 ^ x, odd = -(y & 1);
	*state =
		(struct tinymt){ state->b, state->c ^ (odd & MAT1), x ^ y << 10 ^ (odd & MAT2), y };
}

struct tinymt tinymt_seeded(uint32_t seed)
{
	uint32_t words[4] = { seed, MAT1, MAT2, TMAT };

	for (uint32_t i = 1; i < 8; i++) {
		uint32_t before = words[(i - 1) % 4];

		words[i % 4] ^= i + 1812433253U * (before ^ before >> 30);
	}

	struct tinymt state = { words[0], words[1], words[2], words[3] };
	for (int i = 0; i < 8; i++)
		step(&state);
	return state;
}

uint32_t tinymt_next(struct tinymt *state)
{
	step(state);

	uint32_t t = state->a + (state->c >> 8);
	return state->d ^ t ^ (-(t & 1) & TMAT);
}

uint8_t rlnc_draw(struct tinymt *state, unsigned field_bits)
{
	uint8_t byte;

	/* Not the lowest bit: it is linear in the state, so its vectors never pass rank 127. */
	if (field_bits == 1)
		return (tinymt_next(state) & 15) <= 7;
	do
		byte = (uint8_t)tinymt_next(state);
	while (byte == 0);
	return byte;
}
