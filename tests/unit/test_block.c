/* Blocks of every code, with random parameters, losses and order; and the limits. */
#include "plugin/common/bytes.h"
#include "plugin/rs/rs.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/block.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

static struct lacuna_params random_params(uint64_t *state, enum lacuna_code code)
{
	struct lacuna_params params = { .code = code, .symbol_size = 1 + unit_below(state, 200) };

	params.k = 1 + unit_below(state, unit_below(state, 2) ? 10 : 200);
	if (code == LACUNA_RS || code == LACUNA_RS_RIZZO) {
		params.field_bits = 2 + unit_below(state, 15);
		params.n =
			1 + unit_below(state,
				       min_u64(rs_max_n(params.field_bits, code == LACUNA_RS_RIZZO),
					       300));
		params.k = 1 + unit_below(state, params.n);
		params.symbol_size = round_up(params.symbol_size, params.field_bits);
	} else if (code == LACUNA_RLNC) {
		params.field_bits = unit_below(state, 2) ? 1 : 8;
		params.n = params.k + unit_below(state, 2 * params.k);
		params.seed = (uint32_t)unit_random(state);
	} else {
		params.n1 = 3 + unit_below(state, 8);
		params.n = params.k + params.n1 + unit_below(state, 4 * params.k);
		params.seed = 1 + unit_below(state, 0x7ffffffe);
	}
	return params;
}

/*
 * Offers symbols at random, repeats included, until the block is solved. Returns how many distinct
 * ones that took, or 0 for any wrong answer. Safe in any thread.
 */
static uint32_t round_trip(const struct lacuna_codec *codec, const struct lacuna_params *params,
			   uint64_t *state)
{
	size_t size = params->symbol_size;
	uint8_t *block = malloc(params->n * size), *decoded = malloc(params->k * size);
	bool *offered = calloc(params->n, sizeof(bool));
	struct lacuna_decoder *decoder = NULL;
	uint32_t count = 0;

	if (!block || !decoded || !offered || lacuna_decoder_new(&decoder, codec, decoded) < 0)
		abort();
	unit_fill(state, block, params->n * size);

	int rc = lacuna_codec_encode(codec, block, block + params->k * size);
	while (rc == 0 && (rc = lacuna_decoder_solve(decoder)) == -EAGAIN && count < params->n) {
		uint32_t esi = unit_below(state, params->n);

		count += !offered[esi];
		offered[esi] = true;
		rc = lacuna_decoder_add(decoder, esi, block + esi * size);
	}

	bool right = rc == 0 && memcmp(decoded, block, params->k * size) == 0;
	lacuna_decoder_free(decoder);
	free(offered);
	free(decoded);
	free(block);
	return right ? count : 0;
}

static uint32_t symbols_needed(struct lacuna_params params, uint64_t *state)
{
	struct lacuna_codec *codec;

	REQUIRE(lacuna_codec_new(&codec, &params) == 0);

	uint32_t count = round_trip(codec, &params, state);
	lacuna_codec_free(codec);
	return count;
}

static void reed_solomon_decodes_from_any_k_symbols(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 300; round++) {
		struct lacuna_params params =
			random_params(&state, round % 2 ? LACUNA_RS : LACUNA_RS_RIZZO);

		CHECK(symbols_needed(params, &state) == params.k);
	}
}

static void ldpc_and_rlnc_give_the_right_bytes_or_ask_for_more(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 900; round++) {
		struct lacuna_params params =
			random_params(&state, LACUNA_LDPC_STAIRCASE + round % 3);

		CHECK(symbols_needed(params, &state) >= params.k);
	}
}

static void reed_solomon_reaches_the_end_of_every_field(void)
{
	uint64_t state = unit_seed();

	for (unsigned bits = GF_MIN_BITS; bits <= GF_MAX_BITS; bits++) {
		for (int rizzo = 0; rizzo < 2; rizzo++) {
			uint32_t n = rs_max_n(bits, rizzo), ks[] = { 1, 2, n - 1, n };
			struct lacuna_params params = { rizzo ? LACUNA_RS_RIZZO : LACUNA_RS, .n = n,
							.symbol_size = bits, .field_bits = bits };

			for (size_t i = 0; i < ARRAY_SIZE(ks); i++) {
				params.k = ks[i];
				CHECK(symbols_needed(params, &state) == params.k);
			}
			params.n++;
			CHECK(lacuna_params_refusal(&params));
		}
	}
}

static void the_two_matrices_have_their_known_weights(void)
{
	const uint8_t identity[16] = { [0] = 1, [5] = 1, [10] = 1, [15] = 1 };
	const uint8_t weights[][4] = { { 64, 120, 54, 15 }, { 119, 64, 56, 14 } };

	for (int rizzo = 0; rizzo < 2; rizzo++) {
		struct lacuna_params params = { rizzo ? LACUNA_RS_RIZZO : LACUNA_RS, 4, 5,
						.symbol_size = 4 };
		struct lacuna_codec *codec;
		uint8_t repair[4];

		REQUIRE(lacuna_codec_new(&codec, &params) == 0);
		CHECK(lacuna_codec_encode(codec, identity, repair) == 0 &&
		      memcmp(repair, weights[rizzo], 4) == 0);
		lacuna_codec_free(codec);
	}
}

static void repair_symbols_come_on_demand_and_bad_indices_are_refused(void)
{
	uint64_t state = unit_seed();

	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++) {
		bool ldpc = code == LACUNA_LDPC_STAIRCASE || code == LACUNA_LDPC_TRIANGLE;
		struct lacuna_params params = { code, 5, 50, 9, .seed = ldpc };
		uint8_t block[50][9], symbol[9];
		struct lacuna_codec *codec;
		struct lacuna_decoder *decoder;

		unit_fill(&state, block, sizeof(block));
		REQUIRE(lacuna_codec_new(&codec, &params) == 0);
		CHECK(lacuna_codec_encode(codec, block, block[5]) == 0);
		CHECK(lacuna_codec_encode_one(codec, block, 49, symbol) == (ldpc ? -ENOTSUP : 0));
		CHECK(ldpc || memcmp(symbol, block[49], sizeof(symbol)) == 0);
		CHECK(lacuna_codec_encode_one(codec, block, 4, symbol) == -EINVAL);
		CHECK(lacuna_codec_encode_one(codec, block, 50, symbol) == -EINVAL);

		REQUIRE(lacuna_decoder_new(&decoder, codec, block) == 0);
		CHECK(lacuna_decoder_add(decoder, 50, symbol) == -EINVAL);
		CHECK(lacuna_decoder_add(decoder, UINT32_MAX, symbol) == -EINVAL);
		for (int i = 0; i < 9; i++)
			CHECK(lacuna_decoder_add(decoder, 2, block[2]) == 0);
		CHECK(lacuna_decoder_solve(decoder) == -EAGAIN);
		lacuna_decoder_free(decoder);
		lacuna_codec_free(codec);
	}
}

static bool refused(enum lacuna_code code, uint32_t k, uint32_t n, size_t symbol_size,
		    unsigned field_bits, unsigned n1, uint32_t seed)
{
	struct lacuna_params params = { code, k, n, symbol_size, field_bits, n1, seed };
	struct lacuna_codec *codec;

	return lacuna_codec_new(&codec, &params) == -EINVAL && !codec;
}

static void impossible_parameters_are_refused(void)
{
	CHECK(refused(0, 4, 6, 8, 0, 0, 0));
	CHECK(refused(6, 4, 6, 8, 0, 0, 0));
	CHECK(refused(LACUNA_RS, 0, 6, 8, 0, 0, 0));
	CHECK(refused(LACUNA_RS, 4, 3, 8, 0, 0, 0));
	CHECK(refused(LACUNA_RS, 4, 6, 0, 0, 0, 0));
	CHECK(refused(LACUNA_RS, 4, 6, SIZE_MAX, 0, 0, 0));
	CHECK(refused(LACUNA_RS, 4, 6, 17, 17, 0, 0));
	CHECK(refused(LACUNA_RS, 4, 6, 7, 16, 0, 0));
	CHECK(refused(LACUNA_LDPC_STAIRCASE, 10, 12, 8, 0, 3, 1));
	CHECK(refused(LACUNA_LDPC_STAIRCASE, 10, 19, 8, 0, 10, 1));
	CHECK(refused(LACUNA_LDPC_STAIRCASE, 10, 30, 8, 0, 2, 1));
	CHECK(refused(LACUNA_LDPC_STAIRCASE, 10, 30, 8, 0, 11, 1));
	CHECK(refused(LACUNA_LDPC_TRIANGLE, 10, 30, 8, 0, 3, 0));
	CHECK(refused(LACUNA_LDPC_TRIANGLE, 10, 30, 8, 0, 3, 0x7fffffff));
	CHECK(refused(LACUNA_LDPC_TRIANGLE, 10, 30, 8, 8, 3, 1));
	CHECK(refused(LACUNA_LDPC_TRIANGLE, 10, (1 << 20) + 1, 8, 0, 3, 1));
	CHECK(refused(LACUNA_RLNC, 4, 6, 8, 2, 0, 0));
	CHECK(refused(LACUNA_RLNC, 1 << 18, 1 << 18, 8, 8, 0, 0));
	CHECK(refused(LACUNA_RLNC, 5000, 10000, 8, 8, 0, 0));
}

static void names_are_found_in_any_case(void)
{
	enum lacuna_code code;

	CHECK(lacuna_code_from_name("LDPC_Triangle", &code) == 0 && code == LACUNA_LDPC_TRIANGLE);
	CHECK(lacuna_code_from_name("rs-rizzo", &code) == 0 && code == LACUNA_RS_RIZZO);
	CHECK(lacuna_code_from_name("rs-", &code) == -EINVAL);
	CHECK(lacuna_code_from_name("", &code) == -EINVAL);
	CHECK(!lacuna_code_name(0) && !lacuna_code_name(6));
}

struct worker {
	const struct lacuna_codec *codec;
	const struct lacuna_params *params;
	uint64_t state;
	unsigned failures;
};

static void *code_and_churn(void *argument)
{
	struct worker *worker = argument;

	for (unsigned round = 0; round < 10; round++) {
		struct lacuna_codec *own;

		worker->failures += round_trip(worker->codec, worker->params, &worker->state) == 0;
		worker->failures += lacuna_codec_new(&own, worker->params) != 0;
		lacuna_codec_free(own);
	}
	return NULL;
}

static void threads_share_a_codec_while_others_come_and_go(void)
{
	uint64_t state = unit_seed();

	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++) {
		struct lacuna_params params = random_params(&state, code);
		struct lacuna_codec *codec;
		struct worker workers[4];
		pthread_t threads[4];

		REQUIRE(lacuna_codec_new(&codec, &params) == 0);
		for (unsigned t = 0; t < 4; t++) {
			workers[t] = (struct worker){ codec, &params, state + t, 0 };
			REQUIRE(pthread_create(&threads[t], NULL, code_and_churn, &workers[t]) ==
				0);
		}
		for (unsigned t = 0; t < 4; t++)
			CHECK(pthread_join(threads[t], NULL) == 0 && workers[t].failures == 0);
		lacuna_codec_free(codec);
	}
}

static void staircase_needs_at_most_0_7_percent_more_than_k(void)
{
	uint64_t state = unit_seed(), total = 0;

	for (uint32_t seed = 1; seed <= 500; seed++) {
		uint32_t count =
			symbols_needed((struct lacuna_params){ LACUNA_LDPC_STAIRCASE, 1000, 1500, 1,
							       .n1 = 5, .seed = seed },
				       &state);

		CHECK(count >= 1000);
		total += count;
	}
	CHECK(total <= 500 * 1007);
}

const struct unit_test unit_tests[] = {
	TEST(reed_solomon_decodes_from_any_k_symbols),
	TEST(ldpc_and_rlnc_give_the_right_bytes_or_ask_for_more),
	TEST(reed_solomon_reaches_the_end_of_every_field),
	TEST(the_two_matrices_have_their_known_weights),
	TEST(repair_symbols_come_on_demand_and_bad_indices_are_refused),
	TEST(impossible_parameters_are_refused),
	TEST(names_are_found_in_any_case),
	TEST(threads_share_a_codec_while_others_come_and_go),
	TEST(staircase_needs_at_most_0_7_percent_more_than_k),
	{ 0 },
};
