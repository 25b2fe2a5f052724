/*
 * What the requests that read a file do on a member's disk.
 *
 * Flash is read past the page cache, which would mostly only add a copy. A spinning disk is read
 * through it, as reading ahead for one takes more memory than the pool may hold itself.
 */
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <fcntl.h>
#include <string.h>

/* After a failed read, the range is tried in pieces, until so many of them have failed too. */
#define SALVAGE_PIECE 16384
#define SALVAGE_FAILURES 4

static ssize_t read_part(const struct request *request, int fd, size_t skip, size_t size)
{
	const struct disk *disk = request->member->disk;

	return (request->from_device ? disk->read_device : disk->read)(
		fd, request->bytes + skip, size, request->offset + skip);
}

/* Returns 0 or -errno. */
static ssize_t read_aside(const struct request *request, int fd)
{
	uint8_t *bytes = request->bytes + request->size;
	size_t size = request->aside.size;
	ssize_t count =
		size ? request->member->disk->read(fd, bytes, size, request->aside.offset) : 0;
	size_t done = count < 0 ? 0 : (size_t)count;

	memset(bytes + done, 0, size - done);
	return count < 0 ? count : 0;
}

/* The ranges are read in order of place, so that a disk passes over what lies between them. */
static ssize_t read_ranges(const struct request *request, int fd)
{
	bool aside_first = request->aside.offset < request->offset;
	ssize_t rc = aside_first ? read_aside(request, fd) : 0;
	ssize_t count = rc < 0 ? rc : read_part(request, fd, 0, request->size);

	if (count >= 0 && !aside_first)
		rc = read_aside(request, fd);
	return rc < 0 ? rc : count;
}

static bool suits_flash(const struct request *request, const struct root *root)
{
	return root->identity.flash && !request->from_device &&
	       (request->offset | request->size | (uintptr_t)request->bytes) % DISK_ALIGNMENT == 0;
}

/* Returns whether that gave all the bytes. If not, the usual way finds out what is wrong. */
static bool read_flash(const struct request *request, struct root *root)
{
	struct member *member = request->member;
	struct descriptor file;

	if (!suits_flash(request, root) || !descriptor_take(root, request, true, &file))
		return false;

	bool whole = read_ranges(request, file.fd) == (ssize_t)request->size;
	if (whole)
		descriptor_return(member, root, &file);
	else
		member->disk->close(file.fd);
	return whole;
}

/* One bad sector should cost the symbols on it, not all that were asked for with them. */
static ssize_t read_in_pieces(const struct request *request, int fd)
{
	size_t done = 0;

	read_aside(request, fd);
	for (int failures = 0; done < request->size && failures < SALVAGE_FAILURES;) {
		size_t size = min_u64(SALVAGE_PIECE, request->size - done);
		ssize_t count = read_part(request, fd, done, size);
		if (count == 0)
			break;
		if (count < 0) {
			memset(request->bytes + done, 0, size);
			failures++;
		}
		done += count < 0 ? size : (size_t)count;
		if (count > 0 && (size_t)count < size)
			break;
	}
	return (ssize_t)done;
}

/* An error is the fragment's only if the device is shown to live. */
ssize_t request_read(const struct request *request, struct root *root)
{
	struct member *member = request->member;

	if (read_flash(request, root))
		return (ssize_t)request->size;

	int fd = member->disk->open(root->fd, request->name.text, O_RDONLY);
	ssize_t count = fd < 0 ? fd : read_ranges(request, fd);

	if (count < 0 && count != -ENOENT && !is_shortage(count)) {
		member_count_error(member, ERROR_READ);
		if (!member_survives(member, root))
			count = -ENODEV;
		else if (fd >= 0 && request->size > SALVAGE_PIECE)
			count = read_in_pieces(request, fd);
	}
	if (fd >= 0)
		member->disk->close(fd);
	return count;
}

/* The read that follows will meet any error again, and judge it. */
int request_prefetch(const struct request *request, struct root *root)
{
	const struct disk *disk = request->member->disk;
	int fd = disk->open(root->fd, request->name.text, O_RDONLY);

	if (fd >= 0) {
		(request->type == REQUEST_EVICT ? disk->evict : disk->prefetch)(fd, request->size,
										request->offset);
		disk->close(fd);
	}
	return 0;
}

static bool read_memory(const struct request *request, struct root *root)
{
	const struct disk *disk = request->member->disk;
	int fd = disk->open(root->fd, request->name.text, O_RDONLY);
	bool whole = fd >= 0 && read_ranges(request, fd) == (ssize_t)request->size;

	if (fd >= 0)
		disk->close(fd);
	return whole;
}

static bool read_range_promptly(const struct request *request, int fd, uint8_t *bytes, size_t size,
				uint64_t offset)
{
	return size == 0 || request->member->disk->read_promptly(fd, bytes, size, offset,
								 request->awaited) == (ssize_t)size;
}

/* Opening a file may hang, so this needs one that is open already. */
static bool read_flash_promptly(const struct request *request, struct root *root)
{
	struct descriptor file;

	if (!request->awaited || request->size > PROMPT_READ_SIZE || !suits_flash(request, root) ||
	    !descriptor_take(root, request, false, &file))
		return false;

	bool whole = read_range_promptly(request, file.fd, request->bytes, request->size,
					 request->offset) &&
		     read_range_promptly(request, file.fd, request->bytes + request->size,
					 request->aside.size, request->aside.offset);
	descriptor_return(request->member, root, &file);
	return whole;
}

/* On any device a plain read may block, whatever its flags: for read-ahead, or for an atime. */
bool request_at_once(struct request *request)
{
	struct root *root = request->type == REQUEST_READ ? root_hold(request->member) : NULL;
	bool done = root && (root->identity.in_memory ? read_memory(request, root)
						      : read_flash_promptly(request, root));

	root_release(request->member, root);
	request->result = done ? (int64_t)request->size : 0;
	return done;
}
