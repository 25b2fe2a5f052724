/* Fields, and products of symbols at every CPU level, against arithmetic done bit by bit. */
#include "plugin/common/bytes.h"
#include "plugin/gf/kernels.h"
#include "plugin/gf/packed.h"
#include "tests/unit/unit.h"

#include <stdlib.h>
#include <string.h>

/* As RFC 5510 section 8.1 prints them, lowest term first. */
static const char *const polynomials[] = {
	[2] = "111",
	"1101",
	"11001",
	"101001",
	"1100001",
	"10010001",
	"101110001",
	"1000100001",
	"10010000001",
	"101000000001",
	"1100101000001",
	"11011000000001",
	"110000100010001",
	"1100000000000001",
	"11010000000010001",
};

static unsigned slow_times(unsigned bits, unsigned a, unsigned b)
{
	unsigned product = 0;

	for (; b; b >>= 1) {
		product ^= b & 1 ? a : 0;
		a <<= 1;
		for (unsigned term = 0; a >> bits; term++)
			a ^= (unsigned)(polynomials[bits][term] == '1') << term;
	}
	return product;
}

static unsigned element_at(const uint8_t *symbol, unsigned bits, size_t index)
{
	unsigned value = 0;

	for (size_t bit = index * bits; bit < (index + 1) * bits; bit++)
		value = value << 1 | (symbol[bit / 8] >> (7 - bit % 8) & 1);
	return value;
}

static void every_element_has_its_inverse(void)
{
	for (unsigned bits = GF_MIN_BITS; bits <= GF_MAX_BITS; bits++) {
		struct gf_field field;
		unsigned wrong = 0;

		REQUIRE(gf_field_init(&field, bits) == 0);
		for (unsigned a = 1; a <= field.order; a++)
			wrong += slow_times(bits, a, gf_inverse(&field, a)) != 1;
		CHECK(wrong == 0);
		gf_field_release(&field);
	}
}

/* Compares about 200 elements of each output, the first and the last among them. */
static void check_product(const struct gf_field *field, uint64_t *state, size_t rows,
			  size_t columns, size_t size, enum gf_mode mode)
{
	size_t stride = round_up(size, GF_ALIGNMENT), last = size * 8 / field->bits - 1;
	uint8_t *symbols = aligned_alloc(GF_ALIGNMENT, (columns + 2 * rows) * stride), *at[64];
	gf_element *weights = unit_alloc(rows * columns * sizeof(*weights));
	unsigned bits = field->bits, wrong = 0;

	REQUIRE(symbols);
	unit_fill(state, symbols, (columns + rows) * stride);
	for (size_t i = 0; i < columns + 2 * rows; i++)
		at[i] = symbols + i * stride;
	memcpy(symbols + (columns + rows) * stride, symbols + columns * stride, rows * stride);
	for (size_t i = 0; i < rows * columns; i++)
		weights[i] = unit_below(state, field->order + 1);

	gf_multiply(field, (struct gf_matrix){ weights, rows, columns }, (const uint8_t *const *)at,
		    at + columns, size, mode);
	for (size_t sample = 0; sample < 200 * rows; sample++) {
		size_t r = sample % rows,
		       index = sample < 2 * rows ? sample / rows * last : unit_below(state, last);
		unsigned sum = mode == GF_ADD ? element_at(at[columns + rows + r], bits, index) : 0;

		for (size_t c = 0; c < columns; c++)
			sum ^= slow_times(bits, weights[r * columns + c],
					  element_at(at[c], bits, index));
		wrong += sum != element_at(at[columns + r], bits, index);
	}
	CHECK(wrong == 0);
	free(weights);
	free(symbols);
}

static void products_are_right_in_every_field_at_every_level(void)
{
	uint64_t state = unit_seed();

	for (unsigned bits = GF_MIN_BITS; bits <= GF_MAX_BITS; bits++) {
		struct gf_field field;

		REQUIRE(gf_field_init(&field, bits) == 0);
		for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
			field.kernels = *level;
			for (unsigned round = 0; round < 4 && (*level)->supported(); round++) {
				size_t size = bits * (1 + unit_below(&state, round ? 100 : 5000));

				check_product(&field, &state, 1 + unit_below(&state, 9),
					      1 + unit_below(&state, 40), size,
					      round % 2 ? GF_ADD : GF_SET);
			}
		}
		gf_field_release(&field);
	}
}

/* Both buffers are of their exact sizes, so that a sanitizer sees any byte beyond them. */
static void packed_elements_widen_to_words_and_back(void)
{
	uint64_t state = unit_seed();

	for (unsigned bits = 3; bits < GF_MAX_BITS; bits++) {
		for (size_t count = 1; count < 100; count++) {
			if (count * bits % 8)
				continue;

			size_t size = count * bits / 8;
			uint8_t *packed = unit_alloc(size), *words = unit_alloc(2 * count);

			unit_fill(&state, packed, size);
			gf_widen(words, packed, count, bits);
			for (size_t i = 0; i < count; i++)
				CHECK(load_be(words + 2 * i, 2) == element_at(packed, bits, i));
			gf_narrow(packed, words, count, bits, GF_ADD);
			CHECK(all_zero(packed, size));
			free(words);
			free(packed);
		}
	}
}

static void products_too_large_for_the_cache_are_right(void)
{
	uint64_t state = unit_seed();
	struct gf_field field;

	REQUIRE(gf_field_init(&field, 8) == 0);
	check_product(&field, &state, 2, 4, (9 << 20) + 77, GF_SET);
	check_product(&field, &state, 6, 3, (6 << 20) + 1, GF_SET);
	gf_field_release(&field);
}

const struct unit_test unit_tests[] = {
	TEST(every_element_has_its_inverse),
	TEST(products_are_right_in_every_field_at_every_level),
	TEST(packed_elements_widen_to_words_and_back),
	TEST(products_too_large_for_the_cache_are_right),
	{ 0 },
};
