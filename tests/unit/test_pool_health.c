/* What status claims, what keeps protection from falling, and the ways out of a stuck pool. */
#include "fusefs/common/clock.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#define SIZE (2 * MIB + 12345)

static struct rig *pool_with_a_file(unsigned members, unsigned k, unsigned m)
{
	struct rig *rig = rig_new(members, LACUNA_RS, k, m);

	REQUIRE(rig_write(rig, "old", 1, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	return rig;
}

static void set_states(unsigned first, unsigned count, enum sim_state state)
{
	while (count-- > 0)
		sim_set_state(first + count, state);
}

static void set_policy(struct rig *rig, int64_t inode, int64_t k, int64_t m)
{
	REQUIRE(pool_set_policy(rig->pool, inode, &(struct policy){ LACUNA_RS, k, m }, &rig->why) ==
		0);
}

static bool is_healthy(struct rig *rig, unsigned tolerance)
{
	return rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == tolerance;
}

static void a_disk_that_only_the_cache_answers_for_is_missing(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	set_states(0, 2, SIM_DEAD);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && rig->health.tolerance == 0);
	CHECK(rig->health.members[1].state == MEMBER_MISSING);
	set_states(0, 2, SIM_SOUND);
	CHECK(is_healthy(rig, 2));
	rig_free(rig);
}

static void a_member_that_has_failed_counts_once_a_scrub_has_read_it(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	sim_set_state(0, SIM_READ_ONLY);
	CHECK(rig_write(rig, "new", 2, 0, KIB) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_health(rig)->tolerance == 1);
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->tolerance == 2);
	CHECK(rig->health.verdict == POOL_DEGRADED);
	rig_free(rig);
}

static void hung_disks_are_unchecked_and_nothing_is_beyond_repair(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	set_states(0, 3, SIM_HUNG);
	CHECK(RIG_RUN(rig, scrub) == 0 && strstr(rig->said, "unchecked"));
	CHECK(!strstr(rig->said, "beyond repair") && !strstr(rig->said, "damaged:"));
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && rig->health.members[2].unchecked);

	set_states(0, 3, SIM_SOUND);
	while (rig_health(rig)->tolerance < 2)
		clock_sleep(10);
	CHECK(rig->health.verdict == POOL_DEGRADED);
	CHECK(RIG_RUN(rig, scrub) == 0 && is_healthy(rig, 2));
	rig_free(rig);
}

static void *end_pause(void *pool)
{
	while (!pool_read_only(pool))
		clock_sleep(10);
	clock_sleep(300);
	set_states(0, 3, SIM_SOUND);
	return NULL;
}

static void a_writer_thread_waits_out_a_pause_of_too_many_disks(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);
	pthread_t thread;

	CHECK(rig_write(rig, "new", 2, 0, KIB) == 0);
	set_states(0, 3, SIM_HUNG);
	REQUIRE(pthread_create(&thread, NULL, end_pause, rig->pool) == 0);
	CHECK(fs_sync(rig->fs) == 0);
	REQUIRE(pthread_join(thread, NULL) == 0);

	CHECK(rig_write(rig, "new", 2, KIB, KIB) == 0 && rig_close(rig) == 0);
	set_states(4, 2, SIM_AWAY);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "new", 2, 2 * KIB) == 0);
	rig_free(rig);
}

static bool write_without_a_majority(void *context, uint64_t done, uint64_t total)
{
	struct rig *rig = context;

	(void)done, (void)total;
	set_states(0, 4, SIM_AWAY);
	rig_health(rig);
	CHECK(rig_write(rig, "new", 2, 0, KIB) == -EROFS);
	return false;
}

static void replacing_does_not_let_others_write_without_a_majority(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	rig->job.progress = write_without_a_majority;
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == -EINTR);
	rig_free(rig);
}

static bool lose_successor(void *context, uint64_t done, uint64_t total)
{
	(void)context, (void)total;
	if (done > 0)
		sim_set_state(6, SIM_AWAY);
	return true;
}

static struct rig *pool_whose_successor_has_gone(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	rig->job.progress = lose_successor;
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == -ENXIO);
	CHECK(rig_health(rig)->policy_count == 1 && rig->health.policies[0].policy.k == 4);
	rig->job.progress = NULL;
	return rig;
}

static void a_replacement_that_loses_its_new_disk_can_be_resumed_or_cancelled(void)
{
	struct rig *rig = pool_whose_successor_has_gone();

	sim_set_state(6, SIM_SOUND);
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == 0);
	CHECK(is_healthy(rig, 2) && sim_used(5) == 0);
	rig_free(rig);

	rig = pool_whose_successor_has_gone();
	CHECK(RIG_RUN(rig, cancel, rig->disks[5]) == 0 && RIG_RUN(rig, remove, rig->disks[6]) == 0);
	CHECK(is_healthy(rig, 2) && rig->health.member_count == 6);
	CHECK(RIG_RUN(rig, cancel, rig->disks[5]) == -ENOENT);
	rig_free(rig);
}

static bool limit_successor(void *context, uint64_t done, uint64_t total)
{
	(void)context, (void)total;
	if (done > 0)
		sim_set_state(6, SIM_QUOTA);
	return true;
}

static void a_replacement_stops_when_its_new_disk_reaches_a_quota(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	rig->job.progress = limit_successor;
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == -ENXIO);
	rig->job.progress = NULL;
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == -ENXIO);
	CHECK(rig_health(rig)->policy_count == 1 && rig->health.policies[0].policy.k == 4);

	sim_set_state(6, SIM_SOUND);
	CHECK(RIG_RUN(rig, replace, rig->disks[5], rig->disks[6]) == 0 && is_healthy(rig, 2));
	rig_free(rig);
}

static void a_scrub_says_when_missing_members_may_bring_files_back(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	set_states(0, 2, SIM_AWAY);
	CHECK(RIG_RUN(rig, scrub) == 0 && !strstr(rig->said, "delete nothing"));
	sim_set_state(2, SIM_AWAY);
	CHECK(RIG_RUN(rig, scrub) == 0 && strstr(rig->said, "delete nothing"));
	rig_free(rig);
}

static void a_file_all_of_whose_members_are_gone_is_named(void)
{
	struct rig *rig = rig_new(5, LACUNA_RS, 1, 1);
	struct segment_row segment;
	struct run_row run;

	CHECK(rig_write(rig, "old", 1, 0, KIB) == 0 && rig_commit(rig) == 0);
	REQUIRE(pool_next_run(rig->pool, 0, &run, &segment) == 0);
	sim_set_state(segment.members[0], SIM_AWAY);
	sim_set_state(segment.members[1], SIM_AWAY);
	CHECK(RIG_RUN(rig, scrub) == 0 && strstr(rig->said, "beyond repair: /old"));
	rig_free(rig);
}

static void a_replacement_that_leaves_no_majority_leaves_nothing_to_commit(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	set_states(0, 4, SIM_AWAY);
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[6]) == -ENODATA);
	CHECK(rig_close(rig) == 0 && rig_open(rig) == 0);
	rig_free(rig);
}

/* Backwards, so that the buffer is sorted before it is placed. */
static void replace_over_a_buffer(unsigned k, size_t blocks, bool synced)
{
	struct rig *rig = rig_new(k + 3, LACUNA_RS, k, 3);
	size_t block = 16 * KIB;

	for (unsigned disk = 0; disk < k + 3; disk++)
		sim_set_size(disk, 1024 * MIB); /* in a tight pool the journal carries nothing */
	rig_reopen(rig);
	for (size_t i = blocks; i-- > 0;)
		CHECK(rig_write(rig, "file", 1, i * block, block) == 0 &&
		      (!synced || fs_sync(rig->fs) == 0));
	set_states(0, 3, SIM_AWAY);
	for (unsigned disk = 0; disk < 3; disk++)
		CHECK(RIG_RUN(rig, replace, rig->disks[disk], rig->disks[k + 3 + disk]) == 0);
	CHECK(rig_health(rig)->below_policy && rig->health.tolerance < 3);
	CHECK(RIG_RUN(rig, repair) == 0 && is_healthy(rig, 3));
	rig_reopen(rig);
	CHECK(rig_verify(rig, "file", 1, blocks * block) == 0);
	rig_free(rig);
}

static void buffered_bytes_hold_up_no_replacement(void)
{
	for (unsigned k = 1; k <= 3; k++) {
		replace_over_a_buffer(k, 1, true);
		replace_over_a_buffer(k, 40, true);
		replace_over_a_buffer(k, 40, false);
	}
}

static bool cut_power_late(void *context, uint64_t done, uint64_t total)
{
	if (done < total / 2 || sim_is_cut())
		return true;
	rig_health(context);
	sim_cut_after(0);
	return false;
}

/* The weakest segment moves first, and the rest could lose a member all along. */
static void a_move_adds_no_tolerance_before_it_is_committed(void)
{
	struct rig *rig = rig_new(4, LACUNA_RS, 3, 1);

	CHECK(rig_write(rig, "weak", 1, 0, KIB) == 0 && rig_commit(rig) == 0);
	set_policy(rig, ROOT_INODE, 2, 2);
	CHECK(rig_write(rig, "strong", 2, 0, 4 * MIB) == 0 && rig_commit(rig) == 0);
	sim_erase(0);
	rig->job.progress = cut_power_late;
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[4]) == -EINTR);

	unsigned claimed = rig->health.tolerance;
	rig_close(rig);
	sim_restart(true, &rig->random);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->tolerance >= claimed);

	rig->job.progress = NULL;
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[4]) == 0);
	sim_erase(1);
	CHECK(rig_verify(rig, "weak", 1, KIB) == 0 && rig_verify(rig, "strong", 2, 4 * MIB) == 0);
	rig_free(rig);
}

static void a_removal_tries_members_that_had_reached_a_quota(void)
{
	struct rig *rig = pool_with_a_file(6, 3, 2);

	sim_set_state(0, SIM_QUOTA);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0 && rig_commit(rig) == 0);
	CHECK(RIG_RUN(rig, remove, rig->disks[5]) == -ENOSPC);
	sim_set_state(0, SIM_SOUND);
	CHECK(RIG_RUN(rig, remove, rig->disks[5]) == 0 && is_healthy(rig, 2));
	rig_free(rig);
}

static struct rig *small_pool(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_size(disk, 8 * MIB);
	return rig;
}

static void a_removal_counts_the_room_that_narrower_stripes_take(void)
{
	struct rig *rig = small_pool();

	CHECK(rig_write(rig, "old", 1, 0, rig_health(rig)->free * 8 / 10) == 0);
	set_policy(rig, ROOT_INODE, 3, 2);
	CHECK(RIG_RUN(rig, remove, rig->disks[5]) == -ENOSPC && is_healthy(rig, 2));
	rig_free(rig);
}

static struct inode make_safe_directory(struct rig *rig)
{
	struct inode safe;

	REQUIRE(fs_make(rig->fs, ROOT_INODE, "safe", &(struct making){ .mode = S_IFDIR }, &safe) ==
		0);
	set_policy(rig, safe.id, 3, 3);
	return safe;
}

static void a_link_asks_for_its_policy_and_takes_none_away(void)
{
	struct rig *rig = pool_with_a_file(6, 5, 1);
	struct inode safe = make_safe_directory(rig), file;

	CHECK(is_healthy(rig, 1));
	REQUIRE(fs_link(rig->fs, rig_file(rig, "old"), safe.id, "old", &file) == 0);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && rig->health.below_policy);
	CHECK(RIG_RUN(rig, repair) == 0 && is_healthy(rig, 3));

	/* With its stronger name gone, compaction still leaves the file its parity. */
	CHECK(fs_remove(rig->fs, safe.id, "old", false) == 0);
	file.size = 100 * KIB;
	CHECK(fs_setattr(rig->fs, &file, SET_SIZE) == 0 && pool_settle(rig->pool) == 0);
	CHECK(is_healthy(rig, 3) && rig->health.policies[0].stored < 300 * KIB);
	rig_free(rig);
}

/* Asking while the bytes are in no segment must not settle the question for good. */
static void bytes_in_the_journal_can_be_below_their_policy(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);
	struct inode safe = make_safe_directory(rig), file;

	REQUIRE(RIG_RUN(rig, repair) == 0 && rig_write(rig, "new", 2, 0, KIB) == 0);
	REQUIRE(fs_link(rig->fs, rig_file(rig, "new"), safe.id, "new", &file) == 0);
	CHECK(rig_health(rig)->below_policy && fs_sync(rig->fs) == 0);

	sim_cut_after(1);
	rig_close(rig);
	sim_restart(true, &rig->random);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->below_policy);
	CHECK(RIG_RUN(rig, repair) == 0 && !rig_health(rig)->below_policy);
	CHECK(rig_verify(rig, "new", 2, KIB) == 0);
	rig_free(rig);
}

static bool stop_near_the_end(void *context, uint64_t done, uint64_t total)
{
	(void)context;
	return done < total * 3 / 4;
}

static void a_resumed_scrub_covers_what_was_written_since(void)
{
	struct rig *rig = small_pool();
	struct sim_file file;
	unsigned count = 0;

	CHECK(rig_write(rig, "old", 1, 0, 4 * MIB) == 0);
	rig->job.progress = stop_near_the_end;
	CHECK(RIG_RUN(rig, scrub) == -EINTR);
	rig->job.progress = NULL;
	CHECK(fs_remove(rig->fs, ROOT_INODE, "old", false) == 0 && pool_settle(rig->pool) == 0);
	CHECK(rig_write(rig, "new", 2, 0, 4 * MIB) == 0);
	rig_reopen(rig);

	for (; sim_find(0, DATA_DIRECTORY, "", count, &file); count++)
		file.bytes[1000] ^= 1;
	CHECK(RIG_RUN(rig, scrub) == 0 && count > 4 && rig_health(rig)->damaged_fragments == count);
	rig_free(rig);
}

static void a_known_loss_outlasts_the_pool_directory_until_its_file_is_deleted(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);
	struct sim_file file;

	rig_reopen(rig);
	for (unsigned disk = 0; disk < 3; disk++)
		for (unsigned nth = 0; sim_find(disk, DATA_DIRECTORY, "", nth, &file); nth++)
			file.bytes[5000] ^= 1;
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_close(rig) == 0);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_health(rig)->verdict == POOL_DATA_LOST);

	CHECK(fs_remove(rig->fs, ROOT_INODE, "old", false) == 0 && rig_close(rig) == 0);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(is_healthy(rig, 2));
	rig_free(rig);
}

static void a_member_at_its_quota_is_named_and_gone_around(void)
{
	struct rig *rig = pool_with_a_file(7, 4, 2);

	sim_set_state(3, SIM_QUOTA);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_health(rig)->members[3].state == MEMBER_FULL && rig->health.tolerance == 2);
	sim_set_state(3, SIM_SOUND);
	CHECK(RIG_RUN(rig, repair) == 0 && is_healthy(rig, 2));
	rig_free(rig);
}

static void a_full_pool_that_loses_a_disk_gives_back_what_is_deleted(void)
{
	struct rig *rig = small_pool();
	unsigned count = 0;
	char name[16];

	do
		snprintf(name, sizeof(name), "%u", count);
	while (rig_write(rig, name, 1, 0, 64 * KIB) == 0 && ++count < 1000);
	sim_set_state(5, SIM_AWAY);
	CHECK(rig_health(rig)->tolerance == 1 && rig_write(rig, "0", 1, 0, MIB) == -ENOSPC);

	for (unsigned i = 0; i < count; i += 5) {
		snprintf(name, sizeof(name), "%u", i);
		CHECK(fs_remove(rig->fs, ROOT_INODE, name, false) == 0);
	}
	CHECK(rig_write(rig, "new", 2, 0, MIB) == 0 && fs_sync(rig->fs) == 0);
	sim_set_state(5, SIM_SOUND);
	CHECK(RIG_RUN(rig, repair) == 0 && is_healthy(rig, 2));
	rig_free(rig);
}

static void a_commit_that_half_the_members_missed_leaves_no_doubt(void)
{
	struct rig *rig = pool_with_a_file(8, 1, 2);

	rig_reopen(rig);
	CHECK(rig_file(rig, "new") > 0);
	set_states(4, 4, SIM_AWAY);
	CHECK(fs_sync(rig->fs) == -EIO && rig_close(rig) == -EIO);
	REQUIRE(rig_open(rig) == 0);
	CHECK(!rig_health(rig)->doubt);
	rig_free(rig);
}

static void a_pool_that_was_opened_before_its_disks_came_takes_writes_once_they_do(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(rig_close(rig) == 0);
	set_states(0, 6, SIM_AWAY);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->doubt && rig_write(rig, "new", 2, 0, KIB) == -EROFS);
	set_states(0, 6, SIM_SOUND);
	CHECK(is_healthy(rig, 2) && rig_write(rig, "new", 2, 0, KIB) == 0 && rig_close(rig) == 0);

	set_states(0, 2, SIM_AWAY);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0 && rig_verify(rig, "new", 2, KIB) == 0);
	rig_free(rig);
}

/* The file "new" is known only to the journal's set, three of which are away. */
static struct rig *pool_in_doubt(void)
{
	struct rig *rig = pool_with_a_file(8, 1, 2);
	char older[160];

	snprintf(older, sizeof(older), "%s/older.db", rig->base);
	CHECK(rig_close(rig) == 0);
	rig_copy(rig->database, older);
	CHECK(rig_open(rig) == 0 && rig_write(rig, "new", 2, 0, KIB) == 0 && rig_close(rig) == 0);
	rig_copy(older, rig->database);
	set_states(2, 3, SIM_AWAY);

	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->doubt && RIG_RUN(rig, repair) == -EROFS);
	return rig;
}

static void late_disks_that_know_more_are_never_written_over(void)
{
	struct rig *rig = pool_in_doubt();

	set_states(2, 3, SIM_SOUND);
	CHECK(rig_health(rig)->doubt && rig_write(rig, "last", 3, 0, KIB) == -EROFS);
	rig_reopen(rig);
	CHECK(is_healthy(rig, 2) && rig_verify(rig, "new", 2, KIB) == 0);
	rig_free(rig);
}

/* Which disks a segment lies on is a matter of chance. This leaves one only on those away. */
static void confine_a_segment_to_absent_disks(void)
{
	struct sim_file file = { 0 }, copy;

	for (unsigned i = 0; file.size < 100 * KIB && i < 30; i++)
		sim_find(2 + i % 3, DATA_DIRECTORY, "", i / 3, &file);
	REQUIRE(file.size >= 100 * KIB);
	*strchrnul(file.name, '.') = '\0';
	for (unsigned disk = 0; disk < 8; disk++)
		if ((disk < 2 || disk > 4) && sim_find(disk, DATA_DIRECTORY, file.name, 0, &copy))
			sim_delete(disk, DATA_DIRECTORY, copy.name);
}

static void accepting_the_loss_ends_a_doubt(void)
{
	struct rig *rig = pool_in_doubt();

	confine_a_segment_to_absent_disks();
	CHECK(RIG_RUN(rig, accept_loss) == -ENODATA && strstr(rig->said, rig->disks[4]));
	CHECK(fs_remove(rig->fs, ROOT_INODE, "old", false) == 0);
	for (unsigned disk = 2; disk < 5; disk++)
		CHECK(RIG_RUN(rig, remove, rig->disks[disk]) == 0);
	CHECK(rig_write(rig, "last", 3, 0, KIB) == 0 && rig_close(rig) == 0);

	REQUIRE(rig_recover(rig) == 0);
	CHECK(is_healthy(rig, 2) && rig_verify(rig, "last", 3, KIB) == 0);
	CHECK(rig_verify(rig, "new", 2, KIB) == -ENOENT);
	rig_free(rig);
}

/* The first release's members have no copy of their label. */
static void a_damaged_label_is_read_around_and_mended(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);
	struct sim_file label;

	CHECK(rig_close(rig) == 0);
	sim_delete(0, "", LABEL_COPY_NAME);
	REQUIRE(sim_find(0, "", LABEL_NAME, 0, &label));
	label.bytes[unit_below(&rig->random, LABEL_SIZE)] ^= 0x55;
	REQUIRE(sim_find(1, "", LABEL_NAME, 0, &label));
	memset(label.bytes, 0, LABEL_SIZE);

	rig->options.read_only = true;
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_health(rig)->damaged_fragments == 2 && rig->health.tolerance == 2);
	rig->options.read_only = false;
	rig_reopen(rig);
	CHECK(is_healthy(rig, 2));
	rig_free(rig);
}

static void a_rebalance_is_paced_only_for_what_it_moves(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	CHECK(RIG_RUN(rig, rebalance) == 0 && rig->job.paced == 0);
	set_policy(rig, ROOT_INODE, 3, 2);
	CHECK(RIG_RUN(rig, rebalance) == 0 && rig->job.paced >= SIZE);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_disk_that_only_the_cache_answers_for_is_missing),
	TEST(a_member_that_has_failed_counts_once_a_scrub_has_read_it),
	TEST(hung_disks_are_unchecked_and_nothing_is_beyond_repair),
	TEST(a_writer_thread_waits_out_a_pause_of_too_many_disks),
	TEST(replacing_does_not_let_others_write_without_a_majority),
	TEST(a_replacement_that_loses_its_new_disk_can_be_resumed_or_cancelled),
	TEST(a_replacement_stops_when_its_new_disk_reaches_a_quota),
	TEST(a_scrub_says_when_missing_members_may_bring_files_back),
	TEST(a_file_all_of_whose_members_are_gone_is_named),
	TEST(a_replacement_that_leaves_no_majority_leaves_nothing_to_commit),
	TEST(buffered_bytes_hold_up_no_replacement),
	TEST(a_move_adds_no_tolerance_before_it_is_committed),
	TEST(a_removal_tries_members_that_had_reached_a_quota),
	TEST(a_removal_counts_the_room_that_narrower_stripes_take),
	TEST(a_link_asks_for_its_policy_and_takes_none_away),
	TEST(bytes_in_the_journal_can_be_below_their_policy),
	TEST(a_resumed_scrub_covers_what_was_written_since),
	TEST(a_known_loss_outlasts_the_pool_directory_until_its_file_is_deleted),
	TEST(a_member_at_its_quota_is_named_and_gone_around),
	TEST(a_full_pool_that_loses_a_disk_gives_back_what_is_deleted),
	TEST(a_commit_that_half_the_members_missed_leaves_no_doubt),
	TEST(a_pool_that_was_opened_before_its_disks_came_takes_writes_once_they_do),
	TEST(late_disks_that_know_more_are_never_written_over),
	TEST(accepting_the_loss_ends_a_doubt),
	TEST(a_damaged_label_is_read_around_and_mended),
	TEST(a_rebalance_is_paced_only_for_what_it_moves),
	{ 0 },
};
