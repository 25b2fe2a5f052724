#include "tools/files/input.h"

#include "tools/cli/cli.h"
#include "tools/files/output.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

ssize_t read_fully(int fd, void *bytes, size_t size)
{
	size_t done = 0;

	while (done < size) {
		if (cli_interrupted())
			return -EINTR;

		ssize_t got = read(fd, (char *)bytes + done, size - done);
		if (got == 0)
			break;
		if (got < 0 && errno != EINTR)
			return -errno;
		done += got > 0 ? (size_t)got : 0;
	}
	return (ssize_t)done;
}

static int copy_stream(int from, int to, uint64_t *size)
{
	char buffer[1 << 16];

	for (*size = 0;;) {
		ssize_t got = read_fully(from, buffer, sizeof(buffer));
		if (got <= 0)
			return (int)got;

		int rc = write_fully(to, buffer, (size_t)got);
		if (rc < 0)
			return rc;
		*size += (uint64_t)got;
	}
}

static int spool(struct input *input)
{
	const char *directory = getenv("TMPDIR");
	char name[PATH_MAX];
	int rc;

	if (!directory || !*directory)
		directory = "/tmp";
	snprintf(name, sizeof(name), "%s/lacuna-XXXXXX", directory);

	int fd = mkostemp(name, O_CLOEXEC);
	if (fd < 0) {
		rc = -errno;
	} else {
		rc = unlink(name) < 0 ? -errno : copy_stream(input->fd, fd, &input->size);
		close(input->fd);
		input->fd = fd;
	}
	if (rc < 0)
		cli_warn("%s: cannot copy this pipe into %s (TMPDIR): %s", input->path, directory,
			 strerror(-rc));
	return rc;
}

int input_open(struct input *input, const char *path)
{
	int rc = 0;

	*input = (struct input){ .path = path, .index = NO_INDEX };
	input->fd = open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC);
	if (input->fd < 0 || fstat(input->fd, &input->status) < 0) {
		rc = -errno;
		cli_warn("%s: cannot open it: %s", path, strerror(-rc));
	} else if (S_ISFIFO(input->status.st_mode)) {
		rc = spool(input);
	} else if (S_ISREG(input->status.st_mode)) {
		input->size = (uint64_t)input->status.st_size;
	} else if (!S_ISDIR(input->status.st_mode)) {
		rc = -EINVAL;
		cli_warn("%s: it is neither a file nor a pipe", path);
	}
	if (rc < 0)
		input_close(input);
	return rc;
}

void input_close(struct input *input)
{
	if (input->fd >= 0)
		close(input->fd);
	input->fd = -1;
}

bool input_read(const struct input *input, uint64_t offset, void *bytes, size_t size)
{
	if (offset > input->size || size > input->size - offset)
		return false;

	for (size_t done = 0; done < size;) {
		ssize_t got =
			pread(input->fd, (char *)bytes + done, size - done, (off_t)(offset + done));

		if (got > 0)
			done += (size_t)got;
		else if (got == 0 || errno != EINTR)
			return false;
	}
	return true;
}

void input_damaged(struct input *input, uint64_t offset)
{
	if (!input->damaged)
		cli_warn("%s: damaged or cut short, from about byte %" PRIu64, input->path, offset);
	input->damaged = true;
}

void input_disown(struct input *input, const char *reason)
{
	if (!input->foreign)
		cli_warn("%s: left out, because %s", input->path, reason);
	input->foreign = true;
	input->index = NO_INDEX;
}

bool same_file(const struct stat *a, const struct stat *b)
{
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}
