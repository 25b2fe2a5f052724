/* A full pool can be emptied, however much metadata it has and whatever is done to that first. */
#include "tests/unit/pool/rig.h"

#include <fcntl.h>

#define FILES 6000
#define PUNCH (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE)

struct name {
	char text[64];
};

static struct name name_of(unsigned number)
{
	struct name name;

	snprintf(name.text, sizeof(name.text), "%040u", number);
	return name;
}

static int64_t file(struct rig *rig, unsigned number)
{
	return rig_file(rig, name_of(number).text);
}

static struct rig *small_pool(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);

	for (unsigned disk = 0; disk < 3; disk++)
		sim_set_size(disk, 12 * MIB);
	rig_reopen(rig);
	return rig;
}

static struct rig *pool_of_small_files(void)
{
	struct rig *rig = small_pool();

	for (unsigned i = 0; i < FILES; i++)
		REQUIRE(file(rig, i) > 0);
	CHECK(pool_settle(rig->pool) == 0);
	return rig;
}

/* With data, and then with names. Returns how many small files there are. */
static unsigned fill(struct rig *rig, unsigned files)
{
	int rc = 0;

	for (size_t offset = 0; rc == 0; offset += 64 * KIB)
		rc = rig_write(rig, "large", 1, offset, 64 * KIB);
	CHECK(rc == -ENOSPC);
	while (file(rig, files) > 0)
		files++;
	CHECK(file(rig, files) == -ENOSPC && fs_sync(rig->fs) == 0);
	return files;
}

/* Returns how many were refused for lack of room. */
static unsigned change_modes(struct rig *rig)
{
	unsigned refused = 0;

	for (unsigned i = 0; i < FILES; i++) {
		int rc = fs_setattr(rig->fs, &(struct inode){ .id = file(rig, i) }, SET_MODE);

		REQUIRE(rc == 0 || rc == -ENOSPC);
		refused += rc != 0;
	}
	CHECK(fs_sync(rig->fs) == 0);
	return refused;
}

static void remove_small(struct rig *rig, unsigned files)
{
	for (unsigned i = 0; i < files; i++)
		REQUIRE(fs_remove(rig->fs, ROOT_INODE, name_of(i).text, false) == 0);
	CHECK(fs_sync(rig->fs) == 0);
}

static void take(struct rig *rig)
{
	REQUIRE(pool_snapshot(rig->pool, "then", &(struct snapshot_row){ 0 }, &rig->why) == 0);
}

static void check_room_comes_back(struct rig *rig)
{
	CHECK(fs_remove(rig->fs, ROOT_INODE, "large", false) == 0);
	CHECK(rig_write(rig, "new", 1, 0, 4 * MIB) == 0 && fs_sync(rig->fs) == 0);
}

static void changes_without_end_do_not_fill_the_journal(void)
{
	struct rig *rig = pool_of_small_files();
	unsigned files = fill(rig, FILES);

	for (unsigned round = 0; round < 10; round++)
		CHECK(change_modes(rig) == 0);
	remove_small(rig, files);
	check_room_comes_back(rig);
	rig_free(rig);
}

static void holes_do_not_fill_the_journal(void)
{
	struct rig *rig = small_pool();
	int rc = 0;

	fill(rig, 0);
	for (int64_t offset = 1; rc == 0 && offset < (int64_t)(8 * MIB); offset += 32)
		rc = fs_fallocate(rig->fs, rig_file(rig, "large"), PUNCH, offset, 1);
	CHECK(rc == -ENOSPC && fs_sync(rig->fs) == 0);
	CHECK(fs_fallocate(rig->fs, rig_file(rig, "large"), PUNCH, MIB, 4 * MIB) == 0);
	check_room_comes_back(rig);
	rig_free(rig);
}

static void longer_names_do_not_fill_the_journal(void)
{
	struct rig *rig = pool_of_small_files();
	char longer[NAME_MAX + 1];
	int rc = 0;

	fill(rig, FILES);
	for (unsigned i = 0; rc == 0 && i < FILES; i++) {
		snprintf(longer, sizeof(longer), "%0*u", NAME_MAX, i);
		rc = fs_rename(rig->fs, ROOT_INODE, name_of(i).text, ROOT_INODE, longer, 0);
	}
	CHECK(rc == -ENOSPC && fs_sync(rig->fs) == 0);

	/* A shorter name needs no room, and nor does one that is there already. */
	CHECK(fs_rename(rig->fs, ROOT_INODE, name_of(FILES - 1).text, ROOT_INODE, "short", 0) == 0);
	CHECK(fs_rename(rig->fs, ROOT_INODE, "short", ROOT_INODE, name_of(FILES - 2).text, 0) == 0);
	check_room_comes_back(rig);
	rig_free(rig);
}

static void room_is_held_back_for_rows_that_no_checkpoint_has_yet(void)
{
	struct rig *rig = small_pool();
	static const char note[60 * KIB];

	for (unsigned i = 0; i < 16; i++)
		CHECK(fs_setxattr(rig->fs, file(rig, i), "user.note", note, sizeof(note), 0) == 0);
	fill(rig, 16);
	for (unsigned i = 0; i < 400; i++) {
		CHECK(fs_setattr(rig->fs, &(struct inode){ .id = file(rig, 0) }, SET_MODE) == 0);
		REQUIRE(fs_sync(rig->fs) == 0);
	}
	check_room_comes_back(rig);
	rig_free(rig);
}

static void a_snapshot_gets_no_copies_that_would_keep_it_from_being_deleted(void)
{
	struct rig *rig = pool_of_small_files();

	take(rig);

	unsigned files = fill(rig, FILES);
	CHECK(change_modes(rig) > 0);
	remove_small(rig, files);
	CHECK(pool_delete_snapshots(rig->pool, (char *[]){ "then" }, 1, &rig->why) == 0);
	check_room_comes_back(rig);
	rig_free(rig);
}

static void a_rollback_that_could_not_end_does_not_begin(void)
{
	struct rig *rig = pool_of_small_files();

	take(rig);
	remove_small(rig, FILES);
	fill(rig, FILES);
	CHECK(rig_roll_back(rig, "then") == -ENOSPC && strstr(rig->why.text, "too full"));
	CHECK(rig_health(rig)->snapshots.count == 1);
	check_room_comes_back(rig);
	CHECK(rig_roll_back(rig, "then") == 0);
	remove_small(rig, FILES);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(changes_without_end_do_not_fill_the_journal),
	TEST(holes_do_not_fill_the_journal),
	TEST(longer_names_do_not_fill_the_journal),
	TEST(room_is_held_back_for_rows_that_no_checkpoint_has_yet),
	TEST(a_snapshot_gets_no_copies_that_would_keep_it_from_being_deleted),
	TEST(a_rollback_that_could_not_end_does_not_begin),
	{ 0 },
};
