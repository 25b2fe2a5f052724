/*
 * Every system call on a member goes through this table, so that tests can fail, delay or tear
 * any of them. Calls return a count or 0, or -errno. Names are relative to an open directory.
 */
#ifndef LACUNA_MEMBER_DISK_H
#define LACUNA_MEMBER_DISK_H

#include "fusefs/member/waiter.h"

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>
#include <sys/uio.h>

struct disk_space {
	uint64_t size, free;
	bool read_only, out_of_inodes;
};

/* Where a directory lies. Equal numbers mean the same one. */
struct disk_identity {
	uint64_t filesystem; /* whose free space it shares, whatever the subvolume */
	uint64_t device;     /* the whole disk, whatever the partition or mapping */
	bool in_memory;      /* there is no device, so no call can wait for one */
	bool flash;          /* it does not seek, and direct I/O passes the page cache */
};

/* Of the memory, the offset and the size of direct I/O, and of a read from the device. */
#define DISK_ALIGNMENT 4096

#define PROMPT_READ_SIZE (36 << 10)

typedef int disk_visitor(void *context, const char *name);

struct disk {
	/* Files are made with mode 0600, directories with 0700. Only reads use O_DIRECT. */
	int (*open)(int directory, const char *name, int flags);
	void (*close)(int fd);
	int (*lock)(int fd, bool shared); /* until it is closed; -EWOULDBLOCK if it is held */
	int (*mkdir)(int directory, const char *name);
	int (*rename)(int directory, const char *from, const char *to);
	int (*unlink)(int directory, const char *name, int flags);

	/* An empty name means `directory` itself, which may then be any open file. */
	int (*stat)(int directory, const char *name, struct stat *status);
	int (*space)(int directory, struct disk_space *space);

	/* Stops at, and returns, the first non-zero result of `visit`. */
	int (*list)(int directory, const char *name, disk_visitor *visit, void *context);

	/* A read is short only at the end of the file; a write is whole or fails. */
	ssize_t (*read)(int fd, void *bytes, size_t size, uint64_t offset);
	int (*write)(int fd, const void *bytes, size_t size, uint64_t offset);

	/* As write(). With `direct`, all is aligned and passes the page cache, but is not durable.
	 */
	int (*write_pieces)(int fd, const struct iovec *pieces, unsigned count, uint64_t offset,
			    bool direct);
	int (*allocate)(int fd, uint64_t size); /* sets the size; what it adds takes up room, and
						   may be any bytes */

	/* Makes a file's contents, or a directory's entries, durable. */
	int (*sync)(int fd);
	int (*sync_data)(int fd); /* of a file that was durable before: not its times */

	/* As read(), aligned, but past the page cache, which goes on answering for a dead disk. */
	ssize_t (*read_device)(int fd, void *bytes, size_t size, uint64_t offset);

	/*
	 * As read(), but it may be short, and gives -EAGAIN rather than wait for long or read more
	 * than PROMPT_READ_SIZE. So any thread may call it.
	 */
	ssize_t (*read_promptly)(int fd, void *bytes, size_t size, uint64_t offset,
				 const struct waiter *waiter);

	/* Not if a file begins with a hole, or lies among the metadata: those read from memory. */
	bool (*starts_on_device)(int fd);

	/* Waits for a range to reach the page cache, if it can. */
	void (*prefetch)(int fd, size_t size, uint64_t offset);
	void (*evict)(int fd, size_t size, uint64_t offset);

	int (*identify)(int directory, struct disk_identity *identity);

	/* Simulated disks make the long waits this many times shorter. */
	unsigned haste;
};

extern const struct disk system_disk;

/* ring.c: the system's read_promptly(). */
ssize_t system_read_promptly(int fd, void *bytes, size_t size, uint64_t offset,
			     const struct waiter *waiter);

/* topology.c: the system's identify(). */
int system_identify(int directory, struct disk_identity *identity);

/* Whether direct reads of a file reach its device, and are answered sooner than a disk can seek. */
bool system_reads_like_flash(int directory, const char *name);

/* One number for all the datasets of a ZFS pool, or all the exports of an NFS server. */
uint64_t device_of_source(const char *source);

/* What statfs() says of ZFS, which the kernel's headers do not know. */
#define ZFS_MAGIC 0x2fc12fc1

/* Returns a descriptor for the disk's close(), or -errno. */
int disk_open_directory(const struct disk *disk, int directory, const char *name);

/* 1 if a directory holds more than mkfs leaves there, 0 if not, or -errno. */
int disk_has_files(const struct disk *disk, int directory, const char *name);

int disk_sync_directory(const struct disk *disk, int directory, const char *name);

/* Replaces a small file durably: a crash leaves the old contents or the new. */
int disk_replace(const struct disk *disk, int directory, const char *name, const void *bytes,
		 size_t size);

/* Reads up to `capacity` bytes from the start of a file. */
ssize_t disk_load(const struct disk *disk, int directory, const char *name, void *bytes,
		  size_t capacity);

#endif
