/* Snapshots and clones: that they keep their bytes, share their space, and give it back. */
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>
#include <inttypes.h>

#define MAX_KEPT 6

static int64_t take(struct rig *rig, const char *name)
{
	struct snapshot_row row;

	REQUIRE(pool_snapshot(rig->pool, name, &row, &rig->why) == 0);
	return row.id;
}

static void drop(struct rig *rig, char *name)
{
	REQUIRE(pool_delete_snapshots(rig->pool, &name, 1, &rig->why) == 0);
}

static uint64_t digest_of(struct rig *rig, int64_t snapshot)
{
	uint64_t digest;

	REQUIRE(rig_digest_of(rig, snapshot, &digest) == 0);
	return digest;
}

/* In all segments, or only in those with one m. */
static uint64_t live_bytes(struct rig *rig, int64_t m)
{
	uint64_t live = 0;

	REQUIRE(fs_sync(rig->fs) == 0);
	rig_health(rig);
	for (unsigned i = 0; i < rig->health.policy_count; i++)
		if (m == 0 || rig->health.policies[i].policy.m == m)
			live += rig->health.policies[i].live;
	return live;
}

static uint64_t frees(struct rig *rig, int64_t snapshot)
{
	uint64_t bytes;

	REQUIRE(pool_next_snapshot(rig->pool, snapshot - 1, &(struct snapshot_row){ 0 }, &bytes) ==
		0);
	return bytes;
}

/* Returns the inode, made if need be, or 0. No reference to it is kept. */
static int64_t node(struct rig *rig, int64_t parent, const char *name, int64_t type)
{
	struct inode inode;

	if (fs_lookup(rig->fs, parent, name, &inode) < 0 &&
	    fs_make(rig->fs, parent, name, &(struct making){ .mode = type | 0755, .target = name },
		    &inode) < 0)
		return 0;
	fs_forget(rig->fs, inode.id, 1);
	return inode.id;
}

static void copy(struct rig *rig, int64_t from, int64_t to, size_t size)
{
	CHECK(fs_copy(rig->fs, (struct range){ from, 0, (int64_t)size }, to, 0) == (int64_t)size);
}

static void set_policy(struct rig *rig, int64_t inode, int64_t k, int64_t m)
{
	REQUIRE(pool_set_policy(rig->pool, inode, &(struct policy){ LACUNA_RS, k, m }, &rig->why) ==
		0);
}

struct model {
	struct rig *rig;
	struct kept {
		struct snapshot_row row;
		uint64_t digest;
	} kept[MAX_KEPT + 1];
	unsigned count;
};

static uint64_t below(struct model *model, uint64_t limit)
{
	return unit_below(&model->rig->random, limit);
}

static const char *any_name(struct model *model)
{
	static const char *const names[] = { "a", "b", "c", "d" };

	return names[below(model, ARRAY_SIZE(names))];
}

static int64_t any_directory(struct model *model)
{
	int64_t id = below(model, 2) ? node(model->rig, ROOT_INODE, any_name(model), S_IFDIR) : 0;
	struct inode inode;

	return id && fs_getattr(model->rig->fs, id, &inode) == 0 && S_ISDIR(inode.mode)
		       ? id
		       : ROOT_INODE;
}

/* Many of these fail, as for want of a regular file, and then change nothing. */
static void change_something(struct model *model)
{
	struct rig *rig = model->rig;
	int64_t parent = any_directory(model), other_parent = any_directory(model);
	const char *name = any_name(model), *other = any_name(model);
	int64_t id = node(rig, parent, name, below(model, 9) ? S_IFREG : S_IFLNK);
	int64_t offset = (int64_t)below(model, 90 * KIB),
		size = 1 + (int64_t)below(model, 40 * KIB);
	int64_t snapshot = model->count ? model->kept[below(model, model->count)].row.id : PRESENT;
	static uint8_t bytes[40 * KIB];
	struct inode inode = { .id = id, .size = offset };

	rig_pattern(below(model, 1000), 0, bytes, (size_t)size);
	switch (below(model, 13)) {
	case 0:
		if (fs_remove(rig->fs, parent, name, false) < 0)
			fs_remove(rig->fs, parent, name, true);
		break;
	case 1:
		fs_rename(rig->fs, parent, name, other_parent, other,
			  below(model, 3) ? 0 : RENAME_EXCHANGE);
		break;
	case 2:
		if (fs_link(rig->fs, id, other_parent, other, &inode) == 0)
			fs_forget(rig->fs, id, 1);
		break;
	case 3:
		fs_setattr(rig->fs, &inode, SET_SIZE);
		break;
	case 4:
		if (below(model, 2) || fs_removexattr(rig->fs, id, "user.note") < 0)
			fs_setxattr(rig->fs, id, "user.note", bytes, 9, 0);
		break;
	case 5:
		fs_fallocate(rig->fs, id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset, size);
		break;
	case 6:
	case 7:
		fs_copy(rig->fs,
			(struct range){ inode_in(below(model, 2) ? snapshot : PRESENT, id),
					(int64_t)below(model, 50 * KIB), 2 * size },
			node(rig, other_parent, other, S_IFREG), offset);
		break;
	default:
		fs_write(rig->fs, id, offset, bytes, (size_t)size);
	}
}

static bool count_difference(void *count, enum difference difference, const char *path,
			     const char *new_path)
{
	CHECK(path[0] == '/' && (new_path != NULL) == (difference == DIFFERENCE_RENAMED));
	++*(unsigned *)count;
	return true;
}

static unsigned differences(struct rig *rig, const char *old, const char *new)
{
	unsigned count = 0;

	REQUIRE(pool_diff(rig->pool, old, new, count_difference, &count, &rig->why) == 0);
	return count;
}

static void forget_one(struct model *model)
{
	struct kept *kept = &model->kept[below(model, model->count)];
	uint64_t live = live_bytes(model->rig, 0), promised = frees(model->rig, kept->row.id);

	drop(model->rig, kept->row.name);
	CHECK(live_bytes(model->rig, 0) == live - promised);
	*kept = model->kept[--model->count];
}

static void keep_present(struct model *model, bool by_rolling_back)
{
	struct rig *rig = model->rig;
	const struct kept *target = &model->kept[by_rolling_back ? below(model, model->count) : 0];
	struct kept *kept = &model->kept[model->count++];
	char name[24];

	kept->digest = digest_of(rig, PRESENT);
	snprintf(name, sizeof(name), "%" PRIx64, unit_random(&rig->random));
	if (by_rolling_back) {
		REQUIRE(rig_roll_back(rig, target->row.name) == 0);
		CHECK(digest_of(rig, PRESENT) == target->digest);
		CHECK(differences(rig, target->row.name, NULL) == 0);
	} else {
		take(rig, name);
	}
	REQUIRE(meta_snapshot_before(rooms_lock(pool_rooms(rig->pool)), INT64_MAX, &kept->row) ==
		0);
	rooms_unlock(pool_rooms(rig->pool));

	/* The present is a copy of the target, so each other snapshot differs from both alike. */
	for (unsigned i = 0; by_rolling_back && i < model->count; i++)
		CHECK(differences(rig, model->kept[i].row.name, NULL) ==
		      differences(rig, model->kept[i].row.name, target->row.name));
}

static void upset(struct model *model)
{
	struct rig *rig = model->rig;
	uint64_t digest = digest_of(rig, PRESENT), live = live_bytes(rig, 0);

	if (below(model, 2)) {
		set_policy(rig, any_directory(model), 1 + (int64_t)below(model, 2),
			   1 + (int64_t)below(model, 2));
		digest = digest_of(rig, PRESENT);
		CHECK(RIG_RUN(rig, rebalance) == 0);
		CHECK(rig_health(rig)->verdict == POOL_HEALTHY);
	} else if (below(model, 2)) {
		CHECK(pool_settle(rig->pool) == 0);
	} else {
		CHECK(rig_close(rig) == 0);
		REQUIRE(rig_recover(rig) == 0);
	}
	CHECK(digest_of(rig, PRESENT) == digest && live_bytes(rig, 0) == live);
}

static void check_no_past_rows(struct rig *rig)
{
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct run_row run = { 0 };
	int64_t held;

	while (meta_next_run(meta, run.id, &run) == 0)
		CHECK(meta_run_held(meta, run.id, &held) == 0 && held == 0);
	CHECK(meta_deleted_snapshot(meta, &(struct snapshot_row){ 0 }) == -ENOENT);
	rooms_unlock(pool_rooms(rig->pool));
}

static void snapshots_stay_as_they_were_whatever_follows(void)
{
	const char *wanted = getenv("LACUNA_MODEL_ROUNDS");
	unsigned long rounds = wanted ? strtoul(wanted, NULL, 10) : 120;
	struct model model = { .rig = rig_new(4, LACUNA_RS, 2, 2) };

	for (unsigned long round = 0; round < rounds; round++) {
		for (uint64_t changes = below(&model, 25); changes > 0; changes--)
			change_something(&model);
		keep_present(&model, model.count > 0 && below(&model, 4) == 0);
		for (uint64_t changes = below(&model, 8); changes > 0; changes--)
			change_something(&model);
		while (model.count > MAX_KEPT || (model.count > 0 && below(&model, 3) == 0))
			forget_one(&model);
		if (below(&model, 3) == 0)
			upset(&model);
		for (unsigned i = 0; i < model.count; i++)
			REQUIRE(digest_of(model.rig, model.kept[i].row.id) == model.kept[i].digest);
	}
	while (model.count > 0)
		forget_one(&model);
	CHECK(rig_health(model.rig)->snapshots.held == 0);
	check_no_past_rows(model.rig);
	rig_free(model.rig);
}

static void shared_bytes_are_counted_and_moved_once(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "file", 1, 0, 6 * MIB) == 0);
	copy(rig, rig_file(rig, "file"), rig_file(rig, "clone"), 6 * MIB);

	int64_t first = take(rig, "first"), second = take(rig, "second");
	uint64_t digest = digest_of(rig, first);
	CHECK(live_bytes(rig, 0) == 6 * MIB && rig->health.snapshots.held == 0);

	CHECK(rig_write(rig, "file", 2, MIB, MIB) == 0);
	CHECK(live_bytes(rig, 0) == 7 * MIB && rig->health.snapshots.held == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "clone", false) == 0);
	CHECK(live_bytes(rig, 0) == 7 * MIB && rig->health.snapshots.held == MIB);
	CHECK(frees(rig, first) == 0 && frees(rig, second) == 0);

	set_policy(rig, ROOT_INODE, 3, 3);
	CHECK(RIG_RUN(rig, rebalance) == 0);
	CHECK(live_bytes(rig, 3) == 7 * MIB && live_bytes(rig, 0) == 7 * MIB);
	CHECK(rig->health.snapshots.held == MIB && digest_of(rig, first) == digest);

	drop(rig, "second");
	CHECK(frees(rig, first) == MIB && digest_of(rig, first) == digest);
	drop(rig, "first");
	CHECK(live_bytes(rig, 0) == 6 * MIB && rig->health.snapshots.held == 0);
	rig_free(rig);
}

static void shared_data_keeps_the_strongest_policy_of_any_holder(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 5, 1);
	int64_t vault = node(rig, ROOT_INODE, "vault", S_IFDIR);

	/* A copy into the vault needs more parity, and one out of it does not. */
	set_policy(rig, vault, 3, 3);
	CHECK(rig_write(rig, "file", 1, 0, MIB) == 0);
	copy(rig, rig_file(rig, "file"), node(rig, vault, "copy", S_IFREG), MIB);
	CHECK(live_bytes(rig, 1) == MIB && live_bytes(rig, 3) == MIB);
	copy(rig, node(rig, vault, "copy", S_IFREG), rig_file(rig, "file"), MIB);
	CHECK(RIG_RUN(rig, rebalance) == 0 && live_bytes(rig, 1) == 0 && live_bytes(rig, 3) == MIB);

	/* Only a snapshot in the middle has the file in the vault. */
	CHECK(fs_remove(rig->fs, vault, "copy", false) == 0);
	take(rig, "before");
	CHECK(fs_rename(rig->fs, ROOT_INODE, "file", vault, "file", 0) == 0);
	take(rig, "during");
	CHECK(fs_rename(rig->fs, vault, "file", ROOT_INODE, "file", 0) == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "vault", true) == 0);
	take(rig, "after");
	CHECK(RIG_RUN(rig, rebalance) == 0 && live_bytes(rig, 1) == 0 && live_bytes(rig, 3) == MIB);

	drop(rig, "during");
	CHECK(RIG_RUN(rig, rebalance) == 0 && live_bytes(rig, 1) == MIB && live_bytes(rig, 3) == 0);
	CHECK(rig_verify(rig, "file", 1, MIB) == 0);
	rig_free(rig);
}

static void a_loss_is_reported_in_every_snapshot_that_has_it(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct sim_file file;

	take(rig, "early");
	CHECK(rig_write(rig, "file", 1, 0, 100 * KIB) == 0);
	take(rig, "one");
	take(rig, "two");
	CHECK(fs_remove(rig->fs, ROOT_INODE, "file", false) == 0);
	take(rig, "late");
	for (unsigned disk = 0; disk < 2; disk++) {
		REQUIRE(sim_find(disk, DATA_DIRECTORY, "", 0, &file));
		memset(file.bytes, 0, file.size);
	}

	CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->verdict == POOL_DATA_LOST);
	CHECK(strstr(rig->said, "beyond repair: /.snapshots/one/file\n"));
	CHECK(strstr(rig->said, "beyond repair: /.snapshots/two/file\n"));
	CHECK(!strstr(rig->said, "early") && !strstr(rig->said, "late") &&
	      !strstr(rig->said, ": /file") && !strstr(rig->said, "deleted"));
	drop(rig, "one");
	drop(rig, "two");
	CHECK(pool_settle(rig->pool) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
	rig_free(rig);
}

static void set_all(enum sim_state state)
{
	for (unsigned disk = 0; disk < 3; disk++)
		sim_set_state(disk, state);
}

static void delete_while_waiting(void *context)
{
	struct rig *rig = context;

	set_all(SIM_SOUND);
	pool_delete_snapshots(rig->pool, (char *[]){ "gone" }, 1, &rig->why);
}

static void a_read_in_a_snapshot_that_is_deleted_meanwhile_fails(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct reading reading = { .waiter = { delete_while_waiting, rig } };

	CHECK(rig_write(rig, "file", 1, 0, 50 * KIB) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_write(rig, "file", 1, 50 * KIB, 50 * KIB) == 0);

	int64_t id = inode_in(take(rig, "gone"), rig_file(rig, "file"));
	set_all(SIM_HUNG);
	CHECK(fs_read(rig->fs, id, 0, 100 * KIB, &reading) == -ESTALE);
	reading_free(&reading);

	take(rig, "gone");
	CHECK(rig_read(rig->fs, id, 0, (char[1]){ 0 }, 1) == -ESTALE);
	rig_free(rig);
}

/* The first release knew no better than to make one. */
static void a_real_entry_in_the_place_of_the_snapshots_stays_reachable(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct entry entry = { ROOT_INODE, .name = "real" };
	const struct rooms *rooms = pool_rooms(rig->pool);

	CHECK(rig_write(rig, "real", 1, 0, KIB) == 0);

	struct meta *meta = rooms_lock(rooms);
	CHECK(io_begin_change(rooms->io, CHANGE_GROW, ROOT_INODE) == 0 &&
	      meta_get(meta, TABLE_ENTRY, &entry) == 0);
	meta_delete(meta, TABLE_ENTRY, &entry);
	memcpy(entry.name, SNAPSHOTS_NAME, sizeof(SNAPSHOTS_NAME));
	meta_put(meta, TABLE_ENTRY, &entry);
	rooms_unlock(rooms);

	int64_t root = inode_in(take(rig, "then"), ROOT_INODE);
	CHECK(rig_verify(rig, SNAPSHOTS_NAME, 1, KIB) == 0 && pool_hides_snapshots(rig->pool));
	CHECK(fs_rename(rig->fs, ROOT_INODE, SNAPSHOTS_NAME, ROOT_INODE, "real", 0) == 0);
	CHECK(node(rig, node(rig, ROOT_INODE, SNAPSHOTS_NAME, S_IFDIR), "then", S_IFDIR) == root);
	CHECK(rig_verify_in(rig, root, SNAPSHOTS_NAME, 1, KIB) == 0);
	rig_free(rig);
}

/* Enough large xattrs that a rollback, or a deletion, takes several commits. */
static void set_notes(struct rig *rig, uint64_t tag)
{
	static uint8_t value[60 * KIB];
	char name[8];

	for (unsigned i = 0; i < 150; i++) {
		snprintf(name, sizeof(name), "%u", i);
		rig_pattern(tag + i, 0, value, sizeof(value));
		REQUIRE(fs_setxattr(rig->fs, rig_file(rig, name), "user.note", value, sizeof(value),
				    0) == 0);
	}
}

static void a_rollback_that_is_cut_short_is_never_seen_half_done(void)
{
	unsigned unfinished = 0;
	bool cut = true;

	for (uint64_t calls = 4; cut; calls *= 2) {
		struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);

		for (unsigned disk = 0; disk < 3; disk++)
			sim_set_size(disk, 256 * MIB);
		set_notes(rig, 1);
		uint64_t old = digest_of(rig, take(rig, "old"));
		set_notes(rig, 1000);
		uint64_t new = digest_of(rig, PRESENT);
		REQUIRE(fs_sync(rig->fs) == 0);

		sim_cut_after(calls);
		cut = rig_roll_back(rig, "old") < 0;
		rig_close(rig);
		sim_restart(true, &rig->random);

		rig->options.read_only = true;
		REQUIRE(rig_open(rig) == 0);
		uint64_t found = digest_of(rig, PRESENT);
		CHECK(found == old || (cut && found == new));
		unfinished +=
			meta_count(rooms_lock(pool_rooms(rig->pool)), COUNTER_ROLLBACK, 0) != 0;
		rooms_unlock(pool_rooms(rig->pool));

		rig->options.read_only = false;
		rig_close(rig);
		REQUIRE(rig_open(rig) == 0);
		CHECK(digest_of(rig, PRESENT) == found && rig_file(rig, "writable") > 0);
		rig_free(rig);
	}
	CHECK(unfinished > 0);
}

static void a_rollback_may_turn_two_directories_inside_out(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t a = node(rig, ROOT_INODE, "a", S_IFDIR), file = node(rig, a, "file", S_IFREG);
	int64_t b = node(rig, ROOT_INODE, "b", S_IFDIR);

	set_policy(rig, node(rig, ROOT_INODE, "vault", S_IFDIR), 1, 2);
	CHECK(fs_rename(rig->fs, ROOT_INODE, "a", b, "a", 0) == 0);

	uint64_t digest = digest_of(rig, take(rig, "then"));
	CHECK(fs_rename(rig->fs, b, "a", ROOT_INODE, "a", 0) == 0);
	CHECK(fs_rename(rig->fs, ROOT_INODE, "b", a, "b", 0) == 0);
	CHECK(fs_fallocate(rig->fs, file, 0, 0, MIB) == 0);
	CHECK(rig_roll_back(rig, "then") == 0 && digest_of(rig, PRESENT) == digest);
	rig_free(rig);
}

static void a_member_that_a_snapshots_policy_needs_is_not_let_go(void)
{
	struct rig *rig = rig_new(4, LACUNA_RS, 1, 3);

	CHECK(rig_write(rig, "file", 1, 0, KIB) == 0);
	take(rig, "strong");
	set_policy(rig, ROOT_INODE, 1, 2);
	CHECK(RIG_RUN(rig, remove, rig->disks[0]) == -EINVAL);
	CHECK(strstr(rig->job.why.text, "'strong'") && rig_health(rig)->verdict == POOL_HEALTHY);
	drop(rig, "strong");
	CHECK(RIG_RUN(rig, remove, rig->disks[0]) == 0 && rig_health(rig)->member_count == 3);
	rig_free(rig);
}

static void bytes_that_are_out_of_reach_are_not_cloned(void)
{
	struct rig *rig = rig_new(7, LACUNA_RS, 1, 1);
	struct sim_file file;

	CHECK(rig_write(rig, "file", 1, 0, KIB) == 0 && rig_commit(rig) == 0);
	for (unsigned disk = 0; disk < 7; disk++)
		if (sim_find(disk, DATA_DIRECTORY, "", 0, &file))
			sim_set_state(disk, SIM_AWAY);
	rig_health(rig);
	CHECK(fs_copy(rig->fs, (struct range){ rig_file(rig, "file"), 0, KIB },
		      rig_file(rig, "copy"), 0) == -EIO);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(shared_bytes_are_counted_and_moved_once),
	TEST(shared_data_keeps_the_strongest_policy_of_any_holder),
	TEST(a_loss_is_reported_in_every_snapshot_that_has_it),
	TEST(a_read_in_a_snapshot_that_is_deleted_meanwhile_fails),
	TEST(a_real_entry_in_the_place_of_the_snapshots_stays_reachable),
	TEST(a_rollback_that_is_cut_short_is_never_seen_half_done),
	TEST(a_rollback_may_turn_two_directories_inside_out),
	TEST(a_member_that_a_snapshots_policy_needs_is_not_let_go),
	TEST(bytes_that_are_out_of_reach_are_not_cloned),
	TEST(snapshots_stay_as_they_were_whatever_follows),
	{ 0 },
};
