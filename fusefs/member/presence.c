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

static atomic_uint arrivals;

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

static int ask_device(const struct disk *disk, int root)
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

int root_ask_device(struct member *member, struct root *root)
{
	int rc = ask_device(member->disk, root->fd);

	member->heard_at = clock_ms();
	member->device_failed = rc == -EIO;
	return rc;
}

void root_measure(struct member *member, struct root *root)
{
	struct disk_space space;

	if (member->disk->space(root->fd, &space) == 0) {
		if (space.out_of_inodes && space.free > PLAINLY_FULL && !member->refusing_since)
			member->refusing_since = clock_ms();
		member->size = space.size;
		member->free = member->refusing_since ? 0 : space.free;
	}
}

/* After errors ext4 refuses to open files for writing, but its flags no longer say so. */
void root_try_writing(struct member *member, struct root *root)
{
	struct disk_space space = { 0 };
	int fd = member->disk->open(root->fd, LABEL_NAME, O_WRONLY);

	if (fd >= 0)
		member->disk->close(fd);
	member->disk->space(root->fd, &space);
	member->mounted_read_only = fd == -EROFS || space.read_only;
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
	member->label_fault = label_check(member->disk, root->fd);
	member->open_to_others = is_open_to_others(member->disk, root->fd);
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

/* Returns NULL, with the directory in *out if it has this member's label; or why it is absent. */
static const char *root_open(struct member *member, struct root **out)
{
	const struct disk *disk = member->disk;
	struct root *root = malloc(sizeof(*root));
	struct label label;

	*out = NULL;
	if (!root)
		return label_problem(-ENOMEM);
	*root = (struct root){ .fd = disk_open_directory(disk, AT_FDCWD, member->path),
			       .users = 1 };
	int rc = root->fd;
	if (rc < 0) {
		free(root);
		return label_absence(disk, member->path, rc);
	}

	rc = label_read(disk, root->fd, &label);
	member->from_the_future = rc == -EPROTONOSUPPORT;

	const char *absence =
		rc < 0 ? label_absence(disk, member->path, rc) : mismatch(member, &label);
	if (absence)
		root_release(member, root);
	else
		*out = root;
	return absence; /* NOLINT(clang-analyzer-unix.Malloc): it cannot follow an atomic count */
}

struct root *root_reach(struct member *member)
{
	struct root *root = root_hold(member);

	if (!root && member->present)
		root_open(member, &root);
	return root;
}

/*
 * The pool directory's lock would not keep out a second pool directory for the same members. A
 * filesystem that cannot lock directories has to do without.
 */
static const char *adopt(struct member *member, struct root *root)
{
	int rc = member->disk->identify(root->fd, &root->identity);
	if (rc == 0)
		rc = root_ask_device(member, root);

	/* Only then, as requests that are failing on a dead disk still hold our own lock. */
	member->contested =
		rc == 0 && member->disk->lock(root->fd, member->only_read) == -EWOULDBLOCK;
	if (member->contested)
		return "is in use through another pool directory";
	if (rc < 0)
		return label_problem(rc);

	review_files(member, root);
	member->write_error = 0;
	member->refusing_since = 0;
	root_try_writing(member, root);
	root_measure(member, root);

	pthread_mutex_lock(&member->lock);
	const char *absence = member->refused ? member->absence : NULL;
	if (!absence) {
		root->kept = !member->mounted_read_only;
		root->users += root->kept;
		member->root = root->kept ? root : NULL;
		member->in_memory = root->identity.in_memory;
		member->device = root->identity.device;
		member->filesystem = root->identity.filesystem;
		member->arrival = ++arrivals;
		member->present = true;
		member->kept = root->kept;
	}
	pthread_mutex_unlock(&member->lock);
	return absence;
}

/* Failing to raise a lock drops it. */
bool member_claim(struct member *member)
{
	member->only_read = false;

	struct root *root = root_hold(member);
	if (root && member->disk->lock(root->fd, false) == -EWOULDBLOCK) {
		member->only_read = true;
		member->disk->lock(root->fd, true);
	}
	root_release(member, root);
	return !member->only_read;
}

static int attach(struct member *member, bool asked)
{
	struct root *root;

	if (member->device_failed && !asked && clock_ms() < member->retry_at)
		return -ENODEV;

	pthread_mutex_lock(&member->lock);
	uuid_clear(member->occupant);
	pthread_mutex_unlock(&member->lock);

	const char *absence = root_open(member, &root);
	if (root)
		absence = adopt(member, root);
	root_release(member, root);
	if (absence)
		member_lose(member, absence); /* NOLINT(clang-analyzer-unix.Malloc): as above */

	member->retry_ms =
		member->device_failed
			? (int64_t)min_u64(2 * (uint64_t)member->retry_ms + FIRST_RETRY_MS,
					   LAST_RETRY_MS)
			: 0;
	member->retry_at = clock_ms() + member->retry_ms;
	return absence ? -ENODEV : 0;
}

int member_probe(struct member *member, struct root *root, bool ask)
{
	int rc = root ? root_labelled(member, root) : -ENOENT;

	if (rc == 0 && ask)
		rc = root_ask_device(member, root);
	if (is_shortage(rc))
		return 0;
	if (rc < 0 && member->present)
		member_lose(member, label_problem(rc));
	if (rc < 0)
		return attach(member, ask);

	if (ask)
		review_files(member, root);
	root_try_writing(member, root);
	root_measure(member, root);
	if (member->write_error || member->mounted_read_only) {
		member_let_go(member);
		return 0;
	}

	/* One that takes writes again arrives anew, as its directory was not locked meanwhile. */
	return member->kept ? 0 : attach(member, true);
}
