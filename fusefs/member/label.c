#include "fusefs/member/label.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>

/* Later versions keep the size, the magic, the version and the checksum where they are. */
enum {
	AT_VERSION = 8,
	AT_POOL = 16,
	AT_MEMBER = 32,
	AT_CHECKSUM = LABEL_SIZE - CHECKSUM_SIZE,
};

static const uint8_t magic[8] = { 'L', 'A', 'C', 'U', 'N', 'A', 'M', 'B' };
static const char *const subdirectories[] = { DATA_DIRECTORY, JOURNAL_DIRECTORY };

int label_parse(const uint8_t *bytes, size_t size, struct label *label)
{
	if (size < sizeof(magic) || memcmp(bytes, magic, sizeof(magic)) != 0)
		return -ENOMSG;
	if (size < LABEL_SIZE ||
	    load_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE) != checksum(bytes, AT_CHECKSUM, 0))
		return -EBADMSG;

	uint64_t version = load_be(bytes + AT_VERSION, 2);
	if (version != LABEL_VERSION)
		return version > LABEL_VERSION ? -EPROTONOSUPPORT : -EBADMSG;
	memcpy(label->pool, bytes + AT_POOL, sizeof(label->pool));
	memcpy(label->member, bytes + AT_MEMBER, sizeof(label->member));
	return 0;
}

/* The checksum has bits to spare for finding one bad byte, which serves a label without a copy. */
static int parse_mending(uint8_t bytes[LABEL_SIZE], struct label *label)
{
	for (size_t at = 0; at < LABEL_SIZE; at++) {
		uint8_t found = bytes[at];

		while (++bytes[at] != found)
			if (label_parse(bytes, LABEL_SIZE, label) == 0)
				return 0;
	}
	return -EBADMSG;
}

static int read_one(const struct disk *disk, int directory, const char *name, struct label *label)
{
	uint8_t bytes[LABEL_SIZE];
	ssize_t size = disk_load(disk, directory, name, bytes, sizeof(bytes));
	int rc = size < 0 ? (int)size : label_parse(bytes, (size_t)size, label);

	if (size == LABEL_SIZE && (rc == -ENOMSG || rc == -EBADMSG))
		return parse_mending(bytes, label);
	return rc;
}

int label_read(const struct disk *disk, int directory, struct label *label)
{
	int rc = read_one(disk, directory, LABEL_NAME, label);

	if (rc == 0 || rc == -ENOENT || rc == -EPROTONOSUPPORT)
		return rc;
	return read_one(disk, directory, LABEL_COPY_NAME, label) == 0 ? 0 : rc;
}

static int check_one(const struct disk *disk, int directory, const char *name)
{
	_Alignas(DISK_ALIGNMENT) uint8_t bytes[DISK_ALIGNMENT];
	struct label label;
	int fd = disk->open(directory, name, O_RDONLY);
	if (fd < 0)
		return fd;

	ssize_t size = disk->read_device(fd, bytes, sizeof(bytes), 0);
	disk->close(fd);
	return size < 0 ? (int)size : label_parse(bytes, (size_t)size, &label);
}

int label_check(const struct disk *disk, int directory)
{
	int copy = check_one(disk, directory, LABEL_COPY_NAME);

	if (check_one(disk, directory, LABEL_NAME) < 0)
		return -EBADMSG;
	return copy == 0 || copy == -ENOENT ? copy : -EBADMSG;
}

const char *label_problem(int rc)
{
	switch (rc) {
	case -ENOENT:
		return "has no label";
	case -ENOMSG:
	case -EBADMSG:
		return "has a damaged label";
	case -EPROTONOSUPPORT:
		return "was labelled by a later version of Lacuna";
	case -EACCES:
		return "is closed to this user";
	default:
		return "cannot be read";
	}
}

const char *label_absence(const struct disk *disk, const char *path, int rc)
{
	int files = rc == -ENOENT ? disk_has_files(disk, AT_FDCWD, path) : 1;

	if (files == -ENOENT)
		return "does not exist, so its disk may not be mounted";
	return files == 0 ? "is empty, so its disk may not be mounted" : label_problem(rc);
}

void label_encode(const struct label *label, uint8_t bytes[LABEL_SIZE])
{
	memset(bytes, 0, LABEL_SIZE);
	memcpy(bytes, magic, sizeof(magic));
	store_be(bytes + AT_VERSION, 2, LABEL_VERSION);
	memcpy(bytes + AT_POOL, label->pool, sizeof(label->pool));
	memcpy(bytes + AT_MEMBER, label->member, sizeof(label->member));
	store_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE, checksum(bytes, AT_CHECKSUM, 0));
}

static int write_one(const struct disk *disk, int directory, const char *name,
		     const struct label *label)
{
	uint8_t bytes[LABEL_SIZE];

	label_encode(label, bytes);
	return disk_replace(disk, directory, name, bytes, sizeof(bytes));
}

int label_restore(const struct disk *disk, int directory, const struct label *label)
{
	static const char *const names[] = { LABEL_NAME, LABEL_COPY_NAME };

	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		int rc = check_one(disk, directory, names[i]) == 0
				 ? 0
				 : write_one(disk, directory, names[i], label);
		if (rc < 0)
			return rc;
	}
	for (size_t i = 0; i < ARRAY_SIZE(subdirectories); i++) {
		int rc = disk->mkdir(directory, subdirectories[i]);
		if (rc < 0 && rc != -EEXIST)
			return rc;
	}
	return disk_sync_directory(disk, directory, ".");
}

int label_write(const struct disk *disk, int directory, const struct label *label)
{
	int rc = write_one(disk, directory, LABEL_NAME, label);

	return rc < 0 ? rc : label_restore(disk, directory, label);
}

struct erasure {
	const struct disk *disk;
	int directory;
};

static int erase_file(void *context, const char *name)
{
	const struct erasure *erasure = context;
	int rc = erasure->disk->unlink(erasure->directory, name, 0);

	return rc == -ENOENT ? 0 : rc;
}

static int erase_subdirectory(const struct disk *disk, int directory, const char *name)
{
	struct erasure erasure = { disk, disk_open_directory(disk, directory, name) };
	if (erasure.directory < 0)
		return erasure.directory == -ENOENT ? 0 : erasure.directory;

	int rc = disk->list(directory, name, erase_file, &erasure);
	disk->close(erasure.directory);
	return rc < 0 ? rc : disk->unlink(directory, name, AT_REMOVEDIR);
}

int label_erase(const struct disk *disk, int directory)
{
	struct erasure erasure = { disk, directory };
	int rc = erase_file(&erasure, BALLAST_NAME);

	if (rc == 0)
		rc = erase_file(&erasure, LABEL_COPY_NAME);
	for (size_t i = 0; rc == 0 && i < ARRAY_SIZE(subdirectories); i++)
		rc = erase_subdirectory(disk, directory, subdirectories[i]);
	if (rc == 0)
		rc = disk_sync_directory(disk, directory, ".");
	if (rc == 0)
		rc = erase_file(&erasure, LABEL_NAME);
	return rc < 0 ? rc : disk_sync_directory(disk, directory, ".");
}
