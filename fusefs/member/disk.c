#include "fusefs/member/disk.h"

#include "fusefs/common/clock.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/fiemap.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>
#include <unistd.h>

/* Writes at least this large start their way to the device at once, so a sync finds less to do. */
#define EAGER_WRITE (256 << 10)

/* And they wait for all but this much, so that a sync never finds more than a moment's work. */
#define WRITE_BEHIND (4 << 20)

/* The kernel follows advice only as far as the device's largest request, which may be either. */
#define LARGE_ADVICE (1 << 20)
#define SMALL_ADVICE (128 << 10)

/* Reading a block again costs a spinning disk a whole turn. Flash may be late once or twice. */
#define FLASH_ANSWERS_US 2000
#define FLASH_TRIES 3

static int checked(int result)
{
	return result < 0 ? -errno : result;
}

/* O_NONBLOCK and O_NOFOLLOW: a FIFO or a link in a fragment's place must not hang or mislead us. */
static int open_flags(int flags)
{
	return flags | O_CLOEXEC | (flags & O_DIRECTORY ? 0 : O_NOFOLLOW | O_NONBLOCK);
}

static int system_open(int directory, const char *name, int flags)
{
	return checked(TEMP_FAILURE_RETRY(openat(directory, name, open_flags(flags), 0600)));
}

/* Whatever matters was synced first, and that reported any error. */
static void system_close(int fd)
{
	close(fd);
}

static int system_lock(int fd, bool shared)
{
	return checked(flock(fd, (shared ? LOCK_SH : LOCK_EX) | LOCK_NB));
}

static int system_mkdir(int directory, const char *name)
{
	return checked(mkdirat(directory, name, 0700));
}

static int system_rename(int directory, const char *from, const char *to)
{
	return checked(renameat(directory, from, directory, to));
}

static int system_unlink(int directory, const char *name, int flags)
{
	return checked(unlinkat(directory, name, flags));
}

static int system_stat(int directory, const char *name, struct stat *status)
{
	return checked(fstatat(directory, name, status, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW));
}

static int system_space(int directory, struct disk_space *space)
{
	struct statvfs status;

	if (fstatvfs(directory, &status) < 0)
		return -errno;
	space->size = (uint64_t)status.f_blocks * status.f_frsize;
	space->free = (uint64_t)status.f_bavail * status.f_frsize;
	space->out_of_inodes = status.f_files > 0 && status.f_favail == 0;
	space->read_only = status.f_flag & ST_RDONLY;
	return 0;
}

static int system_list(int directory, const char *name, disk_visitor *visit, void *context)
{
	int fd = system_open(directory, name, O_RDONLY | O_DIRECTORY);
	if (fd < 0)
		return fd;

	DIR *stream = fdopendir(fd);
	int rc = stream ? 0 : -errno;
	if (!stream) {
		close(fd);
		return rc;
	}
	while (rc == 0) {
		errno = 0;
		const struct dirent *entry = readdir(stream);
		if (!entry) {
			rc = -errno;
			break;
		}
		if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
			rc = visit(context, entry->d_name);
	}
	closedir(stream);
	return rc;
}

static ssize_t system_read(int fd, void *bytes, size_t size, uint64_t offset)
{
	size_t done = 0;

	while (done < size) {
		ssize_t count = TEMP_FAILURE_RETRY(
			pread(fd, (char *)bytes + done, size - done, (off_t)(offset + done)));
		if (count < 0)
			return -errno;
		if (count == 0)
			break;
		done += (size_t)count;
	}
	return (ssize_t)done;
}

/* Reading the last byte waits for all, and must not set off the kernel's own read-ahead. */
static void system_prefetch(int fd, size_t size, uint64_t offset)
{
	char last;

	for (size_t done = 0; done < size; done += SMALL_ADVICE) {
		size_t step = done % LARGE_ADVICE ? SMALL_ADVICE : LARGE_ADVICE;

		posix_fadvise(fd, (off_t)(offset + done),
			      (off_t)(size - done < step ? size - done : step),
			      POSIX_FADV_WILLNEED);
	}
	posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	system_read(fd, &last, 1, offset + size - 1);
}

static void system_evict(int fd, size_t size, uint64_t offset)
{
	posix_fadvise(fd, (off_t)offset, (off_t)size, POSIX_FADV_DONTNEED);
}

static ssize_t read_direct(int fd, void *bytes, size_t size, uint64_t offset)
{
	size_t done = 0;

	/* Only the end of the file leaves a part of a block, and no read may start there. */
	while (done < size && done % DISK_ALIGNMENT == 0) {
		ssize_t count = TEMP_FAILURE_RETRY(
			pread(fd, (char *)bytes + done, size - done, (off_t)(offset + done)));
		if (count <= 0)
			return count < 0 ? -errno : (ssize_t)done;
		done += (size_t)count;
	}
	return (ssize_t)done;
}

/* Writing back comes first, as only clean pages can be dropped. */
static void drop_cache(int fd)
{
	sync_file_range(fd, 0, 0,
			SYNC_FILE_RANGE_WAIT_BEFORE | SYNC_FILE_RANGE_WRITE |
				SYNC_FILE_RANGE_WAIT_AFTER);
	posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

/*
 * Accepting O_DIRECT promises nothing: ext4 with data=journal reads through the cache all the same.
 * So does btrfs for compressed extents, whatever it says of the file.
 */
static bool passes_cache(int fd)
{
	struct statfs filesystem;
	struct statx file;

	return fstatfs(fd, &filesystem) == 0 && filesystem.f_type != BTRFS_SUPER_MAGIC &&
	       statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &file) == 0 &&
	       (file.stx_mask & STATX_DIOALIGN) && file.stx_dio_offset_align != 0;
}

/* The cache is dropped only where O_DIRECT may not pass it, as it may hold the last good copy. */
static ssize_t system_read_device(int fd, void *bytes, size_t size, uint64_t offset)
{
	if (!passes_cache(fd))
		drop_cache(fd);

	ssize_t count =
		fcntl(fd, F_SETFL, O_DIRECT) < 0 ? -EINVAL : read_direct(fd, bytes, size, offset);
	if (count != -EINVAL)
		return count;
	if (fcntl(fd, F_SETFL, 0) < 0)
		return -errno;
	drop_cache(fd);
	return system_read(fd, bytes, size, offset);
}

bool system_reads_like_flash(int directory, const char *name)
{
	_Alignas(DISK_ALIGNMENT) uint8_t block[DISK_ALIGNMENT];
	int fd = system_open(directory, name, O_RDONLY | O_DIRECT);
	bool quick = false;

	for (int tries = 0; fd >= 0 && !quick && tries < FLASH_TRIES && passes_cache(fd); tries++) {
		int64_t began = clock_us();

		if (read_direct(fd, block, sizeof(block), 0) <= 0)
			break;
		quick = clock_us() - began < FLASH_ANSWERS_US;
	}
	if (fd >= 0)
		close(fd);
	return quick;
}

/* A filesystem that keeps no map gets the benefit of the doubt. */
static bool system_starts_on_device(int fd)
{
	union {
		struct fiemap map;
		uint8_t room[sizeof(struct fiemap) + sizeof(struct fiemap_extent)];
	} first = { .map = { .fm_length = DISK_ALIGNMENT, .fm_extent_count = 1 } };

	return ioctl(fd, FS_IOC_FIEMAP, &first) < 0 ||
	       (first.map.fm_mapped_extents == 1 &&
		!(first.map.fm_extents[0].fe_flags &
		  (FIEMAP_EXTENT_DATA_INLINE | FIEMAP_EXTENT_UNWRITTEN | FIEMAP_EXTENT_DELALLOC)));
}

/*
 * Waiting takes an error in the writeback away from the sync, so it has to fail this write. What
 * has reached the device leaves the cache: the mount has its own copy, and parity is never read.
 */
static int write_behind(int fd, size_t size, uint64_t offset)
{
	sync_file_range(fd, (off_t)offset, (off_t)size, SYNC_FILE_RANGE_WRITE);
	if (offset <= WRITE_BEHIND)
		return 0;

	off_t behind = (off_t)(offset - WRITE_BEHIND);
	if (sync_file_range(fd, 0, behind, SYNC_FILE_RANGE_WAIT_BEFORE) < 0)
		return errno == ENOSYS || errno == EPERM ? 0 : -EIO;
	system_evict(fd, (size_t)behind, 0);
	return 0;
}

static int write_fully(int fd, const void *bytes, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t count = TEMP_FAILURE_RETRY(pwrite(fd, (const char *)bytes + done,
							  size - done, (off_t)(offset + done)));
		if (count <= 0)
			return count < 0 ? -errno : -EIO;
		done += (size_t)count;
	}
	return 0;
}

static int system_write(int fd, const void *bytes, size_t size, uint64_t offset)
{
	int rc = write_fully(fd, bytes, size, offset);

	return rc == 0 && size >= EAGER_WRITE ? write_behind(fd, size, offset) : rc;
}

/* Returns the bytes written, which are none if the filesystem refuses direct I/O; or -errno. */
static ssize_t write_vector(int fd, const struct iovec *pieces, unsigned count, uint64_t offset,
			    bool direct)
{
	if (direct && fcntl(fd, F_SETFL, O_DIRECT) < 0)
		return 0;

	ssize_t done = TEMP_FAILURE_RETRY(pwritev(fd, pieces, (int)count, (off_t)offset));
	if (done < 0)
		done = errno == EINVAL ? 0 : -errno;
	return direct && fcntl(fd, F_SETFL, 0) < 0 ? -errno : done;
}

/* Whatever one call leaves goes through the page cache, which also finds out why it was left. */
static int system_write_pieces(int fd, const struct iovec *pieces, unsigned count, uint64_t offset,
			       bool direct)
{
	ssize_t done = write_vector(fd, pieces, count, offset, direct);
	int rc = done < 0 ? (int)done : 0;
	size_t size = 0;

	for (unsigned i = 0; rc == 0 && i < count; size += pieces[i++].iov_len)
		if (size + pieces[i].iov_len > (size_t)done)
			rc = write_fully(fd, pieces[i].iov_base, pieces[i].iov_len, offset + size);
	if (rc < 0 || size < EAGER_WRITE || (direct && (size_t)done == size))
		return rc;
	return write_behind(fd, size, offset);
}

/* The bytes are random, as zeros take no room on a filesystem that compresses. */
static int fill(int fd, uint64_t from, uint64_t to)
{
	char noise[16 << 10];
	int rc = 0;

	for (uint64_t at = from; rc == 0 && at < to; at += sizeof(noise)) {
		size_t size = to - at < sizeof(noise) ? to - at : sizeof(noise);

		arc4random_buf(noise, size);
		rc = system_write(fd, noise, size, at);
	}
	return rc;
}

/*
 * Only writing takes up room where there is no fallocate(), as on ext3, NTFS, exFAT and NFS before
 * 4.2. So it is on ZFS, which accepts the call and reserves nothing; an NFS server may have ZFS.
 */
static int system_allocate(int fd, uint64_t size)
{
	struct statfs filesystem;
	struct stat status;

	if (fstat(fd, &status) < 0 || fstatfs(fd, &filesystem) < 0)
		return -errno;
	if ((uint64_t)status.st_size >= size)
		return checked(ftruncate(fd, (off_t)size));

	int rc = filesystem.f_type == ZFS_MAGIC || filesystem.f_type == NFS_SUPER_MAGIC
			 ? -EOPNOTSUPP
			 : checked(TEMP_FAILURE_RETRY(fallocate(fd, 0, 0, (off_t)size)));
	return rc == -EOPNOTSUPP || rc == -ENOSYS ? fill(fd, (uint64_t)status.st_size, size) : rc;
}

static int system_sync(int fd)
{
	return checked(TEMP_FAILURE_RETRY(fsync(fd)));
}

static int system_sync_data(int fd)
{
	return checked(TEMP_FAILURE_RETRY(fdatasync(fd)));
}

const struct disk system_disk = {
	.open = system_open,
	.close = system_close,
	.lock = system_lock,
	.mkdir = system_mkdir,
	.rename = system_rename,
	.unlink = system_unlink,
	.stat = system_stat,
	.space = system_space,
	.list = system_list,
	.read = system_read,
	.write = system_write,
	.write_pieces = system_write_pieces,
	.allocate = system_allocate,
	.sync = system_sync,
	.sync_data = system_sync_data,
	.read_device = system_read_device,
	.read_promptly = system_read_promptly,
	.starts_on_device = system_starts_on_device,
	.prefetch = system_prefetch,
	.evict = system_evict,
	.identify = system_identify,
	.haste = 1,
};

int disk_open_directory(const struct disk *disk, int directory, const char *name)
{
	return disk->open(directory, name, O_RDONLY | O_DIRECTORY);
}

static int is_not_lost_and_found(void *context, const char *name)
{
	(void)context;
	return strcmp(name, "lost+found") != 0;
}

int disk_has_files(const struct disk *disk, int directory, const char *name)
{
	return disk->list(directory, name, is_not_lost_and_found, NULL);
}

int disk_sync_directory(const struct disk *disk, int directory, const char *name)
{
	int fd = disk_open_directory(disk, directory, name);
	if (fd < 0)
		return fd;

	int rc = disk->sync(fd);
	disk->close(fd);
	return rc;
}

int disk_replace(const struct disk *disk, int directory, const char *name, const void *bytes,
		 size_t size)
{
	char draft[NAME_MAX + 1];

	snprintf(draft, sizeof(draft), "%s.new", name);
	int fd = disk->open(directory, draft, O_WRONLY | O_CREAT | O_TRUNC);
	if (fd < 0)
		return fd;

	int rc = disk->write(fd, bytes, size, 0);
	if (rc == 0)
		rc = disk->sync(fd);
	disk->close(fd);
	if (rc == 0)
		rc = disk->rename(directory, draft, name);
	if (rc < 0) {
		disk->unlink(directory, draft, 0);
		return rc;
	}
	return disk_sync_directory(disk, directory, ".");
}

ssize_t disk_load(const struct disk *disk, int directory, const char *name, void *bytes,
		  size_t capacity)
{
	int fd = disk->open(directory, name, O_RDONLY);
	if (fd < 0)
		return fd;

	ssize_t size = disk->read(fd, bytes, capacity, 0);
	disk->close(fd);
	return size;
}
