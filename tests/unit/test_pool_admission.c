/* Which changes are let in: those that were promised room, and those whose policy can be met. */
#include "tests/unit/pool/rig.h"

#include <fcntl.h>

static void use_up_room(struct rig *rig)
{
	int rc = 0;

	for (size_t offset = 0; rc == 0; offset += 64 * KIB)
		rc = rig_write(rig, "filler", 9, offset, 64 * KIB);
	CHECK(rc == -ENOSPC && fs_sync(rig->fs) == 0);
}

static struct rig *pool_of_sizes(const size_t mebibytes[], unsigned k, unsigned m)
{
	struct rig *rig = rig_new(k + m, LACUNA_RS, k, m);

	for (unsigned disk = 0; disk < k + m; disk++)
		sim_set_size(disk, mebibytes[disk] * MIB);
	rig_reopen(rig);
	return rig;
}

static uint64_t free_bytes(struct rig *rig)
{
	return rig_health(rig)->free;
}

static void a_promise_covers_bytes_that_a_clone_or_a_snapshot_keeps(void)
{
	const size_t size = 6 * MIB;

	for (int by_snapshot = 0; by_snapshot < 2; by_snapshot++) {
		struct rig *rig = pool_of_sizes((size_t[]){ 12, 12, 12 }, 2, 1);
		struct range whole = { rig_file(rig, "file"), 0, (int64_t)size };

		CHECK(rig_write(rig, "file", 1, 0, size) == 0 && rig_commit(rig) == 0);

		/* While the bytes are the file's alone, there is nothing to promise. */
		uint64_t before = free_bytes(rig);
		CHECK(fs_fallocate(rig->fs, whole.inode, 0, 0, whole.length) == 0);
		CHECK(free_bytes(rig) > before - MIB);

		if (by_snapshot)
			CHECK(pool_snapshot(rig->pool, "then", &(struct snapshot_row){ 0 },
					    &rig->why) == 0);
		else
			CHECK(fs_copy(rig->fs, whole, rig_file(rig, "clone"), 0) == whole.length);
		CHECK(fs_fallocate(rig->fs, whole.inode, 0, 0, whole.length) == 0);
		rig_reopen(rig);
		use_up_room(rig);
		CHECK(rig_write(rig, "file", 2, 0, size) == 0 && fs_sync(rig->fs) == 0);
		CHECK(rig_verify(rig, "file", 2, size) == 0);
		rig_free(rig);
	}
}

static void a_promise_outlasts_metadata_that_fills_the_small_members(void)
{
	struct rig *rig = pool_of_sizes((size_t[]){ 8, 8, 32, 32 }, 3, 1);
	char name[NAME_MAX + 1];
	int64_t rc = 0;

	CHECK(fs_fallocate(rig->fs, rig_file(rig, "promised"), 0, 0, 4 * MIB) == 0);
	CHECK(rig_write(rig, "other", 1, 0, 17 * MIB) == 0 && fs_sync(rig->fs) == 0);
	for (unsigned i = 0; rc >= 0; i++) {
		snprintf(name, sizeof(name), "%0250u", i);
		rc = rig_file(rig, name);
	}
	CHECK(rc == -ENOSPC && pool_settle(rig->pool) == 0);
	CHECK(rig_write(rig, "promised", 2, 0, 4 * MIB) == 0 && fs_sync(rig->fs) == 0);
	rig_free(rig);
}

static int make_in(struct rig *rig, int64_t directory, const char *name, int64_t type, int64_t *id)
{
	struct inode inode = { 0 };
	int rc = fs_make(rig->fs, directory, name, &(struct making){ .mode = type | 0700 }, &inode);

	*id = inode.id;
	return rc;
}

static void a_promise_gives_its_room_back_whatever_became_of_its_policy(void)
{
	enum {
		NEW_POLICY,
		MOVED_OUT,
		LINKED,
		DELETED_WHILE_OPEN,
		WAYS
	};

	for (int way = 0; way < WAYS; way++) {
		struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
		int64_t safe, file;

		REQUIRE(make_in(rig, ROOT_INODE, "safe", S_IFDIR, &safe) == 0);
		REQUIRE(pool_set_policy(rig->pool, safe, &(struct policy){ LACUNA_RS, 2, 4 },
					&rig->why) == 0);
		REQUIRE(make_in(rig, safe, "file", S_IFREG, &file) == 0);

		uint64_t before = free_bytes(rig);
		CHECK(fs_fallocate(rig->fs, file, 0, 0, 16 * MIB) == 0);
		CHECK(free_bytes(rig) < before - 32 * MIB);
		if (way == NEW_POLICY) {
			CHECK(pool_set_policy(rig->pool, safe, NULL, &rig->why) == 0);
			CHECK(free_bytes(rig) > before - 20 * MIB);
		} else if (way == MOVED_OUT) {
			CHECK(fs_rename(rig->fs, safe, "file", ROOT_INODE, "file", 0) == 0);
		} else {
			CHECK(way != LINKED || fs_link(rig->fs, file, ROOT_INODE, "file",
						       &(struct inode){ 0 }) == 0);
			CHECK(fs_remove(rig->fs, safe, "file", false) == 0);
		}
		CHECK(fs_fallocate(rig->fs, file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0,
				   16 * MIB) == 0);
		CHECK(rig_commit(rig) == 0 && free_bytes(rig) > before - MIB);
		rig_free(rig);
	}
}

/* Preallocates a MiB at a time, until that is refused or the file has `most`. Returns its size. */
static size_t promise_up_to(struct rig *rig, const char *name, size_t most)
{
	size_t size = 0;

	while (size < most &&
	       fs_fallocate(rig->fs, rig_file(rig, name), 0, (int64_t)size, MIB) == 0)
		size += MIB;
	return size;
}

static void a_weak_policy_leaves_the_small_members_to_a_strong_promise(void)
{
	for (int strong_first = 0; strong_first < 2; strong_first++) {
		struct rig *rig = pool_of_sizes((size_t[]){ 4, 4, 4, 16, 16, 16 }, 5, 1);

		REQUIRE(pool_set_policy(rig->pool, rig_file(rig, "strong"),
					&(struct policy){ LACUNA_RS, 3, 3 }, &rig->why) == 0);

		size_t strong = strong_first ? promise_up_to(rig, "strong", 2 * MIB) : 0;
		size_t weak = promise_up_to(rig, "weak", 20 * MIB);
		if (!strong_first)
			strong = promise_up_to(rig, "strong", 2 * MIB);
		CHECK(strong_first ? strong == 2 * MIB && weak >= 4 * MIB : weak == 20 * MIB);
		CHECK(rig_write(rig, "weak", 1, 0, weak) == 0 && fs_sync(rig->fs) == 0);
		CHECK(rig_write(rig, "strong", 2, 0, strong) == 0 && fs_sync(rig->fs) == 0);
		rig_free(rig);
	}
}

static void only_writes_under_a_policy_that_cannot_be_met_are_refused(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	int64_t keys, key, other;

	REQUIRE(make_in(rig, ROOT_INODE, "keys", S_IFDIR, &keys) == 0);
	REQUIRE(pool_set_policy(rig->pool, keys, &(struct policy){ LACUNA_RS, 1, 5 }, &rig->why) ==
		0);
	REQUIRE(make_in(rig, keys, "key", S_IFREG, &key) == 0);
	CHECK(fs_write(rig->fs, key, 0, "secret", 6) == 6 && rig_commit(rig) == 0);

	/* What was accepted before the loss must not hold up everyone's commits after it. */
	CHECK(fs_write(rig->fs, key, 6, "more", 4) == 4);
	sim_set_state(0, SIM_AWAY);
	CHECK(!rig_health(rig)->read_only);
	CHECK(fs_write(rig->fs, key, 0, "S", 1) == -EROFS);
	CHECK(make_in(rig, keys, "other", S_IFREG, &other) == -EROFS);
	CHECK(rig_write(rig, "new", 1, 0, MIB) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_health(rig)->verdict == POOL_DEGRADED && rig->health.below_policy);

	CHECK(pool_set_policy(rig->pool, keys, NULL, &rig->why) == 0);
	CHECK(fs_write(rig->fs, key, 0, "S", 1) == 1 && fs_sync(rig->fs) == 0);

	char bytes[16];
	rig_reopen(rig);
	CHECK(rig_read(rig->fs, key, 0, bytes, sizeof(bytes)) == 10 &&
	      memcmp(bytes, "Secretmore", 10) == 0);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_promise_covers_bytes_that_a_clone_or_a_snapshot_keeps),
	TEST(a_promise_outlasts_metadata_that_fills_the_small_members),
	TEST(a_promise_gives_its_room_back_whatever_became_of_its_policy),
	TEST(a_weak_policy_leaves_the_small_members_to_a_strong_promise),
	TEST(only_writes_under_a_policy_that_cannot_be_met_are_refused),
	{ 0 },
};
