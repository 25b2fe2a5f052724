/* Damage that was seen is healed or remembered, and a disk's failure is told from its sleep. */
#include "fusefs/common/clock.h"
#include "fusefs/segment/damage.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>
#include <unistd.h>

#define SIZE (3 * MIB)

static struct rig *pool_with_a_file(unsigned k, unsigned m)
{
	struct rig *rig = rig_new(k + m, LACUNA_RS, k, m);

	REQUIRE(rig_write(rig, "old", 1, 0, SIZE) == 0 && rig_commit(rig) == 0);
	return rig;
}

static void rot(unsigned disk, const char *directory, const char *text, size_t offset)
{
	struct sim_file file;

	REQUIRE(sim_find(disk, directory, text, 0, &file) && offset < file.size);
	file.bytes[offset] ^= 1;
}

/* Each disk rots in a stripe of its own, so a job that reads k of them cannot miss it all. */
static void rot_apart(unsigned first, unsigned count)
{
	for (unsigned disk = first; disk < first + count; disk++)
		rot(disk, DATA_DIRECTORY, "", disk * (SYMBOL_MAX_SIZE + 100) + 1000);
}

static int64_t checksum_errors(struct rig *rig)
{
	const struct health *health = rig_health(rig);
	int64_t errors = 0;

	for (unsigned i = 0; i < health->member_count; i++)
		errors += health->members[i].errors.checksum_errors;
	return errors;
}

static void a_replacement_counts_and_heals_the_rot_that_it_meets(void)
{
	struct rig *rig = pool_with_a_file(4, 2);

	rot_apart(1, 5);
	sim_set_state(0, SIM_AWAY);
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[6]) == 0);
	CHECK(checksum_errors(rig) == 5 && rig->health.tolerance == 2);
	sim_set_state(1, SIM_AWAY);
	sim_set_state(2, SIM_AWAY);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void recoding_counts_the_rot_that_it_meets(void)
{
	struct rig *rig = pool_with_a_file(4, 2);

	rot_apart(0, 6);
	CHECK(pool_set_policy(rig->pool, ROOT_INODE, &(struct policy){ LACUNA_RS, 3, 2 },
			      &rig->why) == 0);
	CHECK(RIG_RUN(rig, rebalance) == 0 && checksum_errors(rig) >= 4);
	rig_free(rig);
}

static void a_replacement_that_meets_a_loss_names_it_and_fails(void)
{
	struct rig *rig = pool_with_a_file(2, 1);

	rot_apart(1, 1);
	sim_set_state(0, SIM_AWAY);
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[3]) == -ENODATA);
	CHECK(strstr(rig->said, "beyond repair: /old\n"));
	CHECK(rig_health(rig)->verdict == POOL_DATA_LOST);
	rig_free(rig);
}

static bool knows_of_one_damaged_fragment(struct rig *rig)
{
	return rig_health(rig)->damaged_fragments == 1 && rig->health.tolerance == 1;
}

static void damage_and_its_repair_both_outlast_the_database(void)
{
	struct rig *rig = pool_with_a_file(4, 2);

	rot_apart(3, 1);
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_close(rig) == 0);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(knows_of_one_damaged_fragment(rig));
	CHECK(RIG_RUN(rig, repair) == 0 && rig_close(rig) == 0);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == 2);
	rig_free(rig);
}

static void damage_that_only_a_damaged_database_knows_is_saved_from_it(void)
{
	struct rig *rig = pool_with_a_file(4, 2);

	CHECK(rig_close(rig) == 0);
	rot_apart(3, 1);
	rig->options.read_only = true;
	REQUIRE(rig_open(rig) == 0);
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_close(rig) == 0);

	/* The second page is the counters'. */
	int fd = open(rig->database, O_WRONLY);
	CHECK(pwrite(fd, "rot", 3, 4096 + 100) == 3 && close(fd) == 0);
	REQUIRE(rig_open(rig) == 0);
	CHECK(knows_of_one_damaged_fragment(rig) && rig->health.last_scrub.finished);
	rig_free(rig);
}

static void rot_that_a_recovery_decodes_around_lowers_the_tolerance(void)
{
	struct rig *rig = pool_with_a_file(4, 2);
	struct sim_file file;

	CHECK(rig_close(rig) == 0);
	for (unsigned disk = 0; disk < 6; disk++)
		if (sim_find(disk, JOURNAL_DIRECTORY, "checkpoint.0", 0, &file))
			rot(disk, JOURNAL_DIRECTORY, "checkpoint.0", RUN_HEADER_SIZE + 1);
	rig->options.read_only = true;
	REQUIRE(rig_recover(rig) == 0);
	CHECK(knows_of_one_damaged_fragment(rig));
	rig_free(rig);
}

static const struct health *health_without_waking(struct rig *rig)
{
	REQUIRE(pool_health(rig->pool, false, &rig->health) == 0);
	return &rig->health;
}

static void a_member_or_a_spare_that_dies_under_an_idle_pool_is_noticed(void)
{
	for (int overdue = 0; overdue < 2; overdue++) {
		struct rig *rig = pool_with_a_file(2, 1);

		CHECK(RIG_RUN(rig, add_spare, rig->disks[3]) == 0 && rig_close(rig) == 0);
		rig->options.check_idle_ms = overdue;
		REQUIRE(rig_open(rig) == 0 && pool_settle(rig->pool) == 0);
		sim_set_state(1, SIM_DEAD);
		sim_set_state(3, SIM_DEAD);
		clock_sleep(5);

		/* Until a check is overdue, no probe touches a device. */
		enum member_status expected = overdue ? MEMBER_MISSING : MEMBER_ONLINE;
		CHECK(health_without_waking(rig)->members[1].state == expected);
		CHECK(rig->health.spares[0].state == expected);
		rig_free(rig);
	}
}

static void probe_slowly(struct member *member)
{
	struct batch *batch = batch_new(1);

	REQUIRE(batch);
	sim_set_state(0, SIM_HUNG);
	batch_submit(batch, 0, member);
	batch_wait(batch, SLOW_MS);
	sim_set_state(0, SIM_SOUND);
	batch_wait(batch, PAUSE_MS);
	batch_free(batch);
}

static void a_disk_that_spins_up_takes_data_and_one_that_is_slow_again_does_not(void)
{
	struct rig *rig = pool_with_a_file(2, 1);
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	struct member *member = segment_member(rooms->segments, &(struct segment_row){ 0 }, 0);
	rooms_unlock(rooms);

	clock_sleep(2100);
	probe_slowly(member);
	CHECK(member_may(member, TAKE_DATA) && member_prompt(member));
	probe_slowly(member);
	CHECK(!member_may(member, TAKE_DATA) && member_may(member, BE_WRITTEN));
	rig_free(rig);
}

static bool pause_once_some_has_moved(void *context, uint64_t done, uint64_t total)
{
	struct rig *rig = context;
	struct sim_file file;

	(void)done, (void)total;
	if (sim_find(4, DATA_DIRECTORY, "", 1, &file))
		rig->job.order = ORDER_PAUSE;
	return true;
}

/* Disk 4 stands in for disk 0 and then fails. There is either one more spare or one more member. */
static void fail_a_spare(bool second_spare)
{
	unsigned members = second_spare ? 3 : 4;
	struct rig *rig = rig_new(members, LACUNA_RS, 2, 1);

	for (int i = 0; i < 3; i++) {
		REQUIRE(rig_write(rig, "old", 1, i * SIZE, SIZE) == 0);
		rig_reopen(rig);
	}
	CHECK(!second_spare || RIG_RUN(rig, add_spare, rig->disks[5]) == 0);
	sim_set_state(0, SIM_AWAY);
	rig->job.progress = pause_once_some_has_moved;
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[4]) == -EINTR && rig_close(rig) == 0);

	sim_set_state(4, SIM_READ_ONLY);
	rig->options.background = true;
	rig->options.repair_after_ms = 1;
	REQUIRE(rig_open(rig) == 0);
	for (int i = 0; i < 600 && (rig_health(rig)->tolerance == 0 || rig->health.job); i++)
		clock_sleep(100);
	CHECK(rig->health.tolerance == 1 && rig->health.member_count == members);
	sim_set_state(4, SIM_AWAY);
	sim_set_state(1, SIM_AWAY);
	CHECK(rig_verify(rig, "old", 1, 3 * SIZE) == 0);
	rig_free(rig);
}

static void what_reached_a_spare_before_it_failed_moves_on(void)
{
	fail_a_spare(true);
	fail_a_spare(false);
}

const struct unit_test unit_tests[] = {
	TEST(a_replacement_counts_and_heals_the_rot_that_it_meets),
	TEST(recoding_counts_the_rot_that_it_meets),
	TEST(a_replacement_that_meets_a_loss_names_it_and_fails),
	TEST(damage_and_its_repair_both_outlast_the_database),
	TEST(damage_that_only_a_damaged_database_knows_is_saved_from_it),
	TEST(rot_that_a_recovery_decodes_around_lowers_the_tolerance),
	TEST(a_member_or_a_spare_that_dies_under_an_idle_pool_is_noticed),
	TEST(a_disk_that_spins_up_takes_data_and_one_that_is_slow_again_does_not),
	TEST(what_reached_a_spare_before_it_failed_moves_on),
	{ 0 },
};
