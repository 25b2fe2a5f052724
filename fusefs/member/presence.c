/* Finding a member at its path, and noticing that it has gone. */
#include "fusefs/member/internal.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <uuid/uuid.h>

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

void member_lose(struct member *member, const char *reason)
{
	pthread_mutex_lock(&member->lock);
	struct root *root = member->root;
	member->root = NULL;
	member->absence = reason;
	member->present = false;
	member->faults += root != NULL;
	pthread_mutex_unlock(&member->lock);
	root_release(member, root);
}

void member_note_write_error(struct member *member, int error)
{
	if (error == ENOSPC || error == ENOMEM || !member->present)
		return;
	member->write_errors++;
	member->write_error = error;
	member->faults++;
}

bool root_labelled(const struct member *member, const struct root *root)
{
	char path[PATH_MAX + sizeof(LABEL_NAME)];
	struct stat now;

	snprintf(path, sizeof(path), "%s/" LABEL_NAME, member->path);
	return member->disk->stat(AT_FDCWD, path, &now) == 0 && now.st_dev == root->label.st_dev &&
	       now.st_ino == root->label.st_ino &&
	       now.st_ctim.tv_sec == root->label.st_ctim.tv_sec &&
	       now.st_ctim.tv_nsec == root->label.st_ctim.tv_nsec;
}

void root_measure(struct member *member, const struct root *root)
{
	struct disk_space space;

	if (member->disk->space(root->fd, &space) == 0) {
		member->size = space.size;
		member->free = space.free;
		if (space.read_only && !member->write_error) {
			member->write_error = EROFS;
			member->faults++;
		}
	}
}

static const char *mismatch(struct member *member, const struct label *label)
{
	if (uuid_compare(label->pool, member->pool) != 0)
		return "holds a member of another pool";

	pthread_mutex_lock(&member->lock);
	if (uuid_is_null(member->id))
		uuid_copy(member->id, label->member);
	bool same = uuid_compare(label->member, member->id) == 0;
	pthread_mutex_unlock(&member->lock);
	return same ? NULL : "holds another member of this pool";
}

/*
 * The pool directory's lock would not keep out a second pool directory for the same members. A
 * filesystem that cannot lock directories has to do without.
 */
static const char *adopt(struct member *member, struct root *root)
{
	member->contested = member->disk->lock(root->fd, member->only_read) == -EWOULDBLOCK;
	if (member->contested)
		return "is in use through another pool directory";
	member->write_error = 0;
	root_measure(member, root);

	pthread_mutex_lock(&member->lock);
	const char *absence = member->refused ? member->absence : NULL;
	if (!absence) {
		member->root = root;
		member->device = root->label.st_dev;
		member->arrival = ++arrivals;
		member->present = true;
	}
	pthread_mutex_unlock(&member->lock);
	return absence;
}

static const char *attach(struct member *member)
{
	const struct disk *disk = member->disk;
	struct root *root = malloc(sizeof(*root));
	struct label label;

	if (!root)
		return label_problem(-ENOMEM);
	*root = (struct root){ .fd = disk_open_directory(disk, AT_FDCWD, member->path),
			       .users = 1 };
	int rc = root->fd;
	if (rc < 0) {
		free(root);
		return rc == -ENOENT ? "does not exist" : label_problem(rc);
	}

	root->cache = disk->cache(root->fd);
	rc = disk->stat(root->fd, LABEL_NAME, &root->label);
	if (rc == 0)
		rc = label_read(disk, root->fd, &label);
	member->from_the_future = rc == -EPROTONOSUPPORT;

	const char *absence = rc < 0 ? label_problem(rc) : mismatch(member, &label);
	if (!absence)
		absence = adopt(member, root);
	if (absence)
		root_release(member, root);
	return absence;
}

int member_probe(struct member *member, const struct root *root)
{
	if (root && root_labelled(member, root)) {
		root_measure(member, root);
		return 0;
	}
	if (root)
		member_lose(member, label_problem(-ENOENT));

	const char *absence = attach(member);
	if (absence)
		member_lose(member, absence);
	return absence ? -ENODEV : 0;
}
