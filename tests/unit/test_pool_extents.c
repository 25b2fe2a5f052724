/* Work on a fragmented file comes in bounded parts, and ends as if it had come in one. */
#include "tests/unit/pool/rig.h"

#include <sqlite3.h>
#include <unistd.h>

/* A byte at the start of each stride. */
static int64_t scatter(struct rig *rig, int64_t count, int64_t stride)
{
	int64_t id = rig_file(rig, "image");

	for (int64_t i = count - 1; i >= 0; i--)
		REQUIRE(fs_write(rig->fs, id, i * stride, "x", 1) == 1);
	return id;
}

static void a_clone_displaces_few_extents_at_a_time(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	const struct rooms *rooms = pool_rooms(rig->pool);
	struct range from = { rig_file(rig, "good"), 0, 8 * MIB };
	int64_t id = scatter(rig, 16384, 512);
	struct inode inode;

	CHECK(rig_write(rig, "good", 1, 0, 8 * MIB) == 0 && rig_commit(rig) == 0);
	struct meta *meta = rooms_lock(rooms);
	CHECK(io_begin_clone(rooms->io, (struct range){ id, 0, from.length }) == 0);
	struct cloned first = io_clone(rooms->io, from, id, 0);
	CHECK(first.length > 0 && meta_unlogged(meta) < 32 * KIB);
	inode.id = id;
	CHECK(meta_get(meta, TABLE_INODE, &inode) == 0);
	inode.stored += first.stored;
	meta_put(meta, TABLE_INODE, &inode);
	rooms_unlock(rooms);

	CHECK(fs_copy(rig->fs, from, id, 0) == from.length);
	CHECK(rig_verify(rig, "image", 1, 8 * MIB) == 0);
	CHECK(fs_getattr(rig->fs, id, &inode) == 0 && inode.stored == from.length);
	rig_free(rig);
}

static void every_hole_among_many_extents_is_promised(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t id = scatter(rig, 3000, 10);
	struct inode inode;

	CHECK(fs_fallocate(rig->fs, id, 0, 0, 40000) == 0);
	CHECK(fs_getattr(rig->fs, id, &inode) == 0);
	CHECK(inode.size == 40000 && inode.stored == 3000 && inode.preallocated == 37000);
	rig_free(rig);
}

static void the_hole_behind_many_extents_is_found(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t id = scatter(rig, 3000, 1);

	CHECK(fs_write(rig->fs, id, 5000, "x", 1) == 1);
	CHECK(fs_seek(rig->fs, id, 0, SEEK_HOLE) == 3000);
	rig_free(rig);
}

static _Atomic uint64_t hundreds_of_steps;

static int count_steps(void *context)
{
	(void)context;
	hundreds_of_steps++;
	return 0;
}

static int watch_database(sqlite3 *db, char **error, const sqlite3_api_routines *routines)
{
	(void)error, (void)routines;
	sqlite3_progress_handler(db, 100, count_steps, NULL);
	return SQLITE_OK;
}

/* In steps of SQLite's, for each extent of a sparse file that an earlier snapshot had otherwise. */
static uint64_t cost_of_reading_a_snapshot(int64_t count)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct snapshot_row snapshot;
	char bytes[4000];

	scatter(rig, count, 2);
	REQUIRE(pool_snapshot(rig->pool, "first", &snapshot, &rig->why) == 0);
	int64_t id = scatter(rig, count, 2);
	REQUIRE(pool_snapshot(rig->pool, "second", &snapshot, &rig->why) == 0);

	hundreds_of_steps = 0;
	CHECK(rig_read(rig->fs, inode_in(snapshot.id, id), 0, bytes, sizeof(bytes)) ==
	      2 * count - 1);
	uint64_t cost = 100 * hundreds_of_steps / (uint64_t)count;
	for (int64_t i = 0; i < 2 * count - 1; i++)
		REQUIRE(bytes[i] == (i % 2 ? '\0' : 'x'));
	rig_free(rig);
	return cost;
}

static void a_hole_in_a_snapshot_costs_the_same_in_a_larger_file(void)
{
	REQUIRE(sqlite3_auto_extension((void (*)(void))watch_database) == SQLITE_OK);
	CHECK(cost_of_reading_a_snapshot(2000) < 3 * cost_of_reading_a_snapshot(200));
	sqlite3_reset_auto_extension();
}

static void a_snapshot_is_read_without_a_walk_over_later_writes(void)
{
	REQUIRE(sqlite3_auto_extension((void (*)(void))watch_database) == SQLITE_OK);

	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct snapshot_row snapshot;
	uint8_t byte, expected;

	CHECK(rig_write(rig, "image", 1, 0, 8 * KIB) == 0);
	REQUIRE(pool_snapshot(rig->pool, "whole", &snapshot, &rig->why) == 0);
	int64_t id = inode_in(snapshot.id, scatter(rig, 4000, 2));

	hundreds_of_steps = 0;
	rig_pattern(1, 7998, &expected, 1);
	CHECK(rig_read(rig->fs, id, 7998, &byte, 1) == 1 && byte == expected);
	CHECK(hundreds_of_steps < 40);
	rig_free(rig);
	sqlite3_reset_auto_extension();
}

const struct unit_test unit_tests[] = {
	TEST(a_clone_displaces_few_extents_at_a_time),
	TEST(every_hole_among_many_extents_is_promised),
	TEST(the_hole_behind_many_extents_is_found),
	TEST(a_hole_in_a_snapshot_costs_the_same_in_a_larger_file),
	TEST(a_snapshot_is_read_without_a_walk_over_later_writes),
	{ 0 },
};
