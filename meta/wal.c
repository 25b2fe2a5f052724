/*
 * The write-ahead log, in SQLite's own format (section 4 of "Database File Format").
 *
 * SQLite checks a frame only when it recovers from a crash; at other times it believes what it
 * reads back, and copies that into the main file. So the log lives in memory, and its file is read
 * just once, on opening. The file is only ever appended to or cut short, which means that a crash
 * can leave part of a frame at its end, but no whole frame that is wrong.
 */
#include "meta/files.h"
#include "meta/io.h"
#include "plugin/common/bytes.h"

#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#define MAGIC 0x377f0682 /* plus one if the checksums read big-endian words */
#define FRAME_HEADER_BYTES 24
#define FRAME_BYTES (FRAME_HEADER_BYTES + PAGE_BYTES)

/* A longer file is not read, and the database is rebuilt instead. */
#define MAX_FILE_BYTES (1 << 30)

/* The offsets of fields, in the log's header and in a frame's. */
enum {
	HEADER_PAGE_SIZE = 8,
	HEADER_SALTS = 16,
	HEADER_SUM = 24
};
enum {
	FRAME_COMMIT = 4,
	FRAME_SALTS = 8,
	FRAME_SUM = 16
};

/* One checksum runs through the whole log, and each frame stores what it has come to. */
struct sum {
	uint32_t halves[2];
	bool big_endian;
};

static void sum_add(struct sum *sum, const uint8_t *bytes, size_t size)
{
	for (size_t i = 0; i < size / 4; i++) {
		uint32_t word = (uint32_t)load_be(bytes + 4 * i, 4);

		sum->halves[i % 2] +=
			sum->halves[1 - i % 2] + (sum->big_endian ? word : __builtin_bswap32(word));
	}
}

static bool sum_equals(const struct sum *sum, const uint8_t *stored)
{
	return load_be(stored, 4) == sum->halves[0] && load_be(stored + 4, 4) == sum->halves[1];
}

/* A file that the first release wrote may end with frames of an older log, whose salts differ. */
static int salts_shared(const uint8_t *header, const uint8_t *frame)
{
	return (memcmp(header + HEADER_SALTS, frame + FRAME_SALTS, 4) == 0) +
	       (memcmp(header + HEADER_SALTS + 4, frame + FRAME_SALTS + 4, 4) == 0);
}

/*
 * Finds where the last commit ends. SQLite would take a wrong frame for the end of the log, but
 * the main file may already hold some pages from beyond it, and the two would be mixed.
 */
static int verify(const uint8_t *log, size_t size, size_t *end)
{
	*end = 0;
	if (size < WAL_HEADER_BYTES + FRAME_BYTES)
		return 0;

	struct sum sum = { .big_endian = load_be(log, 4) & 1 };
	sum_add(&sum, log, HEADER_SUM);
	if (load_be(log, 4) - sum.big_endian != MAGIC || !sum_equals(&sum, log + HEADER_SUM) ||
	    load_be(log + HEADER_PAGE_SIZE, 4) != PAGE_BYTES)
		return -EBADMSG;

	for (size_t at = WAL_HEADER_BYTES; size - at >= FRAME_BYTES; at += FRAME_BYTES) {
		const uint8_t *frame = log + at;
		int salts = salts_shared(log, frame);

		sum_add(&sum, frame, FRAME_SALTS);
		sum_add(&sum, frame + FRAME_HEADER_BYTES, PAGE_BYTES);
		if (salts == 0 && !sum_equals(&sum, frame + FRAME_SUM))
			continue;
		if (salts < 2 || !sum_equals(&sum, frame + FRAME_SUM))
			return -EBADMSG;
		if (load_be(frame + FRAME_COMMIT, 4) != 0)
			*end = at + FRAME_BYTES;
	}
	return 0;
}

static int reserve(struct wal *wal, size_t size)
{
	if (size <= wal->capacity)
		return 0;

	size_t capacity = max_u64(size, wal->capacity + wal->capacity / 2);
	uint8_t *bytes = realloc(wal->bytes, capacity);
	if (!bytes)
		return -ENOMEM;
	wal->bytes = bytes;
	wal->capacity = capacity;
	return 0;
}

int wal_open(struct wal *wal, const char *path)
{
	struct stat file;

	wal->fd = open(path, O_RDWR | O_CLOEXEC);
	if (wal->fd < 0)
		return errno == ENOENT ? 0 : io_error();
	if (fstat(wal->fd, &file) < 0)
		return io_error();
	if (file.st_size > MAX_FILE_BYTES)
		return -EBADMSG;

	size_t size = (size_t)file.st_size;
	int rc = reserve(wal, size);
	if (rc == 0)
		rc = io_read(wal->fd, wal->bytes, size, 0);
	if (rc == 0)
		rc = verify(wal->bytes, size, &wal->size);
	wal->written = wal->synced = wal->size;
	wal->ragged = size > wal->size;
	return rc;
}

static void unwrite(struct wal *wal, size_t offset)
{
	wal->ragged |= offset < wal->written;
	wal->written = min_u64(wal->written, offset);
	wal->synced = min_u64(wal->synced, offset);
}

int wal_put(struct wal *wal, const uint8_t *bytes, size_t size, size_t offset)
{
	int rc = offset > wal->size ? -EINVAL : reserve(wal, offset + size);

	if (rc < 0)
		return rc;
	memcpy(wal->bytes + offset, bytes, size);
	wal->size = max_u64(wal->size, offset + size);
	unwrite(wal, offset);
	return 0;
}

static int write_up_to(struct wal *wal, const char *path, size_t end)
{
	if (wal->fd < 0)
		wal->fd = open(path, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
	if (wal->fd < 0 || (wal->ragged && ftruncate(wal->fd, (off_t)wal->written) < 0))
		return io_error();
	wal->ragged = false;
	return io_write(wal->fd, wal->bytes, end, 0, &wal->written);
}

int wal_write(struct wal *wal, const char *path)
{
	return write_up_to(wal, path, wal->size);
}

/* Like SQLite, this does without where a filesystem cannot sync a directory. */
static void sync_parent(const char *path)
{
	char copy[PATH_MAX];

	snprintf(copy, sizeof(copy), "%s", path);

	int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd >= 0) {
		fsync(fd);
		close(fd);
	}
}

int wal_sync(struct wal *wal, const char *path)
{
	if (wal->to_sync == 0)
		return 0;

	int rc = write_up_to(wal, path, wal->to_sync);
	if (rc < 0)
		return rc;

	/* After a failure the kernel may have dropped what it could not write. */
	if (fdatasync(wal->fd) < 0) {
		unwrite(wal, wal->synced);
		return io_error();
	}
	wal->synced = wal->written;
	wal->to_sync = 0;
	if (!wal->listed)
		sync_parent(path);
	wal->listed = true;
	return 0;
}

void wal_close(struct wal *wal)
{
	if (wal->fd >= 0)
		close(wal->fd);
	free(wal->bytes);
	*wal = (struct wal){ .fd = -1 };
}
