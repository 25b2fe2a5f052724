/* A database on disk: its main file, its WAL, and the mark that a clean closing leaves. */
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

/* Failing to leave the mark only costs the next opening a check. */
static void mark_clean(const char *path)
{
	uint64_t mark = fingerprint(path);
	int fd = open(sibling(path, MARK).path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	if (fd < 0)
		return;
	if (write(fd, &mark, sizeof(mark)) != sizeof(mark))
		unlink(sibling(path, MARK).path);
	close(fd);
}

static bool take_clean_mark(const char *path)
{
	int fd = open(sibling(path, MARK).path, O_RDONLY | O_CLOEXEC);
	uint64_t mark;

	if (fd < 0)
		return false;

	bool clean = read(fd, &mark, sizeof(mark)) == sizeof(mark) && mark != 0 &&
		     mark == fingerprint(path);
	close(fd);
	return unlink(sibling(path, MARK).path) == 0 && clean;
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
	*files = (struct files){ .pages.fd = -1, .wal.fd = -1 };
	return set_path(files, path);
}

int files_open(struct files *files, const char *path)
{
	int rc = prepare(files, path);

	if (rc == 0)
		rc = pages_open(&files->pages, path);
	if (rc < 0)
		return rc;
	files->clean = take_clean_mark(path);
	return wal_open(&files->wal, sibling(path, WAL).path);
}

int files_create(struct files *files, const char *path)
{
	int rc = prepare(files, path);

	if (rc == 0)
		meta_unlink(path);
	return rc;
}

void files_close(struct files *files, bool sound)
{
	if (sound)
		mark_clean(files->path);
	wal_truncate(&files->wal, 0);
	if (files->wal.fd >= 0)
		close(files->wal.fd);
	if (files->pages.fd >= 0)
		close(files->pages.fd);
}

int files_flush(struct files *files)
{
	int rc = pages_flush(&files->pages, files->path);

	return rc < 0 ? rc : wal_flush(&files->wal, sibling(files->path, WAL).path);
}

int files_sync(struct files *files)
{
	int rc = files_flush(files);

	return rc < 0 ? rc : wal_sync(&files->wal, files->path);
}

int files_delete_wal(struct files *files)
{
	if (files->wal.fd < 0)
		return 0;
	return unlink(sibling(files->path, WAL).path) < 0 ? io_error() : 0;
}

uint64_t files_room(const struct files *files)
{
	struct statvfs disk;

	if (fstatvfs(files->pages.fd, &disk) < 0 || disk.f_blocks == 0)
		return UINT64_MAX;
	return (uint64_t)disk.f_bavail * disk.f_frsize;
}

/* The file goes before its WAL, as alone it could pass for a whole database. */
void meta_unlink(const char *path)
{
	unlink(path);
	unlink(sibling(path, WAL).path);
	unlink(sibling(path, MARK).path);
}

/* For the same reason, the file arrives after its WAL. */
int meta_rename(const char *from, const char *to)
{
	bool clean = take_clean_mark(from);

	meta_unlink(to);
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
