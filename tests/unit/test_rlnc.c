/* RLNC: representations, nodes in generations and sliding windows, and a chain of lossy links. */
#include "plugin/common/bytes.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/rlnc.h>
#include <stdio.h>
#include <string.h>

#define SIZE 24
#define ROOM 4096

static struct lacuna_rlnc *new_node(unsigned field_bits, uint32_t window)
{
	struct lacuna_rlnc_config config = { field_bits, SIZE, window, window > 1023 };
	struct lacuna_rlnc *node;

	REQUIRE(lacuna_rlnc_new(&node, &config) == 0);
	return node;
}

static void add_sources(struct lacuna_rlnc *node, uint64_t first, uint32_t count)
{
	for (uint64_t index = first; index < first + count; index++) {
		uint64_t state = index;
		uint8_t symbol[SIZE];

		unit_fill(&state, symbol, SIZE);
		CHECK(lacuna_rlnc_add_source(node, index, symbol) == 0);
	}
}

/* How many of these sources a node has released. Each must be right. */
static uint32_t released(const struct lacuna_rlnc *node, uint64_t first, uint32_t count)
{
	uint32_t found = 0;

	for (uint64_t index = first; index < first + count; index++) {
		const void *got = lacuna_rlnc_source(node, index);
		uint64_t state = index;
		uint8_t symbol[SIZE];

		unit_fill(&state, symbol, SIZE);
		REQUIRE(!got || memcmp(got, symbol, SIZE) == 0);
		found += got != NULL;
	}
	return found;
}

static void deliver(const struct lacuna_rlnc *from, struct lacuna_rlnc *to, const uint8_t *packet,
		    int size)
{
	REQUIRE(size > 0 &&
		lacuna_rlnc_receive(to, lacuna_rlnc_offset(from), packet, size) == size);
}

static void the_drafts_examples_are_written_and_parsed(void)
{
	static const uint8_t filler[32] = "coefficients and symbols' data.";
	static const struct {
		struct lacuna_rlnc_representation representation;
		bool large;
		int size;
		const char *header;
	} examples[] = {
		{ { LACUNA_RLNC_SYSTEMATIC, 3, 0, 0, NULL, filler }, false, 8, "\x4c\x00" },
		{ { LACUNA_RLNC_SEEDED, 2, 8, 4, NULL, filler }, false, 7, "\x88\x08\x04" },
		{ { LACUNA_RLNC_EXPLICIT, 2, 8, 0, filler, filler }, false, 22, "\xc8\x08" },
		{ { LACUNA_RLNC_SYSTEMATIC, 3, 5, 0, NULL, filler }, true, 9, "\x4c\x00\x05" },
		{ { LACUNA_RLNC_SEEDED, 2, 8, 4, NULL, filler }, true, 8, "\x88\x00\x08\x04" },
		{ { LACUNA_RLNC_EXPLICIT, 2, 8, 0, filler, filler }, true, 23, "\xc8\x00\x08" },
		{ { LACUNA_RLNC_SEEDED, 0, 8, 9, NULL, filler }, false, 3, "\x80\x08\x09" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(examples); i++) {
		const struct lacuna_rlnc_representation *sent = &examples[i].representation;
		struct lacuna_rlnc_config config = { 8, 2, 8, examples[i].large };
		struct lacuna_rlnc_representation got;
		uint8_t bytes[32];
		int size = examples[i].size;

		CHECK(lacuna_rlnc_write(&config, sent, bytes, size - 1) == -ENOBUFS);
		REQUIRE(lacuna_rlnc_write(&config, sent, bytes, size) == size);
		CHECK(memcmp(bytes, examples[i].header,
			     2 + config.large + (sent->type == LACUNA_RLNC_SEEDED)) == 0);
		for (int cut = 0; cut < size; cut++)
			CHECK(lacuna_rlnc_parse(&config, &got, bytes, cut) == -EBADMSG);
		REQUIRE(lacuna_rlnc_parse(&config, &got, bytes, sizeof(bytes)) == size);
		CHECK(got.type == sent->type && got.symbols == sent->symbols &&
		      got.rank == sent->rank && got.seed == sent->seed);
		CHECK(memcmp(got.data, filler, 2 * got.symbols) == 0);
		CHECK(!sent->coefficients ||
		      (got.coefficients && memcmp(got.coefficients, filler, 16) == 0));
	}
}

static void bad_headers_and_configurations_are_refused(void)
{
	static const uint8_t headers[][64] = { { 0x04, 1 }, { 0x84, 9 }, { 0xc4, 9 }, { 0x48, 7 } };
	static const struct lacuna_rlnc_config configs[] = {
		{ 2, 2, 8, false },    { 8, 0, 8, false },     { 8, 2, 0, false },
		{ 8, 2, 1024, false }, { 8, 2, 262144, true }, { 8, SIZE_MAX, 8, false },
	};
	struct lacuna_rlnc_config config = { 8, 2, 8, false };
	struct lacuna_rlnc_representation got;
	struct lacuna_rlnc *node;

	for (size_t i = 0; i < ARRAY_SIZE(headers); i++)
		CHECK(lacuna_rlnc_parse(&config, &got, headers[i], sizeof(headers[i])) == -EBADMSG);
	for (size_t i = 0; i < ARRAY_SIZE(configs); i++)
		CHECK(lacuna_rlnc_new(&node, &configs[i]) == -EINVAL);
}

static void a_node_refuses_what_it_cannot_send_or_hold(void)
{
	struct lacuna_rlnc *node = new_node(8, 4);
	uint8_t packet[ROOM] = { 0 };

	CHECK(lacuna_rlnc_send_seeded(node, 1, 0, packet, ROOM) == -ENODATA);
	CHECK(lacuna_rlnc_send_recoded(node, 1, 0, packet, ROOM) == -ENODATA);
	CHECK(lacuna_rlnc_send_recoded(node, 0, 0, packet, ROOM) == 2);
	CHECK(lacuna_rlnc_add_source(node, 4, packet) == -ERANGE);
	add_sources(node, 0, 3);
	CHECK(lacuna_rlnc_send_systematic(node, 2, 2, packet, ROOM) == -ENODATA);
	CHECK(lacuna_rlnc_send_seeded(node, 16, 0, packet, ROOM) == -EINVAL);
	CHECK(lacuna_rlnc_send_seeded(node, 1, 0, packet, SIZE) == -ENOBUFS);

	int size = lacuna_rlnc_send_seeded(node, 1, 0, packet, ROOM);
	CHECK(lacuna_rlnc_receive(node, 2, packet, size) == -ERANGE);
	CHECK(lacuna_rlnc_receive(node, UINT64_MAX, packet, size) == -EBADMSG);
	lacuna_rlnc_slide(node, 1);
	CHECK(lacuna_rlnc_receive(node, 0, packet, size) == size && lacuna_rlnc_rank(node) == 2);
	lacuna_rlnc_slide(node, 0);
	CHECK(lacuna_rlnc_offset(node) == 1 && released(node, 0, 4) == 2);
	lacuna_rlnc_slide(node, UINT64_MAX - 1);
	CHECK(lacuna_rlnc_rank(node) == 0);
	lacuna_rlnc_free(node);
}

static void sources_are_released_before_the_generation_is_full(void)
{
	struct lacuna_rlnc *encoder = new_node(8, 10), *decoder = new_node(8, 10);
	uint8_t packet[ROOM];

	add_sources(encoder, 0, 3);
	deliver(encoder, decoder, packet, lacuna_rlnc_send_seeded(encoder, 2, 1, packet, ROOM));
	CHECK(lacuna_rlnc_rank(decoder) == 2 && released(decoder, 0, 10) == 0);
	add_sources(encoder, 3, 7);
	deliver(encoder, decoder, packet, lacuna_rlnc_send_seeded(encoder, 1, 2, packet, ROOM));
	deliver(encoder, decoder, packet, lacuna_rlnc_send_seeded(encoder, 1, 2, packet, ROOM));
	CHECK(lacuna_rlnc_rank(decoder) == 3 && released(decoder, 0, 10) == 0);
	deliver(encoder, decoder, packet, lacuna_rlnc_send_systematic(encoder, 1, 1, packet, ROOM));
	CHECK(lacuna_rlnc_rank(decoder) == 4 && released(decoder, 0, 3) == 3 &&
	      released(decoder, 3, 7) == 0);
	lacuna_rlnc_free(encoder);
	lacuna_rlnc_free(decoder);
}

/* Coefficients from TinyMT's lowest bit would stop at rank 127. */
static void binary_seeded_coding_reaches_full_rank(void)
{
	struct lacuna_rlnc *encoder = new_node(1, 1023), *decoder = new_node(1, 1023);
	uint8_t packet[ROOM];

	add_sources(encoder, 0, 1023);
	for (unsigned seed = 0; seed < 70; seed++)
		deliver(encoder, decoder, packet,
			lacuna_rlnc_send_seeded(encoder, 15, seed, packet, ROOM));
	CHECK(released(decoder, 0, 1023) == 1023);
	lacuna_rlnc_free(encoder);
	lacuna_rlnc_free(decoder);
}

static void the_largest_window_repairs_a_loss(void)
{
	uint32_t window = LACUNA_RLNC_MAX_LARGE_WINDOW;
	struct lacuna_rlnc *encoder = new_node(8, window), *decoder = new_node(8, window);
	uint8_t packet[ROOM];

	add_sources(encoder, 0, window);
	add_sources(decoder, 2, window - 2);
	deliver(encoder, decoder, packet, lacuna_rlnc_send_seeded(encoder, 3, 1, packet, ROOM));
	CHECK(lacuna_rlnc_rank(decoder) == window && released(decoder, 0, 2) == 2);
	lacuna_rlnc_free(encoder);
	lacuna_rlnc_free(decoder);
}

static int send_anything(struct lacuna_rlnc *node, uint64_t *state, uint32_t window,
			 uint8_t *packet)
{
	unsigned symbols = unit_below(state, 4), kind = unit_below(state, 3);

	if (kind == 0)
		return lacuna_rlnc_send_systematic(
			node, symbols, lacuna_rlnc_offset(node) + unit_below(state, window), packet,
			ROOM);
	if (kind == 1)
		return lacuna_rlnc_send_seeded(node, symbols, (uint8_t)unit_random(state), packet,
					       ROOM);
	return lacuna_rlnc_send_recoded(node, symbols, (uint32_t)unit_random(state), packet, ROOM);
}

/* Three nodes slide at their own pace and send each other whatever they can. */
static void any_traffic_between_sliding_windows_releases_only_right_bytes(void)
{
	uint64_t state = unit_seed(), seen = 0;
	uint8_t packet[ROOM];

	for (unsigned round = 0; round < 60; round++) {
		uint32_t window = 1 + unit_below(&state, 40), bits = round % 2 ? 1 : 8;
		struct lacuna_rlnc *nodes[] = { new_node(bits, window), new_node(bits, window),
						new_node(bits, window) };

		for (unsigned step = 0; step < 600; step++) {
			struct lacuna_rlnc *from = nodes[unit_below(&state, 3)],
					   *to = nodes[1 + unit_below(&state, 2)];
			int size = send_anything(from, &state, window, packet);

			if (size != -ENODATA) {
				int rc = lacuna_rlnc_receive(to, lacuna_rlnc_offset(from), packet,
							     size);

				CHECK(size > 0 && (rc == size || rc == -ERANGE));
			}
			seen += released(to, lacuna_rlnc_offset(to), window);
			lacuna_rlnc_slide(from, step / 8 + unit_below(&state, 2));
			add_sources(nodes[0], lacuna_rlnc_offset(nodes[0]),
				    1 + unit_below(&state, window));
		}
		for (size_t i = 0; i < ARRAY_SIZE(nodes); i++)
			lacuna_rlnc_free(nodes[i]);
	}
	CHECK(seen > 10000);
}

/* Systematic at rate 2/3 with a tenth lost. The receiver's window is the longer, to wait for
 * repair. */
static void a_sliding_window_carries_a_stream_over_a_lossy_link(void)
{
	enum {
		LENGTH = 3000,
		SENT = 32,
		KEPT = 96
	};
	struct lacuna_rlnc *encoder = new_node(8, SENT), *decoder = new_node(8, KEPT);
	uint64_t state = unit_seed(), delivered = 0;
	uint8_t packet[ROOM];

	for (uint64_t index = 0; index < LENGTH + KEPT; index++) {
		if (index >= KEPT) {
			delivered += released(decoder, index - KEPT, 1);
			lacuna_rlnc_slide(decoder, index - KEPT + 1);
		}
		lacuna_rlnc_slide(encoder, index < SENT ? 0 : index - SENT + 1);
		add_sources(encoder, index, 1);
		if (unit_below(&state, 10))
			deliver(encoder, decoder, packet,
				lacuna_rlnc_send_systematic(encoder, 1, index, packet, ROOM));
		if (index % 2 && unit_below(&state, 10))
			deliver(encoder, decoder, packet,
				lacuna_rlnc_send_seeded(encoder, 1, (uint8_t)(index / 2), packet,
							ROOM));
	}
	CHECK(delivered == LENGTH);
	lacuna_rlnc_free(encoder);
	lacuna_rlnc_free(decoder);
}

#define HOPS 4
#define GENERATION 32

/* Sends one generation down links that each lose 30%. Returns the transmissions of all nodes. */
static unsigned cross_chain(struct lacuna_rlnc *const nodes[HOPS + 1], bool recode, uint64_t *state)
{
	unsigned transmissions = 0;
	uint8_t packet[ROOM];

	while (lacuna_rlnc_rank(nodes[HOPS]) < GENERATION) {
		int size = 0;

		for (unsigned hop = 0; hop < HOPS; hop++) {
			if (hop == 0 || recode)
				size = lacuna_rlnc_send_recoded(
					nodes[hop], 1, (uint32_t)unit_random(state), packet, ROOM);
			transmissions += size > 0;
			if (unit_below(state, 10) < 3)
				size = 0;
			if (size > 0)
				deliver(nodes[hop], nodes[hop + 1], packet, size);
		}
	}
	return transmissions;
}

static unsigned chain_transmissions(unsigned field_bits, bool recode)
{
	struct lacuna_rlnc *nodes[HOPS + 1];
	uint64_t state = unit_seed();
	unsigned total = 0;

	for (unsigned i = 0; i <= HOPS; i++)
		nodes[i] = new_node(field_bits, GENERATION);
	for (uint64_t offset = 0; offset < 50 * GENERATION; offset += GENERATION) {
		for (unsigned i = 0; i <= HOPS; i++)
			lacuna_rlnc_slide(nodes[i], offset);
		add_sources(nodes[0], offset, GENERATION);
		total += cross_chain(nodes, recode, &state);
		CHECK(released(nodes[HOPS], offset, GENERATION) == GENERATION);
	}
	for (unsigned i = 0; i <= HOPS; i++)
		lacuna_rlnc_free(nodes[i]);
	return total;
}

static void recoding_needs_fewer_transmissions_than_forwarding(void)
{
	for (unsigned bits = 1; bits <= 8; bits += 7) {
		unsigned recoding = chain_transmissions(bits, true),
			 forwarding = chain_transmissions(bits, false);

		printf("GF(2^%u): recoding %u, forwarding %u\n", bits, recoding, forwarding);
		CHECK(recoding < forwarding);
	}
}

static void a_source_is_seen_before_it_is_decoded(void)
{
	struct lacuna_rlnc *sender = new_node(8, 8), *receiver = new_node(8, 16);
	struct lacuna_rlnc_feedback early, feedback;
	uint8_t packet[ROOM];

	add_sources(sender, 0, 6);
	add_sources(receiver, 4, 1);
	lacuna_rlnc_report(receiver, &early);
	deliver(sender, receiver, packet, lacuna_rlnc_send_seeded(sender, 2, 1, packet, ROOM));
	lacuna_rlnc_report(receiver, &feedback);
	CHECK(feedback.undecoded == 0 && feedback.unseen == 2 && feedback.ahead == 1);
	for (uint64_t index = 0; index < 20; index++)
		CHECK(lacuna_rlnc_seen(receiver, index) == (index < 2 || index == 4));
	CHECK(lacuna_rlnc_acknowledge(sender, &feedback) == 3 && lacuna_rlnc_offset(sender) == 2);
	CHECK(lacuna_rlnc_acknowledge(sender, &early) == 4 && lacuna_rlnc_offset(sender) == 2);

	deliver(sender, receiver, packet, lacuna_rlnc_send_seeded(sender, 3, 2, packet, ROOM));
	CHECK(released(receiver, 0, 6) == 6);
	feedback = (struct lacuna_rlnc_feedback){ UINT64_MAX, UINT64_MAX, UINT32_MAX };
	CHECK(lacuna_rlnc_acknowledge(sender, &feedback) == 0 && lacuna_rlnc_offset(sender) == 6);
	CHECK(strstr(lacuna_rlnc_parse_refusal(&(struct lacuna_rlnc_config){ 8, SIZE, 8, false },
					       packet, 9),
		     "shorter"));
	lacuna_rlnc_free(sender);
	lacuna_rlnc_free(receiver);
}

/* Only coded symbols are sent, and a quarter of the packets are lost in each direction. */
static void acknowledging_what_is_seen_loses_nothing(void)
{
	for (unsigned bits = 1; bits <= 8; bits += 7) {
		struct lacuna_rlnc *sender = new_node(bits, 8), *receiver = new_node(bits, 500);
		uint64_t state = unit_seed(), next = 0, most_ahead = 0;
		struct lacuna_rlnc_feedback feedback = { 0 };
		uint8_t packet[ROOM];

		for (unsigned sent = 0; feedback.undecoded < 500; sent++) {
			REQUIRE(sent < 10000);
			if (next < 500 && next < lacuna_rlnc_offset(sender) + 8)
				add_sources(sender, next++, 1);

			int size = lacuna_rlnc_send_recoded(sender, 1, sent, packet, ROOM);
			if (unit_below(&state, 4))
				deliver(sender, receiver, packet, size);
			lacuna_rlnc_report(receiver, &feedback);
			most_ahead = max_u64(most_ahead, feedback.unseen - feedback.undecoded);
			if (unit_below(&state, 4))
				CHECK(lacuna_rlnc_acknowledge(sender, &feedback) ==
				      next - lacuna_rlnc_rank(receiver));
		}
		CHECK(released(receiver, 0, 500) == 500 && most_ahead > 8);
		lacuna_rlnc_free(sender);
		lacuna_rlnc_free(receiver);
	}
}

const struct unit_test unit_tests[] = {
	TEST(the_drafts_examples_are_written_and_parsed),
	TEST(bad_headers_and_configurations_are_refused),
	TEST(a_node_refuses_what_it_cannot_send_or_hold),
	TEST(sources_are_released_before_the_generation_is_full),
	TEST(binary_seeded_coding_reaches_full_rank),
	TEST(the_largest_window_repairs_a_loss),
	TEST(any_traffic_between_sliding_windows_releases_only_right_bytes),
	TEST(a_sliding_window_carries_a_stream_over_a_lossy_link),
	TEST(recoding_needs_fewer_transmissions_than_forwarding),
	TEST(a_source_is_seen_before_it_is_decoded),
	TEST(acknowledging_what_is_seen_loses_nothing),
	{ 0 },
};
