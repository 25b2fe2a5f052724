/* What inodes inherit from the tree, and that a request's cost does not grow with the tree. */
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#include <inttypes.h>
#include <sqlite3.h>
#include <sys/xattr.h>
#include <unistd.h>

struct name {
	char text[32];
};

static struct name name_of(uint64_t number)
{
	struct name name;

	snprintf(name.text, sizeof(name.text), "user.%" PRIu64, number);
	return name;
}

/* Returns the inode, or 0. No reference to it is kept. */
static int64_t make(struct rig *rig, int64_t parent, uint64_t number, int64_t type)
{
	struct inode inode;

	if (fs_make(rig->fs, parent, name_of(number).text, &(struct making){ .mode = type | 0755 },
		    &inode) < 0)
		return 0;
	fs_forget(rig->fs, inode.id, 1);
	return inode.id;
}

static void link_to(struct rig *rig, int64_t id, int64_t parent, uint64_t number)
{
	if (fs_link(rig->fs, id, parent, name_of(number).text, &(struct inode){ 0 }) == 0)
		fs_forget(rig->fs, id, 1);
}

static int64_t take(struct rig *rig, const char *name)
{
	struct snapshot_row row;

	REQUIRE(pool_snapshot(rig->pool, name, &row, &rig->why) == 0);
	return row.id;
}

/* NOLINTNEXTLINE(misc-no-recursion): this is the definition, to check the notes against. */
static struct policy policy_by_definition(struct meta *meta, int64_t id)
{
	struct policy_row own = { .inode = id };
	struct policy best = { 0 };

	if (meta_get(meta, TABLE_POLICY, &own) == 0)
		return own.policy;
	for (struct entry name = { .inode = id }; meta_next_name(meta, &name) == 0;) {
		struct policy offered = policy_by_definition(meta, name.parent);

		best = policy_stronger(&offered, &best) ? offered : best;
	}
	return best;
}

/* Any inode that has a name, of that type; or else the root. */
static int64_t any_inode(struct rig *rig, int64_t type)
{
	int64_t last = meta_count(rooms_lock(pool_rooms(rig->pool)), COUNTER_INODE, 0);
	struct inode inode;

	rooms_unlock(pool_rooms(rig->pool));
	for (int tries = 0; tries < 20; tries++)
		if (fs_getattr(rig->fs, 1 + (int64_t)unit_below(&rig->random, (uint64_t)last),
			       &inode) == 0 &&
		    (inode.mode & S_IFMT) == type)
			return inode.id;
	return ROOT_INODE;
}

/* Many of these fail, and then change nothing. */
static void change_the_tree(struct rig *rig)
{
	static const struct policy policies[] = { { LACUNA_RS, 3, 1 },
						  { LACUNA_RS, 2, 1 },
						  { LACUNA_RS, 2, 2 } };
	int64_t here = any_inode(rig, S_IFDIR), there = any_inode(rig, S_IFDIR);
	int64_t file = any_inode(rig, S_IFREG);
	uint64_t name = unit_below(&rig->random, 4), other = unit_below(&rig->random, 4);
	uint64_t choice = unit_below(&rig->random, 40);

	if (choice == 0)
		pool_set_policy(rig->pool, other ? here : file, name < 3 ? &policies[name] : NULL,
				&rig->why);
	else if (choice < 4)
		make(rig, here, name, choice == 1 ? S_IFDIR : S_IFREG);
	else if (choice < 14)
		link_to(rig, file, here, name);
	else if (choice < 22)
		fs_remove(rig->fs, here, name_of(name).text, choice == 14);
	else if (choice < 34)
		fs_rename(rig->fs, here, name_of(name).text, there, name_of(other).text,
			  choice < 26 ? RENAME_EXCHANGE : 0);
	else
		fs_write(rig->fs, file, 0, "x", 1);
}

static void check_policy(struct rig *rig, int64_t id)
{
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	struct policy expected = policy_by_definition(meta, id);
	struct policy_row found;

	int rc = meta_policy_of(meta, id, &found);
	rooms_unlock(pool_rooms(rig->pool));
	REQUIRE(rc == 0 && found.policy.k == expected.k && found.policy.m == expected.m);
}

static void every_inode_follows_the_policy_that_the_tree_gives_it(void)
{
	struct rig *rig = rig_new(4, LACUNA_RS, 3, 1);

	for (unsigned step = 1; step <= 6000; step++) {
		change_the_tree(rig);
		for (int i = 0; i < 3; i++)
			check_policy(rig, any_inode(rig, i ? S_IFREG : S_IFDIR));

		if (step % 1000 == 500)
			take(rig, name_of(step / 1000).text);
		else if (step % 1000 == 700)
			REQUIRE(rig_roll_back(rig, name_of(step / 1000).text) == 0);
		else if (step % 1000 == 900)
			REQUIRE(rig_close(rig) == 0 && rig_recover(rig) == 0);
	}
	rig_free(rig);
}

/* Work is counted in steps of SQLite's virtual machine, which no load on the machine changes. */
static _Thread_local uint64_t steps;

static int count_step(void *context)
{
	(void)context;
	steps++;
	return 0;
}

static int watch_database(sqlite3 *db, char **error, const sqlite3_api_routines *routines)
{
	(void)error, (void)routines;
	sqlite3_progress_handler(db, 1, count_step, NULL);
	return SQLITE_OK;
}

static void check_constant(uint64_t (*cost_of)(struct rig *rig, unsigned size), unsigned size)
{
	uint64_t costs[2];

	REQUIRE(sqlite3_auto_extension((void (*)(void))watch_database) == SQLITE_OK);
	for (int i = 0; i < 2; i++) {
		struct rig *rig = rig_new(4, LACUNA_RS, 3, 1);

		costs[i] = cost_of(rig, i ? 10 * size : size);
		rig_free(rig);
	}
	sqlite3_reset_auto_extension();
	CHECK(costs[0] > 0 && costs[1] <= costs[0] + costs[0] / 10);
}

static uint64_t cost_of_a_write(struct rig *rig, unsigned size)
{
	int64_t directory = make(rig, ROOT_INODE, 0, S_IFDIR),
		id = make(rig, directory, 1, S_IFREG);

	REQUIRE(pool_set_policy(rig->pool, directory, &(struct policy){ LACUNA_RS, 2, 2 },
				&rig->why) == 0);
	for (unsigned i = 0; i < size; i++) {
		directory = make(rig, directory, 0, S_IFDIR);
		link_to(rig, id, directory, 1);
	}
	REQUIRE(fs_remove(rig->fs, directory, name_of(1).text, false) == 0);
	rig_reopen(rig);

	steps = 0;
	CHECK(fs_write(rig->fs, id, 0, "x", 1) == 1);
	CHECK(fs_write(rig->fs, make(rig, directory, 1, S_IFREG), 0, "x", 1) == 1);
	return steps;
}

static void a_write_costs_the_same_at_any_depth_and_with_any_links(void)
{
	check_constant(cost_of_a_write, 30);
}

static uint64_t cost_of_an_xattr(struct rig *rig, unsigned size)
{
	int64_t ids[] = { rig_file(rig, "one"), rig_file(rig, "other") };

	steps = 0;
	for (unsigned i = 0; i < size; i++)
		CHECK(fs_setxattr(rig->fs, ids[i % 2], name_of(i).text, "x", 1, 0) == 0);
	return steps / size;
}

static void an_xattr_costs_the_same_however_many_there_are(void)
{
	check_constant(cost_of_an_xattr, 100);
}

static void xattrs_are_refused_once_their_names_could_not_be_listed(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t id = rig_file(rig, "file");
	char name[XATTR_NAME_MAX + 1];
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < 300; i++) {
		snprintf(name, sizeof(name), "user.%0250u", i);
		rc = fs_setxattr(rig->fs, id, name, "", 0, 0);
		if (i == 100)
			rig_reopen(rig);
	}
	CHECK(rc == -ENOSPC &&
	      fs_listxattr(rig->fs, id, true, NULL, 0) == XATTR_LIST_MAX - (ssize_t)sizeof(name));

	char first[sizeof(name)];
	snprintf(first, sizeof(first), "user.%0250u", 0U);
	CHECK(fs_setxattr(rig->fs, id, first, "new", 3, 0) == 0);
	CHECK(fs_removexattr(rig->fs, id, first) == 0);
	CHECK(fs_setxattr(rig->fs, id, name, "", 0, XATTR_CREATE) == 0);
	CHECK(fs_setxattr(rig->fs, id, first, "", 0, 0) == -ENOSPC);

	CHECK(fs_lookup(rig->fs, ROOT_INODE, "file", &(struct inode){ 0 }) == 0);
	CHECK(fs_remove(rig->fs, ROOT_INODE, "file", false) == 0);
	fs_forget(rig->fs, id, UINT32_MAX);
	CHECK(fs_getattr(rig->fs, id, &(struct inode){ 0 }) == -ENOENT);
	CHECK(fs_listxattr(rig->fs, id, true, NULL, 0) == 0);
	rig_free(rig);
}

static bool count_entry(void *count, const struct entry *entry, const struct inode *inode)
{
	(void)inode;
	*(unsigned *)count += entry->name[0] != '.';
	return true;
}

static unsigned count_entries(struct rig *rig, int64_t snapshot)
{
	unsigned count = 0;

	CHECK(fs_readdir(rig->fs, inode_in(snapshot, ROOT_INODE), 0, false, count_entry, &count) ==
	      0);
	return count;
}

static uint64_t cost_of_an_old_listing(struct rig *rig, unsigned size)
{
	int64_t id = make(rig, ROOT_INODE, 0, S_IFREG), old = take(rig, "old");

	for (unsigned i = 1; i <= size; i++)
		link_to(rig, id, ROOT_INODE, i);
	steps = 0;
	CHECK(count_entries(rig, old) == 1);
	return steps;
}

static void an_old_listing_costs_the_same_whatever_the_directory_has_gained(void)
{
	check_constant(cost_of_an_old_listing, 30);
}

static void a_snapshot_is_listed_in_steps_past_what_earlier_ones_have(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t id = make(rig, ROOT_INODE, 0, S_IFREG);
	struct entry entry;

	for (unsigned i = 1; i < 3000; i++)
		link_to(rig, id, ROOT_INODE, i);
	int64_t full = take(rig, "full");

	/* Each name that is given to another file has two rows with one cookie. */
	for (unsigned i = 0; i < 3000; i++) {
		if (i < 1020 || (i > 1030 && i < 2999))
			CHECK(fs_remove(rig->fs, ROOT_INODE, name_of(i).text, false) == 0);
		else if (make(rig, ROOT_INODE, 3000, S_IFREG))
			CHECK(fs_rename(rig->fs, ROOT_INODE, name_of(3000).text, ROOT_INODE,
					name_of(i).text, 0) == 0);
	}
	int64_t sparse = take(rig, "sparse");
	CHECK(count_entries(rig, full) == 3000 && count_entries(rig, sparse) == 12);

	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	CHECK(meta_next_entry(meta, inode_in(sparse, ROOT_INODE), 1100, &entry) == -EAGAIN);
	rooms_unlock(pool_rooms(rig->pool));
	rig_free(rig);
}

static void a_snapshots_file_is_found_behind_many_later_links(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t directory = make(rig, ROOT_INODE, 0, S_IFDIR),
		id = make(rig, directory, 0, S_IFREG);
	int64_t then = take(rig, "then");
	struct inode parent;

	for (unsigned i = 1; i < 2500; i++)
		link_to(rig, id, ROOT_INODE, i);
	CHECK(fs_check_use(rig->fs, &(struct caller){ .uid = 1000 }, inode_in(then, id),
			   USE_READ) == 0);
	CHECK(fs_lookup(rig->fs, inode_in(then, id), "..", &parent) == 0 &&
	      parent.id == inode_in(then, directory));
	rig_free(rig);
}

static void a_snapshots_data_is_found_behind_many_later_extents(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t id = rig_file(rig, "image");

	CHECK(fs_write(rig->fs, id, 6001, "x", 1) == 1);
	CHECK(fs_setattr(rig->fs, &(struct inode){ .id = id, .size = 9000 }, SET_SIZE) == 0);
	int64_t then = inode_in(take(rig, "then"), id);
	for (int64_t at = 0; at < 9000; at += 2)
		CHECK(fs_write(rig->fs, id, at, "y", 1) == 1);
	CHECK(fs_seek(rig->fs, then, 0, SEEK_DATA) == 6001);
	CHECK(fs_seek(rig->fs, then, 6002, SEEK_DATA) == -ENXIO);
	rig_free(rig);
}

static bool remembers_deletion(struct rig *rig, int64_t id)
{
	static struct deleted_row row;

	row.inode = id;
	bool found = meta_get(rooms_lock(pool_rooms(rig->pool)), TABLE_DELETED, &row) == 0;
	rooms_unlock(pool_rooms(rig->pool));
	return found;
}

static void a_deleted_files_last_permissions_are_kept_only_while_they_matter(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	int64_t closed = make(rig, ROOT_INODE, 0, S_IFREG),
		open = make(rig, ROOT_INODE, 1, S_IFREG);
	int64_t first = take(rig, "first");
	struct caller user = { .uid = 1000, .gid = 1000, .identified = true };

	CHECK(fs_setattr(rig->fs, &(struct inode){ .id = closed, .mode = 0600 }, SET_MODE) == 0);
	CHECK(fs_write(rig->fs, open, 0, "x", 1) == 1);
	take(rig, "second");
	for (unsigned i = 0; i < 2; i++)
		CHECK(fs_remove(rig->fs, ROOT_INODE, name_of(i).text, false) == 0);
	CHECK(!remembers_deletion(rig, open));

	CHECK(pool_delete_snapshots(rig->pool, (char *[]){ "second" }, 1, &rig->why) == 0);
	REQUIRE(rig_close(rig) == 0 && rig_recover(rig) == 0);
	CHECK(fs_check_use(rig->fs, &user, inode_in(first, closed), USE_READ) == -EACCES);
	CHECK(fs_check_use(rig->fs, &user, inode_in(first, open), USE_READ) == 0);
	CHECK(pool_delete_snapshots(rig->pool, (char *[]){ "first" }, 1, &rig->why) == 0);
	CHECK(!remembers_deletion(rig, closed));
	rig_free(rig);
}

static void a_row_out_of_range_never_reaches_the_journal(void)
{
	const struct {
		enum table table;
		const void *row;
	} slips[] = {
		{ TABLE_EXTENT, &(struct extent){ 2, .length = MAX_EXTENT + 1, .run = 1 } },
		{ TABLE_INODE, &(struct inode){ 2, .stored = -1 } },
		{ TABLE_ENTRY, &(struct entry){ ROOT_INODE, "a/b", 2, .cookie = 9 } },
		{ TABLE_SYMLINK, &(struct symlink_row){ .inode = 2 } },
		{ TABLE_RUN, &(struct run_row){ 1, 1, .length = 1, .oti_size = 25 } },
	};

	for (size_t i = 0; i < ARRAY_SIZE(slips); i++) {
		struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);

		CHECK(rig_write(rig, "file", 1, 0, KIB) == 0 && rig_commit(rig) == 0);
		meta_put(rooms_lock(pool_rooms(rig->pool)), slips[i].table, slips[i].row);
		rooms_unlock(pool_rooms(rig->pool));
		CHECK(fs_sync(rig->fs) == -EIO);
		rig_close(rig);
		CHECK(rig_recover(rig) == 0 && rig_verify(rig, "file", 1, KIB) == 0);
		rig_free(rig);
	}
}

const struct unit_test unit_tests[] = {
	TEST(every_inode_follows_the_policy_that_the_tree_gives_it),
	TEST(a_write_costs_the_same_at_any_depth_and_with_any_links),
	TEST(an_xattr_costs_the_same_however_many_there_are),
	TEST(xattrs_are_refused_once_their_names_could_not_be_listed),
	TEST(an_old_listing_costs_the_same_whatever_the_directory_has_gained),
	TEST(a_snapshot_is_listed_in_steps_past_what_earlier_ones_have),
	TEST(a_snapshots_file_is_found_behind_many_later_links),
	TEST(a_snapshots_data_is_found_behind_many_later_extents),
	TEST(a_deleted_files_last_permissions_are_kept_only_while_they_matter),
	TEST(a_row_out_of_range_never_reaches_the_journal),
	{ 0 },
};
