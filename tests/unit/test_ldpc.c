/* LDPC's generator and corners, and that its decoder succeeds exactly when the rank is full. */
#include "plugin/common/bytes.h"
#include "plugin/ldpc/matrix.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/block.h>
#include <stdlib.h>
#include <string.h>

static void the_generator_meets_the_check_value(void)
{
	uint32_t state = 1;

	for (int i = 0; i < 10000; i++)
		ldpc_random(&state, 1);
	CHECK(state == 1043618065);
}

static void the_generator_scales_in_doubles(void)
{
	/* 1407677000 is the inverse of 16807, so this is the state before 2140657215. */
	uint32_t state = 2140657215ULL * 1407677000 % 0x7fffffff;

	CHECK(ldpc_random(&state, 4208185) == 4194808 && state == 2140657215);
}

static uint32_t sources_in_row(const struct ldpc_matrix *matrix, uint32_t row)
{
	uint32_t count = 0;

	for (uint32_t at = matrix->rows.starts[row]; at < matrix->rows.starts[row + 1]; at++)
		count += matrix->rows.items[at] < matrix->k;
	return count;
}

static void tiny_and_low_rate_matrices_end_and_are_topped_up(void)
{
	for (unsigned round = 0; round < 4 * 8 * 40; round++) {
		uint32_t k = 1 + round % 4, n1 = 3 + round / 4 % 8, rows = n1 + round / 32;
		struct ldpc_shape shape = { round % 3 == 0, k, k + rows, n1, 1 + round };
		struct ldpc_matrix matrix;

		REQUIRE(ldpc_matrix_init(&matrix, &shape) == 0);
		for (uint32_t row = 0; row < rows; row++)
			CHECK(sources_in_row(&matrix, row) >= min_u64(k, 2) &&
			      sources_in_row(&matrix, row) <= k);
		for (uint32_t column = 0; column < k; column++)
			CHECK(matrix.columns.starts[column + 1] - matrix.columns.starts[column] >=
			      n1);
		ldpc_matrix_release(&matrix);
	}
}

static void weak_parameters_draw_a_warning(void)
{
	CHECK(lacuna_params_warning(
		&(struct lacuna_params){ LACUNA_LDPC_TRIANGLE, 9, 14, 1, 0, 5, 1 }));
	CHECK(lacuna_params_warning(
		&(struct lacuna_params){ LACUNA_LDPC_STAIRCASE, 9, 19, 1, 0, 4, 1 }));
	CHECK(!lacuna_params_warning(
		&(struct lacuna_params){ LACUNA_LDPC_STAIRCASE, 9, 19, 1, 0, 5, 1 }));
}

#define MAX_K 512
#define WORDS (MAX_K / 64)

/* Plain Gaussian elimination, one vector at a time. Returns whether the rank grew. */
static bool extends(uint64_t basis[MAX_K][WORDS], const uint64_t symbol[WORDS])
{
	uint64_t vector[WORDS];

	memcpy(vector, symbol, sizeof(vector));
	for (unsigned bit = 0; bit < MAX_K; bit++) {
		if (!(vector[bit / 64] >> bit % 64 & 1))
			continue;
		if (!(basis[bit][bit / 64] >> bit % 64 & 1)) {
			memcpy(basis[bit], vector, sizeof(vector));
			return true;
		}
		for (unsigned word = 0; word < WORDS; word++)
			vector[word] ^= basis[bit][word];
	}
	return false;
}

enum order {
	SHUFFLED,
	REPAIR_FIRST,
	BACKWARDS,
	FEW_SOURCES_LAST,
	ORDERS
};

static void shuffle(uint64_t *state, uint32_t *items, uint32_t count)
{
	for (uint32_t i = 0; i < count; i++) {
		uint32_t other = unit_below(state, i + 1), item = items[i];

		items[i] = items[other];
		items[other] = item;
	}
}

static uint32_t *new_order(uint64_t *state, const struct lacuna_params *params, enum order order)
{
	uint32_t *esis = unit_alloc(params->n * sizeof(*esis)), n = params->n;
	uint32_t start = order == REPAIR_FIRST ? params->k : 1 + unit_below(state, 5);

	for (uint32_t i = 0; i < n; i++)
		esis[i] = order == BACKWARDS ? n - 1 - i : (start + i) % n;
	if (order == SHUFFLED)
		shuffle(state, esis, n);
	return esis;
}

/* With unit vectors as sources, each symbol spells out its own equation. */
static void check_against_rank(uint64_t *state, const struct lacuna_params *params,
			       enum order order, unsigned period)
{
	uint64_t(*block)[WORDS] = unit_alloc(params->n * sizeof(*block));
	uint64_t(*decoded)[WORDS] = unit_alloc(params->k * sizeof(*block));
	uint64_t(*basis)[WORDS] = unit_alloc(MAX_K * sizeof(*block));
	uint32_t *esis = new_order(state, params, order), rank = 0, wrong = 0;
	struct lacuna_codec *codec;
	struct lacuna_decoder *decoder;

	for (uint32_t i = 0; i < params->k; i++)
		block[i][i / 64] = (uint64_t)1 << i % 64;
	REQUIRE(lacuna_codec_new(&codec, params) == 0);
	REQUIRE(lacuna_decoder_new(&decoder, codec, decoded) == 0);
	CHECK(lacuna_codec_encode(codec, block, block[params->k]) == 0);
	for (uint32_t i = 0; i < params->n; i++) {
		rank += rank < params->k && extends(basis, block[esis[i]]);
		wrong += lacuna_decoder_add(decoder, esis[i], block[esis[i]]) != 0;
		if (i % period == 0)
			wrong += lacuna_decoder_solve(decoder) != (rank == params->k ? 0 : -EAGAIN);
	}
	CHECK(wrong == 0 && memcmp(decoded, block, params->k * sizeof(*block)) == 0);
	lacuna_decoder_free(decoder);
	lacuna_codec_free(codec);
	free(esis);
	free(basis);
	free(decoded);
	free(block);
}

static void decoding_succeeds_exactly_when_the_rank_is_full(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 800; round++) {
		struct lacuna_params params = { LACUNA_LDPC_STAIRCASE + unit_below(&state, 2),
						.symbol_size = MAX_K / 8,
						.n1 = 3 + unit_below(&state, 8),
						.seed = 1 + round };

		params.k = 1 + unit_below(&state, unit_below(&state, 2) ? 30 : MAX_K);
		params.n = params.k + params.n1 +
			   unit_below(&state, params.k << unit_below(&state, 4));
		check_against_rank(&state, &params, round % ORDERS, round % 5 ? 1 : 37);
	}
}

static void check_large_block(const struct lacuna_params *params, uint32_t offered)
{
	uint64_t state = unit_seed();
	uint16_t *block = unit_alloc(params->n * sizeof(*block)),
		 *decoded = unit_alloc(params->k * sizeof(*block));
	uint32_t *esis = new_order(&state, params, SHUFFLED), failures = 0;
	struct lacuna_codec *codec;
	struct lacuna_decoder *decoder;

	unit_fill(&state, block, params->k * sizeof(*block));
	REQUIRE(lacuna_codec_new(&codec, params) == 0);
	REQUIRE(lacuna_decoder_new(&decoder, codec, decoded) == 0);
	CHECK(lacuna_codec_encode(codec, block, block + params->k) == 0);
	for (uint32_t i = 0; i < offered; i++)
		failures += lacuna_decoder_add(decoder, esis[i], &block[esis[i]]) != 0;
	CHECK(failures == 0 && lacuna_decoder_solve(decoder) == 0);
	CHECK(memcmp(decoded, block, params->k * sizeof(*block)) == 0);
	lacuna_decoder_free(decoder);
	lacuna_codec_free(codec);
	free(esis);
	free(decoded);
	free(block);
}

static void a_large_block_decodes_where_peeling_alone_cannot(void)
{
	check_large_block(
		&(struct lacuna_params){ LACUNA_LDPC_STAIRCASE, 50000, 75000, 2, 0, 5, 7 }, 51000);
}

static void the_largest_block_decodes(void)
{
	check_large_block(
		&(struct lacuna_params){ LACUNA_LDPC_TRIANGLE, 1 << 19, 1 << 20, 2, 0, 3, 7 },
		620000);
}

const struct unit_test unit_tests[] = {
	TEST(the_generator_meets_the_check_value),
	TEST(the_generator_scales_in_doubles),
	TEST(tiny_and_low_rate_matrices_end_and_are_topped_up),
	TEST(weak_parameters_draw_a_warning),
	TEST(decoding_succeeds_exactly_when_the_rank_is_full),
	TEST(a_large_block_decodes_where_peeling_alone_cannot),
	TEST(the_largest_block_decodes),
	{ 0 },
};
