/* The main file. Each page ends with a checksum, in the tail that SQLite is told to reserve. */
#include "meta/files.h"
#include "meta/io.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>

#define SUMMED (PAGE_BYTES - CHECKSUM_SIZE)
#define HEADER_BYTES 100

/* The lock covers the bytes that SQLite locks, so it keeps the sqlite3 shell out too. */
static int open_locked(struct pages *pages, const char *path, int flags)
{
	pages->fd = open(path, O_RDWR | O_CLOEXEC | flags, 0600);
	if (pages->fd < 0)
		return io_error();
	if (fcntl(pages->fd, F_OFD_SETLK, &(struct flock){ .l_type = F_WRLCK }) < 0)
		return errno == EAGAIN || errno == EACCES ? -EBUSY : io_error();
	return 0;
}

int pages_open(struct pages *pages, const char *path)
{
	uint64_t size = 0;
	int rc = open_locked(pages, path, 0);

	pages->state = PAGES_STORED;
	if (rc == 0)
		rc = pages_size(pages, &size);
	return rc == 0 && size < PAGE_BYTES ? -EBADMSG : rc;
}

int pages_flush(struct pages *pages, const char *path)
{
	if (pages->state != PAGES_WAITING)
		return 0;

	int rc = pages->fd < 0 ? open_locked(pages, path, O_CREAT | O_EXCL) : 0;
	if (rc == 0)
		rc = io_write(pages->fd, pages->first, PAGE_BYTES, 0, &(size_t){ 0 });
	if (rc == 0 && fdatasync(pages->fd) < 0)
		rc = io_error();
	if (rc == 0)
		pages->state = PAGES_STORED;
	return rc;
}

static int fetch(const struct pages *pages, uint8_t page[PAGE_BYTES], uint64_t offset)
{
	if (pages->state == PAGES_STORED)
		return io_read(pages->fd, page, PAGE_BYTES, offset);
	memcpy(page, pages->first, PAGE_BYTES);
	return offset == 0 ? 0 : -EBADMSG;
}

/*
 * SQLite may ask for any range: since 3.45 it reads long values straight from their pages. Only
 * the file's header goes unchecked. It is read before the WAL, which may hold the cure for a torn
 * first page, and is read again with that page.
 */
int pages_read(const struct pages *pages, uint8_t *bytes, size_t size, uint64_t offset)
{
	bool header = offset + size <= HEADER_BYTES;

	while (size > 0) {
		uint8_t page[PAGE_BYTES];
		size_t skip = offset % PAGE_BYTES, count = min_u64(size, PAGE_BYTES - skip);
		int rc = fetch(pages, page, offset - skip);

		if (rc < 0)
			return rc;
		if (!header &&
		    load_be(page + SUMMED, CHECKSUM_SIZE) != checksum(page, SUMMED, offset - skip))
			return -EBADMSG;
		bytes = mempcpy(bytes, page + skip, count);
		offset += count;
		size -= count;
	}
	return 0;
}

int pages_write(struct pages *pages, const uint8_t page[PAGE_BYTES], uint64_t offset)
{
	uint8_t sealed[PAGE_BYTES];

	memcpy(sealed, page, SUMMED);
	store_be(sealed + SUMMED, CHECKSUM_SIZE, checksum(sealed, SUMMED, offset));
	if (pages->state == PAGES_STORED)
		return io_write(pages->fd, sealed, PAGE_BYTES, offset, &(size_t){ 0 });

	/* Other pages come only from checkpoints, which flush first. */
	if (offset != 0)
		return -EINVAL;
	memcpy(pages->first, sealed, PAGE_BYTES);
	pages->state = PAGES_WAITING;
	return 0;
}

int pages_size(const struct pages *pages, uint64_t *size)
{
	struct stat file = { .st_size = pages->state == PAGES_WAITING ? PAGE_BYTES : 0 };

	if (pages->state == PAGES_STORED && fstat(pages->fd, &file) < 0)
		return io_error();
	*size = (uint64_t)file.st_size;
	return 0;
}

int pages_truncate(struct pages *pages, uint64_t size)
{
	return ftruncate(pages->fd, (off_t)size) < 0 ? io_error() : 0;
}

int pages_sync(struct pages *pages)
{
	return pages->state == PAGES_STORED && fdatasync(pages->fd) < 0 ? io_error() : 0;
}
