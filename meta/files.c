/* A database on disk: its main file, its WAL, and the marks that say how it was left. */
#include "meta/files.h"

#include "meta/io.h"
#include "meta/meta.h"
#include "plugin/common/checksum.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/statvfs.h>

#define WAL "-wal"
#define MARK "-clean"
#define IN_USE "-open"

struct sibling {
	char path[PATH_MAX + sizeof(MARK)];
};

static struct sibling sibling(const char *path, const char *suffix)
{
	struct sibling file;

	snprintf(file.path, sizeof(file.path), "%s%s", path, suffix);
	return file;
}

/* A number that changes whenever anything writes to the file or replaces it; 0 if unknown. */
static uint64_t fingerprint(const char *path)
{
	struct stat file;

	if (stat(path, &file) < 0 || access(sibling(path, WAL).path, F_OK) == 0)
		return 0;

	int64_t facts[] = { (int64_t)file.st_ino, file.st_size, file.st_ctim.tv_sec,
			    file.st_ctim.tv_nsec };
	return checksum(facts, sizeof(facts), 0);
}

/* A number that changes only when the file is replaced; 0 if unknown. */
static uint64_t identity(const char *path)
{
	struct statx file;

	if (statx(AT_FDCWD, path, 0, STATX_INO | STATX_BTIME, &file) < 0)
		return 0;

	uint64_t facts[] = { file.stx_ino, (uint64_t)file.stx_btime.tv_sec,
			     file.stx_btime.tv_nsec };
	return checksum(facts, sizeof(facts), 0);
}

/* Failing to leave a mark only costs the next opening a check. */
static void leave_mark(const char *path, const char *suffix, uint64_t mark)
{
	int fd = open(sibling(path, suffix).path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	if (fd < 0)
		return;
	if (write(fd, &mark, sizeof(mark)) != sizeof(mark))
		unlink(sibling(path, suffix).path);
	close(fd);
}

static bool has_mark(const char *path, const char *suffix, uint64_t expected)
{
	int fd = open(sibling(path, suffix).path, O_RDONLY | O_CLOEXEC);
	uint64_t mark;

	if (fd < 0)
		return false;

	bool found = read(fd, &mark, sizeof(mark)) == sizeof(mark) && mark != 0 && mark == expected;
	close(fd);
	return found;
}

static void mark_clean(const char *path)
{
	leave_mark(path, MARK, fingerprint(path));
}

static bool take_clean_mark(const char *path)
{
	bool clean = has_mark(path, MARK, fingerprint(path));

	return unlink(sibling(path, MARK).path) == 0 && clean;
}

void files_mark_in_use(const struct files *files)
{
	if (files->pages.fd >= 0)
		leave_mark(files->path, IN_USE, identity(files->path));
}

void files_distrust(const struct files *files)
{
	if (files->locked)
		unlink(sibling(files->path, IN_USE).path);
}

static int set_path(struct files *files, const char *path)
{
	if (strlen(path) + sizeof(MARK) > sizeof(files->path))
		return -ENAMETOOLONG;
	memcpy(files->path, path, strlen(path) + 1);
	return 0;
}

static int prepare(struct files *files, const char *path)
{
	*files = (struct files){ .pages.fd = -1, .wal.fd = -1, .old_wal.fd = -1 };
	return set_path(files, path);
}

int files_open(struct files *files, const char *path)
{
	int rc = prepare(files, path);

	if (rc == 0)
		rc = pages_open(&files->pages, path);
	if (rc < 0)
		return rc;
	files->locked = true;
	files->clean = take_clean_mark(path);
	files->crashed = has_mark(path, IN_USE, identity(path));
	return wal_open(&files->wal, sibling(path, WAL).path);
}

int files_create(struct files *files, const char *path)
{
	int rc = prepare(files, path);

	if (rc == 0)
		meta_unlink(path);
	files->locked = rc == 0;
	return rc;
}

void files_close(struct files *files, bool sound)
{
	if (sound && files_write(files) == 0)
		mark_clean(files->path);
	files_distrust(files);
	wal_close(&files->old_wal);
	wal_close(&files->wal);
	pages_forget_waiting(&files->pages);
	if (files->pages.fd >= 0)
		close(files->pages.fd);
}

void files_restart_wal(struct files *files)
{
	if (files->wal.size == 0)
		return;
	files->old_wal = files->wal;
	files->wal = (struct wal){ .fd = -1, .listed = files->old_wal.listed };
}

/*
 * The main file may be changed only once the log that has those pages is durable, and the log may
 * be emptied only once the main file is durable in turn.
 */
int files_write(struct files *files)
{
	struct sibling log = sibling(files->path, WAL);
	int rc = pages_create(&files->pages, files->path);

	if (rc == 0)
		rc = wal_sync(&files->old_wal, log.path);
	if (rc == 0)
		rc = wal_sync(&files->wal, log.path);
	if (rc == 0)
		rc = pages_write(&files->pages);
	if (rc < 0)
		return rc;

	wal_close(&files->old_wal);
	if (!files->wal_unwanted)
		return wal_write(&files->wal, log.path);
	return unlink(log.path) < 0 && errno != ENOENT ? io_error() : 0;
}

uint64_t files_room(const struct files *files)
{
	struct statvfs disk;

	if (fstatvfs(files->pages.fd, &disk) < 0 || disk.f_blocks == 0)
		return UINT64_MAX;
	if (disk.f_files > 0 && disk.f_favail == 0)
		return 0;
	return (uint64_t)disk.f_bavail * disk.f_frsize;
}

/* The file goes before its WAL, as alone it could pass for a whole database. */
void meta_unlink(const char *path)
{
	unlink(path);
	unlink(sibling(path, WAL).path);
	unlink(sibling(path, MARK).path);
	unlink(sibling(path, IN_USE).path);
}

/* For the same reason, the file arrives after its WAL. */
int meta_rename(const char *from, const char *to)
{
	bool clean = take_clean_mark(from);

	meta_unlink(to);
	unlink(sibling(from, IN_USE).path);
	if (rename(sibling(from, WAL).path, sibling(to, WAL).path) < 0 && errno != ENOENT)
		return io_error();
	if (rename(from, to) < 0)
		return io_error();
	if (clean)
		mark_clean(to);
	return 0;
}

int files_move(struct files *files, const char *path)
{
	struct sibling from = sibling(files->path, "");
	int rc = set_path(files, path);

	if (rc < 0)
		return rc;
	files->wal.listed = false;
	if (files->pages.fd >= 0)
		return meta_rename(from.path, path);
	meta_unlink(path);
	return 0;
}
