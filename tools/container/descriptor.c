/*
 * Lets SQLite read a file that is already open, and nothing else. Its own VFS would open the file
 * by name, which changes the access time, and would look for journals beside it.
 */
#include "tools/container/internal.h"

#include <errno.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define VFS_NAME "lacuna-descriptor"

struct file {
	sqlite3_file base;
	int fd; /* the caller's */
};

static int close_file(sqlite3_file *file)
{
	(void)file;
	return SQLITE_OK;
}

static int read_file(sqlite3_file *file, void *bytes, int size, sqlite3_int64 offset)
{
	ssize_t got;

	do
		got = pread(((struct file *)file)->fd, bytes, (size_t)size, offset);
	while (got < 0 && errno == EINTR);
	if (got < 0)
		return SQLITE_IOERR_READ;
	memset((char *)bytes + got, 0, (size_t)(size - got));
	return got == size ? SQLITE_OK : SQLITE_IOERR_SHORT_READ;
}

static int measure_file(sqlite3_file *file, sqlite3_int64 *size)
{
	struct stat status;

	if (fstat(((struct file *)file)->fd, &status) < 0)
		return SQLITE_IOERR_FSTAT;
	*size = status.st_size;
	return SQLITE_OK;
}

static int lock_file(sqlite3_file *file, int level)
{
	(void)file;
	(void)level;
	return SQLITE_OK;
}

static int control_file(sqlite3_file *file, int operation, void *argument)
{
	(void)file;
	(void)operation;
	(void)argument;
	return SQLITE_NOTFOUND;
}

/* SQLite neither writes an immutable file nor asks about its locks, so those methods are absent. */
static int characterize_file(sqlite3_file *file)
{
	(void)file;
	return SQLITE_IOCAP_IMMUTABLE;
}

static int open_file(sqlite3_vfs *vfs, const char *name, sqlite3_file *file, int flags, int *opened)
{
	static const sqlite3_io_methods methods = {
		.iVersion = 1,
		.xClose = close_file,
		.xRead = read_file,
		.xFileSize = measure_file,
		.xLock = lock_file,
		.xUnlock = lock_file,
		.xFileControl = control_file,
		.xDeviceCharacteristics = characterize_file,
	};

	(void)vfs;
	file->pMethods = NULL;
	if (!(flags & SQLITE_OPEN_MAIN_DB) || !(flags & SQLITE_OPEN_READONLY))
		return SQLITE_CANTOPEN;
	*(struct file *)file = (struct file){ { &methods }, (int)strtol(name, NULL, 10) };
	if (opened)
		*opened = flags;
	return SQLITE_OK;
}

static int keep_name(sqlite3_vfs *vfs, const char *name, int size, char *full)
{
	(void)vfs;
	snprintf(full, (size_t)size, "%s", name);
	return SQLITE_OK;
}

/* If this fails, so does every attempt to open a database. */
static void register_vfs(void)
{
	static sqlite3_vfs vfs;
	const sqlite3_vfs *usual = sqlite3_vfs_find(NULL);

	if (!usual)
		return;
	vfs = *usual;
	vfs.zName = VFS_NAME;
	vfs.szOsFile = sizeof(struct file);
	vfs.xOpen = open_file;
	vfs.xFullPathname = keep_name;
	sqlite3_vfs_register(&vfs, false);
}

int open_descriptor(int fd, sqlite3 **db)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	char name[16];

	pthread_once(&once, register_vfs);
	snprintf(name, sizeof(name), "%d", fd);
	return sqlite3_open_v2(name, db, SQLITE_OPEN_READONLY | SQLITE_OPEN_NOMUTEX, VFS_NAME);
}
