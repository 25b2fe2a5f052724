/*
 * SQLite's view of one database's files.
 *
 * The settings in database.c leave SQLite needing a main file and a WAL, and nothing else: no
 * rollback journal, temporary file or shared memory. Version 1 of the file methods has no xFetch,
 * so it cannot map pages unchecked.
 */
#include "meta/files.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

struct handle {
	sqlite3_file base;
	struct files *files;
};

static struct files *files_of(sqlite3_file *file)
{
	return ((struct handle *)file)->files;
}

static int outcome(struct files *files, int rc, int failure)
{
	if (rc == 0)
		return SQLITE_OK;
	files->error = rc;
	if (rc == -ENOSPC)
		return SQLITE_FULL;
	return rc == -ENOMEM ? SQLITE_IOERR_NOMEM : failure;
}

/* SQLite takes a short read for a page of zeros, so only a database without pages may give one. */
static int read_pages(sqlite3_file *file, void *bytes, int size, sqlite3_int64 offset)
{
	struct files *files = files_of(file);

	if (files->pages.size == 0) {
		memset(bytes, 0, (size_t)size);
		return SQLITE_IOERR_SHORT_READ;
	}
	return outcome(files, pages_read(&files->pages, bytes, (size_t)size, (uint64_t)offset),
		       SQLITE_IOERR_READ);
}

static int write_pages(sqlite3_file *file, const void *bytes, int size, sqlite3_int64 offset)
{
	struct files *files = files_of(file);
	bool whole = size == PAGE_BYTES && offset % PAGE_BYTES == 0;

	return outcome(files, whole ? pages_put(&files->pages, bytes, (uint64_t)offset) : -EINVAL,
		       SQLITE_IOERR_WRITE);
}

static int truncate_pages(sqlite3_file *file, sqlite3_int64 size)
{
	files_of(file)->pages.size = (uint64_t)size;
	return SQLITE_OK;
}

/* files_write() syncs whatever pages it writes. */
static int sync_pages(sqlite3_file *file, int flags)
{
	(void)file, (void)flags;
	return SQLITE_OK;
}

static int measure_pages(sqlite3_file *file, sqlite3_int64 *size)
{
	*size = (sqlite3_int64)files_of(file)->pages.size;
	return SQLITE_OK;
}

static int read_wal(sqlite3_file *file, void *bytes, int size, sqlite3_int64 offset)
{
	struct files *files = files_of(file);

	if ((uint64_t)(offset + size) > files->wal.size)
		return outcome(files, -EINVAL, SQLITE_IOERR_READ);
	memcpy(bytes, files->wal.bytes + offset, (size_t)size);
	return SQLITE_OK;
}

static int write_wal(sqlite3_file *file, const void *bytes, int size, sqlite3_int64 offset)
{
	struct files *files = files_of(file);

	return outcome(files, wal_put(&files->wal, bytes, (size_t)size, (size_t)offset),
		       SQLITE_IOERR_WRITE);
}

/* With no limit set on the log's size, SQLite only ever empties it, after a checkpoint. */
static int truncate_wal(sqlite3_file *file, sqlite3_int64 size)
{
	if (size != 0)
		return outcome(files_of(file), -EINVAL, SQLITE_IOERR_TRUNCATE);
	files_restart_wal(files_of(file));
	return SQLITE_OK;
}

/* SQLite syncs the header of a new log, and the whole log before a checkpoint. */
static int sync_wal(sqlite3_file *file, int flags)
{
	struct wal *wal = &files_of(file)->wal;

	(void)flags;
	wal->to_sync = wal->size;
	return SQLITE_OK;
}

static int measure_wal(sqlite3_file *file, sqlite3_int64 *size)
{
	*size = (sqlite3_int64)files_of(file)->wal.size;
	return SQLITE_OK;
}

/* The files are open and locked for longer than the connection lasts. */
static int close_file(sqlite3_file *file)
{
	(void)file;
	return SQLITE_OK;
}

static int set_lock(sqlite3_file *file, int level)
{
	(void)file, (void)level;
	return SQLITE_OK;
}

static int check_lock(sqlite3_file *file, int *reserved)
{
	(void)file;
	*reserved = false;
	return SQLITE_OK;
}

static int control(sqlite3_file *file, int operation, void *argument)
{
	(void)file, (void)operation, (void)argument;
	return SQLITE_NOTFOUND;
}

static int sector_size(sqlite3_file *file)
{
	(void)file;
	return PAGE_BYTES;
}

/* This is what SQLite's own VFS says of every Linux filesystem. */
static int characteristics(sqlite3_file *file)
{
	(void)file;
	return SQLITE_IOCAP_POWERSAFE_OVERWRITE;
}

#define COMMON_METHODS                                                                             \
	.iVersion = 1, .xClose = close_file, .xLock = set_lock, .xUnlock = set_lock,               \
	.xCheckReservedLock = check_lock, .xFileControl = control, .xSectorSize = sector_size,     \
	.xDeviceCharacteristics = characteristics

static const sqlite3_io_methods pages_methods = {
	COMMON_METHODS,        .xRead = read_pages,
	.xWrite = write_pages, .xTruncate = truncate_pages,
	.xSync = sync_pages,   .xFileSize = measure_pages,
};

static const sqlite3_io_methods wal_methods = {
	COMMON_METHODS,    .xRead = read_wal,        .xWrite = write_wal, .xTruncate = truncate_wal,
	.xSync = sync_wal, .xFileSize = measure_wal,
};

static int open_file(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags, int *got)
{
	const sqlite3_io_methods *methods = NULL;

	(void)name;
	if (flags & SQLITE_OPEN_MAIN_DB)
		methods = &pages_methods;
	else if (flags & SQLITE_OPEN_WAL)
		methods = &wal_methods;
	*(struct handle *)file = (struct handle){ { methods }, vfs->pAppData };
	if (got)
		*got = flags;
	return methods ? SQLITE_OK : SQLITE_CANTOPEN;
}

static bool names_wal(const char *name)
{
	return sqlite3_strglob("*-wal", name) == 0;
}

static int delete_file(sqlite3_vfs *vfs, const char *name, int sync_directory)
{
	struct files *files = vfs->pAppData;

	(void)sync_directory;
	if (names_wal(name)) {
		files_restart_wal(files);
		files->wal_unwanted = true;
	}
	return SQLITE_OK;
}

static int find_file(sqlite3_vfs *vfs, const char *name, int flags, int *found)
{
	const struct files *files = vfs->pAppData;

	(void)flags;
	*found = names_wal(name) && files->wal.size > 0;
	return SQLITE_OK;
}

static int full_name(sqlite3_vfs *vfs, const char *name, int size, char *out)
{
	(void)vfs;
	snprintf(out, (size_t)size, "%s", name);
	return SQLITE_OK;
}

int vfs_register(struct files *files)
{
	const sqlite3_vfs *system = sqlite3_vfs_find(NULL);

	if (!system)
		return -ENOMEM;
	snprintf(files->vfs_name, sizeof(files->vfs_name), "lacuna-%p", (void *)files);
	files->vfs = (sqlite3_vfs){
		.iVersion = 1,
		.szOsFile = sizeof(struct handle),
		.mxPathname = sizeof(files->vfs_name) + sizeof("-journal"),
		.zName = files->vfs_name,
		.pAppData = files,
		.xOpen = open_file,
		.xDelete = delete_file,
		.xAccess = find_file,
		.xFullPathname = full_name,
		.xRandomness = system->xRandomness,
		.xSleep = system->xSleep,
		.xCurrentTime = system->xCurrentTime,
	};
	return sqlite3_vfs_register(&files->vfs, 0) == SQLITE_OK ? 0 : -ENOMEM;
}

void vfs_unregister(struct files *files)
{
	sqlite3_vfs_unregister(&files->vfs);
}
