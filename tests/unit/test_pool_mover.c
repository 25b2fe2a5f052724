/* The mover: every use of it ends, writes no more than it must, and says what it has left. */
#include "meta/queries.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>

#define BLOCK (4 * KIB)

static struct name {
	char text[16];
} name_of(unsigned number)
{
	struct name name;

	snprintf(name.text, sizeof(name.text), "%u", number);
	return name;
}

static void clone_file(struct rig *rig, const char *from, const char *to, size_t size)
{
	struct range source = { rig_file(rig, from), 0, (int64_t)size };

	REQUIRE(fs_copy(rig->fs, source, rig_file(rig, to), 0) == (int64_t)size);
}

static void set_policy(struct rig *rig, int64_t inode, int64_t k, int64_t m)
{
	REQUIRE(pool_set_policy(rig->pool, inode, &(struct policy){ LACUNA_RS, k, m }, &rig->why) ==
		0);
}

static void take_snapshot(struct rig *rig, const char *name)
{
	REQUIRE(pool_snapshot(rig->pool, name, &(struct snapshot_row){ 0 }, &rig->why) == 0);
}

static uint64_t stored(struct rig *rig)
{
	uint64_t total = 0;

	for (unsigned i = rig_health(rig)->policy_count; i-- > 0;)
		total += rig->health.policies[i].stored;
	return total;
}

/* Returns the bytes that it wrote to the members. */
static uint64_t rebalance(struct rig *rig)
{
	REQUIRE(rig_commit(rig) == 0);

	uint64_t before = sim_bytes_written();
	REQUIRE(RIG_RUN(rig, rebalance) == 0);
	return sim_bytes_written() - before;
}

/* The bytes are the same, so only their place changes. */
static void scatter(struct rig *rig, const char *name, size_t size, unsigned blocks)
{
	for (unsigned i = 0; i < blocks; i++)
		REQUIRE(rig_write(rig, name, 1, unit_below(&rig->random, size / BLOCK) * BLOCK,
				  BLOCK) == 0);
	REQUIRE(rig_commit(rig) == 0);
}

/* Files of 256 KiB, of which each nth is then deleted. */
static void age(struct rig *rig, unsigned files, unsigned nth)
{
	for (unsigned i = 0; i < files; i++)
		REQUIRE(rig_write(rig, name_of(i).text, i, 0, 256 * KIB) == 0);
	REQUIRE(rig_commit(rig) == 0);
	for (unsigned i = 0; i < files; i += nth)
		REQUIRE(fs_remove(rig->fs, ROOT_INODE, name_of(i).text, false) == 0);
	REQUIRE(rig_commit(rig) == 0);
}

static struct segment_row segment_of(struct rig *rig, const char *name)
{
	int64_t id = rig_file(rig, name);
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct extent extent = { 0 };

	meta_extent_from(meta, id, 0, &extent);
	struct run_row run = { .id = extent.run };
	meta_get(meta, TABLE_RUN, &run);
	struct segment_row segment = { .id = run.segment };
	int rc = meta_get(meta, TABLE_SEGMENT, &segment);
	rooms_unlock(pool_rooms(rig->pool));
	REQUIRE(rc == 0);
	return segment;
}

static void bytes_with_thousands_of_clones_are_compacted_once(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	set_policy(rig, rig_file(rig, "precious"), 3, 3);
	CHECK(rig_write(rig, "template", 1, 0, 64 * KIB) == 0);
	CHECK(rig_write(rig, "scratch", 2, 0, MIB) == 0 && rig_commit(rig) == 0);
	for (unsigned i = 0; i < 3000; i++)
		clone_file(rig, "template", name_of(i).text, 64 * KIB);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "scratch", false) == 0);
	take_snapshot(rig, "hourly");

	CHECK(pool_settle(rig->pool) == 0 && stored(rig) < 2 * 64 * KIB);
	CHECK(rig_verify(rig, "2999", 1, 64 * KIB) == 0);
	rig_free(rig);
}

static void a_second_rebalance_writes_nothing(void)
{
	const size_t size = 8 * MIB;
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "golden", 1, 0, size) == 0 && rig_commit(rig) == 0);
	scatter(rig, "golden", size, 300);
	take_snapshot(rig, "between");
	scatter(rig, "golden", size, 100);
	for (unsigned i = 0; i < 6; i++) {
		clone_file(rig, "golden", name_of(i).text, size);
		scatter(rig, name_of(i).text, size, 100);
	}

	uint64_t held = stored(rig), written = rebalance(rig);
	CHECK(written > size && written < 2 * held);
	CHECK(rebalance(rig) == 0);
	CHECK(rig_verify(rig, "golden", 1, size) == 0 && rig_verify(rig, "5", 1, size) == 0);
	rig_free(rig);
}

static void files_that_are_in_order_in_narrow_stripes_are_not_rewritten(void)
{
	const size_t size = 28 * MIB;
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	for (unsigned disk = 0; disk < 6; disk++)
		sim_set_size(disk, disk < 3 ? 2 * MIB : 80 * MIB);
	rig_reopen(rig);
	CHECK(rig_write(rig, "data", 1, 0, size) == 0);
	CHECK(rebalance(rig) < size && !strstr(rig->said, "in order"));
	CHECK(rebalance(rig) == 0 && rig_verify(rig, "data", 1, size) == 0);
	rig_free(rig);
}

static void a_file_that_cannot_be_put_in_order_without_a_member_waits_for_it(void)
{
	const size_t size = 8 * MIB;
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "image", 1, 0, size) == 0 && rig_commit(rig) == 0);
	sim_set_state(5, SIM_AWAY);
	rig_health(rig);
	scatter(rig, "image", size, 300);
	rebalance(rig);
	CHECK(rebalance(rig) == 0);

	sim_set_state(5, SIM_SOUND);
	rig_health(rig);
	scatter(rig, "image", size, 300);
	sim_set_state(5, SIM_AWAY);
	rig_health(rig);
	rebalance(rig);
	CHECK(rebalance(rig) == 0 && strstr(rig->said, "to put every file in order"));

	sim_set_state(5, SIM_SOUND);
	rig_health(rig);
	CHECK(rebalance(rig) > size && rig_verify(rig, "image", 1, size) == 0);
	rig_free(rig);
}

static size_t fill(struct rig *rig)
{
	size_t size = 0;

	while (rig_write(rig, "data", 1, size, 64 * KIB) == 0)
		size += 64 * KIB;
	REQUIRE(fs_sync(rig->fs) == 0);
	return size;
}

static void a_full_pool_grows_into_a_wider_and_safer_policy(void)
{
	for (int by_repair = 0; by_repair < 2; by_repair++) {
		struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

		for (unsigned disk = 0; disk < 8; disk++)
			sim_set_size(disk, disk < 6 ? 8 * MIB : 16 * MIB);
		rig_reopen(rig);

		size_t size = fill(rig);
		CHECK(RIG_RUN(rig, add, rig->disks[6], rig->disks[7]) == 0);
		set_policy(rig, ROOT_INODE, 5, 3);
		CHECK((by_repair ? RIG_RUN(rig, repair) : RIG_RUN(rig, rebalance)) == 0);
		CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == 3);
		CHECK(rig->health.policy_count == 1 && rig->health.policies[0].policy.k == 5);
		CHECK(rig_verify(rig, "data", 1, size) == 0);
		rig_free(rig);
	}
}

static void a_promise_that_no_compaction_could_keep_moves_nothing(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	int64_t huge = rig_file(rig, "huge");

	age(rig, 48, 8);

	uint64_t before = sim_bytes_written();
	CHECK(fs_fallocate(rig->fs, huge, 0, 0, (int64_t)1 << 40) == -ENOSPC);
	CHECK(sim_bytes_written() - before < 256 * KIB);

	/* One that needs only part of the dead space gets it. */
	struct statvfs status;
	REQUIRE(fs_statfs(rig->fs, &status) == 0);
	CHECK(fs_fallocate(rig->fs, huge, 0, 0,
			   (int64_t)(status.f_bavail * status.f_bsize + MIB / 2)) == 0);
	rig_free(rig);
}

static bool lose_a_member_once_moving(void *context, uint64_t done, uint64_t total)
{
	(void)total;
	if (done > 0) {
		sim_set_state(5, SIM_AWAY);
		rig_health(context);
	}
	return true;
}

static void a_pass_stops_moving_when_a_member_leaves_and_says_so(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "data", 1, 0, 16 * MIB) == 0 && rig_commit(rig) == 0);
	REQUIRE(pool_set_policy(rig->pool, ROOT_INODE, &(struct policy){ LACUNA_RLNC, 4, 2 },
				&rig->why) == 0);
	rig->job.progress = lose_a_member_once_moving;
	CHECK(RIG_RUN(rig, rebalance) == 0);
	CHECK(strstr(rig->said,
		     "was not recoded to its policy, as too few members can be written"));

	/* Only what was buffered when the member left may have been narrowed. */
	uint64_t wide = 0;
	for (unsigned i = rig_health(rig)->policy_count; i-- > 0;)
		wide += rig->health.policies[i].policy.k == 4 ? rig->health.policies[i].live : 0;
	CHECK(wide >= 13 * MIB && rig_verify(rig, "data", 1, 16 * MIB) == 0);
	rig_free(rig);
}

static void moved_bytes_share_no_segment_with_new_ones(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	age(rig, 2, 2);

	int64_t old = segment_of(rig, "1").id;
	CHECK(pool_settle(rig->pool) == 0 && segment_of(rig, "1").id != old);
	CHECK(rig_write(rig, "new", 1, 0, 64 * KIB) == 0 && rig_commit(rig) == 0);
	CHECK(segment_of(rig, "new").id != segment_of(rig, "1").id);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(bytes_with_thousands_of_clones_are_compacted_once),
	TEST(a_second_rebalance_writes_nothing),
	TEST(files_that_are_in_order_in_narrow_stripes_are_not_rewritten),
	TEST(a_file_that_cannot_be_put_in_order_without_a_member_waits_for_it),
	TEST(a_full_pool_grows_into_a_wider_and_safer_policy),
	TEST(a_promise_that_no_compaction_could_keep_moves_nothing),
	TEST(a_pass_stops_moving_when_a_member_leaves_and_says_so),
	TEST(moved_bytes_share_no_segment_with_new_ones),
	{ 0 },
};
