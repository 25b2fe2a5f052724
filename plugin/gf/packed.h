/* Between elements that straddle bytes and big-endian words. The elements fill whole bytes. */
#ifndef LACUNA_GF_PACKED_H
#define LACUNA_GF_PACKED_H

#include "plugin/common/bytes.h"
#include "plugin/gf/gf.h"

#include <endian.h>

/* Spreads the four elements that follow the first `skip` bits of eight bytes. */
static inline void gf_widen_four(uint8_t *words, const uint8_t *packed, unsigned skip,
				 unsigned bits)
{
	uint64_t mask = ((1ULL << bits) - 1) * 0x100000001, value;

	memcpy(&value, packed, sizeof(value));
	value = be64toh(value) << skip;
	value = value >> (64 - 2 * bits) << 32 | value << 2 * bits >> (64 - 2 * bits);
	value = htobe64((value >> bits & mask) << 16 | (value & mask));
	memcpy(words, &value, sizeof(value));
}

static inline void gf_widen(uint8_t *words, const uint8_t *packed, size_t elements, unsigned bits)
{
	uint32_t held = 0;

	for (; elements * bits / 8 >= bits + 8; elements -= 8, words += 16, packed += bits) {
		gf_widen_four(words, packed, 0, bits);
		gf_widen_four(words + 8, packed + bits / 2, bits % 2 * 4, bits);
	}
	for (unsigned count = 0; elements > 0; elements--, words += 2) {
		for (; count < bits; count += 8)
			held = held << 8 | *packed++;
		count -= bits;
		store_be(words, 2, held >> count & ((1U << bits) - 1));
	}
}

static inline void gf_narrow(uint8_t *packed, const uint8_t *words, size_t elements, unsigned bits,
			     enum gf_mode mode)
{
	uint32_t held = 0;

	for (unsigned count = 0; elements > 0; elements--, words += 2) {
		held = held << bits | (uint32_t)load_be(words, 2);
		for (count += bits; count >= 8; packed++) {
			count -= 8;
			*packed = (uint8_t)(held >> count) ^ (mode == GF_ADD ? *packed : 0);
		}
	}
}

#endif
