/*
 * liblacuna when memory runs out, and what the object coders promise about how much they take.
 * The linker sends the library's allocations through the wrappers here.
 */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "tests/unit/objects.h"

#include <errno.h>
#include <lacuna/object.h>
#include <lacuna/rlnc.h>
#include <lacuna/stripe.h>
#include <malloc.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *__real_malloc(size_t size), *__wrap_malloc(size_t size);
void *__real_calloc(size_t count, size_t size), *__wrap_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t unit, size_t size),
	*__wrap_aligned_alloc(size_t unit, size_t size);
void *__real_reallocarray(void *old, size_t count, size_t size),
	*__wrap_reallocarray(void *old, size_t count, size_t size);
void __real_free(void *memory), __wrap_free(void *memory);

/* A sanitizer's allocator does not round sizes up, so the figures cannot be tight beside it. */
#define HAS_GLIBC_HEAP (rounded_size(1) > 1)

static size_t rounded_size(size_t size)
{
	void *memory = __real_malloc(size);

	size = malloc_usable_size(memory);
	__real_free(memory);
	return size;
}

static long countdown = -1; /* allocations until the one that fails */
static size_t held, peak, allocations;

/* With the allocator's header. */
static size_t taken_by(void *memory)
{
	return memory ? malloc_usable_size(memory) + sizeof(size_t) : 0;
}

static void *counted(void *memory)
{
	allocations++;
	held += taken_by(memory);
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
	held -= taken_by(old);
	return counted(__real_reallocarray(old, count, size));
}

void __wrap_free(void *memory)
{
	held -= taken_by(memory);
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
	{ LACUNA_ID_NORM_RS, 3001, 100, 20, 30, 1, 16, 0, 0, false },
	{ 4, 12001, 8, 2000, 4000, 1, 0, 10, 1, false },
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
	for (size_t i = 0; i < ARRAY_SIZE(otis); i++)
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

enum order {
	LAST_FIRST, /* every repair symbol that a receiver must take, and then the sources */
	SHUFFLED,
	DEFERRED,    /* as the first, but no block is solved until all have k symbols */
	TINY_BLOCKS, /* the same, and under ID 129 in blocks of one, after a packet of every k */
	ORDERS
};

/* A packet of one symbol of zeros. */
static int add_zeros(struct lacuna_object_decoder *decoder, const struct lacuna_oti *oti,
		     struct lacuna_payload_id id, size_t size)
{
	static uint8_t packet[8 + 1400];
	int header = lacuna_payload_id_write(oti, &id, memset(packet, 0, 8), 8);

	return header < 0 ? header : lacuna_object_decoder_add(decoder, packet, header + size);
}

/* Sends as many symbols as leave a block open, or else all the rest that it needs. */
static void feed_block(struct lacuna_object_decoder *decoder, const struct lacuna_oti *oti,
		       struct lacuna_payload_id id, enum order order, bool finish)
{
	uint32_t n = scheme_receiver_params(oti, id.k).n, pause = id.k - (order < DEFERRED);
	struct lacuna_progress block = { 0 };

	lacuna_object_decoder_defer(decoder, order >= DEFERRED && !finish);
	for (uint32_t i = finish ? id.k - 1 : 0; !block.decoded && i < (finish ? n : pause); i++) {
		/* A prime above every n steps through all the ESIs. */
		id.esi = order == SHUFFLED ? (i * 2654435761ULL + unit_seed()) % n : n - 1 - i;
		REQUIRE(add_zeros(decoder, oti, id, oti->symbol_size) == 0);
		REQUIRE(lacuna_object_decoder_block(decoder, id.sbn, &block) == 0);
	}
	CHECK(block.decoded || !finish);
}

/* Opens every block before it finishes any. Returns the most memory that was held. */
static size_t peak_of(const struct lacuna_oti *oti, enum order order, size_t memory_limit,
		      uint64_t work_limit)
{
	struct lacuna_object_decoder *decoder;
	struct lacuna_oti partition = *oti;
	size_t before = peak = held;

	REQUIRE(lacuna_object_decoder_new_limited(&decoder, oti, memory_limit, work_limit) == 0);
	if (order == TINY_BLOCKS && scheme_k_varies(oti)) {
		partition.max_k = 1;
		for (uint32_t k = 1; k <= oti->max_k; k++)
			CHECK(add_zeros(decoder, oti, (struct lacuna_payload_id){ 0, 0, k }, 0) <
			      0);
	}
	for (int finish = 0; finish < 2; finish++) {
		struct lacuna_params block;
		uint64_t offset;

		for (uint32_t sbn = 0; lacuna_oti_block(&partition, sbn, &block, &offset) == 0;
		     sbn++)
			feed_block(decoder, oti, (struct lacuna_payload_id){ sbn, 0, block.k },
				   order, finish);
	}
	lacuna_object_decoder_free(decoder);
	CHECK(held == before);
	return peak - before;
}

/* The figure is never passed, and some order of packets comes within half of it. */
static void check_figure(const struct lacuna_oti *oti)
{
	uint64_t figure = lacuna_object_decoder_memory(oti);
	size_t most = peak_of(oti, LAST_FIRST, figure, lacuna_object_decoder_work(oti));

	for (enum order order = 0; order < ORDERS; order++)
		most = max_u64(most, peak_of(oti, order, figure, UINT64_MAX));
	CHECK(peak_of(oti, LAST_FIRST, figure + figure / 8, UINT64_MAX) <= figure + figure / 8);

	/* Only a large core needs LDPC's tables, and only a failure leaves RLNC with k=1 open. */
	uint64_t slack = scheme_is_ldpc(oti->encoding_id) ? 576 << 10 : 64 << 10;
	bool is_true = most <= figure,
	     is_tight = figure <= 2 * most + slack ||
			(oti->encoding_id == LACUNA_ID_RLNC && oti->max_k == 1);
	CHECK(is_true);
	CHECK(is_tight || !HAS_GLIBC_HEAP);
	if (!is_true || !is_tight)
		printf("\nID %d L=%llu E=%u B=%u max_n=%u m=%u N1=%u: used %zu of %llu",
		       oti->encoding_id, (unsigned long long)oti->length, oti->symbol_size,
		       oti->max_k, oti->max_n, oti->field_bits, oti->n1, most,
		       (unsigned long long)figure);
}

static void the_object_decoders_memory_figure_is_true_and_tight(void)
{
	static const struct lacuna_oti corners[] = {
		{ 2, 20000, 1, 2, 3, 1, 2, 0, 0, false },
		{ 2, 40000, 2, 20000, 40000, 1, 16, 0, 0, false },
		{ 3, 8192, 1, 2, 5, 1, 0, 3, 1, false },
		{ 3, 1280000, 64, 524288, 786432, 1, 0, 5, 1, false },
		{ 4, 100, 1, 100, 50000, 31, 0, 10, 1, false },
		{ 5, 1000000, 1400, 170, 255, 1, 8, 0, 0, false },
		{ 129, 1000000, 1400, 170, 255, 1, 8, 0, 0, false },
		{ 255, 20000, 1, 2, 2, 1, 8, 0, 0, false },
		{ 255, 20000, 1, 1000, 1000, 1, 8, 0, 0, false },
		{ LACUNA_ID_NORM_RS_8, 20000, 7, 1, 1, 1, 8, 0, 0, false },
	};
	uint64_t state = unit_seed();

	for (size_t i = 0; i < ARRAY_SIZE(corners); i++)
		check_figure(&corners[i]);
	for (unsigned round = 0; round < 270; round++) {
		struct lacuna_oti oti = random_oti(&state, round, 20000, round % 2 ? 30 : 1000);

		check_figure(&oti);
	}
}

struct usage {
	size_t peak, allocations;
};

/* Sends the first `packets` of each block, from `depth` blocks at a time. */
static struct usage send_blocks(const struct lacuna_oti *oti, uint32_t depth, uint32_t packets)
{
	static uint8_t object[64 * 20 * 100], packet[128];
	struct usage before = { peak = held, allocations };
	struct lacuna_object_encoder *encoder;

	REQUIRE(lacuna_object_encoder_new(&encoder, oti, object) == 0);
	for (uint32_t first = 0; first < lacuna_oti_blocks(oti); first += depth) {
		for (uint32_t i = 0; i < depth * packets; i++)
			CHECK(lacuna_object_encoder_write(encoder, first + i % depth, i / depth,
							  packet, sizeof(packet)) > 0);
		for (uint32_t i = 0; depth > 1 && packets < oti->max_n && i < depth; i++)
			lacuna_object_encoder_forget(encoder, first + i);
	}
	lacuna_object_encoder_free(encoder);
	CHECK(held == before.peak);
	return (struct usage){ peak - before.peak, allocations - before.allocations };
}

/* Encoding a block allocates, so the count of allocations shows whether any is encoded twice. */
static void the_encoder_makes_each_block_once_and_keeps_only_those_in_flight(void)
{
	static const struct lacuna_oti senders[] = {
		{ 5, 64 * 20 * 100, 100, 20, 40, 1, 8, 0, 0, false },
		{ 3, 64 * 20 * 100, 100, 20, 40, 1, 0, 3, 1, false },
	};

	for (const struct lacuna_oti *oti = senders; oti < senders + ARRAY_SIZE(senders); oti++) {
		struct usage plain = send_blocks(oti, 1, 40);
		size_t repair = 20 * 100 + 256;

		/* Interleaving adds a table of blocks, and room for each but the first. */
		CHECK(send_blocks(oti, 64, 40).allocations == plain.allocations + 1 + 63);
		CHECK(send_blocks(oti, 64, 40).peak > plain.peak + 60 * 2000);
		CHECK(send_blocks(oti, 1, 25).peak < plain.peak + repair);
		CHECK(send_blocks(oti, 4, 40).peak < plain.peak + 4 * repair);
		CHECK(send_blocks(oti, 4, 25).peak < plain.peak + 4 * repair);
	}
}

const struct unit_test unit_tests[] = {
	TEST(objects_survive_any_failed_allocation),
	TEST(stripes_survive_any_failed_allocation),
	TEST(transforms_survive_any_failed_allocation),
	TEST(transforms_keep_to_their_stated_memory),
	TEST(rlnc_nodes_survive_any_failed_allocation),
	TEST(the_object_decoders_memory_figure_is_true_and_tight),
	TEST(the_encoder_makes_each_block_once_and_keeps_only_those_in_flight),
	{ 0 },
};
