/*
 * A VFS that keeps a checksum in the reserved tail of each database page.
 *
 * SQLite notices damage to its own structures but not to the values in them, and one wrong value
 * would read the wrong bytes, or reach the members in the next checkpoint.
 */
#include "meta/internal.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <pthread.h>
#include <string.h>

#define SUMMED (PAGE_BYTES - CHECKSUM_SIZE)

/* Follows the system VFS's own state in each open file. */
struct overlay {
	sqlite3_io_methods methods;
	const sqlite3_io_methods *system;
};

static sqlite3_vfs vfs;
static sqlite3_vfs *system_vfs;

static const sqlite3_io_methods *system_methods(const sqlite3_file *file)
{
	return ((const struct overlay *)file->pMethods)->system;
}

static int read_page(sqlite3_file *file, void *bytes, int size, sqlite3_int64 offset)
{
	int rc = system_methods(file)->xRead(file, bytes, size, offset);

	/* Shorter reads are of the file's header, which is read again with its page. */
	if (rc != SQLITE_OK || size < 512)
		return rc;
	if (size != PAGE_BYTES || load_be((uint8_t *)bytes + SUMMED, CHECKSUM_SIZE) !=
					  checksum(bytes, SUMMED, (uint64_t)offset))
		return SQLITE_IOERR_DATA;
	return SQLITE_OK;
}

static int write_page(sqlite3_file *file, const void *bytes, int size, sqlite3_int64 offset)
{
	uint8_t page[PAGE_BYTES];

	if (size != PAGE_BYTES)
		return SQLITE_IOERR_WRITE;
	memcpy(page, bytes, SUMMED);
	store_be(page + SUMMED, CHECKSUM_SIZE, checksum(page, SUMMED, (uint64_t)offset));
	return system_methods(file)->xWrite(file, page, size, offset);
}

static size_t overlay_offset(void)
{
	return round_up((size_t)system_vfs->szOsFile, _Alignof(struct overlay));
}

static int open_file(sqlite3_vfs *self, const char *name, sqlite3_file *file, int flags, int *got)
{
	int rc = system_vfs->xOpen(system_vfs, name, file, flags, got);

	(void)self;
	if (rc != SQLITE_OK || !(flags & SQLITE_OPEN_MAIN_DB))
		return rc;

	struct overlay *overlay = (struct overlay *)((char *)file + overlay_offset());
	*overlay = (struct overlay){ *file->pMethods, file->pMethods };
	overlay->methods.iVersion = 2; /* without xFetch, which would map pages unchecked */
	overlay->methods.xRead = read_page;
	overlay->methods.xWrite = write_page;
	file->pMethods = &overlay->methods;
	return SQLITE_OK;
}

static void register_vfs(void)
{
	system_vfs = sqlite3_vfs_find(NULL);
	if (!system_vfs)
		return;

	vfs = *system_vfs;
	vfs.zName = "lacuna";
	vfs.szOsFile = (int)(overlay_offset() + sizeof(struct overlay));
	vfs.xOpen = open_file;
	if (sqlite3_vfs_register(&vfs, 0) != SQLITE_OK)
		vfs.zName = NULL;
}

const char *pages_vfs(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, register_vfs);
	return vfs.zName;
}
