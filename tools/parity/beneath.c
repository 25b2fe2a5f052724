#include "tools/parity/beneath.h"

#include "tools/files/output.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/openat2.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

int open_beneath(int base, const char *name, int flags)
{
	struct open_how how = { .flags = (unsigned)(flags | O_NOFOLLOW | O_CLOEXEC),
				.resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS };
	long fd = syscall(SYS_openat2, base, name, &how, sizeof(how));

	return fd < 0 ? -errno : (int)fd;
}

int stat_beneath(int base, const char *name, struct stat *status)
{
	int fd = open_beneath(base, name, O_PATH);
	if (fd < 0)
		return fd;

	int rc = fstat(fd, status) < 0 ? -errno : 0;
	close(fd);
	return rc;
}

/* Opens a directory in another one, which it closes. Makes it first if it is missing. */
static int descend(int parent, const char *name)
{
	int fd = open_beneath(parent, name, O_PATH | O_DIRECTORY);

	if (fd == -ENOENT && mkdirat(parent, name, 0777) < 0)
		fd = -errno;
	else if (fd == -ENOENT)
		fd = directory_sync_open(parent, name)
			     ? open_beneath(parent, name, O_PATH | O_DIRECTORY)
			     : -EIO;
	close(parent);
	return fd;
}

int parent_beneath(int base, const char *name, bool make)
{
	char *path = parent_of(name);
	int fd = path ? open_beneath(base, path, O_PATH | O_DIRECTORY) : -ENOMEM;

	if (fd == -ENOENT && make) {
		fd = open_beneath(base, ".", O_PATH | O_DIRECTORY);
		for (char *rest = path; fd >= 0 && rest;)
			fd = descend(fd, strsep(&rest, "/"));
	}
	free(path);
	return fd;
}

int input_beneath(struct input *input, int base, const char *name)
{
	int flags = O_RDONLY | O_NOCTTY | O_NONBLOCK;
	int fd = open_beneath(base, name, flags | O_NOATIME);

	if (fd == -EPERM)
		fd = open_beneath(base, name, flags);
	*input = (struct input){ .path = name, .fd = fd < 0 ? -1 : fd };
	if (fd < 0)
		return fd;

	int rc = fstat(fd, &input->status) < 0    ? -errno
		 : S_ISREG(input->status.st_mode) ? 0
						  : -EINVAL;
	if (rc < 0)
		input_close(input);
	input->size = (uint64_t)input->status.st_size;
	return rc;
}
