/* The fast methods of Reed-Solomon against the direct one, and the choice between them. */
#include "plugin/common/bytes.h"
#include "plugin/rs/recover.h"
#include "tests/unit/unit.h"

#include <lacuna/block.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

/* A job with random inputs, and the outputs that the direct method gives. */
struct trial {
	struct gf_field field;
	struct rs_code code;
	struct rs_job job;
	uint8_t *bytes, *made, *expected;
};

/* Lists `count` ESIs from `first` to before `end`, in order; the others go to `rest`, if any. */
static void choose(uint64_t *state, struct rs_symbol *list, uint32_t count, uint32_t first,
		   uint32_t end, struct rs_symbol *rest)
{
	for (uint32_t esi = first; esi < end; esi++) {
		if (unit_below(state, end - esi) < count) {
			(list++)->esi = esi;
			count--;
		} else if (rest) {
			(rest++)->esi = esi;
		}
	}
}

/* With no loss the job is to encode. Its symbols have their P for the sources. */
static void begin(struct trial *trial, uint64_t *state, struct lacuna_params params, uint32_t lost)
{
	uint32_t k = params.k, outputs = lost ? lost : params.n - k;
	struct rs_symbol *list = unit_alloc((k + outputs) * sizeof(*list));
	size_t size = params.symbol_size;

	REQUIRE(gf_field_init(&trial->field, params.field_bits) == 0);
	REQUIRE(rs_init(&trial->code, &trial->field, params.code == LACUNA_RS_RIZZO, k, params.n) ==
		0);
	trial->job = (struct rs_job){ &trial->code, size, list, list + k, k, outputs };
	trial->bytes = unit_alloc((k + outputs) * size);
	trial->made = trial->bytes + k * size;
	trial->expected = unit_alloc(outputs * size);
	unit_fill(state, trial->bytes, k * size);

	REQUIRE(list);
	choose(state, list + k, lost, 0, k, list);
	choose(state, list + k - lost, outputs, k, params.n, NULL);
	for (uint32_t i = 0; i < k + outputs; i++) {
		list[i].bytes = trial->bytes + i * size;
		list[i].product = trial->code.products[list[i].esi];
	}
}

static void end(struct trial *trial)
{
	free(trial->job.in);
	free(trial->bytes);
	free(trial->expected);
	rs_release(&trial->code);
	gf_field_release(&trial->field);
}

static struct lacuna_params random_params(uint64_t *state, unsigned bits, uint32_t most_n)
{
	bool rizzo = unit_below(state, 2);
	uint32_t limit = min_u64(most_n, rs_max_n(bits, rizzo));
	uint32_t n = unit_below(state, 4) ? 2 + unit_below(state, limit - 1) : limit;
	size_t unit = max_u64(bits >> min_u64(__builtin_ctz(bits), 3), 1);
	size_t most_size = unit_below(state, 3) ? 80 : 700;

	return (struct lacuna_params){ rizzo ? LACUNA_RS_RIZZO : LACUNA_RS,
				       1 + unit_below(state, n - 1), n,
				       unit * (1 + unit_below(state, most_size / unit)),
				       .field_bits = bits };
}

static uint32_t random_loss(uint64_t *state, struct lacuna_params params)
{
	uint32_t most = min_u64(params.k, params.n - params.k);

	return unit_below(state, 4) ? 1 + unit_below(state, most) : most;
}

static const struct gf_kernels *random_kernels(uint64_t *state)
{
	size_t count = 0, level;

	while (gf_levels[count])
		count++;
	do
		level = unit_below(state, count);
	while (!gf_levels[level]->supported());
	return gf_levels[level];
}

/* Any layout must do, and not only those that are worth choosing. */
static void scramble(uint64_t *state, struct rs_plan *plan, struct rs_shape shape)
{
	unsigned bits = shape.bits;
	struct rs_layout *layout = &plan->layout;

	if (layout->width > GF_STRIP_UNIT)
		layout->width = GF_STRIP_UNIT * (1 + unit_below(state, 3));
	if (plan->method != RS_TOEPLITZ)
		return;
	layout->levels =
		bits < 8 ? 2 + unit_below(state, bits - 1) : 5 + unit_below(state, bits / 2);
	layout->out_span =
		(1U << layout->levels) / 4 + 1 + unit_below(state, 1U << (layout->levels - 1));
	layout->in_span = (1U << layout->levels) + 1 - layout->out_span;
	layout->spreads = shape.in_span <= layout->in_span && unit_below(state, 2);
}

static void compare(uint64_t *state, enum rs_method method, unsigned bits, uint32_t most_n,
		    const struct gf_kernels *kernels)
{
	struct lacuna_params params = random_params(state, bits, most_n);
	uint32_t lost = unit_below(state, 2) ? random_loss(state, params) : 0;
	struct trial trial;

	begin(&trial, state, params, lost);
	REQUIRE(!lost || rs_trade(&trial.job) == 0);

	size_t size = trial.job.outputs * params.symbol_size;
	struct rs_plan plan = rs_plan_method(rs_shape_of(&trial.job), kernels, method);

	REQUIRE(plan.method == method && isfinite(plan.time));
	if (unit_below(state, 2))
		scramble(state, &plan, rs_shape_of(&trial.job));
	rs_direct(&trial.job, GF_SET);
	memcpy(trial.expected, trial.made, size);
	unit_fill(state, trial.made, size);
	CHECK(rs_run(&trial.job, plan) == 0);
	if (!CHECK(memcmp(trial.made, trial.expected, size) == 0))
		printf("%s: code %d, %u bits, k %u, n %u, size %zu, %u lost\n", kernels->name,
		       params.code, bits, params.k, params.n, params.symbol_size, lost);
	end(&trial);
}

static void the_toeplitz_method_agrees_with_the_direct_one(void)
{
	uint64_t state = unit_seed();

	for (unsigned bits = 2; bits <= GF_MAX_BITS; bits *= 2)
		for (int round = 0; round < 120; round++)
			compare(&state, RS_TOEPLITZ, bits, round % 8 ? 100 : 600,
				random_kernels(&state));
}

static void the_whole_field_method_agrees_with_the_direct_one(void)
{
	uint64_t state = unit_seed();

	for (unsigned bits = GF_MIN_BITS; bits <= GF_MAX_BITS; bits++)
		for (int round = 0; round < (bits <= 10 ? 30 : 5); round++)
			compare(&state, RS_WHOLE_FIELD, bits, 260,
				bits <= 12 ? random_kernels(&state) : gf_chosen_kernels());
}

static void reencoding_recovers_what_one_job_does(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 300; round++) {
		struct lacuna_params params = random_params(&state, 2 + round % 15, 300);
		uint32_t lost = random_loss(&state, params);
		uint64_t again = state;
		struct trial one, two;

		if (lost == params.k)
			continue;
		begin(&one, &state, params, lost);
		begin(&two, &again, params, lost);
		CHECK(rs_recover(&one.job, &(struct rs_recovery){ .reencodes = false }) == 0);
		CHECK(rs_recover(&two.job, &(struct rs_recovery){ .reencodes = true }) == 0);
		CHECK(memcmp(one.made, two.made, lost * params.symbol_size) == 0);
		end(&one);
		end(&two);
	}
}

static bool product_is_right(const struct rs_job *job, const struct rs_symbol *symbol)
{
	const struct rs_code *code = job->code;
	gf_element product = 1;

	for (const struct rs_symbol *in = job->in; in < job->in + job->inputs; in++)
		if (in != symbol)
			product = gf_times(code->field, product,
					   code->points[in->esi] ^ code->points[symbol->esi]);
	return symbol->product == code->field->log[product];
}

static void both_ways_of_trading_give_the_products_of_the_definition(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 300; round++) {
		unsigned bits = GF_MIN_BITS + round % 15;
		struct lacuna_params params =
			random_params(&state, bits, round < 30 ? 1 << 16 : 500);
		struct trial trial;

		params.symbol_size = 1;
		begin(&trial, &state, params, random_loss(&state, params));
		if (round / 15 % 2)
			rs_trade_by_windows(&trial.job);
		else
			REQUIRE(rs_trade_by_transform(&trial.job) == 0);
		for (uint32_t i = 0; i < params.k + trial.job.outputs; i += 1 + params.n / 500 * 2)
			REQUIRE(product_is_right(&trial.job, &trial.job.in[i]));
		end(&trial);
	}
}

/* Adding what each part gives to the block's repair symbols must leave zeros. */
static void check_parts(uint64_t *state, const struct lacuna_codec *codec,
			struct lacuna_params params, const uint8_t *symbols)
{
	size_t size = params.symbol_size, wanted = unit_below(state, params.n - params.k + 1);
	size_t total = wanted * size;
	uint8_t *sum = unit_alloc(total + 1), *part = unit_alloc(total + 1);
	uint32_t cuts[] = { 0, unit_below(state, params.k), params.k };

	memcpy(sum, symbols + params.k * size, total);
	for (size_t i = cuts[1] == 0; i < 2; i++) {
		CHECK(lacuna_codec_encode_part(codec, symbols + cuts[i] * size, cuts[i],
					       cuts[i + 1] - cuts[i], part, wanted) == 0);
		for (size_t at = 0; at < total; at++)
			sum[at] ^= part[at];
	}
	CHECK(all_zero(sum, total));
	CHECK(lacuna_codec_encode_part(codec, symbols, 0, 0, part, wanted) == -EINVAL);
	CHECK(lacuna_codec_encode_part(codec, symbols, 1, params.k, part, wanted) == -EINVAL);
	CHECK(lacuna_codec_encode_part(codec, symbols, 0, 1, part, params.n) == -EINVAL);
	free(sum);
	free(part);
}

/* Keeps a few sources at random, zeroes the rest, and finds those few from the last symbols. */
static void check_decode_part(uint64_t *state, const struct lacuna_codec *codec,
			      struct lacuna_params params, const uint8_t *symbols)
{
	size_t size = params.symbol_size;
	uint32_t count = 1 + unit_below(state, min_u64(params.k, params.n - params.k));
	uint32_t *lost = unit_alloc(2 * count * sizeof(*lost)), *stand_ins = lost + count;
	uint8_t *block = unit_alloc(params.n * size), *got = unit_alloc(count * size);

	memset(block, 0, params.k * size);
	for (uint32_t esi = 0, i = 0; i < count; esi++) {
		if (unit_below(state, params.k - esi) >= count - i)
			continue;
		memcpy(block + esi * size, symbols + esi * size, size);
		stand_ins[i] = params.n - count + i;
		lost[i++] = esi;
	}
	CHECK(lacuna_codec_encode(codec, block, block + params.k * size) == 0);
	CHECK(lacuna_codec_decode_part(codec, count, stand_ins, block + (params.n - count) * size,
				       lost, got) == 0);
	for (uint32_t i = 0; i < count; i++)
		REQUIRE(memcmp(got + i * size, symbols + lost[i] * size, size) == 0);
	CHECK(lacuna_codec_decode_part(codec, count, lost, block, lost, got) == -EINVAL);
	free(lost);
	free(block);
	free(got);
}

/* One symbol at a time is always made directly, so it checks what the transforms made. */
static void round_trip(uint64_t *state, struct lacuna_params params)
{
	size_t size = params.symbol_size;
	uint8_t *symbols = unit_alloc(params.n * size), *got = unit_alloc(params.k * size);
	struct lacuna_decoder *decoder;
	struct lacuna_codec *codec;

	unit_fill(state, symbols, params.k * size);
	REQUIRE(lacuna_codec_new(&codec, &params) == 0);
	CHECK(lacuna_codec_encode(codec, symbols, symbols + params.k * size) == 0);
	for (uint32_t esi = params.n - 1; esi >= params.k;
	     esi -= min_u64(esi, 1 + (params.n - params.k) / 16))
		CHECK(lacuna_codec_encode_one(codec, symbols, esi, got) == 0 &&
		      memcmp(got, symbols + esi * size, size) == 0);
	check_parts(state, codec, params, symbols);
	if (params.n > params.k)
		check_decode_part(state, codec, params, symbols);

	REQUIRE(lacuna_decoder_new(&decoder, codec, got) == 0);
	for (uint32_t esi = params.n, left = params.k; esi-- > 0;) {
		if (unit_below(state, esi + 1) < left) {
			REQUIRE(lacuna_decoder_add(decoder, esi, symbols + esi * size) == 0);
			left--;
		}
	}
	CHECK(lacuna_decoder_solve(decoder) == 0 && memcmp(got, symbols, params.k * size) == 0);
	lacuna_decoder_free(decoder);
	lacuna_codec_free(codec);
	free(symbols);
	free(got);
}

static void the_largest_blocks_survive_a_round_trip(void)
{
	static const uint32_t blocks[][4] = {
		{ 16, 1000, 1200, 1400 },  { 16, 8192, 16384, 130 }, { 16, 32768, 65535, 2 },
		{ 16, 32768, 65535, 130 }, { 16, 65000, 65535, 16 }, { 16, 100, 65535, 34 },
		{ 16, 20000, 30000, 64 },  { 15, 20000, 32767, 15 }, { 12, 2000, 4095, 300 },
		{ 8, 128, 255, 1 },
	};
	uint64_t state = unit_seed();

	for (size_t i = 0; i < 2 * ARRAY_SIZE(blocks); i++) {
		const uint32_t *block = blocks[i / 2];

		round_trip(&state, (struct lacuna_params){ i % 2 ? LACUNA_RS_RIZZO : LACUNA_RS,
							   block[1], block[2] + i % 2, block[3],
							   .field_bits = block[0] });
	}
}

static struct rs_shape encoding(unsigned bits, uint32_t k, uint32_t m, size_t size)
{
	return (struct rs_shape){ bits, size, k, m, k, m };
}

static void every_set_of_kernels_uses_each_method_where_it_plainly_wins(void)
{
	for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
		CHECK(rs_plan(encoding(8, 10, 4, 1 << 20), *level, SIZE_MAX).method == RS_DIRECT);
		CHECK(rs_plan(encoding(16, 60000, 1, 2), *level, SIZE_MAX).method == RS_DIRECT);
		CHECK(rs_plan(encoding(16, 1000, 200, 2), *level, SIZE_MAX).method == RS_TOEPLITZ);
		CHECK(rs_plan(encoding(16, 2000, 2000, 1024), *level, SIZE_MAX).method ==
		      RS_TOEPLITZ);
		CHECK(rs_plan(encoding(12, 2000, 2000, 1023), *level, SIZE_MAX).method ==
		      RS_WHOLE_FIELD);
		CHECK(rs_plan(encoding(16, 32768, 32767, 1024), *level, SIZE_MAX).method ==
		      RS_WHOLE_FIELD);
	}
}

static void a_small_loss_in_a_large_block_is_recovered_by_reencoding(void)
{
	struct rs_shape shape = { 16, 4096, 30000, 100, 30100, 30000 };

	for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
		struct rs_recovery recovery = rs_plan_recovery(shape, 100, *level, SIZE_MAX);

		CHECK(recovery.reencodes && recovery.first.layout.levels < 12);
	}
}

static void plans_keep_to_their_memory(void)
{
	uint64_t state = unit_seed();

	for (int round = 0; round < 2000; round++) {
		uint32_t k = 1 + unit_below(&state, 65534), m = 1 + unit_below(&state, 65535 - k);
		struct rs_shape shape = encoding(16, k, m, 2U << unit_below(&state, 30));
		size_t memory = round % 2 ? SIZE_MAX : unit_below(&state, RS_MOST_MEMORY);
		struct rs_plan plan = rs_plan(shape, random_kernels(&state), memory);

		REQUIRE(plan.memory <= min_u64(memory, RS_MOST_MEMORY));
	}
}

/* Four times the symbols would be sixteen times the work if it were done directly. */
static void work_grows_little_faster_than_the_block(void)
{
	for (uint32_t k = 128; 8 * k <= 1 << 16; k *= 2) {
		for (size_t size = 2; size <= 2048; size *= 32) {
			struct rs_shape small = encoding(16, k, k, size),
					large = encoding(16, 4 * k, 4 * k, size);

			CHECK(rs_work(large) < 6 * rs_work(small));
		}
	}
}

static void the_example_of_the_methods_is_right(void)
{
	uint8_t symbols[] = { 3, 1, 0 };
	struct rs_symbol list[3];
	struct gf_field field;
	struct rs_code code;
	struct rs_job job = { &code, 1, list, list + 2, 2, 1 };

	REQUIRE(gf_field_init(&field, 2) == 0 && rs_init(&code, &field, false, 2, 3) == 0);
	for (uint32_t esi = 0; esi < 3; esi++) {
		list[esi] = (struct rs_symbol){ &symbols[esi], esi, code.products[esi] };
		CHECK(field.exp[code.products[esi]] == (esi < 2 ? 3 : 2));
	}
	for (enum rs_method method = RS_DIRECT; method < RS_METHODS; method++) {
		symbols[2] = 0;
		CHECK(rs_run(&job, rs_plan_method(rs_shape_of(&job), field.kernels, method)) == 0);
		CHECK(symbols[2] == 2);
	}
	rs_release(&code);
	gf_field_release(&field);
}

static void the_example_of_the_transform_is_right(void)
{
	uint8_t rows[] = { 0, 3, 0, 0, 0, 1, 0, 1 }, values[] = { 0, 3, 0, 3, 0, 5, 0, 4 };
	struct gf_field field;
	struct gf_fft fft;

	REQUIRE(gf_field_init(&field, 4) == 0 &&
		gf_fft_init(&fft, &field, gf_portable.rows, 2) == 0);
	CHECK(memcmp(fft.basis, (gf_element[]){ 1, 7, 4, 8 }, 4 * sizeof(gf_element)) == 0);
	CHECK(gf_fft_strip(&fft, 0, 2, 2));
	gf_fft_evaluate(&fft, rows, GF_FORWARD);
	CHECK(memcmp(rows, values, sizeof(rows)) == 0);
	gf_fft_release(&fft);
	gf_field_release(&field);
}

const struct unit_test unit_tests[] = {
	TEST(the_toeplitz_method_agrees_with_the_direct_one),
	TEST(the_whole_field_method_agrees_with_the_direct_one),
	TEST(reencoding_recovers_what_one_job_does),
	TEST(both_ways_of_trading_give_the_products_of_the_definition),
	TEST(the_largest_blocks_survive_a_round_trip),
	TEST(every_set_of_kernels_uses_each_method_where_it_plainly_wins),
	TEST(a_small_loss_in_a_large_block_is_recovered_by_reencoding),
	TEST(plans_keep_to_their_memory),
	TEST(work_grows_little_faster_than_the_block),
	TEST(the_example_of_the_methods_is_right),
	TEST(the_example_of_the_transform_is_right),
	{ 0 },
};
