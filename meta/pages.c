/* The main file. Each page ends with a checksum, in the tail that SQLite is told to reserve. */
#include "meta/files.h"
#include "meta/io.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <fcntl.h>
#include <stdlib.h>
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
	struct stat file;
	int rc = open_locked(pages, path, 0);

	if (rc < 0)
		return rc;
	if (fstat(pages->fd, &file) < 0)
		return io_error();
	pages->size = (uint64_t)file.st_size;
	return pages->size < PAGE_BYTES ? -EBADMSG : 0;
}

int pages_create(struct pages *pages, const char *path)
{
	return pages->fd < 0 ? open_locked(pages, path, O_CREAT | O_EXCL) : 0;
}

/* The index of the first waiting page at or after an offset. */
static size_t find(const struct pages *pages, uint64_t offset)
{
	size_t low = 0, high = pages->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (pages->waiting[middle].offset < offset)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static int fetch(const struct pages *pages, uint8_t page[PAGE_BYTES], uint64_t offset)
{
	size_t index = find(pages, offset);

	if (index == pages->count || pages->waiting[index].offset != offset)
		return io_read(pages->fd, page, PAGE_BYTES, offset);
	memcpy(page, pages->waiting[index].bytes, PAGE_BYTES);
	return 0;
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

static int make_room(struct pages *pages)
{
	if (pages->count < pages->capacity)
		return 0;

	size_t capacity = pages->capacity + pages->capacity / 2 + 16;
	struct waiting_page *waiting = reallocarray(pages->waiting, capacity, sizeof(*waiting));
	if (!waiting)
		return -ENOMEM;
	pages->waiting = waiting;
	pages->capacity = capacity;
	return 0;
}

/* A checkpoint puts its pages in order, so there is seldom anything to move aside. */
int pages_put(struct pages *pages, const uint8_t page[PAGE_BYTES], uint64_t offset)
{
	size_t index = find(pages, offset);
	int rc = make_room(pages);
	if (rc < 0)
		return rc;

	struct waiting_page *slot = &pages->waiting[index];
	if (index == pages->count || slot->offset != offset)
		memmove(slot + 1, slot, (pages->count++ - index) * sizeof(*slot));
	slot->offset = offset;
	memcpy(slot->bytes, page, SUMMED);
	store_be(slot->bytes + SUMMED, CHECKSUM_SIZE, checksum(page, SUMMED, offset));
	pages->size = max_u64(pages->size, offset + PAGE_BYTES);
	return 0;
}

int pages_write(const struct pages *pages)
{
	if (pages->count == 0)
		return 0;
	for (size_t i = 0; i < pages->count; i++) {
		int rc = io_write(pages->fd, pages->waiting[i].bytes, PAGE_BYTES,
				  pages->waiting[i].offset, &(size_t){ 0 });
		if (rc < 0)
			return rc;
	}
	if (ftruncate(pages->fd, (off_t)pages->size) < 0 || fdatasync(pages->fd) < 0)
		return io_error();
	return 0;
}

void pages_forget_waiting(struct pages *pages)
{
	free(pages->waiting);
	pages->waiting = NULL;
	pages->count = pages->capacity = 0;
}
