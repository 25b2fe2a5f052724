/* Finding a member at its path, and noticing that it has gone. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <uuid/uuid.h>

/* So many files must fail before the device has; a bad sector costs only what lies on it. */
#define DEVICE_TRIES 4

/*
 * Unless someone asks, a device that has failed is tried again after this long,
 * and then doubled.
 */
#define FIRST_RETRY_MS 500
#define LAST_RETRY_MS 16000

struct root *root_hold(struct member *member)
{
	pthread_mutex_lock(&member->lock);
	struct root *root = member->root;
	if (root)
		root->users++;
	pthread_mutex_unlock(&member->lock);
	return root;
}

void root_release(const struct member *member, struct root *root)
{
	if (!root || --root->users > 0)
		return;
	for (unsigned i = 0; i < root->descriptor_count; i++)
		member->disk->close(root->descriptors[i].fd);
	member->disk->close(root->fd);
	free(root);
}

static uint64_t stamp_of(const struct stat *label)
{
	return (label->st_ino * 1000000007 + (uint64_t)label->st_ctim.tv_sec) * 1000000007 +
	       (uint64_t)label->st_ctim.tv_nsec;
}

/* A label that chown, chmod or touch has changed is read again, and is as good as before. */
int root_labelled(const struct member *member, struct root *root)
{
	const struct disk *disk = member->disk;
	char path[PATH_MAX + sizeof(LABEL_NAME)];
	struct stat by_path, held;
	struct label label;

	snprintf(path, sizeof(path), "%s/.", member->path);
	int rc = disk->stat(AT_FDCWD, path, &by_path);
	if (rc == 0)
		rc = disk->stat(root->fd, "", &held);
	if (rc == 0 && (by_path.st_dev != held.st_dev || by_path.st_ino != held.st_ino))
		rc = -ENOENT;
	if (rc < 0)
		return rc;

	rc = disk->stat(root->fd, LABEL_NAME, &held);
	if (rc < 0 && rc != -ENOENT)
		rc = disk->stat(root->fd, LABEL_COPY_NAME, &held);
	if (rc < 0 || stamp_of(&held) == root->label_stamp)
		return rc;

	rc = label_read(disk, root->fd, &label);
	if (rc == 0 && uuid_compare(label.member, member->id) != 0)
		rc = -ENOENT;
	if (rc == 0)
		root->label_stamp = stamp_of(&held);
	return rc;
}

struct asking {
	const struct disk *disk;
	int root;
	const char *directory;
	unsigned failures;
};

/* Returns 1 once a whole block has come that only the device can have supplied. */
static int ask_for_file(void *context, const char *name)
{
	_Alignas(DISK_ALIGNMENT) uint8_t block[DISK_ALIGNMENT];
	struct asking *asking = context;
	char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", asking->directory, name);
	int fd = asking->disk->open(asking->root, path, O_RDONLY);
	ssize_t size = fd < 0 ? fd : asking->disk->read_device(fd, block, sizeof(block), 0);
	bool heard = size == sizeof(block) && asking->disk->starts_on_device(fd);
	if (fd >= 0)
		asking->disk->close(fd);

	if (heard || is_shortage(size))
		return size < 0 ? (int)size : 1;
	return size == -EIO && ++asking->failures % DEVICE_TRIES == 0 ? -EIO : 0;
}

static int ask_for_any_file(const struct disk *disk, int root)
{
	static const char *const directories[] = { JOURNAL_DIRECTORY, DATA_DIRECTORY };
	struct asking asking = { disk, root, NULL, 0 };

	for (size_t i = 0; i < ARRAY_SIZE(directories); i++) {
		asking.directory = directories[i];

		int rc = disk->list(root, asking.directory, ask_for_file, &asking);
		if (rc > 0 || is_shortage(rc))
			return rc > 0 ? 0 : rc;
		asking.failures += rc == -EIO;
	}

	/* A member that holds nothing yet has only its label to show. */
	asking.directory = ".";
	if (asking.failures == 0)
		ask_for_file(&asking, LABEL_NAME);
	return asking.failures > 0 ? -EIO : 0;
}

/* 0 if something of ours can be read from the device itself. */
static int root_ask_device(struct member *member, struct root *root)
{
	int rc = ask_for_any_file(member->disk, root->fd);

	member_note_heard(member);
	member->device_failed = rc == -EIO;
	return rc;
}

void root_measure(struct member *member, struct root *root)
{
	struct disk_space space;

	if (member->disk->space(root->fd, &space) == 0) {
		if (space.out_of_inodes && space.free > PLAINLY_FULL)
			member_event(member, (struct event){ .type = EVENT_NO_ROOM });
		member->size = space.size;
		member->free = member->health.state == STATE_FULL ? 0 : space.free;
	}
}

/* After errors ext4 refuses to open files for writing, but its flags no longer say so. */
bool root_is_read_only(const struct member *member, struct root *root)
{
	struct disk_space space = { 0 };
	int fd = member->disk->open(root->fd, LABEL_NAME, O_WRONLY);

	if (fd >= 0)
		member->disk->close(fd);
	member->disk->space(root->fd, &space);
	return fd == -EROFS || space.read_only;
}

/* The label stands for every file: a mount's options, or chmod -R, give them all the same mode. */
static bool is_open_to_others(const struct disk *disk, int root)
{
	struct stat top, data, label;

	if (disk->stat(root, "", &top) < 0 || disk->stat(root, DATA_DIRECTORY, &data) < 0 ||
	    disk->stat(root, LABEL_NAME, &label) < 0)
		return false;
	return (top.st_mode & data.st_mode & (S_IXGRP | S_IXOTH)) &&
	       (label.st_mode & (S_IRGRP | S_IROTH));
}

static void review_files(struct member *member, struct root *root)
{
	member->label_error = label_check(member->disk, root->fd);
	member->open_to_others = is_open_to_others(member->disk, root->fd);
}

static struct event lost(const char *cause, int error)
{
	return (struct event){ EVENT_LOST, cause, error, NULL };
}

bool member_survives(struct member *member, struct root *root)
{
	int rc = root_labelled(member, root);

	if (rc == 0)
		rc = root_ask_device(member, root);
	if (rc == 0 || is_shortage(rc))
		return true;
	member_event(member, lost(label_problem(rc), rc));
	return false;
}

static const char *mismatch(struct member *member, const struct label *label)
{
	if (uuid_compare(label->pool, member->pool) != 0)
		return "holds a member of another pool";

	pthread_mutex_lock(&member->lock);
	if (uuid_is_null(member->id))
		uuid_copy(member->id, label->member);
	uuid_copy(member->occupant, label->member);
	bool same = uuid_compare(label->member, member->id) == 0;
	pthread_mutex_unlock(&member->lock);
	return same ? NULL : "holds another member of this pool";
}

/* Returns the directory if it has this member's label; or NULL, with the cause in *loss. */
static struct root *root_open(struct member *member, struct event *loss)
{
	const struct disk *disk = member->disk;
	struct root *root = malloc(sizeof(*root));
	struct label label;

	*loss = lost(label_problem(-ENOMEM), -ENOMEM);
	if (!root)
		return NULL;
	*root = (struct root){ .fd = disk_open_directory(disk, AT_FDCWD, member->path),
			       .users = 1 };

	int rc = root->fd < 0 ? root->fd : label_read(disk, root->fd, &label);
	*loss = lost(rc < 0 ? label_absence(disk, member->path, rc) : mismatch(member, &label), rc);
	if (!loss->cause)
		return root;
	if (root->fd >= 0)
		disk->close(root->fd);
	free(root);
	return NULL;
}

struct root *root_reach(struct member *member)
{
	struct root *root = root_hold(member);

	return root || !member_may(member, BE_READ) ? root
						    : root_open(member, &(struct event){ 0 });
}

/*
 * Tries the device, and locks the directory. The pool directory's lock would not keep out a second
 * pool directory for the same members. A filesystem that cannot lock directories has to do without.
 */
static struct event examine(struct member *member, struct root *root)
{
	int rc = member->disk->identify(root->fd, &root->identity);
	if (rc == 0)
		rc = root_ask_device(member, root);
	if (rc < 0)
		return lost(label_problem(rc), rc);

	/* This comes second, as requests that are failing on a dead disk still hold our own lock.
	 */
	if (member->disk->lock(root->fd, member->shared_lock) == -EWOULDBLOCK)
		return lost("is in use through another pool directory", -EADDRINUSE);

	review_files(member, root);
	member->in_memory = root->identity.in_memory;
	member->flash = root->identity.flash;
	member->device = root->identity.device;
	member->filesystem = root->identity.filesystem;
	root_measure(member, root);
	return (struct event){ root_is_read_only(member, root) ? EVENT_FOUND_READ_ONLY
							       : EVENT_FOUND,
			       .root = root };
}

/* Failing to raise a lock drops it. */
bool member_claim(struct member *member)
{
	member->shared_lock = false;

	struct root *root = root_hold(member);
	if (root && member->disk->lock(root->fd, false) == -EWOULDBLOCK) {
		member->shared_lock = true;
		member->disk->lock(root->fd, true);
	}
	root_release(member, root);
	return !member->shared_lock;
}

/* Looks for the member at its path. Returns 0 or -ENODEV. */
static int attach(struct member *member, bool asked)
{
	if (member->device_failed && !asked && clock_ms() < member->retry_at)
		return -ENODEV;

	pthread_mutex_lock(&member->lock);
	uuid_clear(member->occupant);
	pthread_mutex_unlock(&member->lock);

	struct event event;
	struct root *root = root_open(member, &event);
	if (root)
		event = examine(member, root);

	/* Only a member that is present can turn out to be full. */
	bool found = member_event(member, event) && event.type != EVENT_LOST;
	if (found)
		root_measure(member, root);
	root_release(member, root);

	member->retry_ms =
		member->device_failed
			? (int64_t)min_u64(2 * (uint64_t)member->retry_ms + FIRST_RETRY_MS,
					   LAST_RETRY_MS)
			: 0;
	member->retry_at = clock_ms() + member->retry_ms;
	return found ? 0 : -ENODEV; /* NOLINT(clang-analyzer-unix.Malloc): it counts no users */
}

int member_probe(struct member *member, struct root *root, bool ask_device)
{
	int rc = root ? root_labelled(member, root) : -ENOENT;

	if (root)
		descriptors_close(member, root);
	if (rc == 0 && ask_device)
		rc = root_ask_device(member, root);
	if (is_shortage(rc))
		return 0;
	if (rc < 0 && member_may(member, BE_READ))
		member_event(member, lost(label_problem(rc), rc));
	if (rc < 0)
		return attach(member, ask_device);

	if (ask_device)
		review_files(member, root);
	root_measure(member, root);
	if (root_is_read_only(member, root))
		member_event(member, (struct event){ .type = EVENT_TURNED_READ_ONLY });
	else if (member->health.state == STATE_READ_ONLY)
		return attach(member, true);
	return 0;
}
