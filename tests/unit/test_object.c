/* Objects to packets and back, under every FEC Encoding ID. */
#include "plugin/common/bytes.h"
#include "plugin/ldpc/matrix.h"
#include "plugin/object/shape.h"
#include "tests/unit/objects.h"

#include <errno.h>
#include <lacuna/object.h>
#include <lacuna/stripe.h>
#include <stdlib.h>
#include <string.h>

#define LIMIT (256U << 20)

static struct lacuna_object_decoder *new_decoder(const struct lacuna_oti *oti)
{
	struct lacuna_object_decoder *decoder;

	REQUIRE(lacuna_object_decoder_new(&decoder, oti, LIMIT) == 0);
	return decoder;
}

static bool yields(struct lacuna_object_decoder *decoder, const void *object, size_t length)
{
	uint8_t *got = unit_alloc(length);
	bool right =
		lacuna_object_decoder_read(decoder, got) == 0 && memcmp(got, object, length) == 0;

	lacuna_object_decoder_free(decoder);
	free(got);
	return right;
}

/* Draws packets with replacement, so some repeat and others never come. */
static void check_round_trip(uint64_t *state, const struct lacuna_oti *oti)
{
	size_t room = lacuna_object_packet_size(oti);
	uint8_t *object = unit_alloc(oti->length), *got = unit_alloc(oti->length),
		*packet = unit_alloc(room);
	struct lacuna_object_decoder *decoder = new_decoder(oti);
	struct lacuna_object_encoder *encoder;

	unit_fill(state, object, oti->length);
	REQUIRE(lacuna_object_encoder_new(&encoder, oti, object) == 0);
	for (unsigned sent = 0; lacuna_object_decoder_read(decoder, got) == -EAGAIN; sent++) {
		uint32_t sbn = unit_below(state, lacuna_oti_blocks(oti));
		uint32_t index = unit_below(state, lacuna_object_encoder_packets(encoder, sbn));
		int size = lacuna_object_encoder_write(encoder, sbn, index, packet, room);

		REQUIRE(sent < 1000000 && size > 0 &&
			lacuna_object_decoder_add(decoder, packet, size) == 0);
	}
	CHECK(yields(decoder, object, oti->length));
	lacuna_object_encoder_free(encoder);
	free(packet);
	free(got);
	free(object);
}

static void objects_come_back_from_packets_in_any_order(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 900; round++) {
		struct lacuna_oti oti = random_oti(&state, round, 5000, 100);

		check_round_trip(&state, &oti);
	}
}

/* There are enough repair symbols in flight for the encoder to keep them in huge pages. */
static void interleaving_changes_no_packet(void)
{
	struct lacuna_oti oti = { 5, 3000001, 1001, 20, 41, 1, 8, 0, 0, false };
	uint8_t *object = unit_alloc(oti.length), mixed[1024], plain[sizeof(mixed)];
	struct lacuna_object_encoder *interleaved, *in_order;
	uint64_t state = unit_seed();

	unit_fill(&state, object, oti.length);
	REQUIRE(lacuna_object_encoder_new(&interleaved, &oti, object) == 0);
	REQUIRE(lacuna_object_encoder_new(&in_order, &oti, object) == 0);
	for (uint32_t index = 0; index < 25; index++)
		for (uint32_t sbn = 0; sbn < lacuna_oti_blocks(&oti); sbn++)
			CHECK(lacuna_object_encoder_write(interleaved, sbn, index, mixed, 1024) >
			      0);
	for (uint32_t sbn = 0; sbn < lacuna_oti_blocks(&oti); sbn++) {
		for (uint32_t i = 0; i < lacuna_object_encoder_packets(in_order, sbn); i++) {
			int size = lacuna_object_encoder_write(in_order, sbn, i, plain, 1024);

			CHECK(size > 0 &&
			      lacuna_object_encoder_write(interleaved, sbn, i, mixed, 1024) ==
				      size &&
			      memcmp(mixed, plain, size) == 0);
		}
	}
	lacuna_object_encoder_free(interleaved);
	lacuna_object_encoder_free(in_order);
	free(object);
}

/* The permutation worked out again, from the generator's state after the triangle. */
static void ldpc_groups_wrap_and_follow_the_permutation(void)
{
	enum {
		K = 10,
		REPAIR = 7,
		G = 4
	};
	struct lacuna_params params = { LACUNA_LDPC_TRIANGLE, K, K + REPAIR, 1, 0, 3, 9 };
	struct ldpc_matrix matrix;
	struct shape *list = NULL;
	const struct shape *shape = shape_get(&list, &params, G);
	uint32_t place_of[REPAIR] = { 0, 1, 2, 3, 4, 5, 6 }, esis[MAX_GROUP_SIZE];

	REQUIRE(shape &&
		ldpc_matrix_init(&matrix, &(struct ldpc_shape){ true, K, K + REPAIR, 3, 9 }) == 0);
	for (unsigned i = 0; i < REPAIR; i++) {
		uint32_t other = ldpc_random(&matrix.generator, REPAIR), held = place_of[other];

		place_of[other] = place_of[i];
		place_of[i] = held;
	}
	for (unsigned packet = 0; packet < 5; packet++) {
		REQUIRE(shape_group(shape, shape_first_esi(shape, packet), esis) == G);
		for (unsigned i = 0; i < G; i++)
			CHECK(packet < 3
				      ? esis[i] == (packet * G + i) % K
				      : place_of[esis[i] - K] == ((packet - 3) * G + i) % REPAIR);
	}
	ldpc_matrix_release(&matrix);
	shape_free_all(list);
}

static int add_packet(struct lacuna_object_decoder *decoder, const struct lacuna_oti *oti,
		      struct lacuna_payload_id id, const void *symbols, size_t size)
{
	uint8_t packet[512];
	int header = lacuna_payload_id_write(oti, &id, packet, sizeof(packet));

	REQUIRE(header > 0);
	memcpy(packet + header, symbols, size);
	return lacuna_object_decoder_add(decoder, packet, header + size);
}

static void padding_is_not_sent_but_is_accepted(void)
{
	struct lacuna_oti oti = { 2, 10, 4, 3, 6, 2, 8, 0, 0, false };
	struct lacuna_object_decoder *decoder = new_decoder(&oti);
	struct lacuna_object_encoder *encoder;
	uint8_t packet[12];

	REQUIRE(lacuna_object_encoder_new(&encoder, &oti, "0123456789") == 0);
	CHECK(lacuna_object_encoder_packets(encoder, 0) == 4 &&
	      lacuna_object_encoder_packets(encoder, 1) == 0);
	CHECK(lacuna_object_encoder_write(encoder, 0, 1, packet, 12) == 6 &&
	      memcmp(packet, "\0\0\0\00289", 6) == 0);
	CHECK(lacuna_object_encoder_write(encoder, 0, 0, packet, 11) == -ENOBUFS);
	CHECK(lacuna_object_encoder_write(encoder, 0, 4, packet, 12) == -EINVAL);
	CHECK(lacuna_object_encoder_write(encoder, 0, 2, packet, 12) == 12);
	for (size_t size = 0; size < 12; size++)
		CHECK(size == 8 || lacuna_object_decoder_add(decoder, packet, size) == -EBADMSG);
	CHECK(lacuna_object_decoder_add(decoder, packet, 12) == 0);
	CHECK(add_packet(decoder, &oti, (struct lacuna_payload_id){ 0, 0, 0 }, "0123456789ab",
			 12) == -EBADMSG);
	CHECK(add_packet(decoder, &oti, (struct lacuna_payload_id){ 0, 2, 0 }, "89\0", 4) == 0);
	CHECK(yields(decoder, "0123456789", 10));
	lacuna_object_encoder_free(encoder);
}

/* Blocks of 1, 4 and 2 symbols, last first, and only from ESIs far beyond the n-algorithm's. */
static void id_129_takes_blocks_of_any_length_and_esis_past_n(void)
{
	static const char object[14] = "variable size";
	static const uint32_t ks[] = { 1, 4, 2 }, offsets[] = { 0, 2, 10 };
	struct lacuna_oti oti = { 129, 13, 2, 4, 6, 1, 8, 0, 0, false };
	struct lacuna_object_decoder *decoder = new_decoder(&oti);
	uint8_t symbol[2];

	for (uint32_t sbn = 3; sbn-- > 0;) {
		struct lacuna_params params = { LACUNA_RS, ks[sbn], 255, .symbol_size = 2 };
		struct lacuna_codec *codec;

		CHECK(lacuna_object_decoder_read(decoder, NULL) == -EAGAIN);
		REQUIRE(lacuna_codec_new(&codec, &params) == 0);
		for (uint32_t esi = 255 - ks[sbn]; esi < 255; esi++) {
			CHECK(lacuna_codec_encode_one(codec, object + offsets[sbn], esi, symbol) ==
			      0);
			CHECK(add_packet(decoder, &oti,
					 (struct lacuna_payload_id){ sbn, esi, ks[sbn] }, symbol,
					 2) == 0);
		}
		lacuna_codec_free(codec);
	}
	CHECK(add_packet(decoder, &oti, (struct lacuna_payload_id){ 1, 0, 3 }, symbol, 2) ==
	      -EBADMSG);
	CHECK(add_packet(decoder, &oti, (struct lacuna_payload_id){ 3, 0, 1 }, symbol, 2) ==
	      -EBADMSG);
	CHECK(yields(decoder, object, 13));
}

static void an_oti_that_asks_for_too_much_memory_is_refused(void)
{
	static const struct lacuna_oti greedy[] = {
		{ 5, 1ULL << 40, 1024, 170, 255, 1, 8, 0, 0, false },
		{ 3, 65535, 65535, 1, 1048575, 1, 0, 3, 1, false },
		{ 2, 2 * 65536, 2, 1, 2, 1, 16, 0, 0, false },
		{ 129, 100 << 20, 1, 255, 255, 1, 8, 0, 0, false },
		{ 129, (1ULL << 48) - 1, 65535, 255, 255, 1, 8, 0, 0, false },
	};
	struct lacuna_object_decoder *decoder;

	for (size_t i = 0; i < ARRAY_SIZE(greedy); i++)
		CHECK(lacuna_object_decoder_new(&decoder, &greedy[i], LIMIT) == -EFBIG);
}

static void check_min_repair(struct lacuna_oti oti, uint32_t count)
{
	struct lacuna_oti raised = oti;
	struct lacuna_params before, after;
	uint64_t offset, new_offset;
	int rc = lacuna_oti_set_min_repair(&raised, count);

	if (rc < 0) {
		lacuna_oti_block(&oti, 0, &before, &offset);
		CHECK(rc == -ERANGE && raised.max_k == oti.max_k && raised.max_n == oti.max_n);
		CHECK(scheme_is_rs(oti.encoding_id) &&
		      2 * max_u64(before.n, before.k + count) >= 1U << oti.field_bits);
		return;
	}
	REQUIRE(!lacuna_oti_refusal(&raised) &&
		lacuna_oti_blocks(&raised) == lacuna_oti_blocks(&oti));
	for (uint32_t sbn = 0; lacuna_oti_block(&oti, sbn, &before, &offset) == 0; sbn++) {
		lacuna_oti_block(&raised, sbn, &after, &new_offset);
		CHECK(after.k == before.k && new_offset == offset && after.n >= before.n &&
		      after.n >= after.k + count);
	}
}

static void asking_for_more_repair_keeps_the_partition(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 2000; round++)
		check_min_repair(random_oti(&state, round, 2000, 100), unit_below(&state, 40));
}

static void a_small_object_draws_a_warning_until_it_is_protected(void)
{
	uint64_t state = unit_seed();

	for (uint64_t k = 1; k < 50; k++) {
		struct lacuna_oti rs = { 5, 10 * k, 10, 0, 0, 1, 8, 0, 0, false };
		struct lacuna_oti ldpc = { 3, 10 * k, 10, 0, 0, 1, 0, 5, 1, false };

		REQUIRE(lacuna_oti_set_rate(&rs, 9, 10) == 0 &&
			lacuna_oti_set_rate(&ldpc, 9, 10) == 0);
		CHECK(!lacuna_oti_warning(&rs) == (k >= 9));
		CHECK(lacuna_oti_warning(&ldpc) || lacuna_oti_refusal(&ldpc));
		CHECK(lacuna_oti_set_min_repair(&rs, 256 - k) == -ERANGE);
		CHECK(lacuna_oti_set_min_repair(&rs, 255 - k) == 0 && !lacuna_oti_warning(&rs));
		CHECK(lacuna_oti_set_min_repair(&ldpc, UINT32_MAX) == -ERANGE);
		CHECK(lacuna_oti_set_min_repair(&ldpc, 1) == 0 && !lacuna_oti_warning(&ldpc));
		check_round_trip(&state, &ldpc);
	}
	CHECK(lacuna_oti_set_min_repair(&(struct lacuna_oti){ 0 }, 1) == -EINVAL);
}

/* From its OTI and its fragments alone, with no knowledge of the seed table. */
static void check_stripe_as_object(enum lacuna_code code, unsigned k, unsigned m)
{
	enum {
		SIZE = 256,
		ROOM = 2 * SIZE
	};
	uint8_t *data = unit_alloc(k * SIZE + m * ROOM), *fragments[LACUNA_STRIPE_MAX_FRAGMENTS];
	uint8_t header[LACUNA_STRIPE_MAX_OTI];
	uint64_t state = unit_seed();
	struct lacuna_stripe *stripe;
	struct lacuna_oti oti;

	unit_fill(&state, data, k * SIZE);
	for (unsigned i = 0; i < k + m; i++)
		fragments[i] = data + (i < k ? i * SIZE : k * SIZE + (i - k) * ROOM);
	REQUIRE(lacuna_stripe_new(&stripe, code, k, m) == 0);
	CHECK(lacuna_stripe_encode(stripe, (const uint8_t *const *)fragments, fragments + k,
				   SIZE) == 0);

	int size = lacuna_stripe_oti(stripe, SIZE, 1, header);
	REQUIRE(size > 0 && lacuna_oti_parse(&oti, header[0], 0, header + 1, size - 1) == size - 1);
	oti.rizzo = code == LACUNA_RS_RIZZO;

	struct lacuna_object_decoder *decoder = new_decoder(&oti);
	for (uint32_t esi = m * oti.max_k / k; esi < oti.max_n; esi++) {
		uint32_t repair = esi - oti.max_k;
		const uint8_t *symbol =
			esi < oti.max_k ? data + esi * oti.symbol_size
					: fragments[k + repair % m] + repair / m * oti.symbol_size;

		CHECK(add_packet(decoder, &oti, (struct lacuna_payload_id){ 0, esi, 0 }, symbol,
				 oti.symbol_size) == 0);
	}
	CHECK(yields(decoder, data, k * SIZE));
	lacuna_stripe_free(stripe);
	free(data);
}

static void a_stripe_is_the_object_that_its_oti_describes(void)
{
	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++) {
		check_stripe_as_object(code, 10, 4);
		check_stripe_as_object(code, 3, 1);
	}
	check_stripe_as_object(LACUNA_RS_RIZZO, 200, 56);
}

const struct unit_test unit_tests[] = {
	TEST(objects_come_back_from_packets_in_any_order),
	TEST(interleaving_changes_no_packet),
	TEST(ldpc_groups_wrap_and_follow_the_permutation),
	TEST(padding_is_not_sent_but_is_accepted),
	TEST(id_129_takes_blocks_of_any_length_and_esis_past_n),
	TEST(an_oti_that_asks_for_too_much_memory_is_refused),
	TEST(asking_for_more_repair_keeps_the_partition),
	TEST(a_small_object_draws_a_warning_until_it_is_protected),
	TEST(a_stripe_is_the_object_that_its_oti_describes),
	{ 0 },
};
