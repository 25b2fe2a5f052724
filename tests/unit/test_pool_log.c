/* The end of the log: the data that small syncs put there, and what a crash leaves of it. */
#include "meta/queries.h"
#include "tests/unit/pool/rig.h"

static bool has_fragments(void)
{
	return sim_find(0, DATA_DIRECTORY, "", 0, &(struct sim_file){ 0 });
}

static void small_syncs_need_only_the_journal(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	uint64_t random = unit_seed();

	for (size_t i = 0; i < 20; i++)
		REQUIRE(rig_write(rig, "log", 1, i * 5000, 5000) == 0 && fs_sync(rig->fs) == 0);
	CHECK(!has_fragments());

	sim_cut_after(1);
	rig_close(rig);
	sim_restart(true, &random);
	sim_erase(2);
	sim_erase(5);
	rig->options.read_only = true;
	REQUIRE(rig_recover(rig) == 0);
	CHECK(!rig_health(rig)->doubt && rig_verify(rig, "log", 1, 100000) == 0);

	/* The next writer places them, and the journal lets them go. */
	CHECK(rig_close(rig) == 0);
	rig->options.read_only = false;
	REQUIRE(rig_open(rig) == 0);
	rig_reopen(rig);
	CHECK(has_fragments() && rig_verify(rig, "log", 1, 100000) == 0);

	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	CHECK(meta_carried_from(meta, 0, 0, &(struct carried_row){ 0 }) == -ENOENT);
	rooms_unlock(pool_rooms(rig->pool));
	rig_free(rig);
}

/* Zeros that were written in advance must not pass for a record that cannot be read. */
static void a_log_that_ends_in_zeros_is_continued(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	struct sim_file before, after;

	REQUIRE(rig_write(rig, "log", 1, 0, 100) == 0 && fs_sync(rig->fs) == 0);
	REQUIRE(sim_find(0, JOURNAL_DIRECTORY, ".log.", 0, &before));
	rig_reopen(rig);
	REQUIRE(rig_write(rig, "log", 1, 100, 100) == 0 && fs_sync(rig->fs) == 0);
	CHECK(!sim_find(0, JOURNAL_DIRECTORY, ".log.", 1, &after));
	REQUIRE(sim_find(0, JOURNAL_DIRECTORY, ".log.", 0, &after));
	CHECK(strcmp(before.name, after.name) == 0 && after.size >= 48 * KIB);
	rig_free(rig);
}

/* Enough to use up the log's zeros, to fill a run, and to outgrow the log. */
#define SYNCS 36
#define PIECE (15 * KIB)

/* Returns how many were acknowledged. Halfway, one disk may fall into a state. */
static size_t append_and_sync(struct rig *rig, enum sim_state state)
{
	size_t done = 0;

	for (; done < SYNCS; done++) {
		sim_set_state(1, done < SYNCS / 2 ? SIM_SOUND : state);
		if (rig_write(rig, "log", 1, done * PIECE, PIECE) < 0 || fs_sync(rig->fs) < 0)
			break;
	}
	return done;
}

/*
 * At every call, given LACUNA_CUTS. The disk that falls into the state is among the m lost, and all
 * of those are in the journal's first set.
 */
static void cut_small_syncs(unsigned members, enum sim_state state)
{
	unsigned stride = getenv("LACUNA_CUTS") ? 1 : 3 * members - 1;
	uint64_t random = unit_seed();
	size_t done = 0;

	for (unsigned calls = unit_seed() % stride; done < SYNCS; calls += stride) {
		struct rig *rig = rig_new(members, LACUNA_RS, 2, 2);

		REQUIRE(rig_file(rig, "log") > 0 && rig_commit(rig) == 0);
		sim_cut_after(calls);
		done = append_and_sync(rig, state);
		REQUIRE(done == SYNCS || sim_is_cut());
		sim_cut_after(0);
		rig_close(rig);
		sim_restart(true, &random);
		sim_erase(state == SIM_SOUND ? (unsigned)unit_below(&random, 4) : 1);
		sim_erase((unsigned)unit_below(&random, 4));

		REQUIRE((unit_below(&random, 2) ? rig_open(rig) : rig_recover(rig)) == 0);
		REQUIRE(!rig_health(rig)->doubt);
		REQUIRE(rig_verify(rig, "log", 1, done * PIECE) == 0 ||
			rig_verify(rig, "log", 1, (done + 1) * PIECE) == 0);
		rig_free(rig);
	}
}

static void a_cut_anywhere_in_small_syncs_loses_none(void)
{
	cut_small_syncs(4, SIM_SOUND);
}

static void nor_does_one_after_a_disk_has_dropped_a_sync(void)
{
	cut_small_syncs(4, SIM_SYNC_EIO);
}

static void nor_does_one_while_the_set_moves_in_a_wide_pool(void)
{
	cut_small_syncs(12, SIM_SYNC_EIO);
}

/* A killed process leaves its last record readable but unsynced, which is no base to build on. */
static void a_power_cut_soon_after_a_kill_leaves_no_doubt(void)
{
	uint64_t random = unit_seed();

	for (unsigned trial = 0; trial < 300; trial++) {
		struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);

		/* Three writes to the log, and then the end. */
		CHECK(rig_file(rig, "file") > 0);
		sim_cut_after(3);
		rig_close(rig);
		sim_restart(false, &random);

		sim_cut_after(13 + trial % 10);
		if (rig_open(rig) == 0)
			rig_close(rig);
		sim_restart(true, &random);
		REQUIRE(rig_recover(rig) == 0);
		bool doubt = rig_health(rig)->doubt;
		rig_free(rig);
		REQUIRE(!doubt);
	}
}

/* Or a machine that keeps crashing as it starts would fill its members with checkpoints. */
static void rolls_that_crashes_cut_short_do_not_pile_up(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	uint64_t random = unit_seed();
	struct sim_file file;

	CHECK(rig_write(rig, "file", 1, 0, MIB) == 0 && rig_close(rig) == 0);
	sim_add(0, JOURNAL_DIRECTORY, "000000000010-0000000000000001.checkpoint.0");
	for (unsigned crashes = 0; crashes < 10; crashes++) {
		sim_cut_after(12);
		if (rig_open(rig) == 0)
			rig_close(rig);
		CHECK(sim_is_cut());
		sim_restart(false, &random);
	}

	/* The current generation, the one before, and the last that was begun. */
	CHECK(!sim_find(0, JOURNAL_DIRECTORY, "checkpoint", 3, &file));
	REQUIRE(rig_recover(rig) == 0);
	CHECK(!rig_health(rig)->doubt && rig_verify(rig, "file", 1, MIB) == 0);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(small_syncs_need_only_the_journal),
	TEST(a_log_that_ends_in_zeros_is_continued),
	TEST(a_cut_anywhere_in_small_syncs_loses_none),
	TEST(nor_does_one_after_a_disk_has_dropped_a_sync),
	TEST(nor_does_one_while_the_set_moves_in_a_wide_pool),
	TEST(rolls_that_crashes_cut_short_do_not_pile_up),
	TEST(a_power_cut_soon_after_a_kill_leaves_no_doubt),
	{ 0 },
};
