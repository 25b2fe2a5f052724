/* What a receiver of objects can ask and control: progress, deferring, and the limit on work. */
#include "tests/unit/objects.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct link {
	struct lacuna_oti oti;
	uint8_t *object;
	struct lacuna_object_encoder *encoder;
	struct lacuna_object_decoder *decoder;
};

static struct link new_link(struct lacuna_oti oti, size_t memory_limit, uint64_t work_limit)
{
	struct link link = { oti, .object = unit_alloc(oti.length) };
	uint64_t state = unit_seed();

	unit_fill(&state, link.object, oti.length);
	REQUIRE(lacuna_object_encoder_new(&link.encoder, &oti, link.object) == 0);
	REQUIRE(lacuna_object_decoder_new_limited(&link.decoder, &oti, memory_limit, work_limit) ==
		0);
	return link;
}

static void deliver(const struct link *link, uint32_t sbn, uint32_t index)
{
	uint8_t packet[2048];
	int size = lacuna_object_encoder_write(link->encoder, sbn, index, packet, sizeof(packet));

	REQUIRE(size > 0 && lacuna_object_decoder_add(link->decoder, packet, size) == 0);
}

static struct lacuna_progress progress_of(const struct link *link)
{
	struct lacuna_progress progress;

	lacuna_object_decoder_progress(link->decoder, &progress);
	return progress;
}

static bool is_done(const struct link *link)
{
	return progress_of(link).present == progress_of(link).sources;
}

/* Checks that the object has arrived. */
static void close_link(const struct link *link)
{
	uint8_t *got = unit_alloc(link->oti.length);

	CHECK(lacuna_object_decoder_read(link->decoder, got) == 0 &&
	      memcmp(got, link->object, link->oti.length) == 0);
	lacuna_object_encoder_free(link->encoder);
	lacuna_object_decoder_free(link->decoder);
	free(link->object);
	free(got);
}

static void check_blocks_add_up(const struct link *link)
{
	struct lacuna_progress whole = progress_of(link), sum = { 0 }, block;
	uint32_t esis[100];

	for (uint32_t sbn = 0; sbn < whole.blocks; sbn++) {
		if (lacuna_object_decoder_block(link->decoder, sbn, &block) == -ENODATA)
			continue;
		CHECK(lacuna_object_decoder_missing(link->decoder, sbn, 0, esis,
						    ARRAY_SIZE(esis)) ==
		      (int)(block.sources - block.present));
		sum.sources += block.sources;
		sum.decoded += block.decoded;
		sum.present += block.present;
		sum.needed += block.needed;
	}
	CHECK(whole.blocks <= lacuna_oti_blocks(&link->oti));
	CHECK(whole.sources == sum.sources || scheme_k_varies(&link->oti));
	CHECK(whole.decoded == sum.decoded && whole.present == sum.present &&
	      whole.needed == sum.needed + whole.sources - sum.sources);
}

/* `needed` promises that the block cannot be done sooner, and for Reed-Solomon that it is then. */
static void receive_block(uint64_t *state, const struct link *link, uint32_t sbn)
{
	uint32_t packets = lacuna_object_encoder_packets(link->encoder, sbn), sent = 0;
	uint32_t *order = new_shuffle(state, packets);
	struct lacuna_progress block = { 0 };
	uint64_t soonest = 0;

	while (!block.decoded) {
		REQUIRE(sent < packets);
		deliver(link, sbn, order[sent++]);
		if (unit_below(state, 8) == 0)
			check_blocks_add_up(link);
		if (unit_below(state, 8) == 0 || sent == packets)
			lacuna_object_decoder_solve(link->decoder, sbn);
		REQUIRE(lacuna_object_decoder_block(link->decoder, sbn, &block) == 0);
		if (!block.decoded)
			soonest =
				max_u64(soonest, sent + div_up(block.needed, link->oti.group_size));
		if (scheme_is_rs(link->oti.encoding_id) && link->oti.group_size == 1)
			CHECK(block.needed == block.sources - min_u64(sent, block.sources));
	}
	CHECK(sent >= soonest);
	free(order);
}

static void progress_is_true_at_every_packet(void)
{
	uint64_t state = unit_seed();

	for (unsigned round = 0; round < 360; round++) {
		struct link link =
			new_link(random_oti(&state, round, 3000, 100), SIZE_MAX, UINT64_MAX);
		uint32_t blocks = lacuna_oti_blocks(&link.oti),
			 *order = new_shuffle(&state, blocks);

		lacuna_object_decoder_defer(link.decoder, round % 2);
		for (uint32_t i = 0; i < blocks; i++) {
			CHECK(!is_done(&link) &&
			      progress_of(&link).decoded < progress_of(&link).blocks);
			receive_block(&state, &link, order[i]);
		}
		CHECK(is_done(&link) && progress_of(&link).needed == 0 &&
		      progress_of(&link).decoded == blocks && progress_of(&link).blocks == blocks);
		close_link(&link);
		free(order);
	}
}

static const struct lacuna_oti two_blocks = { 5, 36, 4, 5, 10, 1, 8, 0, 0, false };

static void the_missing_sources_are_listed_and_suffice(void)
{
	struct link link = new_link(two_blocks, SIZE_MAX, UINT64_MAX);
	uint32_t esis[5];

	deliver(&link, 0, 1);
	deliver(&link, 0, 3);
	CHECK(lacuna_object_decoder_missing(link.decoder, 0, 1, esis, 1) == 1 && esis[0] == 2);
	CHECK(lacuna_object_decoder_missing(link.decoder, 2, 0, esis, 5) == -EINVAL);
	for (uint32_t sbn = 0; sbn < 2; sbn++) {
		int count = lacuna_object_decoder_missing(link.decoder, sbn, 0, esis, 5);

		CHECK(count == (sbn == 0 ? 3 : 4));
		for (int i = 0; i < count; i++)
			deliver(&link, sbn, esis[i]);
	}
	close_link(&link);
}

static void a_deferred_block_waits_to_be_solved(void)
{
	struct link link = new_link(two_blocks, SIZE_MAX, UINT64_MAX);

	lacuna_object_decoder_defer(link.decoder, true);
	CHECK(lacuna_object_decoder_solve(link.decoder, 0) == -EAGAIN);
	CHECK(lacuna_object_decoder_solve(link.decoder, 2) == -EINVAL);
	for (uint32_t index = 9; index > 2; index--)
		deliver(&link, 0, index);
	for (uint32_t index = 0; index < 4; index++)
		deliver(&link, 1, index);
	CHECK(progress_of(&link).needed == 0 && progress_of(&link).decoded == 1);
	CHECK(lacuna_object_decoder_read(link.decoder, NULL) == -EAGAIN);
	CHECK(lacuna_object_decoder_solve(link.decoder, 0) == 0);
	close_link(&link);
}

static const struct lacuna_oti ldpc = { 3, 40000, 4, 10000, 15000, 1, 0, 5, 1, false };

/* Returns how many packets it takes. */
static uint32_t packets_for_ldpc(size_t memory_limit, uint64_t work_limit, bool defer)
{
	struct link link = new_link(ldpc, memory_limit, work_limit);
	uint64_t state = unit_seed();
	uint32_t *order = new_shuffle(&state, ldpc.max_n), sent = 0;

	lacuna_object_decoder_defer(link.decoder, defer);
	while (!is_done(&link))
		deliver(&link, 0, order[sent++]);
	close_link(&link);
	free(order);
	return sent;
}

static void ldpc_trades_work_for_packets(void)
{
	uint64_t memory = lacuna_object_decoder_memory(&ldpc),
		 work = lacuna_object_decoder_work(&ldpc);
	uint32_t fewest = packets_for_ldpc(SIZE_MAX, UINT64_MAX, false);
	uint32_t by_peeling = packets_for_ldpc(SIZE_MAX, UINT64_MAX, true);

	CHECK(fewest < 10200 && by_peeling > 10800);
	CHECK(packets_for_ldpc(memory, UINT64_MAX, false) == fewest);
	CHECK(packets_for_ldpc(memory, 20 * work, false) == fewest);
	CHECK(packets_for_ldpc(memory, work, false) == by_peeling);
}

/* A burst that takes half the sources leaves a far larger core than random losses do. */
static int solve_after_burst(size_t memory_limit, uint64_t work_limit)
{
	struct lacuna_oti oti = { 3, 160000, 4, 40000, 60000, 1, 0, 5, 1, false };
	struct link link =
		new_link(oti, memory_limit ? memory_limit : lacuna_object_decoder_memory(&oti),
			 work_limit ? work_limit : lacuna_object_decoder_work(&oti));

	lacuna_object_decoder_defer(link.decoder, true);
	for (uint32_t index = 19700; index < oti.max_n; index++)
		deliver(&link, 0, index);
	CHECK(!is_done(&link) && progress_of(&link).needed == 0);

	int rc = lacuna_object_decoder_solve(link.decoder, 0);
	for (uint32_t index = 0; !is_done(&link); index++)
		deliver(&link, 0, index);
	close_link(&link);
	return rc;
}

static void an_elimination_beyond_either_limit_waits_for_packets(void)
{
	CHECK(solve_after_burst(SIZE_MAX, UINT64_MAX) == 0);
	CHECK(solve_after_burst(SIZE_MAX, 0) == -EDQUOT);
	CHECK(solve_after_burst(0, UINT64_MAX) == -EDQUOT);
}

static void limits_below_the_figures_are_refused(void)
{
	struct lacuna_oti invalid = { 0 };
	uint64_t memory = lacuna_object_decoder_memory(&ldpc),
		 work = lacuna_object_decoder_work(&ldpc);
	struct lacuna_object_decoder *decoder;

	CHECK(lacuna_object_decoder_new_limited(&decoder, &ldpc, memory - 1, work) == -EFBIG);
	CHECK(lacuna_object_decoder_new_limited(&decoder, &ldpc, memory, work - 1) == -EDQUOT);
	CHECK(!decoder && lacuna_object_decoder_memory(&invalid) == UINT64_MAX &&
	      lacuna_object_decoder_work(&invalid) == UINT64_MAX);
}

static int new_by_default(struct lacuna_oti oti)
{
	struct lacuna_object_decoder *decoder;
	int rc = lacuna_object_decoder_new(&decoder, &oti, SIZE_MAX);

	lacuna_object_decoder_free(decoder);
	return rc;
}

static void work_is_limited_by_the_objects_size_by_default(void)
{
	static const struct lacuna_oti usual[] = {
		{ 5, 50000000000, 1400, 170, 255, 1, 8, 0, 0, false },
		{ 129, 500000000, 1400, 170, 255, 1, 8, 0, 0, false },
		{ 2, 5000000000, 1400, 32767, 65534, 1, 16, 0, 0, false },
		{ 2, 500000000, 16, 32767, 65534, 1, 16, 0, 0, false },
		{ 3, 5000000000, 1400, 524288, 786432, 1, 0, 5, 1, false },
		{ 255, 280000000, 1400, 2000, 3000, 1, 8, 0, 1, false },
		{ LACUNA_ID_NORM_RS, 1, 1400, 4000, 8000, 1, 16, 0, 0, false },
	};

	for (size_t i = 0; i < ARRAY_SIZE(usual); i++)
		CHECK(new_by_default(usual[i]) == 0);
	CHECK(new_by_default((struct lacuna_oti){ 255, 400000, 1, 4000, 8000, 1, 8, 0, 1,
						  false }) == -EDQUOT);
}

/* Two blocks of 5+5, from a sender with Rizzo's matrix. The first is all zeros. */
static struct link new_mismatched_link(void)
{
	struct lacuna_oti oti = { 5, 80, 8, 5, 10, 1, 8, 0, 0, false };
	struct link link = new_link(oti, SIZE_MAX, UINT64_MAX);

	oti.rizzo = true;
	memset(link.object, 0, 40);
	lacuna_object_encoder_free(link.encoder);
	REQUIRE(lacuna_object_encoder_new(&link.encoder, &oti, link.object) == 0);
	return link;
}

/* Sends the packets that the digits name, and returns the answer to the last. */
static int offer(const struct link *link, uint32_t sbn, const char *indexes)
{
	uint8_t packet[64];
	int rc = 0;

	for (; *indexes; indexes++) {
		int size = lacuna_object_encoder_write(link->encoder, sbn, *indexes - '0', packet,
						       sizeof(packet));

		REQUIRE(rc == 0 && size > 0);
		rc = lacuna_object_decoder_add(link->decoder, packet, size);
	}
	return rc;
}

static void close_doubted_link(const struct link *link)
{
	CHECK(lacuna_object_decoder_read(link->decoder, link->object) == -EBADMSG);
	CHECK(strstr(lacuna_object_decoder_refusal(link->decoder), "matrix"));
	lacuna_object_encoder_free(link->encoder);
	lacuna_object_decoder_free(link->decoder);
	free(link->object);
}

/* The spare is a repair symbol or a source, and may follow repeats, which prove nothing. */
static void one_spare_symbol_exposes_another_matrix(void)
{
	static const char *const orders[] = { "012356", "012564", "01235516", "567890", "9876540" };

	for (size_t i = 0; i < 2 * ARRAY_SIZE(orders); i++) {
		struct link link = new_mismatched_link();
		bool defer = i % 2;

		CHECK(offer(&link, 0, "0456789") == 0);
		lacuna_object_decoder_defer(link.decoder, defer);
		CHECK(offer(&link, 1, orders[i / 2]) == (defer ? 0 : -EBADMSG));
		CHECK(lacuna_object_decoder_solve(link.decoder, 1) == -EBADMSG);
		close_doubted_link(&link);
	}
}

static void another_matrix_does_no_harm_until_a_source_is_lost(void)
{
	struct link whole = new_mismatched_link(), lossy = new_mismatched_link();

	CHECK(offer(&whole, 1, "0123456789") == 0 && offer(&whole, 0, "0123456789") == 0);
	close_link(&whole);
	CHECK(offer(&lossy, 1, "0123456789") == 0 && offer(&lossy, 0, "12345") == -EBADMSG);
	close_doubted_link(&lossy);
}

static void a_refused_packet_has_a_reason(void)
{
	static const struct {
		const char *packet;
		size_t size;
		const char *reason;
	} packets[] = {
		{ "\0\0\0", 3, "ends within" },
		{ "\0\0\2\0four", 8, "no source block" },
		{ "\0\0\0\377four", 8, "ESI" },
		{ "\0\0\0\0three", 9, "whole symbols" },
	};
	struct lacuna_object_decoder *decoder;

	REQUIRE(lacuna_object_decoder_new(&decoder, &two_blocks, SIZE_MAX) == 0);
	for (size_t i = 0; i < ARRAY_SIZE(packets); i++) {
		REQUIRE(lacuna_object_decoder_add(decoder, (const uint8_t *)packets[i].packet,
						  packets[i].size) == -EBADMSG);
		CHECK(strstr(lacuna_object_decoder_refusal(decoder), packets[i].reason));
	}
	CHECK(lacuna_object_decoder_add(decoder, (const uint8_t *)"\0\0\0\0four", 8) == 0);
	CHECK(!lacuna_object_decoder_refusal(decoder));
	lacuna_object_decoder_free(decoder);
}

const struct unit_test unit_tests[] = {
	TEST(progress_is_true_at_every_packet),
	TEST(the_missing_sources_are_listed_and_suffice),
	TEST(a_deferred_block_waits_to_be_solved),
	TEST(ldpc_trades_work_for_packets),
	TEST(an_elimination_beyond_either_limit_waits_for_packets),
	TEST(limits_below_the_figures_are_refused),
	TEST(work_is_limited_by_the_objects_size_by_default),
	TEST(one_spare_symbol_exposes_another_matrix),
	TEST(another_matrix_does_no_harm_until_a_source_is_lost),
	TEST(a_refused_packet_has_a_reason),
	{ 0 },
};
