/*
 * liblacuna when memory runs out, and the object decoder's promise about how much it takes.
 * The linker sends the library's allocations through the wrappers here.
 */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/object.h>
#include <lacuna/rlnc.h>
#include <lacuna/stripe.h>
#include <malloc.h>
#include <string.h>

void *__real_malloc(size_t size), *__wrap_malloc(size_t size);
void *__real_calloc(size_t count, size_t size), *__wrap_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t unit, size_t size),
	*__wrap_aligned_alloc(size_t unit, size_t size);
void *__real_reallocarray(void *old, size_t count, size_t size),
	*__wrap_reallocarray(void *old, size_t count, size_t size);
void __real_free(void *memory), __wrap_free(void *memory);

static long countdown = -1; /* allocations until the one that fails */
static size_t held, peak;

static void *counted(void *memory)
{
	held += malloc_usable_size(memory);
	peak = max_u64(peak, held);
	return memory;
}

void *__wrap_malloc(size_t size)
{
	return countdown-- == 0 ? NULL : counted(__real_malloc(size));
}

void *__wrap_calloc(size_t count, size_t size)
{
	return countdown-- == 0 ? NULL : counted(__real_calloc(count, size));
}

void *__wrap_aligned_alloc(size_t unit, size_t size)
{
	return countdown-- == 0 ? NULL : counted(__real_aligned_alloc(unit, size));
}

void *__wrap_reallocarray(void *old, size_t count, size_t size)
{
	if (countdown-- == 0)
		return NULL;
	held -= malloc_usable_size(old);
	return counted(__real_reallocarray(old, count, size));
}

void __wrap_free(void *memory)
{
	held -= malloc_usable_size(memory);
	__real_free(memory);
}

/* Only one allocation fails, so a call that reports it must succeed when it is repeated. */
#define RETRIED(call) ((call) >= 0 || (countdown < 0 && (call) >= 0))

/* Runs a story again and again, failing its first allocation, then its second, and so on. */
static void fail_each_allocation(void (*story)(const void *), const void *argument)
{
	size_t before = held;
	long nth = 0;

	do {
		countdown = nth++;
		story(argument);
		CHECK(held == before);
	} while (countdown < 0);
	countdown = -1;
	CHECK(nth > 2);
}

static const struct lacuna_oti otis[] = {
	{ 2, 3001, 30, 60, 90, 2, 12, 0, 0, false },
	{ 3, 3001, 20, 80, 160, 3, 0, 7, 1, false },
	{ 4, 3001, 20, 80, 400, 1, 0, 5, 1, false },
	{ 129, 3001, 100, 20, 30, 1, 8, 0, 0, false },
	{ 255, 3001, 100, 20, 40, 1, 1, 0, 5, false },
	{ 4, 30001, 8, 4000, 8000, 1, 0, 10, 1, false },
};

/* Repair packets first, so that every block has to be solved. */
static void object_story(const void *argument)
{
	const struct lacuna_oti *oti = argument;
	static uint8_t object[30001], got[30001], packet[256];
	struct lacuna_object_encoder *encoder;
	struct lacuna_object_decoder *decoder;
	uint64_t state = unit_seed();

	unit_fill(&state, object, oti->length);
	memset(got, 0, oti->length);
	REQUIRE(RETRIED(lacuna_object_encoder_new(&encoder, oti, object)));
	REQUIRE(RETRIED(lacuna_object_decoder_new(&decoder, oti, SIZE_MAX)));
	for (uint32_t sbn = 0; sbn < lacuna_oti_blocks(oti); sbn++) {
		for (uint32_t index = lacuna_object_encoder_packets(encoder, sbn); index-- > 0;) {
			REQUIRE(RETRIED(lacuna_object_encoder_write(encoder, sbn, index, packet,
								    sizeof(packet))));

			int size = lacuna_object_encoder_write(encoder, sbn, index, packet,
							       sizeof(packet));
			REQUIRE(RETRIED(lacuna_object_decoder_add(decoder, packet, size)));
		}
	}
	CHECK(lacuna_object_decoder_read(decoder, got) == 0 &&
	      memcmp(got, object, oti->length) == 0);
	lacuna_object_encoder_free(encoder);
	lacuna_object_decoder_free(decoder);
}

static void objects_survive_any_failed_allocation(void)
{
	for (size_t i = 0; i + 1 < ARRAY_SIZE(otis); i++)
		fail_each_allocation(object_story, &otis[i]);
}

static void stripe_story(const void *code)
{
	static uint8_t bytes[6][256], got[256];
	const uint8_t *fragments[6] = {
		bytes[0], bytes[1], bytes[2], bytes[3], bytes[4], bytes[5]
	};
	uint8_t *parity[] = { bytes[4], bytes[5] }, *wanted[6] = { got };
	struct lacuna_stripe *stripe;
	uint64_t state = unit_seed() + countdown;

	unit_fill(&state, bytes, sizeof(bytes));
	REQUIRE(RETRIED(lacuna_stripe_new(&stripe, *(const enum lacuna_code *)code, 4, 2)));
	CHECK(RETRIED(lacuna_stripe_encode(stripe, fragments, parity, 128)));
	fragments[0] = fragments[1] = NULL;
	CHECK(RETRIED(lacuna_stripe_decode(stripe, fragments, wanted, 128)) &&
	      memcmp(got, bytes[0], 128) == 0);
	lacuna_stripe_free(stripe);
}

static void stripes_survive_any_failed_allocation(void)
{
	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++)
		fail_each_allocation(stripe_story, &code);
}

static uint8_t rs_symbols[65535 * 130], rs_got[sizeof(rs_symbols)];

/* Decodes from the last k symbols before `end`, and returns the most that the solve held. */
static size_t rs_solve_peak(const struct lacuna_codec *codec, uint32_t end)
{
	const struct lacuna_params *params = &codec->params;
	size_t size = params->symbol_size;
	struct lacuna_decoder *decoder;

	memset(rs_got, 0, params->k * size);
	REQUIRE(RETRIED(lacuna_decoder_new(&decoder, codec, rs_got)));
	for (uint32_t esi = end - params->k; esi < end; esi++)
		REQUIRE(lacuna_decoder_add(decoder, esi, rs_symbols + esi * size) == 0);

	size_t before = peak = held;
	CHECK(RETRIED(lacuna_decoder_solve(decoder)) &&
	      memcmp(rs_got, rs_symbols, params->k * size) == 0);
	lacuna_decoder_free(decoder);
	return peak - before;
}

/* Between them, these take every method, and both ways of trading. */
static const struct lacuna_params rs_blocks[] = {
	{ LACUNA_RS_RIZZO, 128, 256, 100, .field_bits = 8 },
	{ LACUNA_RS, 1000, 1200, 300, .field_bits = 16 },
	{ LACUNA_RS, 2000, 4095, 3, .field_bits = 12 },
	{ LACUNA_RS, 10, 14, 1000, .field_bits = 8 },
	{ LACUNA_RS, 300, 60000, 2, .field_bits = 16 },
	{ LACUNA_RS, 4000, 8000, 2, .field_bits = 16 },
	{ LACUNA_RS, 32768, 65535, 130, .field_bits = 16 },
};

static struct lacuna_codec *rs_encoded(const struct lacuna_params *params)
{
	size_t size = params->k * params->symbol_size;
	struct lacuna_codec *codec;
	uint64_t state = unit_seed();

	unit_fill(&state, rs_symbols, size);
	memset(rs_symbols + size, 0, (params->n - params->k) * params->symbol_size);
	REQUIRE(RETRIED(lacuna_codec_new(&codec, params)));
	REQUIRE(RETRIED(lacuna_codec_encode(codec, rs_symbols, rs_symbols + size)));
	return codec;
}

static void rs_story(const void *params)
{
	struct lacuna_codec *codec = rs_encoded(params);

	rs_solve_peak(codec, codec->params.n);
	lacuna_codec_free(codec);
}

static void transforms_survive_any_failed_allocation(void)
{
	for (size_t i = 0; i < 3; i++)
		fail_each_allocation(rs_story, &rs_blocks[i]);
}

static void transforms_keep_to_their_stated_memory(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(rs_blocks); i++) {
		const struct lacuna_params *params = &rs_blocks[i];
		struct lacuna_codec *codec = rs_encoded(params);
		uint64_t stated = block_cost(params).scratch_memory;

		for (uint32_t end = params->n; end > params->k;
		     end = params->k + (end - params->k) / 8)
			CHECK(rs_solve_peak(codec, end) <= stated);
		CHECK(stated < 11 << 20);
		lacuna_codec_free(codec);
	}
}

static void rlnc_story(const void *config)
{
	struct lacuna_rlnc *encoder, *decoder;
	uint8_t packet[256];

	REQUIRE(RETRIED(lacuna_rlnc_new(&encoder, config)) &&
		RETRIED(lacuna_rlnc_new(&decoder, config)));
	for (uint64_t i = 0; i < 5; i++)
		CHECK(RETRIED(lacuna_rlnc_add_source(encoder, i, &i)));

	int size = lacuna_rlnc_send_seeded(encoder, 6, 1, packet, sizeof(packet));
	CHECK(RETRIED(lacuna_rlnc_receive(decoder, 0, packet, size)));
	for (uint64_t i = 0; i < 5; i++)
		CHECK(lacuna_rlnc_source(decoder, i) &&
		      memcmp(lacuna_rlnc_source(decoder, i), &i, sizeof(i)) == 0);
	lacuna_rlnc_free(encoder);
	lacuna_rlnc_free(decoder);
}

static void rlnc_nodes_survive_any_failed_allocation(void)
{
	fail_each_allocation(rlnc_story,
			     &(struct lacuna_rlnc_config){ 8, sizeof(uint64_t), 5, false });
}

static size_t least_limit(const struct lacuna_oti *oti)
{
	struct lacuna_object_decoder *decoder;
	size_t limit = 1024;

	while (lacuna_object_decoder_new(&decoder, oti, limit) == -EFBIG)
		limit += limit / 100;
	lacuna_object_decoder_free(decoder);
	return limit;
}

/* The packets are made first, so that the encoder's memory does not count. */
static void the_object_decoder_keeps_to_its_limit(void)
{
	static uint8_t object[30001], packets[8000][128];
	static int sizes[8000];

	for (const struct lacuna_oti *oti = otis; oti < otis + ARRAY_SIZE(otis); oti++) {
		struct lacuna_object_encoder *encoder;
		struct lacuna_object_decoder *decoder;
		size_t limit = least_limit(oti), before = held, count = 0;

		REQUIRE(lacuna_object_encoder_new(&encoder, oti, object) == 0);
		for (uint32_t index = lacuna_object_encoder_packets(encoder, 0); index-- > 0;)
			for (uint32_t sbn = 0;
			     sbn<lacuna_oti_blocks(oti); sbn++, count += sizes[count]> 0)
				sizes[count] = lacuna_object_encoder_write(
					encoder, sbn, index, packets[count], sizeof(packets[0]));
		lacuna_object_encoder_free(encoder);

		peak = held;
		REQUIRE(lacuna_object_decoder_new(&decoder, oti, limit) == 0);
		for (size_t i = 0; i < count; i++)
			CHECK(lacuna_object_decoder_add(decoder, packets[i], sizes[i]) == 0);
		CHECK(lacuna_object_decoder_read(decoder, object) == 0 && peak - before <= limit);
		lacuna_object_decoder_free(decoder);
	}
}

const struct unit_test unit_tests[] = {
	TEST(objects_survive_any_failed_allocation),
	TEST(stripes_survive_any_failed_allocation),
	TEST(transforms_survive_any_failed_allocation),
	TEST(transforms_keep_to_their_stated_memory),
	TEST(rlnc_nodes_survive_any_failed_allocation),
	TEST(the_object_decoder_keeps_to_its_limit),
	{ 0 },
};
