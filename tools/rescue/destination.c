#include "tools/rescue/destination.h"

#include "fusefs/common/json_text.h"
#include "plugin/common/bytes.h"
#include "tools/files/input.h"
#include "tools/rescue/naming.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/xattr.h>
#include <unistd.h>

#define STAGING RESERVED "-partial"
#define ATTRIBUTE "user.lacuna.swift"

/* Records go here, named by the digest of the path, where the attribute cannot hold them. */
#define RECORDS RESERVED "/metadata"

/* More than the escaped headers of an object and of two POSTs. */
#define MAX_RECORD_SIZE (32 << 20)

/* FAT keeps times to two seconds. */
#define TIME_TOLERANCE 2

static enum exit_status failed(const struct destination *destination, const char *path, int error)
{
	bool general = error == ENOSPC || error == EDQUOT || error == EROFS || error == EIO ||
		       error == EINTR || error == ENOMEM || error == EMFILE;

	cli_fail("%s/%s: cannot write it: %s", destination->path, path, strerror(error));
	return general ? EXIT_ERROR : EXIT_LOST;
}

/* Makes a file, and looks for it in another case, in Unicode's other form, and with a last dot. */
static bool folds_names(int directory)
{
	static const char probe[] = RESERVED "-probe-\xc3\xa9";
	static const char *const aliases[] = { RESERVED "-PROBE-\xc3\xa9",
					       RESERVED "-probe-e\xcc\x81",
					       RESERVED "-probe-\xc3\xa9." };
	bool folds = false;

	/* To take it that names are folded only costs time. */
	int fd = openat(directory, probe, O_WRONLY | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC,
			0600);
	if (fd < 0)
		return true;
	close(fd);
	for (size_t i = 0; i < ARRAY_SIZE(aliases); i++)
		folds |= faccessat(directory, aliases[i], F_OK, 0) == 0;
	unlinkat(directory, probe, 0);
	return folds;
}

enum exit_status destination_open(struct destination *destination, const char *path)
{
	bool made;

	if (!directory_prepare(path, &made))
		return EXIT_ERROR;

	int fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (fd < 0)
		return cli_fail("%s: cannot open it: %s", path, strerror(errno));

	long limit = fpathconf(fd, _PC_NAME_MAX);
	const char *refusal = NULL;
	if (flock(fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
		refusal = "another rescue is writing into it";
	else if (limit >= 0 && limit < MIN_NAME_LIMIT)
		refusal = "its filesystem takes only short names";
	if (refusal) {
		close(fd);
		return cli_fail("%s: %s; choose another directory", path, refusal);
	}
	*destination =
		(struct destination){ path, fd,
				      limit < 0 || limit > NAME_MAX ? NAME_MAX : (size_t)limit,
				      .folds = folds_names(fd) };
	return EXIT_WELL;
}

enum exit_status destination_close(struct destination *destination)
{
	enum exit_status status = EXIT_WELL;

	if (!destination->path)
		return status;
	unlinkat(destination->fd, STAGING, 0);
	if (syncfs(destination->fd) < 0)
		status = cli_fail("%s: cannot sync it: %s", destination->path, strerror(errno));
	close(destination->fd);
	free(destination->verified);
	destination->path = NULL;
	return status;
}

/* `name` ends the part of `path` that is to move. Returns 0 or -errno. */
static int move_aside(const struct destination *destination, const char *path, int length,
		      int parent, const char *name, const char *why)
{
	char aside[NAME_MAX + 1], number[16];
	struct stat status;
	unsigned attempt = 1;

	do {
		snprintf(number, sizeof(number), "%u", attempt++);
		naming_mark(aside, name, strlen(name), "old", number, destination->name_limit);
	} while (fstatat(parent, aside, &status, AT_SYMLINK_NOFOLLOW) == 0);
	if (renameat(parent, name, parent, aside) < 0)
		return -errno;
	cli_warn("%s/%.*s %s, and is now called %s", destination->path, length, path, why, aside);
	return 0;
}

static int open_directory(int parent, const char *name)
{
	int fd = openat(parent, name, O_PATH | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);

	return fd < 0 ? -errno : fd;
}

/* Returns the directory that a path ends in, or -errno, and sets *leaf to its last part. */
static int descend(const struct destination *destination, const char *path, bool make,
		   const char **leaf)
{
	int parent = open_directory(destination->fd, ".");
	const char *slash;

	for (*leaf = path; parent >= 0 && (slash = strchr(*leaf, '/')); *leaf = slash + 1) {
		char name[NAME_MAX + 1];

		snprintf(name, sizeof(name), "%.*s", (int)(slash - *leaf), *leaf);

		int fd = open_directory(parent, name);
		if (make && (fd == -ENOTDIR || fd == -ELOOP)) {
			fd = move_aside(destination, path, (int)(slash - path), parent, name,
					"was in the way");
			fd = fd < 0 ? fd : -ENOENT;
		}
		if (make && fd == -ENOENT)
			fd = mkdirat(parent, name, 0777) < 0 ? -errno
							     : open_directory(parent, name);
		close(parent);
		parent = fd;
	}
	return parent;
}

/* Opens a plain file. Returns -1 for anything else. */
static int open_existing(const struct destination *destination, const char *path,
			 struct stat *status)
{
	const char *leaf;
	int parent = descend(destination, path, false, &leaf), fd = -1;

	if (parent < 0)
		return -1;
	if (fstatat(parent, leaf, status, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(status->st_mode))
		fd = openat(parent, leaf, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
	close(parent);
	return fd;
}

struct record_path {
	char text[sizeof(RECORDS "/.json") + sizeof(struct digest)];
};

static struct record_path record_path(const char *file)
{
	struct record_path path;

	snprintf(path.text, sizeof(path.text), "%s/%s.json", RECORDS,
		 naming_digest(file, strlen(file)).text);
	return path;
}

/* The record of the file that is open as `fd`, to be freed; or NULL. */
static char *read_record(const struct destination *destination, const char *path, int fd)
{
	ssize_t size = fgetxattr(fd, ATTRIBUTE, NULL, 0), got = -1;
	struct stat status;

	int beside = size < 0 ? open_existing(destination, record_path(path).text, &status) : -1;
	if (beside >= 0 && status.st_size <= MAX_RECORD_SIZE)
		size = (ssize_t)status.st_size;

	char *record = size > 0 ? calloc((size_t)size + 1, 1) : NULL;
	if (record)
		got = beside >= 0 ? read_fully(beside, record, (size_t)size)
				  : fgetxattr(fd, ATTRIBUTE, record, (size_t)size);
	if (beside >= 0)
		close(beside);
	if (got == size)
		return record;
	free(record);
	return NULL;
}

static struct timespec file_time(struct timestamp version)
{
	return (struct timespec){ (time_t)(version.ticks / TICKS_PER_SECOND),
				  (long)(version.ticks % TICKS_PER_SECOND) *
					  (1000000000 / TICKS_PER_SECOND) };
}

static bool is_untouched(const struct stat *status, struct timestamp version)
{
	struct timespec found = status->st_mtim, given = file_time(version);

	/* A time with a fraction shows that the filesystem keeps them. */
	return found.tv_nsec ? found.tv_sec == given.tv_sec && found.tv_nsec == given.tv_nsec
			     : llabs(found.tv_sec - given.tv_sec) <= TIME_TOLERANCE;
}

bool destination_has(const struct destination *destination, const struct label *label,
		     uint64_t size)
{
	struct stat status;

	int fd = open_existing(destination, label->path, &status);
	if (fd < 0)
		return false;

	char *record = read_record(destination, label->path, fd);
	bool has = record && strcmp(record, label->record) == 0 &&
		   is_untouched(&status, label->version) && (uint64_t)status.st_size == size;
	free(record);
	close(fd);
	return has;
}

bool destination_version(const struct destination *destination, const char *path, const char *name,
			 struct timestamp *version)
{
	struct stat status;

	int fd = open_existing(destination, path, &status);
	if (fd < 0)
		return false;

	char *text = read_record(destination, path, fd);
	json_t *record = text ? json_loads(text, 0, NULL) : NULL, *expected = json_text(name);
	const char *time = json_string_value(json_object_get(record, "timestamp"));
	bool known = json_equal(json_object_get(record, "name"), expected) && time &&
		     timestamp_parse(time, version) && is_untouched(&status, *version);

	json_decref(expected);
	json_decref(record);
	free(text);
	close(fd);
	return known;
}

/* Whether a name leads to something in the directory, and no entry there is spelt so. */
static bool is_alias(int parent, const char *name)
{
	const struct dirent *entry = NULL;
	struct stat status;

	if (fstatat(parent, name, &status, AT_SYMLINK_NOFOLLOW) < 0)
		return false;

	int fd = openat(parent, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	DIR *stream = fd < 0 ? NULL : fdopendir(fd);
	while (stream && (entry = readdir(stream)) && strcmp(entry->d_name, name) != 0)
		continue;

	bool found = entry;
	if (stream)
		closedir(stream);
	else if (fd >= 0)
		close(fd);
	return !found;
}

/* Whether the `length` bytes of a path end in a directory of the last path that was verified. */
static bool is_verified(const struct destination *destination, const char *path, size_t length)
{
	return destination->verified && strncmp(destination->verified, path, length) == 0 &&
	       destination->verified[length] == '/';
}

/* Takes the path, and returns one without aliases; or NULL for lack of memory. */
static char *escape_aliases(struct destination *destination, char *path)
{
	size_t parts = 1;
	for (const char *at = path; *at; at++)
		parts += *at == '/';

	char *escaped = malloc(parts * (NAME_MAX + 1)), *out = escaped, *rest = path;
	int parent = open_directory(destination->fd, ".");
	for (const char *part; escaped && (part = strsep(&rest, "/"));) {
		char *end = stpcpy(out, part);

		if (parent >= 0 && !is_verified(destination, escaped, (size_t)(end - escaped)) &&
		    is_alias(parent, part))
			end = naming_mark(out, part, strlen(part), "case",
					  naming_digest(part, strlen(part)).text,
					  destination->name_limit);
		if (parent >= 0) {
			int below = open_directory(parent, out);

			close(parent);
			parent = below;
		}
		*end = rest ? '/' : '\0';
		out = end + 1;
	}
	if (parent >= 0)
		close(parent);
	free(path);
	free(destination->verified);
	destination->verified = escaped ? strdup(escaped) : NULL;
	return escaped;
}

char *destination_path(struct destination *destination, const char *name, const char *role)
{
	char *path = naming_path(name, role, destination->name_limit);

	/* A file that an earlier run wrote for this very object has no alias in its path. */
	if (path && destination->folds &&
	    !destination_version(destination, path, name, &(struct timestamp){ 0 }))
		path = escape_aliases(destination, path);
	if (!path)
		cli_fail("out of memory");
	return path;
}

enum exit_status destination_retire(const struct destination *destination, const char *path)
{
	const char *leaf;

	int parent = descend(destination, path, false, &leaf);
	if (parent < 0)
		return failed(destination, path, -parent);

	int rc = move_aside(destination, path, (int)strlen(path), parent, leaf, "is out of date");
	close(parent);
	return rc < 0 ? failed(destination, path, -rc) : EXIT_WELL;
}

enum exit_status destination_begin(const struct destination *destination, const struct label *label,
				   struct output *output)
{
	*output = (struct output){ .fd = -1 };
	if (asprintf(&output->path, "%s/%s", destination->path, label->path) < 0) {
		output->path = NULL;
		return cli_fail("out of memory");
	}
	if (unlinkat(destination->fd, STAGING, 0) == 0 || errno == ENOENT)
		output->fd = openat(destination->fd, STAGING, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC,
				    label->mode);
	if (output->fd < 0)
		return cli_fail("%s: cannot write into it: %s", destination->path, strerror(errno));
	return EXIT_WELL;
}

static bool same_bytes(const struct destination *destination, const char *path, int staged)
{
	char old[1 << 16], new[sizeof(old)];
	struct stat status;
	ssize_t size = -1;

	int fd = open_existing(destination, path, &status);
	if (fd < 0)
		return false;
	if (lseek(staged, 0, SEEK_END) == status.st_size && lseek(staged, 0, SEEK_SET) == 0)
		do
			size = read_fully(fd, old, sizeof(old));
		while (size > 0 && read_fully(staged, new, sizeof(new)) == size &&
		       memcmp(old, new, (size_t)size) == 0);
	close(fd);
	return size == 0;
}

static enum exit_status publish(const struct destination *destination, const char *path, int staged)
{
	struct stat status;
	const char *leaf;

	if (fsync(staged) < 0)
		return failed(destination, path, errno);

	int parent = descend(destination, path, true, &leaf), rc = 0;
	if (parent < 0)
		return failed(destination, path, -parent);
	if (fstatat(parent, leaf, &status, AT_SYMLINK_NOFOLLOW) == 0 &&
	    !same_bytes(destination, path, staged))
		rc = cli_interrupted() ? -EINTR
				       : move_aside(destination, path, (int)strlen(path), parent,
						    leaf, "was in the way");
	if (rc == 0 && renameat(destination->fd, STAGING, parent, leaf) < 0)
		rc = -errno;
	close(parent);
	return rc < 0 ? failed(destination, path, -rc) : EXIT_WELL;
}

static enum exit_status write_record(const struct destination *destination,
				     const struct label *label)
{
	struct record_path path = record_path(label->path);
	struct output output;

	enum exit_status status = destination_begin(
		destination, &(struct label){ path.text, .mode = label->mode }, &output);
	if (status == EXIT_WELL)
		status = output_write(&output, label->record, strlen(label->record))
				 ? publish(destination, path.text, output.fd)
				 : EXIT_ERROR;
	output_close(&output);
	return status;
}

enum exit_status destination_commit(const struct destination *destination,
				    const struct label *label, struct output *output)
{
	bool attached =
		fsetxattr(output->fd, ATTRIBUTE, label->record, strlen(label->record), 0) == 0;

	/* Without its time the file is as good, and a later run only writes it again. */
	futimens(output->fd,
		 (struct timespec[]){ file_time(label->version), file_time(label->version) });

	enum exit_status status = publish(destination, label->path, output->fd);
	return status == EXIT_WELL && !attached ? write_record(destination, label) : status;
}
