/* What each request does on a member's disk. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* After a failed read, the range is tried in pieces, until so many of them have failed too. */
#define SALVAGE_PIECE 16384
#define SALVAGE_FAILURES 4

/* 3.5 million fragments fill a disk of 200 TiB. */
#define MAX_LISTED (1 << 22)

/* One bad sector should cost the symbols on it, not all that were asked for with them. */
static ssize_t read_in_pieces(const struct request *request, int fd)
{
	size_t done = 0;

	for (int failures = 0; done < request->size && failures < SALVAGE_FAILURES;) {
		size_t size = min_u64(SALVAGE_PIECE, request->size - done);
		ssize_t count = request->member->disk->read(fd, request->bytes + done, size,
							    request->offset + done);
		if (count == 0)
			break;
		if (count < 0) {
			memset(request->bytes + done, 0, size);
			failures++;
		}
		done += count < 0 ? size : (size_t)count;
	}
	return (ssize_t)done;
}

static ssize_t read_file(const struct request *request, const struct root *root)
{
	struct member *member = request->member;
	int fd = member->disk->open(root->fd, request->name.text, O_RDONLY);

	if (fd < 0) {
		member->read_errors += fd != -ENOENT;
		return fd;
	}

	ssize_t count = member->disk->read(fd, request->bytes, request->size, request->offset);
	if (count < 0) {
		member->read_errors++;
		count = request->size > SALVAGE_PIECE ? read_in_pieces(request, fd) : count;
	}
	member->disk->close(fd);
	return count;
}

bool request_from_cache(struct request *request)
{
	if (request->type != REQUEST_READ)
		return false;

	struct member *member = request->member;
	struct root *root = root_hold(member);
	bool cached =
		root && root->cache != DISK_UNKNOWN &&
		member->disk->read_cached(root->fd, root->cache, request->name.text, request->bytes,
					  request->size, request->offset) == 0;
	root_release(member, root);
	request->result = (int64_t)request->size;
	return cached;
}

struct listing {
	struct request *request;
	const struct root *root;
	size_t count, capacity;
};

static int list_file(void *context, const char *name)
{
	struct listing *listing = context;
	struct request *request = listing->request;
	char path[2 * FILE_NAME_SIZE];
	struct stat status;

	/* Whatever has so long a name is not ours. */
	if (snprintf(path, sizeof(path), "%s/%s", request->name.text, name) >= FILE_NAME_SIZE)
		return 0;

	int rc = request->member->disk->stat(listing->root->fd, path, &status);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;
	request->member->reads.busy_since = clock_ms(); /* a long listing is not a hung one */

	if (listing->count == listing->capacity) {
		size_t capacity = 2 * listing->capacity + 16;
		void *files = listing->count < MAX_LISTED
				      ? realloc(request->bytes, capacity * sizeof(struct listed))
				      : NULL;
		if (!files)
			return -ENOMEM;
		request->bytes = files;
		listing->capacity = capacity;
	}

	struct listed *file = (struct listed *)request->bytes + listing->count++;
	snprintf(file->name.text, sizeof(file->name.text), "%s", name);
	file->size = (uint64_t)status.st_size;
	return 0;
}

static int64_t list_files(struct request *request, const struct root *root)
{
	struct listing listing = { .request = request, .root = root };
	int rc = request->member->disk->list(root->fd, request->name.text, list_file, &listing);

	return rc < 0 && rc != -ENOENT ? rc : (int64_t)listing.count;
}

static struct open_file *find_file(struct member *member, const struct file_name *name)
{
	for (unsigned i = 0; i < member->file_count; i++)
		if (strcmp(member->files[i].name.text, name->text) == 0)
			return &member->files[i];
	return NULL;
}

static void close_file(struct member *member, struct open_file *file)
{
	if (!file)
		return;
	member->disk->close(file->fd);
	member->file_count--;
	memmove(file, file + 1,
		(size_t)(member->files + member->file_count - file) * sizeof(*file));
}

void member_close_files(struct member *member)
{
	while (member->file_count > 0)
		close_file(member, member->files);
}

static int sync_parent(const struct member *member, const struct root *root, struct file_name name)
{
	*strchrnul(name.text, '/') = '\0';
	return disk_sync_directory(member->disk, root->fd, name.text);
}

static int sync_and_close(struct member *member, const struct root *root, struct open_file *file)
{
	int rc = member->disk->sync(file->fd);

	if (rc == 0 && file->created)
		rc = sync_parent(member, root, file->name);
	if (rc < 0)
		member->faults++; /* even if the cause is a full disk */
	close_file(member, file);
	return rc;
}

static int write_file(const struct request *request, const struct root *root)
{
	struct member *member = request->member;
	bool create = request->type == REQUEST_CREATE;

	if (create)
		close_file(member, find_file(member, &request->name));

	struct open_file *file = find_file(member, &request->name);
	if (!file) {
		int rc = member->file_count == MAX_OPEN_FILES
				 ? sync_and_close(member, root, member->files)
				 : 0;
		if (rc == 0)
			rc = member->disk->open(root->fd, request->name.text,
						O_WRONLY | (create ? O_CREAT | O_TRUNC : 0));
		if (rc < 0)
			return rc;
		file = &member->files[member->file_count++];
		*file = (struct open_file){ request->name, rc, create };
	}
	return member->disk->write(file->fd, request->bytes, request->size, request->offset);
}

/* A file that is not open was synced when it had to make room for another. */
static int sync_file(struct member *member, const struct root *root, const struct file_name *name)
{
	struct open_file *file = find_file(member, name);
	int rc = file ? sync_and_close(member, root, file) : 0;
	struct stat status;

	/* Writes to a deleted file succeed, so only this shows that the member was emptied. */
	if (!root_labelled(member, root))
		return -ENODEV;
	return rc < 0 ? rc : member->disk->stat(root->fd, name->text, &status);
}

static int install_file(struct member *member, const struct root *root,
			const struct file_name *draft)
{
	struct file_name name = *draft;
	int rc = sync_file(member, root, draft);

	name.text[strlen(name.text) - strlen(DRAFT_SUFFIX)] = '\0';
	if (rc == 0)
		rc = member->disk->rename(root->fd, draft->text, name.text);
	return rc < 0 ? rc : sync_parent(member, root, name);
}

static int unlink_file(struct member *member, const struct root *root, const struct file_name *name)
{
	close_file(member, find_file(member, name));

	int rc = member->disk->unlink(root->fd, name->text, 0);
	return rc == -ENOENT ? 0 : rc;
}

static int size_ballast(const struct member *member, const struct root *root, size_t size)
{
	int fd = member->disk->open(root->fd, BALLAST_NAME, O_WRONLY | O_CREAT);
	if (fd < 0)
		return fd;

	int rc = member->disk->allocate(fd, size);
	member->disk->close(fd);
	return rc;
}

static int change(const struct request *request, const struct root *root)
{
	struct member *member = request->member;

	switch (request->type) {
	case REQUEST_CREATE:
	case REQUEST_WRITE:
		return write_file(request, root);
	case REQUEST_SYNC:
		return sync_file(member, root, &request->name);
	case REQUEST_INSTALL:
		return install_file(member, root, &request->name);
	case REQUEST_UNLINK:
		return unlink_file(member, root, &request->name);
	default:
		break;
	}

	/* The rest write beside the label, where an emptied directory would not stop them. */
	if (!root_labelled(member, root))
		return -ENODEV;
	if (request->type == REQUEST_BALLAST)
		return size_ballast(member, root, request->size);
	if (request->type == REQUEST_FURNISH)
		return label_furnish(member->disk, root->fd);
	member_close_files(member);
	return label_erase(member->disk, root->fd);
}

static int perform_change(const struct request *request, const struct root *root)
{
	struct member *member = request->member;
	int rc = !root ? -ENODEV : member->write_error ? -EROFS : 0;

	if (rc < 0) {
		member_close_files(member);
		return rc;
	}

	rc = change(request, root);
	if (rc == -EDQUOT)
		rc = -ENOSPC;
	if (rc == -ENODEV || (rc < 0 && !root_labelled(member, root))) {
		member_close_files(member);
		member_lose(member, label_problem(-ENOENT));
		return -ENODEV;
	}
	if (rc == -ENOENT && request->type != REQUEST_CREATE)
		member->faults++; /* one file has gone, which says nothing against the disk */
	else if (rc < 0)
		member_note_write_error(member, -rc);
	root_measure(member, root);
	if (rc == -ENOSPC)
		member->free = 0;
	return rc;
}

int64_t request_perform(struct request *request)
{
	struct root *root = root_hold(request->member);
	int64_t result;

	if (request->type == REQUEST_PROBE)
		result = member_probe(request->member, root);
	else if (request->type == REQUEST_READ)
		result = root ? read_file(request, root) : -ENODEV;
	else if (request->type == REQUEST_LIST)
		result = root ? list_files(request, root) : -ENODEV;
	else
		result = perform_change(request, root);
	root_release(request->member, root);
	return result;
}
