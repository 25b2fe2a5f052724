/* Stripes: any k fragments give back all the others, byte for byte, whatever the code. */
#include "plugin/common/bytes.h"
#include "plugin/stripe/stripe.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX LACUNA_STRIPE_MAX_FRAGMENTS

static const enum lacuna_code codes[] = { LACUNA_RS, LACUNA_RS_RIZZO, LACUNA_RLNC,
					  LACUNA_LDPC_STAIRCASE, LACUNA_LDPC_TRIANGLE };

/* An encoded stripe. Each fragment is an allocation of its own, so ASan sees any overrun. */
struct sample {
	struct lacuna_stripe *stripe;
	unsigned k, width;
	size_t size;
	uint8_t *fragments[MAX];
};

static size_t size_of(const struct sample *sample, unsigned i)
{
	return i < sample->k ? sample->size
			     : lacuna_stripe_parity_size(sample->stripe, sample->size);
}

static struct sample sample_new(enum lacuna_code code, unsigned k, unsigned m, size_t granules)
{
	struct sample sample = { .k = k, .width = k + m };
	uint64_t state = unit_seed() + k;

	REQUIRE(lacuna_stripe_new(&sample.stripe, code, k, m) == 0);
	sample.size = granules * lacuna_stripe_granule(sample.stripe);
	for (unsigned i = 0; i < k + m; i++) {
		sample.fragments[i] = unit_alloc(size_of(&sample, i));
		unit_fill(&state, sample.fragments[i], size_of(&sample, i));
	}
	CHECK(lacuna_stripe_encode(sample.stripe, (const uint8_t *const *)sample.fragments,
				   sample.fragments + k, sample.size) == 0);
	return sample;
}

static void sample_free(struct sample *sample)
{
	for (unsigned i = 0; i < sample->width; i++)
		free(sample->fragments[i]);
	lacuna_stripe_free(sample->stripe);
}

/* Returns what decoding does, or -EILSEQ for wrong bytes. Safe in any thread. */
static int rebuild(const struct sample *sample, const struct fragment_set *lost,
		   const struct fragment_set *asked)
{
	const uint8_t *present[MAX] = { NULL };
	uint8_t *wanted[MAX] = { NULL };

	for (unsigned i = 0; i < sample->width; i++) {
		present[i] = fragment_set_has(lost, i) ? NULL : sample->fragments[i];
		if (!fragment_set_has(asked, i))
			continue;
		wanted[i] = malloc(max_u64(size_of(sample, i), 1));
		if (!wanted[i])
			abort();
		memset(wanted[i], 0xa5, size_of(sample, i));
	}

	int rc = lacuna_stripe_decode(sample->stripe, present, wanted, sample->size);
	for (unsigned i = 0; i < sample->width; i++) {
		if (rc == 0 && wanted[i] &&
		    memcmp(wanted[i], sample->fragments[i], size_of(sample, i)) != 0)
			rc = -EILSEQ;
		free(wanted[i]);
	}
	return rc;
}

static struct fragment_set random_set(uint64_t *state, unsigned width, unsigned count)
{
	struct fragment_set set = { { 0 } };

	while (count > 0) {
		unsigned i = unit_below(state, width);

		count -= !fragment_set_has(&set, i);
		set.bits[i / 64] |= (uint64_t)1 << i % 64;
	}
	return set;
}

static void check_every_loss(enum lacuna_code code, unsigned k, unsigned m)
{
	struct sample sample = sample_new(code, k, m, 8);
	unsigned failures = 0;

	for (unsigned mask = 0; mask < 1U << (k + m); mask++) {
		struct fragment_set lost = { { mask } };

		if (__builtin_popcount(mask) == (int)m && rebuild(&sample, &lost, &lost) != 0) {
			printf("%s %u+%u fails on loss %#x\n", lacuna_code_name(code), k, m, mask);
			failures++;
		}
	}
	CHECK(failures == 0);
	sample_free(&sample);
}

static void check_whole_table(enum lacuna_code code)
{
	for (unsigned k = STRIPE_TABLE_MIN_K; k <= STRIPE_TABLE_MAX_K; k++)
		for (unsigned m = 1; m <= STRIPE_TABLE_MAX_M; m++)
			check_every_loss(code, k, m);
}

static void every_loss_decodes_with_reed_solomon(void)
{
	for (unsigned k = 1; k <= 12; k++) {
		for (unsigned m = 1; m <= 6 && k + m <= 16; m++) {
			check_every_loss(LACUNA_RS, k, m);
			check_every_loss(LACUNA_RS_RIZZO, k, m);
		}
	}
}

static void every_loss_decodes_with_rlnc(void)
{
	check_whole_table(LACUNA_RLNC);
}

static void every_loss_decodes_with_staircase(void)
{
	check_whole_table(LACUNA_LDPC_STAIRCASE);
}

static void every_loss_decodes_with_triangle(void)
{
	check_whole_table(LACUNA_LDPC_TRIANGLE);
}

static void any_fragments_can_be_asked_for_at_any_size(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 400; round++) {
		enum lacuna_code code = codes[round % ARRAY_SIZE(codes)];
		unsigned k = 2 + unit_below(&state, 11), m = 1 + unit_below(&state, 4);
		struct sample sample =
			sample_new(code, k, m, round < 5 ? 0 : unit_below(&state, 300));
		struct fragment_set lost = random_set(&state, k + m, unit_below(&state, m + 1));
		struct fragment_set asked = { { unit_random(&state) } };

		CHECK(rebuild(&sample, &lost, &asked) == 0);
		lost = random_set(&state, k + m, m + 1);
		CHECK(rebuild(&sample, &lost, &lost) == -ENODATA);
		sample_free(&sample);
	}
}

static void wide_stripes_survive_random_losses(void)
{
	static const unsigned shapes[][2] = {
		{ 1, 254 }, { 254, 1 }, { 128, 127 }, { 33, 9 }, { 200, 55 }
	};
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 20; round++) {
		bool rizzo = round % 2;
		unsigned k = shapes[round % 5][0], m = shapes[round % 5][1] + rizzo;
		struct sample sample = sample_new(rizzo ? LACUNA_RS_RIZZO : LACUNA_RS, k, m, 77);
		struct fragment_set lost = random_set(&state, k + m, m);

		CHECK(rebuild(&sample, &lost, &lost) == 0);
		sample_free(&sample);
	}
}

static void impossible_geometries_are_refused_with_a_way_out(void)
{
	struct lacuna_stripe *stripe;

	for (size_t i = 0; i < ARRAY_SIZE(codes); i++) {
		CHECK(lacuna_stripe_new(&stripe, codes[i], 0, 2) == -EINVAL);
		CHECK(lacuna_stripe_new(&stripe, codes[i], 2, 0) == -EINVAL);
		CHECK(lacuna_stripe_new(&stripe, codes[i], UINT32_MAX, 2) == -EINVAL);
		CHECK(lacuna_stripe_new(&stripe, codes[i], 2, 255) == -EINVAL);
	}
	CHECK(lacuna_stripe_new(&stripe, (enum lacuna_code)0, 4, 2) == -EINVAL);
	CHECK(strstr(lacuna_stripe_refusal(LACUNA_RS, 250, 6), "255"));
	CHECK(strstr(lacuna_stripe_refusal(LACUNA_RLNC, 13, 2), "use rs"));
	CHECK(strstr(lacuna_stripe_refusal(LACUNA_LDPC_TRIANGLE, 1, 1), "use rs"));
	CHECK(strstr(lacuna_stripe_refusal(LACUNA_LDPC_STAIRCASE, 4, 5), "use rs"));
}

static void sizes_off_the_granule_are_refused(void)
{
	struct sample sample = sample_new(LACUNA_LDPC_TRIANGLE, 4, 2, 2);
	const uint8_t *const *fragments = (const uint8_t *const *)sample.fragments;
	uint8_t oti[LACUNA_STRIPE_MAX_OTI];

	CHECK(lacuna_stripe_encode(sample.stripe, fragments, sample.fragments + 4, 129) == -EINVAL);
	CHECK(lacuna_stripe_decode(sample.stripe, fragments, sample.fragments, 129) == -EINVAL);
	CHECK(lacuna_stripe_oti(sample.stripe, 129, 1, oti) == -EINVAL);
	CHECK(lacuna_stripe_oti(sample.stripe, 65536 * 128, 1, oti) == -EINVAL);
	CHECK(lacuna_stripe_oti(sample.stripe, 128, 4097, oti) == -EINVAL);
	sample_free(&sample);
}

static void ldpc_parity_is_within_four_percent_of_ideal(void)
{
	size_t ideal = div_up(1 << 20, 10);
	struct sample sample =
		sample_new(LACUNA_LDPC_STAIRCASE, 10, 4, div_up(ideal, STRIPE_LDPC_SYMBOLS));

	CHECK((size_of(&sample, 10) + 80 + 48) * 100 <= ideal * 104);
	sample_free(&sample);
}

struct worker {
	const struct sample *shared;
	uint64_t state;
	unsigned failures;
};

/* Meets more patterns than the cache holds, so plans are evicted while others use them. */
static void *decode_and_churn(void *argument)
{
	struct worker *worker = argument;

	for (unsigned round = 0; round < 100; round++) {
		struct fragment_set lost = random_set(&worker->state, worker->shared->width, 3);
		struct lacuna_stripe *own;

		worker->failures += rebuild(worker->shared, &lost, &lost) != 0;
		worker->failures +=
			lacuna_stripe_new(&own, codes[round % ARRAY_SIZE(codes)], 2, 1) != 0;
		lacuna_stripe_free(own);
	}
	return NULL;
}

static void threads_share_a_stripe_while_others_come_and_go(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(codes); i++) {
		struct sample sample = sample_new(codes[i], 6, 3, 4);
		struct worker workers[4];
		pthread_t threads[4];

		for (unsigned t = 0; t < 4; t++) {
			workers[t] = (struct worker){ &sample, unit_seed() + t, 0 };
			REQUIRE(pthread_create(&threads[t], NULL, decode_and_churn, &workers[t]) ==
				0);
		}
		for (unsigned t = 0; t < 4; t++)
			CHECK(pthread_join(threads[t], NULL) == 0 && workers[t].failures == 0);
		sample_free(&sample);
	}
}

const struct unit_test unit_tests[] = {
	TEST(every_loss_decodes_with_reed_solomon),
	TEST(every_loss_decodes_with_rlnc),
	TEST(every_loss_decodes_with_staircase),
	TEST(every_loss_decodes_with_triangle),
	TEST(any_fragments_can_be_asked_for_at_any_size),
	TEST(wide_stripes_survive_random_losses),
	TEST(impossible_geometries_are_refused_with_a_way_out),
	TEST(sizes_off_the_granule_are_refused),
	TEST(ldpc_parity_is_within_four_percent_of_ideal),
	TEST(threads_share_a_stripe_while_others_come_and_go),
	{ 0 },
};
