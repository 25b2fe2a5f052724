/* System calls on the database's files, with errors as files.h describes them. */
#ifndef LACUNA_META_IO_H
#define LACUNA_META_IO_H

#include <errno.h>
#include <stdint.h>
#include <unistd.h>

static inline int io_error(void)
{
	return errno == EDQUOT ? -ENOSPC : -errno;
}

/* A file that ends too soon is damaged, and so is one that its disk cannot read. */
static inline int io_read(int fd, uint8_t *bytes, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t count = pread(fd, bytes + done, size - done, (off_t)(offset + done));

		if (count > 0)
			done += (size_t)count;
		else if (count == 0 || errno == EIO)
			return -EBADMSG;
		else if (errno != EINTR)
			return io_error();
	}
	return 0;
}

/* Writes from bytes[*done] on, and keeps *done up to date even if it fails. */
static inline int io_write(int fd, const uint8_t *bytes, size_t size, uint64_t offset, size_t *done)
{
	while (*done < size) {
		ssize_t count = pwrite(fd, bytes + *done, size - *done, (off_t)(offset + *done));

		if (count > 0)
			*done += (size_t)count;
		else if (count == 0)
			return -ENOSPC;
		else if (errno != EINTR)
			return io_error();
	}
	return 0;
}

#endif
