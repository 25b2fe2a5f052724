#include "tools/files/input.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/files/output.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define SECTOR_SIZE 512U

/* The descriptors of resting inputs. Two inputs that share a place take turns in it. */
static struct place {
	uint64_t ticket;
	int fd;
} shelf[512];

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

const char *scratch_directory(void)
{
	const char *directory = getenv("TMPDIR");

	return directory && *directory ? directory : "/tmp";
}

int scratch_open(void)
{
	char name[PATH_MAX];

	snprintf(name, sizeof(name), "%s/lacuna-XXXXXX", scratch_directory());

	int fd = mkostemp(name, O_CLOEXEC);
	if (fd >= 0 && unlink(name) == 0)
		return fd;

	int error = errno;
	if (fd >= 0)
		close(fd);
	return -error;
}

static int spool(struct input *input)
{
	int fd = scratch_open(), rc = fd;

	if (fd >= 0) {
		rc = copy_stream(input->fd, fd, &input->size);
		close(input->fd);
		input->fd = fd;
	}
	if (rc < 0)
		cli_warn("%s: cannot copy this pipe into %s (TMPDIR): %s", input->path,
			 scratch_directory(), strerror(-rc));
	return rc;
}

static size_t shelf_size(void)
{
	static size_t size;
	struct rlimit limit;

	if (size == 0)
		size = getrlimit(RLIMIT_NOFILE, &limit) == 0
			       ? max_u64(1, min_u64(limit.rlim_cur / 3, ARRAY_SIZE(shelf)))
			       : 1;
	return size;
}

static void vacate(struct place *place)
{
	if (place->ticket)
		close(place->fd);
	place->ticket = 0;
}

static struct place *place_of(const struct input *input)
{
	return &shelf[input->ticket % shelf_size()];
}

void inputs_make_room(void)
{
	for (size_t i = 0; i < shelf_size(); i++)
		vacate(&shelf[i]);
}

int open_untouched(const char *path, int flags)
{
	flags |= O_RDONLY | O_NOCTTY | O_CLOEXEC;

	int fd = open(path, flags | O_NOATIME);
	if (fd < 0 && errno == EMFILE) {
		inputs_make_room();
		fd = open(path, flags | O_NOATIME);
	}
	return fd < 0 && errno == EPERM ? open(path, flags) : fd;
}

int input_open(struct input *input, const char *path)
{
	int rc = 0;

	*input = (struct input){ .path = path, .index = NO_INDEX };
	input->fd = open_untouched(path, 0);
	if (input->fd < 0 || fstat(input->fd, &input->status) < 0) {
		rc = -errno;
		cli_warn("%s: cannot open it: %s", path, strerror(-rc));
	} else if (S_ISFIFO(input->status.st_mode)) {
		rc = spool(input);
	} else if (S_ISREG(input->status.st_mode)) {
		input->size = (uint64_t)input->status.st_size;
	} else if (S_ISBLK(input->status.st_mode)) {
		off_t size = lseek(input->fd, 0, SEEK_END);

		input->size = size > 0 ? (uint64_t)size : 0;
	} else if (!S_ISDIR(input->status.st_mode)) {
		rc = -EINVAL;
		cli_warn("%s: it is neither a file, a disk nor a pipe", path);
	}
	if (rc < 0)
		input_close(input);
	return rc;
}

void input_rest(struct input *input)
{
	static uint64_t tickets;

	/* The copy of a pipe has no name to be opened by. */
	if (S_ISFIFO(input->status.st_mode))
		return;
	input->ticket = ++tickets;
	vacate(place_of(input));
	*place_of(input) = (struct place){ input->ticket, input->fd };
	input->fd = -1;
}

int input_fd(const struct input *input)
{
	struct stat status;

	if (!input->ticket)
		return input->fd;

	struct place *place = place_of(input);
	if (place->ticket == input->ticket)
		return place->fd;
	vacate(place);

	int fd = open_untouched(input->path, O_NONBLOCK);
	if (fd < 0)
		return -1;
	if (fstat(fd, &status) < 0 || !same_file(&status, &input->status)) {
		close(fd);
		return -1;
	}
	*place = (struct place){ input->ticket, fd };
	return fd;
}

void input_close(struct input *input)
{
	if (input->ticket && place_of(input)->ticket == input->ticket)
		vacate(place_of(input));
	if (input->fd >= 0)
		close(input->fd);
	input->fd = -1;
	input->ticket = 0;
}

static int by_name(const FTSENT **a, const FTSENT **b)
{
	return strcmp((*a)->fts_name, (*b)->fts_name);
}

int tree_visit(const char *path, int (*visit)(const FTSENT *entry, void *context), void *context)
{
	char *roots[] = { (char *)path, NULL };
	int rc = 0;

	FTS *tree =
		fts_open(roots, FTS_PHYSICAL | FTS_COMFOLLOW | FTS_NOCHDIR | FTS_NOSTAT, by_name);
	if (!tree)
		return -ENOMEM;
	while (rc == 0) {
		errno = 0;

		const FTSENT *entry = fts_read(tree);
		if (!entry) {
			rc = errno == ENOMEM ? -ENOMEM : 0;
			break;
		}
		if (entry->fts_info != FTS_DP)
			rc = visit(entry, context);
	}
	fts_close(tree);
	return rc;
}

struct file_visitor {
	int (*visit)(const char *path, void *context);
	void *context;
};

/* Links to files count, and links to directories do not, so that no walk goes in circles. */
static int visit_if_file(const FTSENT *entry, void *context)
{
	const struct file_visitor *visitor = context;
	const char *path = entry->fts_path;
	struct stat status;

	if (entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR)
		cli_warn("%s: cannot read it: %s", path, strerror(entry->fts_errno));
	else if (stat(path, &status) == 0 ? S_ISREG(status.st_mode) : lstat(path, &status) < 0)
		return visitor->visit(path, visitor->context);
	return 0;
}

int directory_visit(const char *path, int (*visit)(const char *path, void *context), void *context)
{
	return tree_visit(path, visit_if_file, &(struct file_visitor){ visit, context });
}

bool input_read(const struct input *input, uint64_t offset, void *bytes, size_t size)
{
	if (offset > input->size || size > input->size - offset)
		return false;

	for (size_t done = 0; done < size;) {
		ssize_t got = pread(input_fd(input), (char *)bytes + done, size - done,
				    (off_t)(offset + done));

		if (got > 0)
			done += (size_t)got;
		else if (got == 0 || errno != EINTR)
			return false;
	}
	return true;
}

bool input_salvage(const struct input *input, uint64_t offset, void *bytes, size_t size)
{
	if (input_read(input, offset, bytes, size))
		return true;

	for (size_t at = 0, part; at < size; at += part) {
		part = min_u64(size - at, SECTOR_SIZE - (offset + at) % SECTOR_SIZE);
		if (!input_read(input, offset + at, (char *)bytes + at, part))
			memset((char *)bytes + at, 0, part);
	}
	return false;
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
