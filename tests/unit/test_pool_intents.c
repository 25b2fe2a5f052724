/* Small syncs beside a large copy, which go ahead of it as intents. */
#include "tests/unit/pool/rig.h"

#define BLOCK (5 * KIB)
#define PIECE (320 * KIB)
#define ROUNDS 6

static struct rig *pool_with_two_files(unsigned members)
{
	struct rig *rig = rig_new(members, LACUNA_RS, 4, 2);

	REQUIRE(rig_file(rig, "copy") > 0 && rig_write(rig, "log", 9, 0, BLOCK) == 0);
	REQUIRE(rig_commit(rig) == 0);
	return rig;
}

static int sync_file(struct rig *rig, const char *name)
{
	int64_t id = rig_file(rig, name);

	return id < 0 ? (int)id : fs_sync_file(rig->fs, id);
}

/* The copy grows by a piece, and the log by a block, which is written wrongly at first. */
static int take_round(struct rig *rig, size_t nth)
{
	int rc = rig_write(rig, "copy", 2, nth * PIECE, PIECE);

	if (rc == 0)
		rc = rig_write(rig, "log", 8, nth * BLOCK, BLOCK);
	if (rc == 0)
		rc = rig_write(rig, "log", 1, nth * BLOCK, BLOCK);
	return rc < 0 ? rc : sync_file(rig, "log");
}

static void crash(struct rig *rig)
{
	sim_cut_after(1);
	rig_close(rig);
	sim_restart(true, &rig->random);
}

static uint64_t durable_epoch(struct rig *rig)
{
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	uint64_t epoch = txn_durable_epoch(rooms->txns);
	rooms_unlock(rooms);
	return epoch;
}

static void a_small_sync_leaves_the_copy_for_later(void)
{
	struct rig *rig = pool_with_two_files(6);
	uint64_t epoch = durable_epoch(rig);
	struct inode before, after;

	for (size_t nth = 0; nth < ROUNDS; nth++)
		REQUIRE(take_round(rig, nth) == 0);
	CHECK(durable_epoch(rig) == epoch);
	CHECK(fs_getattr(rig->fs, rig_file(rig, "log"), &before) == 0);
	crash(rig);

	/* A reader shows the writes, and leaves them in the journal for the next. */
	sim_erase(0);
	sim_erase(3);
	for (int turn = 0; turn < 4; turn++) {
		rig->options.read_only = turn < 2;
		REQUIRE((turn % 3 ? rig_open(rig) : rig_recover(rig)) == 0);
		CHECK(rig_verify(rig, "log", 1, ROUNDS * BLOCK) == 0);
		CHECK(rig_verify(rig, "copy", 2, 0) == 0 && !rig_health(rig)->doubt);
		CHECK(fs_getattr(rig->fs, rig_file(rig, "log"), &after) == 0);
		CHECK(same_instant(after.mtime, before.mtime) && after.stored == before.stored);
		CHECK(rig_close(rig) == 0);
	}
	rig_free(rig);
}

static void an_intent_never_undoes_a_later_commit(void)
{
	for (int crashes = 0; crashes < 2; crashes++) {
		struct rig *rig = pool_with_two_files(6);

		REQUIRE(take_round(rig, 0) == 0);
		if (crashes) {
			crash(rig);
			REQUIRE(rig_open(rig) == 0);
		}
		CHECK(rig_write(rig, "log", 3, 0, BLOCK) == 0 && fs_sync(rig->fs) == 0);
		crash(rig);
		REQUIRE(rig_recover(rig) == 0);
		CHECK(rig_verify(rig, "log", 3, BLOCK) == 0);
		rig_free(rig);
	}
}

static void a_sync_of_the_copy_or_of_an_unwritten_file_commits_everything(void)
{
	const char *const names[] = { "copy", "idle" };

	for (int i = 0; i < 2; i++) {
		struct rig *rig = pool_with_two_files(6);

		REQUIRE(rig_file(rig, "idle") > 0 && rig_commit(rig) == 0);
		CHECK(take_round(rig, 0) == 0 && sync_file(rig, names[i]) == 0);
		crash(rig);
		REQUIRE(rig_recover(rig) == 0);
		CHECK(rig_verify(rig, "copy", 2, PIECE) == 0 &&
		      rig_verify(rig, "log", 1, BLOCK) == 0);
		rig_free(rig);
	}
}

static void no_write_overtakes_a_change_of_names(void)
{
	struct rig *rig = pool_with_two_files(6);

	CHECK(rig_write(rig, "copy", 2, 0, PIECE) == 0);
	CHECK(fs_rename(rig->fs, ROOT_INODE, "copy", ROOT_INODE, "done", 0) == 0);
	CHECK(rig_write(rig, "log", 1, 0, BLOCK) == 0 && sync_file(rig, "log") == 0);
	crash(rig);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "done", 2, PIECE) == 0 && rig_verify(rig, "log", 1, BLOCK) == 0);
	rig_free(rig);
}

/* One sync takes along the other small files, or commits everything if they are too many. */
static void no_small_write_is_left_behind(void)
{
	for (unsigned files = 2; files <= 8; files += 6) {
		struct rig *rig = pool_with_two_files(6);
		char name[2] = "";

		for (name[0] = 'a'; name[0] < 'a' + (int)files; name[0]++)
			REQUIRE(rig_file(rig, name) > 0);
		CHECK(rig_commit(rig) == 0 && rig_write(rig, "copy", 2, 0, PIECE) == 0);
		for (name[0] = 'a'; name[0] < 'a' + (int)files; name[0]++)
			CHECK(rig_write(rig, name, 4, 0, 200 * KIB) == 0);
		CHECK(sync_file(rig, "a") == 0);
		crash(rig);
		REQUIRE(rig_recover(rig) == 0);
		for (name[0] = 'a'; name[0] < 'a' + (int)files; name[0]++)
			CHECK(rig_verify(rig, name, 4, 200 * KIB) == 0);
		rig_free(rig);
	}
}

/* An epoch can hold this many if the thread that commits unasked is held up. */
static void a_pool_opens_with_very_many_tiny_intents(void)
{
	enum {
		FILES = 4,
		WRITES = 64,
		SYNCS = 260
	};
	struct rig *rig = pool_with_two_files(6);
	int64_t ids[FILES];
	struct inode last;

	/* Small members would cut the log short. */
	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_size(disk, 65536 * MIB);
	REQUIRE(rig_close(rig) == 0 && rig_open(rig) == 0);
	for (int i = 0; i < FILES; i++)
		REQUIRE((ids[i] = rig_file(rig, (char[]){ (char)('a' + i), 0 })) > 0);
	CHECK(rig_commit(rig) == 0 && rig_write(rig, "copy", 2, 0, PIECE) == 0);

	uint64_t epoch = durable_epoch(rig);
	for (int64_t nth = 0; nth < (int64_t)FILES * WRITES * SYNCS; nth++) {
		REQUIRE(fs_write(rig->fs, ids[nth / WRITES % FILES],
				 nth / FILES / WRITES * WRITES + nth % WRITES, "x", 1) == 1);
		if ((nth + 1) % ((int64_t)FILES * WRITES) == 0)
			REQUIRE(fs_sync_file(rig->fs, ids[0]) == 0);
	}
	CHECK(durable_epoch(rig) == epoch);
	crash(rig);
	REQUIRE(rig_open(rig) == 0);
	CHECK(fs_getattr(rig->fs, ids[FILES - 1], &last) == 0 &&
	      last.size == (int64_t)WRITES * SYNCS);
	rig_free(rig);
}

/* Returns how many were acknowledged. A commit comes halfway, and then a disk may drop a sync. */
static size_t take_rounds(struct rig *rig, enum sim_state state)
{
	size_t done = 0;

	for (; done < ROUNDS; done++) {
		sim_set_state(1, done <= ROUNDS / 2 ? SIM_SOUND : state);
		if ((done == ROUNDS / 2 && rig_commit(rig) < 0) || take_round(rig, done) < 0)
			break;
	}
	return done;
}

/* At every call, given LACUNA_CUTS. */
static void a_cut_anywhere_loses_no_small_sync_and_tears_no_copy(void)
{
	unsigned stride = getenv("LACUNA_CUTS") ? 1 : 7;
	size_t done = 0;

	for (unsigned calls = 1 + unit_seed() % stride; done < ROUNDS; calls += stride) {
		struct rig *rig = pool_with_two_files(calls % 3 ? 6 : 12);
		struct inode copy;

		sim_cut_after(calls);
		done = take_rounds(rig, calls % 2 ? SIM_SYNC_EIO : SIM_SOUND);
		REQUIRE(done == ROUNDS || sim_is_cut());
		rig->random += calls;
		crash(rig);
		sim_erase(1);
		sim_erase((unsigned)unit_below(&rig->random, 5));

		REQUIRE((unit_below(&rig->random, 2) ? rig_open(rig) : rig_recover(rig)) == 0);
		REQUIRE(!rig_health(rig)->doubt);
		REQUIRE(rig_verify(rig, "log", done ? 1 : 9, (done + !done) * BLOCK) == 0 ||
			rig_verify(rig, "log", 1, (done + 1) * BLOCK) == 0);
		REQUIRE(fs_getattr(rig->fs, rig_file(rig, "copy"), &copy) == 0);
		REQUIRE(copy.size % PIECE == 0 &&
			rig_verify(rig, "copy", 2, (size_t)copy.size) == 0);
		rig_free(rig);
	}
}

const struct unit_test unit_tests[] = {
	TEST(a_small_sync_leaves_the_copy_for_later),
	TEST(an_intent_never_undoes_a_later_commit),
	TEST(a_sync_of_the_copy_or_of_an_unwritten_file_commits_everything),
	TEST(no_write_overtakes_a_change_of_names),
	TEST(no_small_write_is_left_behind),
	TEST(a_pool_opens_with_very_many_tiny_intents),
	TEST(a_cut_anywhere_loses_no_small_sync_and_tears_no_copy),
	{ 0 },
};
