#include "tools/files/output.h"

#include "tools/cli/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <uuid/uuid.h>

static bool failed(const char *path, const char *action, int error)
{
	if (error == EINTR)
		cli_fail("interrupted; %s was not completed", path);
	else
		cli_fail("%s: cannot %s: %s", path, action, strerror(error));
	return false;
}

int write_fully(int fd, const void *bytes, size_t size)
{
	for (size_t done = 0; done < size;) {
		if (cli_interrupted())
			return -EINTR;

		ssize_t put = write(fd, (const char *)bytes + done, size - done);
		if (put < 0 && errno != EINTR)
			return -errno;
		done += put > 0 ? (size_t)put : 0;
	}
	return 0;
}

mode_t mode_for_copy(mode_t source)
{
	return S_ISREG(source) ? (source & 0666) | 0600 : 0666;
}

char *parent_of(const char *path)
{
	char *copy = strdup(path);
	char *parent = copy ? strdup(dirname(copy)) : NULL;

	free(copy);
	return parent;
}

static bool sync_at(int parent, const char *name, const char *path)
{
	int fd = openat(parent, name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int error = fd < 0 || fsync(fd) < 0 ? errno : 0;

	if (fd >= 0)
		close(fd);

	/* Not every filesystem syncs directories, and not every directory may be read. */
	return !error || error == EINVAL || error == EACCES || failed(path, "sync it", error);
}

bool directory_sync(const char *path)
{
	return sync_at(AT_FDCWD, path, path);
}

bool directory_sync_open(int directory, const char *path)
{
	return sync_at(directory, ".", path);
}

bool directory_prepare(const char *path, bool *made)
{
	struct stat status;

	*made = false;
	if (stat(path, &status) == 0)
		return S_ISDIR(status.st_mode) || failed(path, "write into it", ENOTDIR);
	if (mkdir(path, 0777) < 0)
		return failed(path, "make this directory", errno);
	*made = true;

	char *parent = parent_of(path);
	bool synced = parent ? directory_sync(parent) : failed(path, "sync it", ENOMEM);
	free(parent);
	return synced;
}

/* The output's directory and its own name, as the calls that take output->parent need them. */
static const char *directory_of(const struct output *output)
{
	return output->parent == AT_FDCWD ? output->directory : ".";
}

static const char *name_of(const struct output *output)
{
	const char *slash = strrchr(output->path, '/');

	return slash && output->parent != AT_FDCWD ? slash + 1 : output->path;
}

char *hidden_name(void)
{
	char unique[UUID_STR_LEN], *name;
	uuid_t uuid;

	uuid_generate_random(uuid);
	uuid_unparse_lower(uuid, unique);
	return asprintf(&name, ".lacuna-%s", unique) < 0 ? NULL : name;
}

/* Links the nameless file, if one is open, or else creates a file. Returns 0 or -errno. */
static int take_hidden_name(struct output *output, mode_t mode)
{
	char link[32], *name, *unique = hidden_name();
	int rc = unique ? asprintf(&name, "%s/%s", directory_of(output), unique) : -1;

	free(unique);
	if (rc < 0)
		return -ENOMEM;
	if (output->fd >= 0) {
		snprintf(link, sizeof(link), "/proc/self/fd/%d", output->fd);
		rc = linkat(AT_FDCWD, link, output->parent, name, AT_SYMLINK_FOLLOW);
	} else {
		rc = output->fd =
			openat(output->parent, name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
	}
	if (rc < 0) {
		rc = -errno;
		free(name);
		return rc;
	}
	output->hidden = name;
	return 0;
}

/* A nameless file can be given a name only through its link in /proc. */
static bool begin_file(struct output *output, const char *path, mode_t mode)
{
	output->directory = output->path ? parent_of(output->path) : NULL;
	if (!output->directory)
		return failed(path, "create it", errno);
	if (access("/proc/self/fd", X_OK) == 0)
		output->fd = openat(output->parent, directory_of(output),
				    O_TMPFILE | O_WRONLY | O_CLOEXEC, mode);

	int rc = output->fd < 0 ? take_hidden_name(output, mode) : 0;
	return rc == 0 || failed(path, "create it", -rc);
}

bool output_create(struct output *output, const char *path, mode_t mode, bool replace)
{
	struct stat status;

	*output = (struct output){ .parent = AT_FDCWD, .fd = -1, .replace = replace };

	/* A name that cannot be used should fail now, and not after the work. */
	bool exists = lstat(path, &status) == 0;
	if (!exists && errno != ENOENT)
		return failed(path, "create it", errno);
	if (!exists && (!*path || path[strlen(path) - 1] == '/'))
		return failed(path, "create it", ENOENT);

	/* What is replaced is the file that a link leads to, and not the link. */
	output->path = exists && S_ISLNK(status.st_mode) ? realpath(path, NULL) : strdup(path);
	return begin_file(output, path, mode);
}

bool output_create_in(struct output *output, int parent, const char *path, mode_t mode,
		      bool replace)
{
	*output = (struct output){ strdup(path), .parent = parent, .fd = -1, .replace = replace };

	bool begun = begin_file(output, path, mode);
	if (!output->directory)
		close(parent);
	return begun;
}

bool output_stream(struct output *output, const char *path)
{
	bool standard = strcmp(path, "-") == 0;

	*output = (struct output){ .path = strdup(standard ? "standard output" : path), .fd = -1 };
	if (output->path)
		output->fd = standard ? dup(STDOUT_FILENO) : open(path, O_WRONLY | O_NOCTTY);
	return output->fd >= 0 || failed(path, "open it", errno);
}

bool output_write(struct output *output, const void *bytes, size_t size)
{
	int rc = write_fully(output->fd, bytes, size);

	output->error = -rc;
	return rc == 0 || failed(output->path, "write it", -rc);
}

bool output_write_at(struct output *output, uint64_t offset, const void *bytes, size_t size)
{
	if (lseek(output->fd, (off_t)offset, SEEK_SET) < 0)
		return failed(output->path, "write it", errno);
	return output_write(output, bytes, size);
}

/* What the filesystem or the user's rights rule out is no reason to give up the file's data. */
static bool is_refusal(int error)
{
	return error == EPERM || error == EACCES || error == ENOTSUP;
}

static int copy_xattrs(int from, int to)
{
	static char names[XATTR_LIST_MAX], value[XATTR_SIZE_MAX];
	ssize_t length = flistxattr(from, names, sizeof(names));

	for (ssize_t at = 0; at < length; at += (ssize_t)strlen(names + at) + 1) {
		ssize_t size = fgetxattr(from, names + at, value, sizeof(value));

		if (size >= 0 && fsetxattr(to, names + at, value, (size_t)size, 0) < 0 &&
		    !is_refusal(errno))
			return -errno;
	}
	return 0;
}

bool output_inherit(struct output *output, int original)
{
	struct stat status;

	if (fstat(original, &status) < 0)
		return failed(output->path, "keep its attributes", errno);

	/* Rights that were one owner's or one group's must not pass to another. */
	mode_t mode = status.st_mode & ALLPERMS;
	if (fchown(output->fd, (uid_t)-1, status.st_gid) < 0)
		mode &= ~(mode_t)(S_ISGID | (S_IRWXG & ~(mode << 3)));
	if (fchown(output->fd, status.st_uid, (gid_t)-1) < 0)
		mode &= ~(mode_t)S_ISUID;

	int rc = copy_xattrs(original, output->fd);
	if (rc == 0 && fchmod(output->fd, mode) < 0 && !is_refusal(errno))
		rc = -errno;
	return rc == 0 || failed(output->path, "keep its attributes", -rc);
}

static bool settle(struct output *output)
{
	bool stream = !output->directory;

	if (fsync(output->fd) < 0 && !(stream && (errno == EINVAL || errno == EROFS)))
		return failed(output->path, "write it", errno);
	return !cli_interrupted() || failed(output->path, "write it", EINTR);
}

int rename_unless_taken(int from_parent, const char *from, int to_parent, const char *to)
{
	struct stat status;

	if (renameat2(from_parent, from, to_parent, to, RENAME_NOREPLACE) == 0)
		return 0;
	if (errno != EINVAL)
		return -errno;

	/* NFS and some FUSE filesystems lack the flag. */
	if (fstatat(to_parent, to, &status, AT_SYMLINK_NOFOLLOW) == 0)
		return -EEXIST;
	return renameat(from_parent, from, to_parent, to) < 0 ? -errno : 0;
}

static bool publish(struct output *output)
{
	int rc = output->hidden ? 0 : take_hidden_name(output, 0);
	int parent = output->parent;

	if (output->hidden && output->replace)
		rc = renameat(parent, output->hidden, parent, name_of(output)) < 0 ? -errno : 0;
	else if (output->hidden)
		rc = rename_unless_taken(parent, output->hidden, parent, name_of(output));
	if (rc < 0)
		return failed(output->path, "create it", -rc);
	free(output->hidden);
	output->hidden = NULL;
	return true;
}

static bool is_file(const struct output *output)
{
	return output->path && output->directory;
}

static bool sync_parent(const struct output *output)
{
	return sync_at(output->parent, directory_of(output), output->directory);
}

bool outputs_commit(struct output outputs[], size_t count)
{
	const struct output *last = NULL;

	for (size_t i = 0; i < count; i++)
		if (outputs[i].path && !settle(&outputs[i]))
			return false;

	for (size_t i = 0; i < count; i++) {
		if (!is_file(&outputs[i]))
			continue;
		if (!publish(&outputs[i])) {
			while (i-- > 0)
				if (is_file(&outputs[i]) && !outputs[i].replace)
					unlinkat(outputs[i].parent, name_of(&outputs[i]), 0);
			return false;
		}
		if (last && strcmp(last->directory, outputs[i].directory) != 0 &&
		    !sync_parent(last))
			return false;
		last = &outputs[i];
	}
	return !last || sync_parent(last);
}

void output_close(struct output *output)
{
	if (output->path && output->fd >= 0)
		close(output->fd);
	if (output->hidden)
		unlinkat(output->parent, output->hidden, 0);
	if (is_file(output) && output->parent != AT_FDCWD)
		close(output->parent);
	free(output->path);
	free(output->directory);
	free(output->hidden);
	*output = (struct output){ 0 };
}
