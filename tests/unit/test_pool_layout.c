/* What a spinning disk would feel: where a file's bytes land, and how they are asked for. */
#include "fusefs/common/clock.h"
#include "fusefs/segment/segment.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#define BLOCK (16 * KIB)

/* How often a reader of the whole file must go anywhere but a little way forward on the disks. */
static unsigned count_seeks(struct rig *rig, const char *name)
{
	int64_t id = rig_file(rig, name), segment = 0, place = 0;
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct extent extent = { 0 };
	unsigned seeks = 0;

	while (meta_extent_from(meta, id, extent.offset + extent.length, &extent) == 0) {
		struct run_row run = { .id = extent.run };

		REQUIRE(meta_get(meta, TABLE_RUN, &run) == 0);
		int64_t gap = run.position + extent.skip / 4 - place;
		seeks += run.segment == segment && (gap < 0 || gap > (int64_t)BLOCK);
		segment = run.segment;
		place = run.position + (extent.skip + extent.length) / 4;
	}
	rooms_unlock(pool_rooms(rig->pool));
	return seeks;
}

static unsigned count_extents(struct rig *rig, const char *name)
{
	int64_t id = rig_file(rig, name);
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct extent extent = { 0 };
	unsigned count = 0;

	while (meta_extent_from(meta, id, extent.offset + extent.length, &extent) == 0)
		count++;
	rooms_unlock(pool_rooms(rig->pool));
	return count;
}

static void write_shuffled(struct rig *rig, const char *name, uint64_t tag, size_t size)
{
	size_t count = size / BLOCK;

	/* The count is a power of two, so any odd stride visits every block. */
	for (size_t i = 0; i < count; i++)
		REQUIRE(rig_write(rig, name, tag, i * 331 % count * BLOCK, BLOCK) == 0);
}

static void files_written_at_once_do_not_mix(void)
{
	static const char *const names[] = { "a", "b", "c" };
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	for (size_t offset = 0; offset < 6 * MIB; offset += 2 * BLOCK)
		for (unsigned i = 0; i < ARRAY_SIZE(names); i++)
			REQUIRE(rig_write(rig, names[i], i, offset, 2 * BLOCK) == 0);
	rig_reopen(rig);
	for (unsigned i = 0; i < ARRAY_SIZE(names); i++)
		CHECK(count_seeks(rig, names[i]) <= 2 &&
		      rig_verify(rig, names[i], i, 6 * MIB) == 0);
	rig_free(rig);
}

static void random_writes_are_sorted_and_overwritten_ones_dropped(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	write_shuffled(rig, "file", 1, 8 * MIB);
	write_shuffled(rig, "file", 2, 8 * MIB);
	rig_reopen(rig);
	CHECK(count_seeks(rig, "file") == 0 && rig_verify(rig, "file", 2, 8 * MIB) == 0);
	CHECK(rig_health(rig)->policies[0].stored < 13 * MIB);
	rig_free(rig);
}

/* More than is held at a time, so that the placer sorts while the same bytes are written again. */
static void writing_goes_on_during_a_sort(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	for (uint64_t tag = 1; tag <= 7; tag++)
		write_shuffled(rig, "file", tag, 4 * MIB);
	CHECK(rig_verify(rig, "file", 7, 4 * MIB) == 0);
	rig_reopen(rig);
	CHECK(rig_verify(rig, "file", 7, 4 * MIB) == 0);
	rig_free(rig);
}

/* A burst has several runs on their way to one segment, and any may be the first to fail. */
static void a_write_refused_within_a_burst_costs_no_data_or_parity(void)
{
	for (unsigned nth = 1; nth <= 6; nth++) {
		struct rig *rig = rig_new(7, LACUNA_RS, 4, 2);

		write_shuffled(rig, "file", 2, 8 * MIB);
		sim_refuse_once(3, nth);
		CHECK(rig_commit(rig) == 0 && rig_health(rig)->tolerance == 2);
		CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->damaged_fragments == 0);
		CHECK(rig_verify(rig, "file", 2, 8 * MIB) == 0);
		rig_free(rig);
	}
}

static struct rig *pool_with_a_file(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	REQUIRE(rig_write(rig, "file", 1, 0, 12 * MIB) == 0);
	sim_set_flash(0);
	rig_reopen(rig);
	sim_take_prefetched();
	return rig;
}

static void a_stream_is_read_ahead_once_and_random_reads_not_at_all(void)
{
	struct rig *rig = pool_with_a_file();
	int64_t id = rig_file(rig, "file");
	static uint8_t bytes[BLOCK];

	for (size_t i = 0; i < 200; i++)
		CHECK(rig_read(rig->fs, id, (int64_t)((1 + i * 331 % 700) * BLOCK), bytes, BLOCK) ==
		      BLOCK);
	CHECK(sim_take_prefetched().requests == 0);

	rig_reopen(rig);
	for (size_t offset = 0; offset < 12 * MIB; offset += BLOCK)
		CHECK(rig_read(rig->fs, id, (int64_t)offset, bytes, BLOCK) == BLOCK);

	struct sim_count count = sim_take_prefetched();
	CHECK(count.bytes > 12 * MIB - 512 * KIB && count.bytes < 12 * MIB + 512 * KIB);
	CHECK(count.requests <= 32);
	rig_free(rig);
}

static void a_stream_goes_around_a_hung_member(void)
{
	struct rig *rig = pool_with_a_file();

	sim_set_state(1, SIM_HUNG);
	CHECK(rig_verify(rig, "file", 1, 12 * MIB) == 0);
	sim_set_state(1, SIM_SOUND);
	rig_free(rig);
}

static void every_member_holds_data_as_well_as_parity(void)
{
	struct rig *rig = pool_with_a_file();
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct segment_row segment = { 0 };
	unsigned parity[6] = { 0 }, segments = 0;

	for (; meta_next_segment(meta, segment.id, &segment) == 0; segments++)
		parity[segment.members[4]]++, parity[segment.members[5]]++;
	rooms_unlock(pool_rooms(rig->pool));
	for (unsigned i = 0; i < 6; i++)
		CHECK(parity[i] >= segments / 3 && parity[i] <= (segments + 2) / 3 &&
		      segments >= 3);
	rig_free(rig);
}

static void rebalance_puts_an_overwritten_file_in_order(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	REQUIRE(rig_write(rig, "file", 1, 0, 4 * MIB) == 0);
	for (size_t i = 0; i < 100; i++) {
		REQUIRE(rig_write(rig, "file", 1, i * 331 % 1024 * 4 * KIB, 4 * KIB) == 0);
		REQUIRE(i % 10 || pool_settle(rig->pool) == 0);
	}
	rig_reopen(rig);
	CHECK(count_extents(rig, "file") > 100);
	CHECK(RIG_RUN(rig, rebalance) == 0 && rig_verify(rig, "file", 1, 4 * MIB) == 0);
	CHECK(count_extents(rig, "file") <= 5 && count_seeks(rig, "file") == 0);
	rig_free(rig);
}

/* The wait is longer than a change is ever left uncommitted, so more of it proves only more. */
static void an_access_time_waits_for_another_change(void)
{
	struct rig *rig = pool_with_a_file();
	const struct rooms *rooms = pool_rooms(rig->pool);
	struct inode before, after;

	REQUIRE(rig_commit(rig) == 0 && fs_getattr(rig->fs, rig_file(rig, "file"), &before) == 0);
	fs_configure(rig->fs, &(struct fs_options){ 0 });

	uint64_t commits = txn_durable_epoch(rooms->txns);
	CHECK(rig_read(rig->fs, before.id, 0, &(char){ 0 }, 1) == 1);
	clock_sleep(3100);
	rooms_lock(rooms);
	txn_tick(rooms->txns, false);
	rooms_unlock(rooms);
	CHECK(txn_durable_epoch(rooms->txns) == commits);

	rig_reopen(rig);
	REQUIRE(fs_getattr(rig->fs, before.id, &after) == 0);
	CHECK(memcmp(&before.atime, &after.atime, sizeof(after.atime)) != 0);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(files_written_at_once_do_not_mix),
	TEST(random_writes_are_sorted_and_overwritten_ones_dropped),
	TEST(writing_goes_on_during_a_sort),
	TEST(a_write_refused_within_a_burst_costs_no_data_or_parity),
	TEST(a_stream_is_read_ahead_once_and_random_reads_not_at_all),
	TEST(a_stream_goes_around_a_hung_member),
	TEST(every_member_holds_data_as_well_as_parity),
	TEST(rebalance_puts_an_overwritten_file_in_order),
	TEST(an_access_time_waits_for_another_change),
	{ 0 },
};
