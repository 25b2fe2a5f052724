/* Members that vanish, return, fail, hang and fill up. */
#include "tests/unit/pool/rig.h"

#include <unistd.h>

#define SIZE (3 * MIB + 12345)

static struct rig *pool_with_a_file(unsigned members, unsigned k, unsigned m)
{
	struct rig *rig = rig_new(members, LACUNA_RS, k, m);

	REQUIRE(rig_write(rig, "old", 1, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	return rig;
}

/* Closes the pool, loses two more members and the pool directory, and reads "new". */
static void check_new_file_keeps_m(struct rig *rig, unsigned first_loss)
{
	CHECK(rig_close(rig) == 0);
	sim_erase(first_loss);
	sim_erase(first_loss + 1);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "new", 2, SIZE) == 0);
}

static void a_member_emptied_while_open_is_missing_and_stays_empty(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_write(rig, "new", 2, 0, SIZE / 2) == 0);
	sim_erase(0);
	sim_erase(1);
	CHECK(rig_write(rig, "new", 2, SIZE / 2, SIZE - SIZE / 2) == 0);
	CHECK(fs_sync(rig->fs) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	CHECK(pool_settle(rig->pool) == 0 && RIG_RUN(rig, repair) == 0);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && rig->health.tolerance == 0);
	CHECK(rig->health.members[1].state == MEMBER_MISSING);
	CHECK(sim_used(0) == 0 && sim_used(1) == 0);
	check_new_file_keeps_m(rig, 2);
	CHECK(rig_verify(rig, "old", 1, SIZE) == -EIO);
	rig_free(rig);
}

static void check_writes_go_around(enum sim_state state)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_write(rig, "new", 2, 0, SIZE / 2) == 0);
	sim_set_state(0, state);
	CHECK(rig_write(rig, "new", 2, SIZE / 2, SIZE - SIZE / 2) == 0);
	CHECK(fs_sync(rig->fs) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED);
	CHECK(rig->health.members[0].state ==
	      (state == SIM_EIO ? MEMBER_MISSING : MEMBER_READ_ONLY));
	CHECK(rig->health.members[0].errors.write_errors > 0);
	sim_erase(0);
	check_new_file_keeps_m(rig, 2);
	rig_free(rig);
}

static void a_member_that_gives_eio_is_gone_around(void)
{
	check_writes_go_around(SIM_EIO);
}

static void a_member_that_turns_read_only_is_gone_around(void)
{
	check_writes_go_around(SIM_READ_ONLY);
}

static void runs_that_a_member_fails_to_sync_are_written_again(void)
{
	check_writes_go_around(SIM_SYNC_EIO);
}

static void repair_puts_a_recovered_member_back_to_work(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	sim_set_state(3, SIM_READ_ONLY);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	sim_set_state(3, SIM_SOUND);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED);
	CHECK(RIG_RUN(rig, repair) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
	CHECK(RIG_RUN(rig, rebalance) == 0);
	CHECK(rig_health(rig)->policy_count == 1 && rig->health.policies[0].policy.k == 4);
	rig_free(rig);
}

/* The member never answers, so getting to the end at all shows that nothing waited for it. */
static void reads_writes_and_closing_go_around_a_hung_member(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	sim_set_state(1, SIM_HUNG);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	CHECK(rig_health(rig)->members[1].state == MEMBER_SILENT);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_health(rig)->members[1].state == MEMBER_SILENT);
	CHECK(rig_close(rig) == 0);

	sim_set_state(1, SIM_SOUND);
	REQUIRE(rig_open(rig) == 0);
	check_new_file_keeps_m(rig, 2);
	rig_free(rig);
}

static void a_returning_member_brings_nothing_old_back_and_is_swept(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_write(rig, "deleted", 3, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	sim_set_state(0, SIM_AWAY);
	CHECK(rig_write(rig, "old", 4, 0, SIZE) == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "deleted", false) == 0);
	CHECK(pool_settle(rig->pool) == 0 && sim_used(0) > SIZE / 2);
	CHECK(rig_close(rig) == 0);

	sim_set_state(0, SIM_SOUND);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "old", 4, SIZE) == 0 &&
	      rig_verify(rig, "deleted", 3, SIZE) == -ENOENT);
	CHECK(pool_settle(rig->pool) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
	CHECK(!sim_find(0, DATA_DIRECTORY, "", 0, &(struct sim_file){ 0 }));
	rig_free(rig);
}

static void all_data_is_there_after_more_than_m_were_away_during_a_repair(void)
{
	struct rig *rig = pool_with_a_file(9, 4, 2);
	struct sim_file segment;

	REQUIRE(sim_find(0, DATA_DIRECTORY, "", 0, &segment));
	*strchrnul(segment.name, '.') = '\0';
	for (unsigned disk = 0, away = 0; away < 3; disk++) {
		REQUIRE(disk < 9);
		if (!sim_find(disk, DATA_DIRECTORY, segment.name, 0, &(struct sim_file){ 0 }))
			continue;
		sim_set_state(disk, SIM_AWAY);
		away++;
	}
	CHECK(RIG_RUN(rig, repair) == -ENODATA && rig_health(rig)->verdict == POOL_DATA_LOST);
	CHECK(rig_verify(rig, "old", 1, SIZE) == -EIO);
	CHECK(pool_settle(rig->pool) == 0);
	rig_reopen(rig);
	CHECK(RIG_RUN(rig, repair) == -ENODATA);

	for (unsigned disk = 0; disk < 9; disk++)
		sim_set_state(disk, SIM_SOUND);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == 2);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void repair_moves_a_missing_members_fragments_to_spare_members(void)
{
	struct rig *rig = pool_with_a_file(7, 4, 2);

	sim_erase(0);
	CHECK(rig_health(rig)->tolerance == 1);
	CHECK(RIG_RUN(rig, repair) == 0 && rig_health(rig)->tolerance == 2);
	CHECK(rig_close(rig) == 0);
	sim_erase(1);
	sim_erase(2);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void write_on_one_side(struct rig *rig, unsigned first, const char *name)
{
	for (unsigned disk = 0; disk < 4; disk++)
		sim_set_state(disk, disk / 2 == first / 2 ? SIM_SOUND : SIM_AWAY);
	rig->options.degraded = false;
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0 && rig_write(rig, name, 2, 0, KIB) == -EROFS);
	rig->options.degraded = true;
	rig_reopen(rig);
	CHECK(rig_write(rig, name, 2, 0, KIB) == 0 && rig_close(rig) == 0);
}

static void check_divergence_is_refused(int extra_rolls)
{
	struct rig *rig = pool_with_a_file(4, 2, 2);

	CHECK(rig_close(rig) == 0);
	write_on_one_side(rig, 0, "left");
	write_on_one_side(rig, 2, "right");
	for (int i = 0; i < extra_rolls; i++)
		CHECK(rig_open(rig) == 0 && RIG_RUN(rig, rebalance) == 0 && rig_close(rig) == 0);

	REQUIRE(rig_open(rig) == 0);
	uint64_t left = sim_used(0);
	sim_set_state(0, SIM_SOUND);
	sim_set_state(1, SIM_SOUND);
	CHECK(pool_settle(rig->pool) == 0 && rig_health(rig)->members[0].state == MEMBER_MISSING);
	CHECK(rig->health.members[0].cause && strstr(rig->health.members[0].cause, "diverged"));
	CHECK(rig_close(rig) == 0);

	CHECK(rig_open(rig) == -ESTALE && strstr(rig->why.text, "histories"));
	CHECK(rig_recover(rig) == -ESTALE && sim_used(0) == left);
	sim_set_state(2, SIM_AWAY);
	sim_set_state(3, SIM_AWAY);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "left", 2, KIB) == 0 && rig_verify(rig, "right", 2, KIB) == -ENOENT);
	rig_free(rig);
}

static void a_minority_is_read_only_and_diverged_histories_are_refused(void)
{
	check_divergence_is_refused(0);
	check_divergence_is_refused(1);
}

static void one_disk_of_a_mirror_can_be_written_if_forced(void)
{
	struct rig *rig = pool_with_a_file(2, 1, 1);

	sim_erase(0);
	rig->options.degraded = true;
	rig_reopen(rig);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0);
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[0]) == 0);
	CHECK(rig_health(rig)->below_policy && rig->health.tolerance == 0);
	CHECK(RIG_RUN(rig, rebalance) == 0 && rig_health(rig)->tolerance == 1);
	CHECK(rig_close(rig) == 0);
	sim_erase(1);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "new", 2, SIZE) == 0 && rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void writes_go_elsewhere_when_one_member_fills_up(void)
{
	struct rig *rig = pool_with_a_file(7, 4, 2);

	CHECK(rig_write(rig, "new", 2, 0, KIB) == 0);
	sim_set_size(0, 0);
	CHECK(rig_write(rig, "new", 2, KIB, SIZE - KIB) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
	check_new_file_keeps_m(rig, 2);
	rig_free(rig);
}

static void deleting_frees_space_after_something_else_has_filled_every_member(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	rig_reopen(rig);
	CHECK(rig_write(rig, "deleted", 3, 0, 16 * MIB) == 0);
	rig_reopen(rig);
	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_size(disk, sim_used(disk));
	CHECK(rig_health(rig)->free == 0 && rig_write(rig, "old", 4, 0, SIZE) == -ENOSPC);
	rig_reopen(rig);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "deleted", false) == 0);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0);
	check_new_file_keeps_m(rig, 0);
	rig_free(rig);
}

static void a_failed_background_write_is_reported_by_fsync_and_close(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_write(rig, "old", 4, 0, 200 * KIB) == 0);
	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_state(disk, SIM_READ_ONLY);
	CHECK(fs_sync(rig->fs) == -EIO);
	CHECK(fs_flush(rig->fs) < 0 && fs_sync(rig->fs) == -EIO);
	CHECK(rig_close(rig) == -EIO && strstr(rig->why.text, "lost"));

	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_state(disk, SIM_SOUND);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static bool fail_more_than_m(void *context, uint64_t done, uint64_t total)
{
	(void)context, (void)total;
	for (unsigned disk = 2; done > MIB && disk < 5; disk++)
		sim_set_state(disk, SIM_SYNC_EIO);
	return true;
}

static void a_rewrite_whose_copy_is_lost_keeps_the_original(void)
{
	struct rig *rig = rig_new(7, LACUNA_RS, 1, 1);

	CHECK(rig_write(rig, "old", 1, 0, SIZE) == 0);
	CHECK(pool_set_policy(rig->pool, ROOT_INODE, &(struct policy){ LACUNA_RS, 6, 1 },
			      &rig->why) == 0);
	rig->job.progress = fail_more_than_m;
	CHECK(RIG_RUN(rig, rebalance) == -EIO);
	CHECK(fs_flush(rig->fs) == -EIO && fs_sync(rig->fs) == -EIO && rig_close(rig) == -EIO);

	for (unsigned disk = 2; disk < 5; disk++)
		sim_set_state(disk, SIM_SOUND);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void a_run_narrows_when_a_member_fills_after_it_was_accepted(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0);
	sim_set_size(0, 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "old", false) == 0 && fs_sync(rig->fs) == 0);
	check_new_file_keeps_m(rig, 2);
	rig_free(rig);
}

static void a_removal_never_leaves_the_pool_read_only(void)
{
	struct rig *rig = pool_with_a_file(5, 1, 2);

	sim_set_state(3, SIM_AWAY);
	sim_set_state(4, SIM_AWAY);
	CHECK(RIG_RUN(rig, remove, rig->disks[0]) == -EINVAL);
	CHECK(strstr(rig->job.why.text, "only 2 of 4 members"));

	CHECK(pool_set_policy(rig->pool, ROOT_INODE, &(struct policy){ LACUNA_RS, 1, 1 },
			      &rig->why) == 0);
	for (unsigned disk = 4; disk >= 2; disk--)
		CHECK(RIG_RUN(rig, remove, rig->disks[disk]) == 0);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && !rig->health.read_only);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0 && rig_close(rig) == 0);
	rig_free(rig);
}

static void an_interrupted_roll_does_not_hide_a_divergence(void)
{
	struct rig *rig = pool_with_a_file(4, 2, 2);

	CHECK(rig_close(rig) == 0);
	write_on_one_side(rig, 0, "left");
	write_on_one_side(rig, 2, "right");
	sim_add(2, JOURNAL_DIRECTORY, "000000000040-0000000000000001.checkpoint.0");
	CHECK(rig_open(rig) == 0 && rig_close(rig) == 0);
	sim_set_state(0, SIM_SOUND);
	CHECK(rig_open(rig) == -ESTALE && strstr(rig->why.text, rig->disks[0]));
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_member_emptied_while_open_is_missing_and_stays_empty),
	TEST(a_member_that_gives_eio_is_gone_around),
	TEST(a_member_that_turns_read_only_is_gone_around),
	TEST(runs_that_a_member_fails_to_sync_are_written_again),
	TEST(repair_puts_a_recovered_member_back_to_work),
	TEST(reads_writes_and_closing_go_around_a_hung_member),
	TEST(a_returning_member_brings_nothing_old_back_and_is_swept),
	TEST(all_data_is_there_after_more_than_m_were_away_during_a_repair),
	TEST(repair_moves_a_missing_members_fragments_to_spare_members),
	TEST(a_minority_is_read_only_and_diverged_histories_are_refused),
	TEST(one_disk_of_a_mirror_can_be_written_if_forced),
	TEST(writes_go_elsewhere_when_one_member_fills_up),
	TEST(deleting_frees_space_after_something_else_has_filled_every_member),
	TEST(a_failed_background_write_is_reported_by_fsync_and_close),
	TEST(a_rewrite_whose_copy_is_lost_keeps_the_original),
	TEST(a_run_narrows_when_a_member_fills_after_it_was_accepted),
	TEST(a_removal_never_leaves_the_pool_read_only),
	TEST(an_interrupted_roll_does_not_hide_a_divergence),
	{ 0 },
};
