/*
 * Builds a field's tables.
 *
 * The map of a sum of weights is the sum of their maps. So only those of single bits are worked
 * out, and a wide field keeps maps for each byte of a weight, not for all 65,536 weights.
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

static void add_maps(struct gf_map *restrict sum, const struct gf_map *a, const struct gf_map *b,
		     size_t count)
{
	for (size_t i = 0; i < count; i++) {
		for (unsigned nibble = 0; nibble < 16; nibble++) {
			sum[i].low[nibble] = a[i].low[nibble] ^ b[i].low[nibble];
			sum[i].high[nibble] = a[i].high[nibble] ^ b[i].high[nibble];
		}
		sum[i].matrix = a[i].matrix ^ b[i].matrix;
	}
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

static void derive_word_maps(const struct gf_field *field, gf_element weight, struct gf_map *maps)
{
	uint8_t high[16] = { 0 }, low[16] = { 0 };

	for (unsigned bit = 0; bit < field->bits; bit++) {
		gf_element image = gf_times(field, weight, 1U << bit);

		high[bit] = (uint8_t)(image >> 8);
		low[bit] = (uint8_t)image;
	}
	maps[GF_HIGH_TO_HIGH] = map_of(high + 8);
	maps[GF_LOW_TO_HIGH] = map_of(high);
	maps[GF_HIGH_TO_LOW] = map_of(low + 8);
	maps[GF_LOW_TO_LOW] = map_of(low);
}

/* Fills a table with the maps of the weights byte << shift, `each` maps a weight. */
static void fill_maps(const struct gf_field *field, struct gf_map *table, size_t each,
		      unsigned shift)
{
	memset(table, 0, each * sizeof(*table));
	for (unsigned byte = 1; byte < 256 && byte << shift <= field->order; byte++) {
		unsigned rest = byte & (byte - 1);
		struct gf_map *maps = table + byte * each;

		if (rest)
			add_maps(maps, table + rest * each, table + (byte ^ rest) * each, each);
		else if (gf_tiles_bytes(field))
			derive_byte_map(field, byte, maps);
		else
			derive_word_maps(field, byte << shift, maps);
	}
}

void gf_word_maps(const struct gf_field *field, gf_element weight, struct gf_map maps[GF_WORD_MAPS])
{
	add_maps(maps, field->maps + (weight & 0xff) * GF_WORD_MAPS,
		 field->maps + (256 + (weight >> 8)) * GF_WORD_MAPS, GF_WORD_MAPS);
}

static size_t maps_size(unsigned bits)
{
	return sizeof(struct gf_map) * (8 % bits == 0 ? 1U << bits : 2 * 256 * GF_WORD_MAPS);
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
	field->maps = aligned_alloc(GF_ALIGNMENT, maps_size(bits));
	if (!field->log || !field->exp || !field->maps) {
		gf_field_release(field);
		return -ENOMEM;
	}

	fill_logarithms(field);
	if (gf_tiles_bytes(field)) {
		fill_maps(field, field->maps, 1, 0);
	} else {
		fill_maps(field, field->maps, GF_WORD_MAPS, 0);
		fill_maps(field, field->maps + 256 * GF_WORD_MAPS, GF_WORD_MAPS, 8);
	}
	return 0;
}

void gf_field_release(struct gf_field *field)
{
	free(field->log);
	free(field->exp);
	free(field->maps);
	*field = (struct gf_field){ 0 };
}
