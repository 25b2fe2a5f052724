/* Runs in frames, and the ways in which flash is read and written. */
#include "fusefs/fragment/frames.h"
#include "fusefs/segment/segment.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#include <unistd.h>

#define DISKS 6
#define BLOCK ((size_t)FRAME_BLOCK_SIZE)
#define FULL_RUN (4 * MIB) /* at 4+2: 32 stripes, in three groups */
#define HEAD BLOCK
#define GROUP (HEAD + (size_t)GROUP_STRIPES * SYMBOL_MAX_SIZE)

/* The disks are large enough for runs of the full length. */
static struct rig *pool_with_a_file(enum lacuna_code code, size_t size)
{
	struct rig *rig = rig_new(DISKS, code, 4, 2);

	REQUIRE(rig_close(rig) == 0);
	sim_set_flash(UINT64_MAX);
	for (unsigned disk = 0; disk < DISKS; disk++)
		sim_set_size(disk, 4096 * MIB);
	REQUIRE(rig_open(rig) == 0 && rig_write(rig, "file", 1, 0, size) == 0);
	rig_reopen(rig);
	return rig;
}

static struct sim_file fragment(unsigned index)
{
	struct sim_file file;
	char suffix[8];

	snprintf(suffix, sizeof(suffix), ".%u", index);
	for (unsigned disk = 0; disk < DISKS; disk++)
		if (sim_find(disk, DATA_DIRECTORY, suffix, 0, &file))
			return file;
	REQUIRE(!"the fragment exists");
	return file;
}

static bool reads_right(struct rig *rig, size_t offset, size_t size)
{
	static uint8_t found[MIB], expected[MIB];

	rig_pattern(1, offset, expected, size);
	return rig_read(rig->fs, rig_file(rig, "file"), (int64_t)offset, found, size) ==
		       (ssize_t)size &&
	       memcmp(found, expected, size) == 0;
}

static uint64_t bytes_fetched_for(struct rig *rig, size_t offset, size_t size)
{
	uint64_t before = sim_bytes_read();

	CHECK(reads_right(rig, offset, size));
	return sim_bytes_read() - before;
}

static void a_small_read_fetches_its_blocks_and_a_table_once(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	CHECK(bytes_fetched_for(rig, 3 * MIB + BLOCK, BLOCK) == 2 * BLOCK);
	CHECK(bytes_fetched_for(rig, MIB + 2 * BLOCK, BLOCK) == BLOCK);
	CHECK(bytes_fetched_for(rig, 2 * MIB + 100, BLOCK) == 2 * BLOCK);
	CHECK(bytes_fetched_for(rig, SYMBOL_MAX_SIZE - 1, 2) == 3 * BLOCK);
	rig_free(rig);
}

static void any_range_reads_right_in_every_code_and_without_two_disks(void)
{
	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RLNC; code++) {
		size_t size = FULL_RUN + 1700 * KIB + 77;
		struct rig *rig = pool_with_a_file(code, size);

		for (unsigned i = 0; i < 200; i++) {
			size_t offset = unit_below(&rig->random, size);
			size_t most = min_u64(size - offset, i % 8 ? 3 * BLOCK : MIB);

			CHECK(reads_right(rig, offset, 1 + unit_below(&rig->random, most)));
			if (i == 149)
				CHECK(rig_health(rig)->verdict == POOL_HEALTHY);
			if (i == 150 || i == 175)
				sim_set_state(i % DISKS + i / 175, SIM_AWAY);
		}
		rig_free(rig);
	}
}

static void flash_is_written_and_read_past_the_page_cache(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	CHECK(sim_went_direct().written >= FULL_RUN / 4 * DISKS);
	for (size_t offset = 0; offset < FULL_RUN; offset += MIB)
		CHECK(reads_right(rig, offset, MIB));
	CHECK(sim_went_direct().read >= FULL_RUN && sim_take_prefetched().requests == 0);
	rig_free(rig);
}

static void a_block_from_any_other_place_fails_even_with_its_checksum(void)
{
	static const struct {
		unsigned index, stripe, block;
	} places[] = { { 0, 0, 1 }, { 0, 1, 0 }, { 1, 0, 0 } };

	for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
		struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);
		uint8_t *to = fragment(0).bytes, *from = fragment(places[i].index).bytes;
		size_t number = places[i].stripe * (SYMBOL_MAX_SIZE / BLOCK) + places[i].block;

		memcpy(to + HEAD, from + HEAD + number * BLOCK, BLOCK);
		for (size_t table = RUN_HEADER_SIZE; table < 3 * GROUP; table += GROUP)
			memcpy(to + table, from + table + number * 8, 8);
		CHECK(reads_right(rig, 0, BLOCK) && rig_health(rig)->verdict == POOL_DEGRADED);
		rig_free(rig);
	}
}

static void damage_to_any_part_of_a_head_is_found_and_repaired(void)
{
	static const size_t places[] = { RUN_HEADER_SIZE, 2000, HEAD - 1 };
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	for (size_t i = 0; i < 3 * (ARRAY_SIZE(places) + 1); i++) {
		size_t at = i % 3 * GROUP + (i < 3 ? 50 : places[i / 3 - 1]);
		unsigned index = i % DISKS;
		uint8_t sound = fragment(index).bytes[at];

		fragment(index).bytes[at] ^= 1;
		CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->damaged_fragments == 1);
		CHECK(RIG_RUN(rig, repair) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
		CHECK(fragment(index).bytes[at] == sound);
	}
	rig_free(rig);
}

static void a_read_decodes_around_a_lost_table_and_has_it_healed(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	memset(fragment(0).bytes + GROUP, 0, HEAD);
	CHECK(reads_right(rig, (size_t)GROUP_STRIPES * 4 * SYMBOL_MAX_SIZE, BLOCK));
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && pool_settle(rig->pool) == 0);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY &&
	      !all_zero(fragment(0).bytes + GROUP, HEAD));
	rig_free(rig);
}

static void a_remembered_table_does_not_condemn_a_fragment_that_is_sound_now(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	fragment(0).bytes[RUN_HEADER_SIZE + 8] ^= 1;
	CHECK(reads_right(rig, 0, BLOCK));
	fragment(0).bytes[RUN_HEADER_SIZE + 8] ^= 1;
	CHECK(reads_right(rig, BLOCK, BLOCK) && rig_health(rig)->verdict == POOL_HEALTHY);
	rig_free(rig);
}

static void a_short_run_takes_no_more_room_in_frames(void)
{
	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++) {
		struct run old = { .k = 4, .m = 2 }, new = { .k = 4, .m = 2, .frames = true };
		struct lacuna_stripe *stripe;
		unsigned larger = 0;

		REQUIRE(lacuna_stripe_new(&stripe, code, 4, 2) == 0);
		for (; old.length <= GROUP_STRIPES * 4 * SYMBOL_MAX_SIZE; old.length += 256) {
			new.length = old.length;
			REQUIRE(run_shape(&old, stripe) == 0 && run_shape(&new, stripe) == 0);
			larger += run_size(&new) > run_size(&old);
		}
		CHECK(larger == 0);
		lacuna_stripe_free(stripe);
	}
}

/* A run that has had to narrow has several sections. */
static void coding_in_place_gives_the_same_bytes(void)
{
	struct run run = { .kind = FRAGMENT_DATA,
			   .frames = true,
			   .code = LACUNA_RS,
			   .k = 1,
			   .m = 1,
			   .length = 80 * SYMBOL_MAX_SIZE };
	static uint8_t source[3 * MIB], copied[2][3 * MIB], tables[MIB], parity[3 * MIB];
	struct lacuna_stripe *stripe;
	struct iovec pieces[100];
	size_t at = 0;

	rig_pattern(1, 0, source, run.length);
	REQUIRE(lacuna_stripe_new(&stripe, run.code, run.k, run.m) == 0);
	REQUIRE(run_shape(&run, stripe) == 0 && frames_fit_in_place(&run));
	CHECK(run_encode(&run, stripe, source, (uint8_t *[]){ copied[0], copied[1] }) == 0);
	CHECK(frames_encode_in_place(&run, stripe, source, (uint8_t *[]){ tables, parity }) == 0);

	frames_list_pieces(&run, 0, tables, source, pieces);
	for (unsigned i = 0; i < frames_piece_count(&run); at += pieces[i++].iov_len)
		CHECK(memcmp(pieces[i].iov_base, copied[0] + at, pieces[i].iov_len) == 0);
	CHECK(at == run_size(&run) && memcmp(parity, copied[1], at) == 0);
	CHECK(run_outline_intact(&run, 1, parity));
	for (uint32_t s = 0; s < run.stripes; s++)
		CHECK(frames_blocks_intact(
			&run, run_seed(&run, 1), s,
			parity + frames_table_offset(&run, frames_nearest_table(&run, s, s)), 0,
			(struct iovec){ parity + run_symbol_offset(&run, s), run.slot_size }));
	lacuna_stripe_free(stripe);
}

static void reads_go_around_flash_that_hangs(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);

	for (unsigned round = 0; round < 2; round++) {
		for (size_t index = 0; index < 4; index++)
			CHECK(reads_right(rig, (2 - round) * MIB + index * SYMBOL_MAX_SIZE, BLOCK));
		for (unsigned disk = 0; disk < DISKS; disk++)
			if (sim_find(disk, DATA_DIRECTORY, ".0", 0, &(struct sim_file){ 0 }))
				sim_set_state(disk, round == 0 ? SIM_HUNG : SIM_SOUND);
	}
	CHECK(rig_health(rig)->damaged_fragments == 0);
	rig_free(rig);
}

static void flash_that_has_failed_keeps_no_file_open(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS, FULL_RUN);
	unsigned disk = 0;

	while (!sim_find(disk, DATA_DIRECTORY, ".0", 0, &(struct sim_file){ 0 }))
		disk++;
	CHECK(reads_right(rig, MIB, BLOCK));
	sim_set_state(disk, SIM_EIO);
	CHECK(reads_right(rig, 0, BLOCK) && rig_health(rig)->tolerance == 1);

	/* Its write thread closes the journal's files in its own time. */
	for (int tries = 0; sim_open_files(disk) > 0 && tries < 3000; tries++)
		usleep(10000);
	CHECK(sim_open_files(disk) == 0);
	rig_free(rig);
}

/* Returns how many runs are in frames, and sets how many are not. */
static unsigned count_runs(struct rig *rig, unsigned *old)
{
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct run_row run = { 0 };
	unsigned framed = *old = 0;

	while (meta_next_run(meta, run.id, &run) == 0)
		++*(run.frames ? &framed : old);
	rooms_unlock(pool_rooms(rig->pool));
	return framed;
}

static void released_pools_mix_with_frames_until_a_rebalance(void)
{
	for (int format = 1; format <= 2; format++) {
		char archive[PATH_MAX];
		uint64_t before = 0, after = 0;
		unsigned old, was_old;

		snprintf(archive, sizeof(archive), "%s/tests/samples/pool-%d.tar.gz",
			 getenv("srcdir") ? getenv("srcdir") : ".", format);

		struct rig *rig = rig_from_sample(archive, 5);
		REQUIRE(rig_open(rig) == 0 && pool_settle(rig->pool) == 0);
		CHECK(count_runs(rig, &was_old) == 0 && was_old > 0);
		REQUIRE(rig_write(rig, "file", 1, 0, MIB) == 0 && rig_commit(rig) == 0);
		CHECK(count_runs(rig, &old) > 0 && old > 0 && rig_digest(rig, &before) == 0);

		CHECK(RIG_RUN(rig, rebalance) == 0 && count_runs(rig, &old) > 0 && old == 0);
		CHECK(pool_settle(rig->pool) == 0);

		uint64_t used = rig_used(5), written = sim_bytes_written();
		CHECK(RIG_RUN(rig, rebalance) == 0 && rig_used(5) == used);
		CHECK(sim_bytes_written() == written);

		REQUIRE(rig_close(rig) == 0 && rig_recover(rig) == 0);
		CHECK(rig_digest(rig, &after) == 0 && after == before);
		CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
		rig_free(rig);
	}
}

const struct unit_test unit_tests[] = {
	TEST(a_small_read_fetches_its_blocks_and_a_table_once),
	TEST(any_range_reads_right_in_every_code_and_without_two_disks),
	TEST(flash_is_written_and_read_past_the_page_cache),
	TEST(a_block_from_any_other_place_fails_even_with_its_checksum),
	TEST(damage_to_any_part_of_a_head_is_found_and_repaired),
	TEST(a_read_decodes_around_a_lost_table_and_has_it_healed),
	TEST(a_remembered_table_does_not_condemn_a_fragment_that_is_sound_now),
	TEST(a_short_run_takes_no_more_room_in_frames),
	TEST(coding_in_place_gives_the_same_bytes),
	TEST(reads_go_around_flash_that_hangs),
	TEST(flash_that_has_failed_keeps_no_file_open),
	TEST(released_pools_mix_with_frames_until_a_rebalance),
	{ 0 },
};
