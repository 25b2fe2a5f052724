/* Pools that are wider than the journal's set: what a sync costs, and halves that are used apart.
 */
#include "fusefs/common/bits.h"
#include "tests/unit/pool/rig.h"

#include <stdatomic.h>

#define WIDE 14
#define FIRST_FIVE 0x1f

/* The simulated disks, with a note of which are written, and with some of them on one device. */
static struct disk watched_disk;
static _Atomic uint64_t touched;
static unsigned disks_on_a_device;

static void note_touch(int fd)
{
	struct stat status;

	if (sim_disk.stat(fd, "", &status) == 0)
		touched |= bit((unsigned)status.st_dev - 1);
}

static int watch_sync(int fd)
{
	note_touch(fd);
	return sim_disk.sync(fd);
}

static int identify_shared(int directory, struct disk_identity *identity)
{
	int rc = sim_disk.identify(directory, identity);

	if (rc == 0)
		identity->device = 1 + (identity->device - 1) / disks_on_a_device;
	return rc;
}

static void watch(struct rig *rig, unsigned sharing)
{
	disks_on_a_device = sharing;
	watched_disk = sim_disk;
	watched_disk.sync = watched_disk.sync_data = watch_sync;
	watched_disk.identify = identify_shared;
	rig->options.disk = &watched_disk;
}

static struct rig *watched_pool(unsigned members, unsigned sharing)
{
	struct rig *rig = rig_new(members, LACUNA_RS, 4, 2);

	CHECK(rig_close(rig) == 0);
	watch(rig, sharing);
	REQUIRE(rig_open(rig) == 0 && rig_file(rig, "log") > 0 && rig_commit(rig) == 0);
	return rig;
}

/* The file "log" grows by its nth block. */
static int sync_block(struct rig *rig, size_t nth)
{
	int rc = rig_write(rig, "log", 1, nth * 4 * KIB, 4 * KIB);

	return rc < 0 ? rc : fs_sync(rig->fs);
}

static uint64_t disks_synced_by(struct rig *rig, size_t nth)
{
	touched = 0;
	REQUIRE(sync_block(rig, nth) == 0);
	return touched;
}

static int verify_blocks(struct rig *rig, size_t count)
{
	return rig_verify(rig, "log", 1, count * 4 * KIB);
}

static void set_states(uint64_t disks, enum sim_state state)
{
	for (; disks; disks &= disks - 1)
		sim_set_state(bit_lowest(disks), state);
}

static void leave_only(uint64_t disks)
{
	set_states(bits_below(SIM_DISKS), SIM_AWAY);
	set_states(disks, SIM_SOUND);
}

static uint64_t disks_with(const char *text)
{
	uint64_t disks = 0;

	for (unsigned disk = 0; disk < SIM_DISKS; disk++)
		if (sim_find(disk, JOURNAL_DIRECTORY, text, 0, &(struct sim_file){ 0 }))
			disks |= bit(disk);
	return disks;
}

static void copy_database(struct rig *rig, bool back)
{
	char old[sizeof(rig->base) + 16];

	snprintf(old, sizeof(old), "%s/old.db", rig->base);
	rig_copy(back ? old : rig->database, back ? rig->database : old);
}

static void keep_database(struct rig *rig)
{
	copy_database(rig, false);
}

static void restore_database(struct rig *rig)
{
	copy_database(rig, true);
}

/* Its one block is in the journal alone, on the first five disks, and not in the database. */
static struct rig *pool_after_a_crash(void)
{
	struct rig *rig = watched_pool(WIDE, 1);

	CHECK(rig_close(rig) == 0);
	keep_database(rig);
	REQUIRE(rig_open(rig) == 0 && rig_commit(rig) == 0);
	REQUIRE(disks_synced_by(rig, 0) == FIRST_FIVE);
	sim_cut_after(1);
	rig_close(rig);
	sim_restart(true, &rig->random);
	restore_database(rig);
	return rig;
}

/* The count includes the rolls, the checkpoints and the placing of the data. */
static void a_sync_costs_the_same_at_any_width(void)
{
	const unsigned widths[] = { 6, SIM_DISKS }, syncs = 300;
	uint64_t bytes[2];

	for (int i = 0; i < 2; i++) {
		struct rig *rig = watched_pool(widths[i], 1);
		uint64_t before = sim_bytes_written();
		unsigned on_the_set = 0;

		for (unsigned nth = 0; nth < syncs; nth++)
			on_the_set += bit_count(disks_synced_by(rig, nth)) == 2 + 3;
		CHECK(rig_commit(rig) == 0);
		bytes[i] = (sim_bytes_written() - before) / syncs;
		printf("%.1f KiB at %u members; ", (double)bytes[i] / KIB, widths[i]);
		CHECK(on_the_set >= syncs - syncs / 20 && bytes[i] < 50 * KIB);
		CHECK(bit_count(disks_with(".log.")) == 2 + 3);
		CHECK(disks_with(".valid.") == bits_below(widths[i]));
		rig_free(rig);
	}
	CHECK(bytes[1] < bytes[0] + bytes[0] / 50);
}

static void any_three_of_the_set_recover_the_pool(void)
{
	struct rig *rig = pool_after_a_crash();

	rig->options.read_only = true;
	for (uint64_t lost = 0; lost < FIRST_FIVE; lost++) {
		if (bit_count(lost) > 2)
			continue;
		leave_only(bits_below(WIDE) & ~lost);
		REQUIRE(rig_recover(rig) == 0);
		CHECK(verify_blocks(rig, 1) == 0 && !rig_health(rig)->doubt);
		CHECK(rig->health.tolerance == 2 - bit_count(lost));
		rig_close(rig);
	}

	/* Witnesses hold nothing that a reader needs. */
	leave_only(FIRST_FIVE);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(verify_blocks(rig, 1) == 0 && rig_health(rig)->tolerance == 2);
	rig_free(rig);
}

/* The database lacks the block, and a majority is there that has never heard of it. */
static void a_record_that_is_lost_is_not_taken_for_a_torn_one(void)
{
	for (unsigned left = 0; left < 3; left++) {
		struct rig *rig = pool_after_a_crash();

		leave_only((bits_below(WIDE) & ~FIRST_FIVE) | bits_below(left));
		rig->options.degraded = true;
		REQUIRE(rig_open(rig) == 0);
		CHECK(rig_health(rig)->doubt && sync_block(rig, 1) == -EROFS);

		leave_only(bits_below(WIDE));
		rig_reopen(rig);
		CHECK(!rig_health(rig)->doubt && verify_blocks(rig, 1) == 0);
		rig_free(rig);
	}
}

static void the_whole_set_is_not_written_without_a_majority(void)
{
	struct rig *rig = pool_after_a_crash();

	leave_only(bits_below(WIDE / 2));
	REQUIRE(rig_open(rig) == 0);
	CHECK(sync_block(rig, 1) == -EROFS && verify_blocks(rig, 1) == 0);
	rig_free(rig);
}

/* It has one member of the set, which shows that the database lacks nothing. */
static void a_majority_that_goes_on_stops_the_old_set(void)
{
	struct rig *rig = watched_pool(WIDE, 1);

	CHECK(rig_close(rig) == 0);
	keep_database(rig);
	leave_only(bits_below(WIDE) & ~bits_below(4));
	sim_set_state(4, SIM_READ_ONLY);
	REQUIRE(rig_open(rig) == 0);
	CHECK(sync_block(rig, 0) == 0 && rig_close(rig) == 0);

	/* The old set knows nothing of that, and its majority meets only witnesses of the new. */
	restore_database(rig);
	leave_only(FIRST_FIVE | (bits_below(WIDE) & ~disks_with(".log.")));
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->doubt && sync_block(rig, 1) == -EROFS);

	leave_only(bits_below(WIDE));
	rig_reopen(rig);
	CHECK(verify_blocks(rig, 1) == 0 && sync_block(rig, 1) == 0);
	rig_free(rig);
}

static void halves_that_are_forced_apart_are_never_mixed(void)
{
	struct rig *rig = watched_pool(WIDE, 1);

	CHECK(rig_close(rig) == 0);
	keep_database(rig);
	leave_only(FIRST_FIVE);
	rig->options.degraded = true;
	REQUIRE(rig_open(rig) == 0);
	CHECK(sync_block(rig, 0) == 0 && rig_close(rig) == 0);

	restore_database(rig);
	leave_only(bits_below(WIDE) & ~FIRST_FIVE);
	REQUIRE(rig_open(rig) == 0);
	CHECK(sync_block(rig, 0) == -EROFS && RIG_RUN(rig, accept_loss) == 0);
	CHECK(rig_write(rig, "other", 2, 0, KIB) == 0 && rig_close(rig) == 0);

	leave_only(bits_below(WIDE));
	CHECK(rig_open(rig) == -ESTALE && rig_recover(rig) == -ESTALE);
	rig_free(rig);
}

/* If all who have its log or its marker then go away, its number must still not be used again. */
static void a_roll_that_is_cut_short_is_known_to_every_majority(void)
{
	unsigned met = 0;

	for (unsigned calls = 40 + unit_seed() % 2, finished = 0; !finished; calls += 2) {
		struct rig *rig = rig_new(20, LACUNA_RS, 2, 1);

		/* Members that are nearly full give up the set, but stay as witnesses. */
		for (unsigned disk = 0; disk < 4; disk++)
			sim_set_size(disk, sim_used(disk) + 32 * KIB);
		rig_health(rig);
		sim_cut_after(calls);
		finished = rig_commit(rig) == 0;
		sim_cut_after(1);
		rig_close(rig);
		sim_restart(false, &rig->random);

		uint64_t marked = 0;
		for (unsigned disk = 0; disk < 20; disk++) {
			sim_set_size(disk, RIG_DISK_SIZE);
			if (sim_find(disk, JOURNAL_DIRECTORY, ".valid.", 1,
				     &(struct sim_file){ 0 }))
				marked |= bit(disk);
		}

		uint64_t away = marked | (disks_with(".log.") & ~bits_below(4));
		if (marked && bit_count(away) < 10 && (~away & bits_below(4))) {
			met++;
			set_states(away, SIM_AWAY);
			REQUIRE(rig_open(rig) == 0 && sync_block(rig, 0) == 0);
			CHECK(rig_close(rig) == 0);
			set_states(away, SIM_SOUND);
			REQUIRE(rig_recover(rig) == 0 && verify_blocks(rig, 1) == 0);
		}
		rig_free(rig);
	}
	CHECK(met > 0);
}

/* As a power cut leaves it that comes while the markers are being made. */
static void a_generation_is_only_as_safe_as_its_markers(void)
{
	for (unsigned markers = 1; markers <= 3; markers++) {
		struct rig *rig = pool_after_a_crash();
		struct sim_file marker;

		for (unsigned disk = 0; disk < WIDE - markers; disk++)
			while (sim_find(disk, JOURNAL_DIRECTORY, ".valid.", 0, &marker))
				sim_delete(disk, JOURNAL_DIRECTORY, marker.name);
		rig->options.read_only = true;
		REQUIRE(rig_recover(rig) == 0);
		CHECK(verify_blocks(rig, 1) == 0 && rig_health(rig)->tolerance == markers - 1);
		rig_close(rig);

		rig->options.read_only = false;
		REQUIRE(rig_open(rig) == 0);
		CHECK(rig_commit(rig) == 0 && disks_with(".valid.") == bits_below(WIDE));
		rig_free(rig);
	}
}

static void the_set_moves_off_members_that_fill(void)
{
	for (int noticed = 0; noticed < 2; noticed++) {
		struct rig *rig = watched_pool(WIDE, 1);

		rig->options.small_metadata = 100;
		rig_reopen(rig);
		CHECK(disks_synced_by(rig, 0) & FIRST_FIVE);
		for (unsigned disk = 0; disk < 6; disk++)
			sim_set_size(disk, sim_used(disk));
		if (noticed)
			rig_health(rig);
		for (size_t nth = 1; nth < 100; nth++)
			REQUIRE(sync_block(rig, nth) == 0);
		CHECK(rig_commit(rig) == 0 && !(disks_synced_by(rig, 100) & FIRST_FIVE));
		CHECK(rig_close(rig) == 0);
		REQUIRE(rig_recover(rig) == 0);
		CHECK(verify_blocks(rig, 101) == 0 && rig_health(rig)->tolerance == 2);
		rig_free(rig);
	}
}

static void a_member_that_returns_does_not_take_its_place_back(void)
{
	struct rig *rig = watched_pool(WIDE, 1);

	sim_set_state(1, SIM_AWAY);
	CHECK(sync_block(rig, 0) == 0);

	uint64_t set = disks_synced_by(rig, 1);
	CHECK(bit_count(set) == 5 && bit_count(set & FIRST_FIVE) == 4);
	sim_set_state(1, SIM_SOUND);
	rig_health(rig);
	CHECK(rig_commit(rig) == 0 && disks_synced_by(rig, 2) == set);
	rig_free(rig);
}

/* Six devices, then three, then two, which no stripe of parity 2 outlasts. */
static void members_that_share_devices_carry_small_syncs_on_distinct_ones(void)
{
	static const struct {
		unsigned sharing, width, tolerance;
	} cases[] = { { 2, 5, 2 }, { 4, 3, 2 }, { 6, 3, 1 } };

	for (int i = 0; i < 3; i++) {
		struct rig *rig = watched_pool(12, cases[i].sharing);
		uint64_t set = disks_synced_by(rig, 0), lost = 0;

		CHECK(bit_count(set) == cases[i].width);
		for (unsigned disk = 0; disk < 12; disk++)
			CHECK(!sim_find(disk, DATA_DIRECTORY, "", 0, &(struct sim_file){ 0 }));
		CHECK(rig_health(rig)->tolerance == cases[i].tolerance);
		sim_cut_after(1);
		rig_close(rig);
		sim_restart(true, &rig->random);

		for (unsigned devices = 0; devices < cases[i].tolerance; devices++)
			lost |= bits_below(cases[i].sharing)
				<< bit_lowest(set & ~lost) / cases[i].sharing * cases[i].sharing;
		set_states(lost, SIM_AWAY);
		REQUIRE(rig_recover(rig) == 0);
		CHECK(verify_blocks(rig, 1) == 0);
		rig_free(rig);
	}
}

/* Five members on two devices have no witnesses yet, and a larger k than a set there would. */
static void a_full_pool_keeps_its_wider_journal_until_it_has_room(void)
{
	struct rig *rig = rig_new(5, LACUNA_RS, 3, 2);

	CHECK(rig_write(rig, "file", 1, 0, MIB) == 0 && rig_close(rig) == 0);
	for (unsigned disk = 0; disk < 5; disk++)
		sim_set_size(disk, sim_used(disk) + 128 * KIB);
	watch(rig, 3);
	REQUIRE(rig_open(rig) == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "file", false) == 0 && fs_sync(rig->fs) == 0);
	CHECK(!disks_with(".begun."));

	for (unsigned disk = 0; disk < 5; disk++)
		sim_set_size(disk, RIG_DISK_SIZE);
	rig_health(rig);
	CHECK(sync_block(rig, 0) == 0 && bit_count(disks_synced_by(rig, 1)) == 3);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_sync_costs_the_same_at_any_width),
	TEST(any_three_of_the_set_recover_the_pool),
	TEST(a_record_that_is_lost_is_not_taken_for_a_torn_one),
	TEST(the_whole_set_is_not_written_without_a_majority),
	TEST(a_majority_that_goes_on_stops_the_old_set),
	TEST(halves_that_are_forced_apart_are_never_mixed),
	TEST(a_roll_that_is_cut_short_is_known_to_every_majority),
	TEST(a_generation_is_only_as_safe_as_its_markers),
	TEST(the_set_moves_off_members_that_fill),
	TEST(a_member_that_returns_does_not_take_its_place_back),
	TEST(members_that_share_devices_carry_small_syncs_on_distinct_ones),
	TEST(a_full_pool_keeps_its_wider_journal_until_it_has_room),
	{ 0 },
};
