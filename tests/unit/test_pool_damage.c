/* Damaged fragments, journals and databases; and what scrub, repair and collection make of them. */
#include "fusefs/fragment/fragment.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>
#include <sqlite3.h>
#include <unistd.h>

#define SIZE (3 * MIB + 12345)

#define JOURNAL_SET 5 /* the first of six equal members, at m = 2 */

enum harm {
	EMPTIED,
	CUT_SHORT,
	BIT_FLIPPED,
	HEADER_FLIPPED,
	PADDING_FLIPPED,
	ZEROED,
	SWAPPED,
	DELETED,
	HARMS,
};

static struct rig *pool_with_a_file(enum lacuna_code code)
{
	struct rig *rig = rig_new(6, code, 4, 2);

	REQUIRE(rig_write(rig, "old", 1, 0, SIZE) == 0 && rig_commit(rig) == 0);
	return rig;
}

static struct sim_file find(unsigned disk, const char *directory, const char *text, unsigned nth)
{
	struct sim_file file;

	REQUIRE(sim_find(disk, directory, text, nth, &file));
	return file;
}

static uint64_t sum_of_data(void)
{
	struct sim_file file;
	uint64_t sum = 0;

	for (unsigned disk = 0; disk < 6; disk++)
		for (unsigned nth = 0; sim_find(disk, DATA_DIRECTORY, "", nth, &file); nth++)
			sum = checksum(file.bytes, file.size, sum);
	return sum;
}

static void inflict(enum harm harm, unsigned disk, const struct sim_file *file)
{
	struct sim_file twin = find((disk + 1) % 6, DATA_DIRECTORY, "", 0);

	if (harm == EMPTIED || harm == CUT_SHORT)
		sim_truncate(disk, DATA_DIRECTORY, file->name,
			     harm == EMPTIED ? 0 : file->size / 2);
	else if (harm == DELETED)
		sim_delete(disk, DATA_DIRECTORY, file->name);
	else if (harm == ZEROED)
		memset(file->bytes, 0, file->size);
	else if (harm == SWAPPED)
		memcpy(file->bytes, twin.bytes, file->size);
	else
		file->bytes[harm == BIT_FLIPPED      ? 5000
			    : harm == HEADER_FLIPPED ? 20
						     : file->size - 1] ^= 4;
}

static void scrub_names_each_kind_of_damage_and_repair_restores_the_bytes(void)
{
	for (enum lacuna_code code = LACUNA_RS; code <= LACUNA_RS_RIZZO; code++) {
		struct rig *rig = pool_with_a_file(code);
		uint64_t sound = sum_of_data();

		for (unsigned trial = 0; trial < HARMS * (code == LACUNA_RS ? 6 : 1); trial++) {
			unsigned disk = (trial / HARMS + trial + code) % 6;
			struct sim_file file = find(disk, DATA_DIRECTORY, "", 0);

			inflict(trial % HARMS, disk, &file);
			uint64_t harmed = sum_of_data();
			rig->said[0] = '\0';
			CHECK(RIG_RUN(rig, scrub) == 0 && sum_of_data() == harmed);
			CHECK(strstr(rig->said, file.name) && strstr(rig->said, rig->disks[disk]));
			CHECK(rig_health(rig)->verdict == POOL_DEGRADED &&
			      rig->health.tolerance == 1);
			CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
			CHECK(RIG_RUN(rig, repair) == 0 && sum_of_data() == sound);
			CHECK(rig_health(rig)->verdict == POOL_HEALTHY);
		}
		rig_free(rig);
	}
}

static void damage_counts_by_symbol_and_reads_heal_it(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "old", 1, 0, MIB) == 0 && fs_sync(rig->fs) == 0);
	uint64_t sound = sum_of_data();
	for (unsigned disk = 0; disk < 6; disk++)
		find(disk, DATA_DIRECTORY, "", 0).bytes[1000 + disk * SYMBOL_MAX_SIZE] ^= 1;

	CHECK(rig_verify(rig, "old", 1, MIB) == 0 && rig_health(rig)->verdict == POOL_DEGRADED);
	CHECK(pool_settle(rig->pool) == 0 && sum_of_data() == sound);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY &&
	      rig->health.members[0].errors.checksum_errors == 1);
	rig_free(rig);
}

static void a_file_beyond_repair_fails_alone_is_named_and_can_be_deleted(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	uint8_t byte;

	CHECK(rig_write(rig, "victim", 1, 0, 300 * KIB) == 0 &&
	      rig_write(rig, "bystander", 2, 0, 200 * KIB) == 0);
	CHECK(fs_sync(rig->fs) == 0);
	for (unsigned disk = 0; disk < 6; disk++)
		find(disk, DATA_DIRECTORY, "", 0).bytes[1000] ^= 1;

	CHECK(rig_verify(rig, "victim", 1, 300 * KIB) == -EIO &&
	      rig_verify(rig, "bystander", 2, 200 * KIB) == 0);
	CHECK(rig_read(rig->fs, rig_file(rig, "victim"), 200 * KIB, &byte, 1) == 1);
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->verdict == POOL_DATA_LOST);
	CHECK(strstr(rig->said, "beyond repair: /victim\n") && !strstr(rig->said, "bystander"));
	CHECK(RIG_RUN(rig, repair) == -ENODATA && rig_health(rig)->verdict == POOL_DATA_LOST);
	CHECK(rig_verify(rig, "victim", 1, 300 * KIB) == -EIO);

	CHECK(fs_remove(rig->fs, ROOT_INODE, "victim", false) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == 2);
	CHECK(rig_verify(rig, "bystander", 2, 200 * KIB) == 0);
	rig_free(rig);
}

static void files_that_share_a_stripe_outlive_their_deleted_neighbours(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	char name[16];

	for (unsigned i = 0; i < 200; i++) {
		snprintf(name, sizeof(name), "%u", i);
		CHECK(rig_write(rig, name, i, 0, 1000 + i) == 0);
	}
	CHECK(fs_sync(rig->fs) == 0 && rig_health(rig)->policies[0].stored < 400 * KIB);
	for (unsigned i = 1; i < 200; i += 2) {
		snprintf(name, sizeof(name), "%u", i);
		CHECK(fs_remove(rig->fs, ROOT_INODE, name, false) == 0);
	}
	CHECK(rig_close(rig) == 0);
	sim_erase(0);
	sim_erase(2);
	REQUIRE(rig_open(rig) == 0);
	for (unsigned i = 0; i < 200; i++) {
		snprintf(name, sizeof(name), "%u", i);
		CHECK(rig_verify(rig, name, i, 1000 + i) == (i % 2 ? -ENOENT : 0));
	}
	rig_free(rig);
}

static void flip_byte_in(const char *path, off_t offset)
{
	int fd = open(path, O_RDWR);
	uint8_t byte = 0;

	REQUIRE(fd >= 0 && pread(fd, &byte, 1, offset) == 1);
	byte ^= 1;
	REQUIRE(pwrite(fd, &byte, 1, offset) == 1 && close(fd) == 0);
}

static void check_opens_whole(struct rig *rig, uint64_t digest, uint64_t data)
{
	uint64_t found;

	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_digest(rig, &found) == 0 && found == digest);
	CHECK(pool_settle(rig->pool) == 0 && sum_of_data() == data);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig_close(rig) == 0);
}

static void a_deleted_emptied_damaged_or_old_database_is_rebuilt(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS);
	char old[sizeof(rig->base) + 8];
	struct stat status;
	uint64_t digest = 0;

	snprintf(old, sizeof(old), "%s/old", rig->base);
	CHECK(rig_close(rig) == 0);
	rig_copy(rig->database, old);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_write(rig, "new", 2, 0, SIZE) == 0 && rig_digest(rig, &digest) == 0 &&
	      rig_close(rig) == 0);

	uint64_t data = sum_of_data();
	for (int round = 0; round < 2; round++) {
		rig_copy(old, rig->database);
		check_opens_whole(rig, digest, data);
	}
	CHECK(unlink(rig->database) == 0);
	check_opens_whole(rig, digest, data);
	CHECK(truncate(rig->database, 0) == 0);
	check_opens_whole(rig, digest, data);

	/* Near a page's end are values, which SQLite itself would take on trust. */
	REQUIRE(stat(rig->database, &status) == 0);
	for (off_t page = 0; page < status.st_size; page += 4096) {
		flip_byte_in(rig->database, page + 4096 - 10);
		check_opens_whole(rig, digest, data);
	}
	rig_free(rig);
}

/* Leaves a pool whose changes are spread over both generations, and closes it. */
static struct rig *pool_with_two_generations(uint64_t *digest)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS);

	CHECK(RIG_RUN(rig, rebalance) == 0);
	for (unsigned i = 0; i < 80; i++)
		CHECK(rig_write(rig, "new", 2, i * KIB, KIB) == 0 && fs_sync(rig->fs) == 0);
	CHECK(rig_digest(rig, digest) == 0 && rig_close(rig) == 0);
	return rig;
}

static void recovery_uses_the_checkpoint_before_one_that_is_beyond_repair(void)
{
	for (int deleted = 0; deleted < 2; deleted++) {
		uint64_t digest, found;
		struct rig *rig = pool_with_two_generations(&digest);

		for (unsigned disk = 0; disk < JOURNAL_SET; disk++) {
			struct sim_file newest = find(disk, JOURNAL_DIRECTORY, "checkpoint", 1);

			memset(newest.bytes + RUN_HEADER_SIZE, 0x55, 32);
			if (deleted)
				sim_delete(disk, JOURNAL_DIRECTORY, newest.name);
		}
		REQUIRE(rig_recover(rig) == 0);
		CHECK(rig_digest(rig, &found) == 0 && found == digest);
		CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
		rig_free(rig);
	}
}

static void a_log_that_breaks_in_the_middle_leaves_the_pool_read_only_and_whole(void)
{
	uint64_t digest, found;
	struct rig *rig = pool_with_two_generations(&digest);
	uint64_t data = sum_of_data();

	for (int mended = 0; mended < 2; mended++) {
		for (unsigned disk = 0; disk < 3; disk++)
			find(disk, JOURNAL_DIRECTORY, "log", 1)
				.bytes[2 * RUN_ALIGNMENT + RUN_HEADER_SIZE] ^= 1;
		rig->options.degraded = true;
		REQUIRE(rig_recover(rig) == 0);
		CHECK(rig_digest(rig, &found) == 0 && (found == digest) == mended);
		CHECK(rig_health(rig)->verdict == (mended ? POOL_HEALTHY : POOL_DATA_LOST));
		if (!mended)
			CHECK(rig_write(rig, "old", 3, 0, 1) == -EROFS &&
			      pool_settle(rig->pool) == 0);
		CHECK(rig_close(rig) == 0 && sum_of_data() == data);
	}
	rig_free(rig);
}

static void scrub_finds_damage_in_the_journal_and_repair_writes_it_anew(void)
{
	for (unsigned trial = 0; trial < 4; trial++) {
		uint64_t digest;
		struct rig *rig = pool_with_two_generations(&digest);

		REQUIRE(rig_open(rig) == 0);
		find(4, JOURNAL_DIRECTORY, trial % 2 ? "log" : "checkpoint", trial / 2)
			.bytes[150] ^= 1;
		CHECK(RIG_RUN(rig, scrub) == 0 && strstr(rig->said, rig->disks[4]));
		CHECK(rig_health(rig)->verdict == POOL_DEGRADED);
		CHECK(RIG_RUN(rig, repair) == 0 && RIG_RUN(rig, scrub) == 0);
		CHECK(rig_health(rig)->verdict == POOL_HEALTHY);
		rig_free(rig);
	}
}

static void a_journal_from_the_future_is_refused_and_left_alone(void)
{
	uint64_t digest = 0;
	struct rig *rig = pool_with_two_generations(&digest);
	uint64_t used = rig_used(6);

	for (unsigned disk = 0; disk < JOURNAL_SET; disk++) {
		uint8_t *header = find(disk, JOURNAL_DIRECTORY, "checkpoint", 1).bytes;
		size_t summed = RUN_HEADER_SIZE - CHECKSUM_SIZE;

		store_be(header + 8, 2, JOURNAL_VERSION + 1);
		store_be(header + summed, CHECKSUM_SIZE, checksum(header, summed, 0));
	}
	CHECK(rig_recover(rig) == -EPROTONOSUPPORT && strstr(rig->why.text, "later version"));
	CHECK(rig_used(6) == used);
	rig_free(rig);
}

static void a_log_that_cannot_be_read_is_not_taken_for_a_torn_one(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS);

	CHECK(rig_close(rig) == 0);
	sim_fail_reads("*.log.*");
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_health(rig)->doubt && RIG_RUN(rig, repair) == -EROFS);
	sim_fail_reads(NULL);
	rig_reopen(rig);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

static void stray_names_in_the_journal_harm_nothing(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS);
	char name[64];

	sim_add(1, JOURNAL_DIRECTORY, "ffffffffffff-0000000000000001.log.0");
	rig_reopen(rig);
	CHECK(RIG_RUN(rig, rebalance) == 0 && rig_close(rig) == 0);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0 && rig_close(rig) == 0);

	for (unsigned i = 1; i < 300; i++) {
		snprintf(name, sizeof(name), "000000000001-%016x.log.0", i);
		sim_add(1, JOURNAL_DIRECTORY, name);
	}
	CHECK(rig_open(rig) < 0 && strstr(rig->why.text, rig->disks[1]));
	rig_free(rig);
}

static void status_knows_of_a_loss_without_a_scrub_and_after_a_rebuild(void)
{
	struct rig *rig = pool_with_a_file(LACUNA_RS);

	rig_reopen(rig);
	for (unsigned disk = 0; disk < 3; disk++)
		sim_delete(disk, DATA_DIRECTORY, find(disk, DATA_DIRECTORY, "", 0).name);
	CHECK(pool_settle(rig->pool) == 0 && rig_health(rig)->verdict == POOL_DATA_LOST);
	CHECK(RIG_RUN(rig, scrub) == 0 && rig_close(rig) == 0);

	REQUIRE(pool_recover(&rig->pool, rig->directory, rig->disks, 6, &rig->options, &rig->why) ==
		0);
	CHECK(rig_health(rig)->verdict == POOL_DATA_LOST && rig->health.last_scrub.finished);
	CHECK(pool_close(rig->pool, &rig->why) == 0);
	rig->pool = NULL;
	rig_free(rig);
}

/* SQLite interrupts the statement during which this count runs out. */
static _Atomic long steps_left;

static int count_step(void *context)
{
	(void)context;
	return --steps_left == 0;
}

static int watch_database(sqlite3 *db, const char **error, const void *api)
{
	(void)error, (void)api;
	sqlite3_progress_handler(db, 1, count_step, NULL);
	return SQLITE_OK;
}

static void a_query_that_fails_during_collection_deletes_nothing(void)
{
	unsigned failures = 0;

	REQUIRE(sqlite3_auto_extension((void (*)(void))watch_database) == SQLITE_OK);
	for (long step = 1, rc = -1; rc < 0; step += 1 + step / 6) {
		struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

		CHECK(rig_write(rig, "kept", 1, 0, 100 * KIB) == 0 &&
		      rig_write(rig, "deleted", 2, 0, MIB) == 0);
		CHECK(fs_sync(rig->fs) == 0 &&
		      fs_remove(rig->fs, ROOT_INODE, "deleted", false) == 0);
		steps_left = step;
		pool_settle(rig->pool);
		rc = steps_left > 0 ? 0 : -1;
		steps_left = -1;
		failures += rig_close(rig) < 0;

		REQUIRE(rig_open(rig) == 0);
		int deleted = rig_verify(rig, "deleted", 2, MIB);
		CHECK(rig_verify(rig, "kept", 1, 100 * KIB) == 0 &&
		      (deleted == 0 || deleted == -ENOENT));
		CHECK(RIG_RUN(rig, scrub) == 0 && rig_health(rig)->verdict == POOL_HEALTHY);
		rig_free(rig);
	}
	CHECK(failures > 10);
	sqlite3_reset_auto_extension();
}

/* More of them than a reading can list: holes, buffered bytes, and symbols that must be decoded. */
static void one_read_joins_any_number_of_pieces(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	uint8_t *expected = unit_alloc(8 * MIB), *got = expected + 4 * MIB;
	uint64_t random = unit_seed();
	int64_t id = rig_file(rig, "file");

	REQUIRE(rig_write(rig, "file", 1, MIB, 3 * MIB) == 0);
	rig_pattern(1, MIB, expected + MIB, 3 * MIB);
	for (uint64_t tag = 2; tag < 200; tag++) {
		size_t size = 1 + unit_below(&random, 5000);
		size_t offset = unit_below(&random, 2 * MIB);

		if (tag % 50 == 0)
			CHECK(fs_sync(rig->fs) == 0);
		if (tag == 160)
			sim_set_state(1, SIM_AWAY);
		CHECK(rig_write(rig, "file", tag, offset, size) == 0);
		rig_pattern(tag, offset, expected + offset, size);

		offset = unit_below(&random, 4 * MIB);
		size = 4 * MIB - offset;
		CHECK(rig_read(rig->fs, id, (int64_t)offset, got, 4 * MIB) == (ssize_t)size &&
		      memcmp(got, expected + offset, size) == 0);
	}
	free(expected);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(one_read_joins_any_number_of_pieces),
	TEST(scrub_names_each_kind_of_damage_and_repair_restores_the_bytes),
	TEST(damage_counts_by_symbol_and_reads_heal_it),
	TEST(a_file_beyond_repair_fails_alone_is_named_and_can_be_deleted),
	TEST(files_that_share_a_stripe_outlive_their_deleted_neighbours),
	TEST(a_deleted_emptied_damaged_or_old_database_is_rebuilt),
	TEST(recovery_uses_the_checkpoint_before_one_that_is_beyond_repair),
	TEST(a_log_that_breaks_in_the_middle_leaves_the_pool_read_only_and_whole),
	TEST(scrub_finds_damage_in_the_journal_and_repair_writes_it_anew),
	TEST(a_journal_from_the_future_is_refused_and_left_alone),
	TEST(a_log_that_cannot_be_read_is_not_taken_for_a_torn_one),
	TEST(stray_names_in_the_journal_harm_nothing),
	TEST(status_knows_of_a_loss_without_a_scrub_and_after_a_rebuild),
	TEST(a_query_that_fails_during_collection_deletes_nothing),
	{ 0 },
};
