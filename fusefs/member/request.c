/* What each request does on a member's disk. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* A shorter write waits in the page cache, to go to the device together with its neighbours. */
#define MIN_DIRECT_WRITE (128 << 10)

/* A retry asks for as many files as a roll of the journal and a few segments do. */
#define RETRY_FILES 8
#define MAX_RETRY_SIZE (512 << 10)

/* 3.5 million fragments fill a disk of 200 TiB. */
#define MAX_LISTED (1 << 22)

struct listing {
	struct request *request;
	struct root *root;
	size_t count, capacity, errors;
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
	if (rc == -ENOENT || is_shortage(rc))
		return rc == -ENOENT ? 0 : rc;
	listing->errors += rc < 0;
	member_serve_reads(request->member);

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
	file->size = rc < 0 ? 0 : (uint64_t)status.st_size;
	file->unreadable = rc < 0;
	return 0;
}

static int64_t list_files(struct request *request, struct root *root)
{
	struct listing listing = { .request = request, .root = root };
	int rc = request->member->disk->list(root->fd, request->name.text, list_file, &listing);

	listing.errors += rc < 0 && rc != -ENOENT && !is_shortage(rc);
	request->member->errors[ERROR_READ] += (int64_t)listing.errors;
	if (listing.errors > 0 && !member_survives(request->member, root))
		return -ENODEV;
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

static int sync_parent(const struct member *member, struct root *root, struct file_name name)
{
	*strchrnul(name.text, '/') = '\0';
	return disk_sync_directory(member->disk, root->fd, name.text);
}

static int sync_and_close(struct member *member, struct root *root, struct open_file *file)
{
	int rc = (file->created ? member->disk->sync : member->disk->sync_data)(file->fd);

	if (rc == 0 && file->created)
		rc = sync_parent(member, root, file->name);
	if (rc < 0)
		member_note_fault(member); /* even if the cause is a full disk */
	close_file(member, file);
	return rc;
}

/* A subdirectory that was empty may have been moved away, along with the disk's other files. */
static int create_file(struct member *member, struct root *root, const struct file_name *name)
{
	int fd = member->disk->open(root->fd, name->text, O_WRONLY | O_CREAT | O_TRUNC);
	if (fd != -ENOENT || root_labelled(member, root) < 0)
		return fd;

	struct file_name parent = *name;
	*strchrnul(parent.text, '/') = '\0';

	int rc = member->disk->mkdir(root->fd, parent.text);
	if (rc == 0)
		rc = disk_sync_directory(member->disk, root->fd, ".");
	return rc < 0 ? rc : member->disk->open(root->fd, name->text, O_WRONLY | O_CREAT | O_TRUNC);
}

static int write_bytes(const struct request *request, const struct root *root, int fd)
{
	const struct disk *disk = request->member->disk;
	struct iovec whole = { request->bytes, request->size };
	const struct iovec *pieces = request->pieces ? request->pieces : &whole;
	unsigned count = request->pieces ? request->piece_count : 1;
	uintptr_t bounds = request->offset;

	for (unsigned i = 0; i < count; i++)
		bounds |= (uintptr_t)pieces[i].iov_base | pieces[i].iov_len;

	bool direct = root->identity.flash && request->size >= MIN_DIRECT_WRITE &&
		      bounds % DISK_ALIGNMENT == 0;
	if (direct || request->pieces)
		return disk->write_pieces(fd, pieces, count, request->offset, direct);
	return disk->write(fd, request->bytes, request->size, request->offset);
}

static int write_file(const struct request *request, struct root *root)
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
			rc = create ? create_file(member, root, &request->name)
				    : member->disk->open(root->fd, request->name.text, O_WRONLY);
		if (rc < 0)
			return rc;
		file = &member->files[member->file_count++];
		*file = (struct open_file){ request->name, rc, create };
	}
	return write_bytes(request, root, file->fd);
}

/* A file that is not open was synced when it had to make room for another. */
static int sync_file(struct member *member, struct root *root, const struct file_name *name)
{
	struct open_file *file = find_file(member, name);
	int rc = file ? sync_and_close(member, root, file) : 0;
	struct stat status;

	/* Writes to a deleted file succeed, so only this shows that the member was emptied. */
	if (root_labelled(member, root) < 0)
		return -ENODEV;
	return rc < 0 ? rc : member->disk->stat(root->fd, name->text, &status);
}

static int install_file(struct member *member, struct root *root, const struct file_name *draft)
{
	struct file_name name = *draft;
	int rc = sync_file(member, root, draft);

	name.text[strlen(name.text) - strlen(DRAFT_SUFFIX)] = '\0';
	if (rc == 0)
		rc = member->disk->rename(root->fd, draft->text, name.text);
	return rc < 0 ? rc : sync_parent(member, root, name);
}

static int unlink_file(struct member *member, struct root *root, const struct file_name *name)
{
	close_file(member, find_file(member, name));

	int rc = member->disk->unlink(root->fd, name->text, 0);
	return rc == -ENOENT ? 0 : rc;
}

static int truncate_file(const struct request *request, struct root *root)
{
	struct member *member = request->member;

	close_file(member, find_file(member, &request->name));

	int fd = member->disk->open(root->fd, request->name.text, O_WRONLY);
	if (fd < 0)
		return fd;

	int rc = member->disk->allocate(fd, request->offset);
	if (rc == 0)
		rc = member->disk->sync(fd);
	member->disk->close(fd);
	return rc;
}

static int make_file(const struct member *member, struct root *root, const char *name, size_t size,
		     bool durable)
{
	int fd = member->disk->open(root->fd, name, O_WRONLY | O_CREAT);
	if (fd < 0)
		return fd;

	int rc = member->disk->allocate(fd, size);
	if (rc == 0 && durable)
		rc = member->disk->sync(fd);
	member->disk->close(fd);
	return rc;
}

static struct label label_of(const struct member *member)
{
	struct label label;

	memcpy(label.pool, member->pool, sizeof(label.pool));
	memcpy(label.member, member->id, sizeof(label.member));
	return label;
}

/* It begins with the label, so that the pool knows it for one of its own files. */
static int make_ballast(const struct member *member, struct root *root, size_t size)
{
	struct label label = label_of(member);
	uint8_t bytes[LABEL_SIZE];

	int fd = member->disk->open(root->fd, BALLAST_NAME, O_WRONLY | O_CREAT);
	if (fd < 0)
		return fd;

	label_encode(&label, bytes);
	int rc = member->disk->write(fd, bytes, sizeof(bytes), 0);
	if (rc == 0)
		rc = member->disk->allocate(fd, size);
	member->disk->close(fd);
	return rc;
}

static int restore_files(struct member *member, struct root *root)
{
	struct label label = label_of(member);
	int rc = label_restore(member->disk, root->fd, &label);
	if (rc == 0)
		member->label_error = 0;
	if (rc == -EIO || rc == -EUCLEAN || rc == -EBADMSG || rc == -ESTALE)
		member_count_error(member, ERROR_WRITE);
	return rc;
}

/* The files have the names of drafts, which a sweep deletes if this is cut short. */
static int retry(struct member *member, struct root *root)
{
	struct disk_space space = { 0 };
	struct file_name names[RETRY_FILES];
	int rc = member->disk->space(root->fd, &space), made = 0;
	size_t size = min_u64(space.free / 2 / RETRY_FILES, MAX_RETRY_SIZE) + 1;

	for (; rc == 0 && made < RETRY_FILES; made++) {
		snprintf(names[made].text, FILE_NAME_SIZE, DATA_DIRECTORY "/%016x.%d" DRAFT_SUFFIX,
			 1, made);
		rc = make_file(member, root, names[made].text, size, made == RETRY_FILES - 1);
	}
	while (made-- > 0)
		member->disk->unlink(root->fd, names[made].text, 0);

	member->retry_full_at = clock_ms() + RETRY_FULL_MS;
	if (rc == 0)
		member_event(member, (struct event){ .type = EVENT_TOOK_WRITE });
	else if (rc == -ENOSPC || rc == -EDQUOT)
		member_event(member, (struct event){ .type = EVENT_RETRY_FOUND_NO_ROOM });
	return rc;
}

static int change(const struct request *request, struct root *root)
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
	case REQUEST_TRUNCATE:
		return truncate_file(request, root);
	case REQUEST_UNLINK:
		return unlink_file(member, root, &request->name);
	default:
		break;
	}

	/* The rest write beside the label, where an emptied directory would not stop them. */
	if (root_labelled(member, root) < 0)
		return -ENODEV;
	if (request->type == REQUEST_BALLAST)
		return make_ballast(member, root, request->size);
	if (request->type == REQUEST_RESTORE)
		return restore_files(member, root);
	if (request->type == REQUEST_RETRY)
		return retry(member, root);
	member_close_files(member);
	return label_erase(member->disk, root->fd);
}

/* One name that is gone, or cannot be removed or replaced, says nothing against the disk. */
static bool concerns_one_file(const struct request *request, int rc)
{
	if (request->type == REQUEST_UNLINK || request->type == REQUEST_INSTALL ||
	    request->type == REQUEST_RESTORE)
		return rc != -EROFS;
	return rc == -ENOENT && request->type != REQUEST_CREATE;
}

static void note_no_room(struct member *member, size_t size)
{
	if (member->free > 2 * (uint64_t)size + PLAINLY_FULL)
		member_event(member, (struct event){ .type = EVENT_NO_ROOM });
	member->free = 0;
}

/* What a read-only filesystem explains ends when it is mounted for writing again. */
static void note_write_error(struct member *member, struct root *root)
{
	member_count_error(member, ERROR_WRITE);
	member_note_fault(member);
	member_event(member, (struct event){ .type = root_is_read_only(member, root)
							     ? EVENT_TURNED_READ_ONLY
							     : EVENT_WRITE_FAILED });
}

static int judge_failure(const struct request *request, struct root *root, int rc)
{
	struct member *member = request->member;

	if (rc == -ENOSPC || rc == -EDQUOT) {
		note_no_room(member, request->size);
		return -ENOSPC;
	}
	if (!is_shortage(rc) && !member_survives(member, root)) {
		if (member->device_failed)
			member_count_error(member, ERROR_WRITE);
		return -ENODEV;
	}
	if (!is_shortage(rc) && !concerns_one_file(request, rc))
		note_write_error(member, root);
	else if (request->type != REQUEST_UNLINK)
		member_note_fault(member);
	return rc;
}

static int perform_change(const struct request *request, struct root *root)
{
	struct member *member = request->member;

	if (request->type != REQUEST_RETRY && !(root->kept && member_writable(member))) {
		member_close_files(member);
		return -EROFS;
	}

	int rc = change(request, root);
	if (request->type == REQUEST_UNLINK || request->type == REQUEST_INSTALL)
		descriptors_close(member, root);
	root_measure(member, root);
	if (rc == 0 && request->type == REQUEST_UNLINK)
		member->retry_full_at = 0; /* a full member may have room now */
	return rc < 0 ? judge_failure(request, root, rc) : 0;
}

int64_t request_perform(struct request *request)
{
	struct member *member = request->member;
	struct root *root = root_reach(member);
	int64_t result;

	if (request->type == REQUEST_PROBE || request->type == REQUEST_CHECK)
		result = member_probe(member, root, request->type == REQUEST_CHECK);
	else if (!root)
		result = -ENODEV;
	else if (request->type == REQUEST_READ)
		result = request_read(request, root);
	else if (request->type == REQUEST_PREFETCH || request->type == REQUEST_READ_AHEAD ||
		 request->type == REQUEST_EVICT)
		result = request_prefetch(request, root);
	else if (request->type == REQUEST_LIST)
		result = list_files(request, root);
	else
		result = perform_change(request, root);

	/* Files of a directory that has been let go must not serve the next one. */
	if (request->type > REQUEST_LIST && result < 0 && !member_writable(member))
		member_close_files(member);
	if (request->type == REQUEST_SYNC || request->from_device)
		member_note_heard(member);
	root_release(member, root);
	return result;
}
