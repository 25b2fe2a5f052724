/*
 * Builds a field's tables.
 *
 * The map of a sum of weights is the sum of their maps, so only those of single bits are worked
 * out.
 */
#include "plugin/gf/maps.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* RFC 5510 section 8.1. */
static const uint32_t polynomials[GF_MAX_BITS + 1] = {
	[2] = 0x7, 0xb,   0x13,   0x25,   0x43,   0x89,   0x11d,   0x211,
	0x409,     0x805, 0x1053, 0x201b, 0x4443, 0x8003, 0x1100b,
};

static void fill_logarithms(struct gf_field *field)
{
	uint32_t power = 1;

	for (unsigned i = 0; i < field->order; i++) {
		field->exp[i] = field->exp[i + field->order] = (gf_element)power;
		field->log[power] = (gf_element)i;
		power = power << 1 ^ (power >> (field->bits - 1)) * polynomials[field->bits];
	}
}

/* The map that takes bit i to images[i]. */
static struct gf_map map_of(const uint8_t images[8])
{
	struct gf_map map = { 0 };

	for (unsigned nibble = 1; nibble < 16; nibble++) {
		unsigned bit = __builtin_ctz(nibble), rest = nibble & (nibble - 1);

		map.low[nibble] = map.low[rest] ^ images[bit];
		map.high[nibble] = map.high[rest] ^ images[bit + 4];
	}
	for (unsigned from = 0; from < 8; from++)
		for (unsigned to = 0; to < 8; to++)
			map.matrix |= (uint64_t)(images[from] >> to & 1) << (8 * (7 - to) + from);
	return map;
}

static void derive_byte_map(const struct gf_field *field, gf_element weight, struct gf_map *map)
{
	uint8_t images[8];

	for (unsigned bit = 0; bit < 8; bit++) {
		unsigned term = bit % field->bits;

		images[bit] = (uint8_t)(gf_times(field, weight, 1U << term) << (bit - term));
	}
	*map = map_of(images);
}

static void derive_word_maps(const struct gf_field *field, gf_element weight, bool little_endian,
			     struct gf_map *maps)
{
	uint8_t high[16] = { 0 }, low[16] = { 0 };

	for (unsigned bit = 0; bit < field->bits; bit++) {
		gf_element image = gf_times(field, weight, 1U << bit);
		unsigned from = little_endian ? bit ^ 8 : bit;

		if (little_endian)
			image = __builtin_bswap16(image);
		high[from] = (uint8_t)(image >> 8);
		low[from] = (uint8_t)image;
	}
	maps[GF_HIGH_TO_HIGH] = map_of(high + 8);
	maps[GF_LOW_TO_HIGH] = map_of(high);
	maps[GF_HIGH_TO_LOW] = map_of(low + 8);
	maps[GF_LOW_TO_LOW] = map_of(low);
}

static void fill_byte_maps(struct gf_field *field)
{
	struct gf_map *maps = field->maps;

	maps[0] = (struct gf_map){ 0 };
	for (unsigned bit = 1; bit <= field->order; bit *= 2) {
		derive_byte_map(field, bit, &maps[bit]);
		for (unsigned rest = 1; rest < bit; rest++) {
			gf_add_nibbles(maps[bit + rest].low, maps[bit].low, maps[rest].low);
			gf_add_nibbles(maps[bit + rest].high, maps[bit].high, maps[rest].high);
			maps[bit + rest].matrix = maps[bit].matrix ^ maps[rest].matrix;
		}
	}
}

/* Makes entry `to` of the table the sum of entry `from` and of `maps`. */
static void add_word_maps(struct gf_word_table *table, size_t to, size_t from,
			  const struct gf_map maps[GF_WORD_MAPS])
{
	for (size_t i = 0; i < GF_WORD_MAPS; i++) {
		gf_add_nibbles(table->nibbles[to][i][0], table->nibbles[from][i][0], maps[i].low);
		gf_add_nibbles(table->nibbles[to][i][1], table->nibbles[from][i][1], maps[i].high);
		table->matrices[to][i] = table->matrices[from][i] ^ maps[i].matrix;
	}
}

static void fill_word_table(struct gf_field *field, bool little_endian)
{
	memset(field->words, 0, sizeof(*field->words));
	for (unsigned bit = 0; bit < field->bits; bit++) {
		size_t zero = bit / 8 * 256, count = 1U << bit % 8;
		struct gf_map maps[GF_WORD_MAPS];

		derive_word_maps(field, 1U << bit, little_endian, maps);
		for (size_t rest = zero; rest < zero + count; rest++)
			add_word_maps(field->words, rest + count, rest, maps);
	}
}

static size_t maps_size(unsigned bits)
{
	return gf_tiles_bytes(bits) ? sizeof(struct gf_map) << bits : sizeof(struct gf_word_table);
}

size_t gf_field_memory(unsigned bits)
{
	return (3 * sizeof(gf_element) << bits) + maps_size(bits);
}

int gf_field_init(struct gf_field *field, unsigned bits)
{
	size_t elements = (size_t)1 << bits;

	*field = (struct gf_field){ bits, elements - 1, .kernels = gf_chosen_kernels() };

	field->log = calloc(elements, sizeof(gf_element));
	field->exp = calloc(2 * elements, sizeof(gf_element));
	if (gf_tiles_bytes(bits))
		field->maps = aligned_alloc(GF_ALIGNMENT, maps_size(bits));
	else
		field->words = aligned_alloc(GF_ALIGNMENT, maps_size(bits));
	if (!field->log || !field->exp || (!field->maps && !field->words)) {
		gf_field_release(field);
		return -ENOMEM;
	}

	fill_logarithms(field);
	if (field->maps)
		fill_byte_maps(field);
	else
		fill_word_table(field, false);
	return 0;
}

void gf_field_swap_bytes(struct gf_field *field)
{
	fill_word_table(field, true);
}

void gf_field_release(struct gf_field *field)
{
	free(field->log);
	free(field->exp);
	free(field->maps);
	free(field->words);
	*field = (struct gf_field){ 0 };
}
