#include "tools/files/output.h"

#include "tools/cli/cli.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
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

static char *parent_of(const char *path)
{
	char *copy = strdup(path);
	char *parent = copy ? strdup(dirname(copy)) : NULL;

	free(copy);
	return parent;
}

bool directory_sync(const char *path)
{
	int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	int error = fd < 0 || fsync(fd) < 0 ? errno : 0;

	if (fd >= 0)
		close(fd);

	/* Not every filesystem syncs directories, and not every directory may be read. */
	return !error || error == EINVAL || error == EACCES || failed(path, "sync it", error);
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

/* A nameless file can be given a name only through its link in /proc. */
static int open_nameless(const char *directory, mode_t mode)
{
	if (access("/proc/self/fd", X_OK) < 0)
		return -1;
	return open(directory, O_TMPFILE | O_WRONLY | O_CLOEXEC, mode);
}

/* Links the nameless file, if one is open, or else creates a file. Returns 0 or -errno. */
static int take_hidden_name(struct output *output, mode_t mode)
{
	char unique[UUID_STR_LEN], link[32], *name;
	uuid_t uuid;
	int rc;

	uuid_generate_random(uuid);
	uuid_unparse_lower(uuid, unique);
	if (asprintf(&name, "%s/.lacuna-%s", output->directory, unique) < 0)
		return -ENOMEM;

	if (output->fd >= 0) {
		snprintf(link, sizeof(link), "/proc/self/fd/%d", output->fd);
		rc = linkat(AT_FDCWD, link, AT_FDCWD, name, AT_SYMLINK_FOLLOW);
	} else {
		rc = output->fd = open(name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, mode);
	}
	if (rc < 0) {
		rc = -errno;
		free(name);
		return rc;
	}
	output->hidden = name;
	return 0;
}

bool output_create(struct output *output, const char *path, mode_t mode, bool replace)
{
	struct stat status;

	*output = (struct output){ .fd = -1, .replace = replace };

	/* A name that cannot be used should fail now, and not after the work. */
	bool exists = lstat(path, &status) == 0;
	if (!exists && errno != ENOENT)
		return failed(path, "create it", errno);
	if (!exists && (!*path || path[strlen(path) - 1] == '/'))
		return failed(path, "create it", ENOENT);

	/* What is replaced is the file that a link leads to, and not the link. */
	output->path = exists && S_ISLNK(status.st_mode) ? realpath(path, NULL) : strdup(path);
	output->directory = output->path ? parent_of(output->path) : NULL;
	if (!output->directory)
		return failed(path, "create it", errno);

	output->fd = open_nameless(output->directory, mode);
	int rc = output->fd < 0 ? take_hidden_name(output, mode) : 0;
	return rc == 0 || failed(path, "create it", -rc);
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

static bool settle(struct output *output)
{
	bool stream = !output->directory;

	if (fsync(output->fd) < 0 && !(stream && (errno == EINVAL || errno == EROFS)))
		return failed(output->path, "write it", errno);
	return !cli_interrupted() || failed(output->path, "write it", EINTR);
}

static int rename_unless_taken(const char *from, const char *to)
{
	struct stat status;

	if (renameat2(AT_FDCWD, from, AT_FDCWD, to, RENAME_NOREPLACE) == 0)
		return 0;
	if (errno != EINVAL)
		return -errno;

	/* NFS and some FUSE filesystems lack the flag. */
	if (lstat(to, &status) == 0)
		return -EEXIST;
	return rename(from, to) < 0 ? -errno : 0;
}

static bool publish(struct output *output)
{
	int rc = output->hidden ? 0 : take_hidden_name(output, 0);

	if (output->hidden && output->replace)
		rc = rename(output->hidden, output->path) < 0 ? -errno : 0;
	else if (output->hidden)
		rc = rename_unless_taken(output->hidden, output->path);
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

bool outputs_commit(struct output outputs[], size_t count)
{
	const char *directory = NULL;

	for (size_t i = 0; i < count; i++)
		if (outputs[i].path && !settle(&outputs[i]))
			return false;

	for (size_t i = 0; i < count; i++) {
		if (!is_file(&outputs[i]))
			continue;
		if (!publish(&outputs[i])) {
			while (i-- > 0)
				if (is_file(&outputs[i]) && !outputs[i].replace)
					unlink(outputs[i].path);
			return false;
		}
		if (directory && strcmp(directory, outputs[i].directory) != 0 &&
		    !directory_sync(directory))
			return false;
		directory = outputs[i].directory;
	}
	return !directory || directory_sync(directory);
}

void output_close(struct output *output)
{
	if (output->path && output->fd >= 0)
		close(output->fd);
	if (output->hidden)
		unlink(output->hidden);
	free(output->path);
	free(output->directory);
	free(output->hidden);
	*output = (struct output){ 0 };
}
