/* The database by itself: long values, damage to its files, and a disk without room. */
#undef _FORTIFY_SOURCE /* which would define open() */

#include "meta/internal.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sendfile.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#define FRAME_BYTES (24 + PAGE_BYTES)
#define UNLIMITED INT64_MAX

static char directory[64], path[80], wal[80], copy[80], copy_wal[80];

/* These three stand in for the C library's: once `room` is used up, files cannot grow. */
static int64_t room = UNLIMITED;
static int refusal, sync_refusal;

ssize_t pwrite(int fd, const void *bytes, size_t size, off_t offset) /* NOLINT: names differ */
{
	struct stat file;

	if (fstat(fd, &file) < 0)
		return -1;

	int64_t growth = offset + (int64_t)size - file.st_size;
	if (room != UNLIMITED && growth > 0) {
		int64_t granted = growth < room ? growth : room;

		room -= granted;
		if (growth - granted >= (int64_t)size)
			return errno = refusal, -1;
		size -= (size_t)(growth - granted);
	}
	return pwritev(fd, &(struct iovec){ (void *)bytes, size }, 1, offset);
}

int open(const char *name, int flags, ...) /* NOLINT: names differ */
{
	if (room == 0 && flags & O_CREAT && access(name, F_OK) < 0)
		return errno = refusal, -1;
	return openat(AT_FDCWD, name, flags, 0600);
}

int fdatasync(int fd) /* NOLINT: names differ */
{
	return sync_refusal ? (errno = sync_refusal, -1) : fsync(fd);
}

static void clean_up(void)
{
	meta_unlink(path);
	meta_unlink(copy);
	rmdir(directory);
}

static void set_up(void)
{
	if (!*directory) {
		snprintf(directory, sizeof(directory), "%s/lacuna-meta-XXXXXX",
			 access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp");
		REQUIRE(mkdtemp(directory) && atexit(clean_up) == 0);
		snprintf(path, sizeof(path), "%s/pool.db", directory);
		snprintf(wal, sizeof(wal), "%s/pool.db-wal", directory);
		snprintf(copy, sizeof(copy), "%s/copy.db", directory);
		snprintf(copy_wal, sizeof(copy_wal), "%s/copy.db-wal", directory);
	}
	room = UNLIMITED;
	sync_refusal = 0;
	meta_unlink(path);
	meta_unlink(copy);
}

static struct meta *created(const char *name)
{
	struct meta *meta;

	REQUIRE(meta_create(&meta, name) == 0);
	return meta;
}

static struct meta *opened(const char *name)
{
	struct meta *meta;

	REQUIRE(meta_open(&meta, name) == 0);
	return meta;
}

static bool is_damaged(const char *name)
{
	struct meta *meta;
	int rc = meta_open(&meta, name);

	meta_close(meta);
	return rc == -EBADMSG;
}

/* The xattr of each inode has its own size and bytes. */
static const struct xattr_row *xattr_of(int64_t inode)
{
	static const int64_t sizes[] = { 0, 1100, 1, 4000, 4700, 9000, XATTR_SIZE_MAX };
	static struct xattr_row row = { .name = "user.x" };
	uint64_t state = unit_seed() + (uint64_t)inode;

	row.inode = inode;
	row.size = sizes[(size_t)inode % ARRAY_SIZE(sizes)];
	unit_fill(&state, row.value, (size_t)row.size);
	return &row;
}

/* Commit n gives inode n its xattr. */
static int save_commit(struct meta *meta, int64_t commit)
{
	meta_put(meta, TABLE_XATTR, xattr_of(commit));
	meta_mark_logged(meta, meta_unlogged(meta));
	return meta_save(meta, &(struct head){ .commit = commit });
}

static struct meta *filled(int64_t commits)
{
	set_up();

	struct meta *meta = created(path);
	for (int64_t commit = 1; commit <= commits; commit++)
		REQUIRE(save_commit(meta, commit) == 0);
	return meta;
}

/* Checks that the database holds just what its head says, and returns that commit. */
static int64_t standing(struct meta *meta)
{
	static struct xattr_row row = { .name = "user.x" };
	struct head head = { 0 };

	REQUIRE(meta_get(meta, TABLE_HEAD, &head) != -EIO);
	for (row.inode = 1; row.inode <= head.commit; row.inode++) {
		const struct xattr_row *wanted = xattr_of(row.inode);

		REQUIRE(meta_get(meta, TABLE_XATTR, &row) == 0 && row.size == wanted->size);
		REQUIRE(memcmp(row.value, wanted->value, (size_t)row.size) == 0);
	}
	REQUIRE(meta_get(meta, TABLE_XATTR, &row) == -ENOENT);
	return head.commit;
}

static int64_t standing_of(const char *name)
{
	struct meta *meta = opened(name);
	int64_t commit = standing(meta);

	meta_close(meta);
	return commit;
}

static off_t size_of(const char *name)
{
	struct stat file;

	return stat(name, &file) == 0 ? file.st_size : 0;
}

static void copy_file(const char *from, const char *to)
{
	int in = openat(AT_FDCWD, from, O_RDONLY);

	if (in < 0)
		return;

	int out = openat(AT_FDCWD, to, O_WRONLY | O_CREAT | O_EXCL, 0600);
	CHECK(sendfile(out, in, NULL, (size_t)size_of(from)) == size_of(from));
	close(in);
	close(out);
}

/* Leaves at `copy` what killing the process would leave at `path`. */
static void crash(void)
{
	meta_unlink(copy);
	copy_file(path, copy);
	copy_file(wal, copy_wal);
}

static void flip(const char *name, off_t offset, unsigned bit)
{
	int fd = open(name, O_RDWR);
	uint8_t byte;

	REQUIRE(fd >= 0 && pread(fd, &byte, 1, offset) == 1);
	byte ^= (uint8_t)(1 << bit);
	CHECK(pwrite(fd, &byte, 1, offset) == 1);
	close(fd);
}

static void long_values_read_back_from_the_main_file(void)
{
	meta_close(filled(14));
	CHECK(size_of(wal) == 0 && standing_of(path) == 14);
}

/* SQLite before 3.45 asks only for whole pages, so the test does the asking. */
static void any_range_of_the_main_file_is_read_and_checked(void)
{
	uint8_t stored[3 * PAGE_BYTES], got[sizeof(stored)];
	const int ranges[][2] = { { 4096, 4 },    { 4096, 511 }, { 4096, 1104 }, { 4096, 4088 },
				  { 4096, 4096 }, { 5000, 1 },   { 4000, 200 },  { 8000, 4000 } };
	sqlite3_file *file;

	meta_close(filled(3));

	struct meta *meta = opened(path);
	REQUIRE(sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_FILE_POINTER, &file) == 0);
	REQUIRE(pread(meta->files.pages.fd, stored, sizeof(stored), 0) == sizeof(stored));
	CHECK(file->pMethods->iVersion < 3);
	for (size_t i = 0; i < ARRAY_SIZE(ranges); i++) {
		int offset = ranges[i][0], size = ranges[i][1];

		CHECK(file->pMethods->xRead(file, got, size, offset) == SQLITE_OK);
		CHECK(memcmp(got, stored + offset, (size_t)size) == 0);
		flip(path, 7000, 0);
		CHECK(file->pMethods->xRead(file, got, size, offset) == SQLITE_IOERR_READ);
		flip(path, 7000, 0);
	}
	meta_close(meta);
}

static void a_file_that_is_cut_short_gives_no_zeros(void)
{
	static struct xattr_row row = { .inode = 6, .name = "user.x" };

	meta_close(filled(6));

	struct meta *meta = opened(path);
	REQUIRE(truncate(path, size_of(path) - PAGE_BYTES + 1) == 0);
	CHECK(meta_get(meta, TABLE_XATTR, &row) == -EIO);
	CHECK(strstr(meta_failure(meta), "a page fails its checksum"));
	meta_close(meta);
	CHECK(is_damaged(path));
	REQUIRE(truncate(path, 0) == 0);
	CHECK(is_damaged(path));
}

static void a_flip_in_any_page_or_the_header_is_damage(void)
{
	uint64_t state = unit_seed();

	meta_close(filled(6));
	for (off_t at = 0; at < size_of(path);
	     at += at < 100 ? 1 : (off_t)unit_below(&state, PAGE_BYTES)) {
		crash();
		flip(copy, at, (unsigned)unit_below(&state, 8));
		CHECK(is_damaged(copy));
	}
}

static void a_flip_in_the_wal_of_an_open_database_is_never_read(void)
{
	struct meta *meta = filled(6);

	for (off_t at = 0; at < size_of(wal); at += 500)
		flip(wal, at, 0);
	sqlite3_db_release_memory(meta->db);
	CHECK(standing(meta) == 6);
	meta_close(meta);
	CHECK(standing_of(path) == 6);
}

static void a_flip_in_the_wal_after_a_crash_is_damage(void)
{
	struct meta *meta = filled(3);
	off_t size = size_of(wal), last = size - FRAME_BYTES;
	uint64_t state = unit_seed();

	crash();
	meta_close(meta);

	/* Every byte of the log's header and of the first and last frames' headers, and some more.
	 */
	for (off_t at = 0; at < size; at++) {
		unsigned bit = (unsigned)unit_below(&state, 8);

		if (at >= WAL_HEADER_BYTES + 24 && (at < last || at >= last + 24) && at % 2000)
			continue;
		flip(copy_wal, at, bit);
		CHECK(is_damaged(copy));
		flip(copy_wal, at, bit);
	}
	CHECK(standing_of(copy) == 3);
}

static void a_crash_within_a_save_leaves_the_save_before(void)
{
	struct meta *meta = filled(4);
	off_t before = size_of(wal);

	REQUIRE(save_commit(meta, 5) == 0);
	for (off_t size = before; size < size_of(wal); size += FRAME_BYTES / 2) {
		crash();
		REQUIRE(truncate(copy_wal, size) == 0);
		CHECK(standing_of(copy) == 4);
	}
	meta_close(meta);
}

/* The first release wrote its WAL as plain SQLite does, over the frames of the log before. */
static void plain_sqlite_shares_the_wal_but_not_an_open_database(void)
{
	struct meta *meta = filled(3), *second;
	struct head head = { 0 };
	sqlite3 *db;

	CHECK(meta_open(&second, path) == -EBUSY);
	REQUIRE(sqlite3_open(path, &db) == SQLITE_OK);
	CHECK(sqlite3_exec(db, "SELECT * FROM head", NULL, NULL, NULL) == SQLITE_BUSY);
	sqlite3_close(db);
	crash();
	meta_close(meta);

	REQUIRE(sqlite3_open(copy, &db) == SQLITE_OK);
	CHECK(sqlite3_exec(db, "PRAGMA locking_mode = EXCLUSIVE; UPDATE head SET hash = number",
			   NULL, NULL, NULL) == SQLITE_OK);
	sqlite3_db_config(db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
	sqlite3_close(db);
	meta = opened(copy);
	CHECK(meta_get(meta, TABLE_HEAD, &head) == 0 && head.hash == 3);
	meta_close(meta);

	REQUIRE(sqlite3_open(copy, &db) == SQLITE_OK);
	CHECK(sqlite3_exec(
		      db,
		      "PRAGMA locking_mode = EXCLUSIVE; UPDATE head SET hash = 4;"
		      "UPDATE head SET hash = 5; PRAGMA wal_checkpoint; UPDATE head SET hash = 6",
		      NULL, NULL, NULL) == SQLITE_OK);
	sqlite3_db_config(db, SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, 1, NULL);
	sqlite3_close(db);
	CHECK(size_of(copy_wal) == WAL_HEADER_BYTES + 2 * FRAME_BYTES);
	meta = opened(copy);
	CHECK(meta_get(meta, TABLE_HEAD, &head) == 0 && head.hash == 6);
	meta_close(meta);
}

static void a_full_disk_or_quota_loses_nothing_and_room_ends_it(void)
{
	for (int round = 0; round < 2; round++) {
		struct meta *meta = filled(3);
		struct damage_row note = { .segment = 7, .lost = 1 };

		refusal = round ? EDQUOT : ENOSPC;
		room = 5000;
		CHECK(!meta_full(meta));
		meta_put(meta, TABLE_DAMAGE, &note);
		CHECK(save_commit(meta, 4) == -ENOSPC);

		size_t waiting = meta->files.wal.size;
		for (int64_t commit = 5; commit <= 20; commit++)
			CHECK(save_commit(meta, commit) == -ENOSPC);
		CHECK(meta->files.wal.size == waiting && meta_retained(meta) == 0);
		CHECK(meta_full(meta) && meta_unsaved(meta) && standing(meta) == 20);
		crash();
		CHECK(standing_of(copy) == 3);

		room = UNLIMITED;
		CHECK(meta_save(meta, NULL) == 0 && !meta_full(meta) && !meta_unsaved(meta));
		crash();
		meta_close(meta);
		meta = opened(copy);
		CHECK(standing(meta) == 20 && meta_get(meta, TABLE_DAMAGE, &note) == 0);
		meta_close(meta);
	}
}

/* Room runs out in the first page, the WAL and the checkpoint in turn. */
static void a_database_is_made_closed_and_opened_in_any_room(void)
{
	for (int64_t limit = 0; limit < 400000; limit += 1000 + limit / 8) {
		set_up();
		refusal = EDQUOT;
		room = limit;

		struct meta *meta = created(path);
		int64_t saved = 0;
		for (int64_t commit = 1; commit <= 5; commit++) {
			int rc = save_commit(meta, commit);

			REQUIRE(rc == 0 || rc == -ENOSPC);
			saved = rc == 0 ? commit : saved;
		}
		CHECK(standing(meta) == 5);
		meta_close(meta);

		int rc = meta_open(&meta, path);
		if (saved == 0 && (rc == -ENOENT || rc == -EBADMSG))
			continue;
		REQUIRE(rc == 0);

		int64_t commit = standing(meta);
		CHECK(commit >= saved);
		CHECK(save_commit(meta, ++commit) != -EIO);
		room = UNLIMITED;
		CHECK(meta_save(meta, NULL) == 0);
		meta_close(meta);
		CHECK(standing_of(path) == commit);
	}
}

static void a_database_is_rebuilt_and_moved_without_room(void)
{
	const int64_t limits[] = { 0, 100, 10000, UNLIMITED };

	for (size_t i = 0; i < ARRAY_SIZE(limits); i++) {
		meta_close(filled(1));
		refusal = ENOSPC;
		room = limits[i];

		struct meta *meta = created(copy);
		for (int64_t commit = 1; commit <= 8; commit++)
			CHECK(save_commit(meta, commit) == (room ? 0 : -ENOSPC));
		CHECK(meta_move(meta, path) == 0 && standing(meta) == 8);
		room = UNLIMITED;
		CHECK(save_commit(meta, 9) == 0);
		CHECK(access(copy, F_OK) < 0 && access(copy_wal, F_OK) < 0);
		crash();
		meta_close(meta);
		CHECK(standing_of(path) == 9 && standing_of(copy) == 9);
	}
}

/* Some filesystems find out that they are full only when they sync. */
static void a_checkpoint_waits_for_room_but_reports_other_errors(void)
{
	struct meta *meta = filled(1);
	int64_t commit = 1;
	int rc = 0;

	sync_refusal = ENOSPC;
	while (rc == 0 && commit < 1000)
		rc = save_commit(meta, ++commit);
	CHECK(rc == -ENOSPC && meta_full(meta) && size_of(path) == PAGE_BYTES);
	sync_refusal = 0;
	CHECK(meta_save(meta, NULL) == 0 && size_of(wal) == 0 && standing(meta) == commit);

	sync_refusal = EIO;
	CHECK(save_commit(meta, commit + 1) == -EIO && !meta_full(meta));
	CHECK(strcmp(meta_failure(meta), strerror(EIO)) == 0);
	meta_close(meta);
	sync_refusal = 0;
	CHECK(standing_of(path) == commit);
}

static void crash_with_it_open(void)
{
	struct meta *meta;
	int status = -1;
	pid_t child = fork();

	if (child == 0)
		_exit(meta_open(&meta, path) < 0);
	REQUIRE(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

static void a_large_database_is_not_read_after_a_crash_nor_its_damage_believed(void)
{
	static struct xattr_row row = { .name = "user.x" };
	struct meta *meta = filled(1);
	int64_t commits = 1;
	int rc = 0;

	while (size_of(path) < 6 << 20)
		REQUIRE(save_commit(meta, ++commits) == 0);
	meta_close(meta);
	crash_with_it_open();
	flip(path, size_of(path) / 2 + 1000, 0);

	meta = opened(path);
	for (row.inode = 1; rc == 0 && row.inode <= commits; row.inode++) {
		rc = meta_get(meta, TABLE_XATTR, &row);
		CHECK(rc < 0 ||
		      memcmp(row.value, xattr_of(row.inode)->value, (size_t)row.size) == 0);
	}
	CHECK(rc == -EIO);
	meta_close(meta);
	CHECK(is_damaged(path));
}

static void an_unknown_feature_is_refused_by_name_or_only_read(void)
{
	for (uint8_t readable = 0; readable < 2; readable++) {
		const uint8_t changes[] = {
			0x80 + 2 * TABLE_FEATURE, 4, 2, 'x', 'y', 2 * readable, 0xfe, 1, 42
		};
		struct meta *meta = filled(1);

		CHECK(meta_apply(meta, changes, sizeof(changes)) == (readable ? 0 : -EIO));
		REQUIRE(meta_unknown_feature(meta));
		CHECK(strcmp(meta_unknown_feature(meta)->name, "xy") == 0);
		meta_close(meta);
	}
}

static void put_file(struct meta *meta, int64_t id, int64_t offset, int64_t size)
{
	meta_put(meta, TABLE_INODE, &(struct inode){ .id = id, .size = size });
	meta_put(meta, TABLE_EXTENT,
		 &(struct extent){ .inode = id, .offset = offset, .length = size, .run = 1 });
}

static void appends_cost_sqlite_and_the_journal_one_change_each(void)
{
	struct extent last;

	set_up();
	struct meta *meta = created(path);
	int before = sqlite3_total_changes(meta->db);
	for (int64_t size = 10000; size < 20000; size++) {
		int rc = meta_any_extent_before(meta, 2, size, &last);

		REQUIRE(size == 10000 ? rc == -ENOENT : rc == 0 && last.length == size - 1);
		put_file(meta, 2, 0, size);
	}
	CHECK(sqlite3_total_changes(meta->db) == before);
	CHECK(meta_unlogged(meta) < 64);
	meta_mark_logged(meta, meta_unlogged(meta));
	CHECK(meta_save(meta, NULL) == 0 && sqlite3_total_changes(meta->db) == before + 2);
	meta_close(meta);
}

#define MODEL_FILES 4
#define MODEL_OFFSETS 6

/* Each inode's size and each extent's length, or 0 for a row that does not exist. */
struct model {
	int64_t sizes[MODEL_FILES], lengths[MODEL_FILES][MODEL_OFFSETS];
};

/* Pairs of them compete for a slot. */
static int64_t id_of(unsigned file)
{
	return 2 + file % 2 + file / 2 * RECENT_INODES;
}

static void change_at_random(struct meta *meta, struct model *model, uint64_t *state)
{
	unsigned file = unit_random(state) % MODEL_FILES, at = unit_random(state) % MODEL_OFFSETS;
	int64_t value = unit_random(state) % 4 ? 1 + (int64_t)(unit_random(state) % 100) : 0;
	void (*change)(struct meta *, enum table, const void *) = value ? meta_put : meta_delete;

	if (unit_random(state) % 2)
		change(meta, TABLE_INODE,
		       &(struct inode){ .id = id_of(file), .size = model->sizes[file] = value });
	else
		change(meta, TABLE_EXTENT,
		       &(struct extent){ .inode = id_of(file),
					 .offset = at,
					 .length = model->lengths[file][at] = value,
					 .run = 1 });
}

/* Asks by key, which may find a dirty row; or else by a query, which must write those first. */
static void check_place(struct meta *meta, const struct model *model, unsigned file, int at,
			bool by_query)
{
	struct inode inode = { .id = id_of(file) };
	struct extent extent = { .inode = inode.id, .offset = at };

	int rc = by_query ? meta_next_orphan(meta, inode.id - 1, &inode)
			  : meta_get(meta, TABLE_INODE, &inode);
	REQUIRE((rc == 0 && inode.id == id_of(file) ? inode.size : 0) == model->sizes[file]);

	rc = by_query ? meta_next_extent(meta, &extent) : meta_get(meta, TABLE_EXTENT, &extent);
	REQUIRE((rc == 0 && extent.inode == id_of(file) && extent.offset == at
			 ? extent.length
			 : 0) == model->lengths[file][at]);

	rc = meta_any_extent_before(meta, id_of(file), at + 1, &extent);
	while (at >= 0 && model->lengths[file][at] == 0)
		at--;
	REQUIRE(at < 0 ? rc == -ENOENT
		       : rc == 0 && extent.offset == at &&
				 extent.length == model->lengths[file][at]);
}

static void check_model(struct meta *meta, const struct model *model)
{
	for (unsigned file = 0; file < MODEL_FILES; file++)
		for (int at = 0; at < MODEL_OFFSETS; at++)
			check_place(meta, model, file, at, false);
}

static void work_at_random(struct meta *meta, struct model *model, uint64_t *state)
{
	for (int step = 0; step < 40; step++) {
		uint64_t choice = unit_random(state);

		change_at_random(meta, model, state);
		if (choice % 3 == 0)
			check_place(meta, model, choice / 3 % MODEL_FILES,
				    (int)(choice / 12 % MODEL_OFFSETS), choice / 72 % 4 == 0);
	}
}

static void rows_in_memory_reach_every_query_save_and_only_their_own_epoch(void)
{
	uint64_t state = unit_seed();
	struct model model = { 0 };

	set_up();
	struct meta *meta = created(path), *replica = created(copy);
	for (int round = 1; round <= 200; round++) {
		work_at_random(meta, &model, &state);
		REQUIRE(meta_flush(meta) == 0);

		struct model closed = model;
		size_t size = meta_unlogged(meta);
		if (round % 20 != 0)
			work_at_random(meta, &model, &state);
		REQUIRE(meta_apply(replica, meta_unlogged_changes(meta), size) == 0);
		meta_mark_logged(meta, size);
		check_model(replica, &closed);
		if (round % 20 != 0)
			continue;
		REQUIRE(meta_save(meta, NULL) == 0);
		meta_close(meta);
		check_model(meta = opened(path), &model);
	}
	meta_close(replica);
	meta_close(meta);
}

const struct unit_test unit_tests[] = {
	TEST(appends_cost_sqlite_and_the_journal_one_change_each),
	TEST(rows_in_memory_reach_every_query_save_and_only_their_own_epoch),
	TEST(a_large_database_is_not_read_after_a_crash_nor_its_damage_believed),
	TEST(an_unknown_feature_is_refused_by_name_or_only_read),
	TEST(long_values_read_back_from_the_main_file),
	TEST(any_range_of_the_main_file_is_read_and_checked),
	TEST(a_file_that_is_cut_short_gives_no_zeros),
	TEST(a_flip_in_any_page_or_the_header_is_damage),
	TEST(a_flip_in_the_wal_of_an_open_database_is_never_read),
	TEST(a_flip_in_the_wal_after_a_crash_is_damage),
	TEST(a_crash_within_a_save_leaves_the_save_before),
	TEST(plain_sqlite_shares_the_wal_but_not_an_open_database),
	TEST(a_full_disk_or_quota_loses_nothing_and_room_ends_it),
	TEST(a_database_is_made_closed_and_opened_in_any_room),
	TEST(a_database_is_rebuilt_and_moved_without_room),
	TEST(a_checkpoint_waits_for_room_but_reports_other_errors),
	{ 0 },
};
