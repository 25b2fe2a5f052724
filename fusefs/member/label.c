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

int label_read(const struct disk *disk, int directory, struct label *label)
{
	uint8_t bytes[LABEL_SIZE];
	ssize_t size = disk_load(disk, directory, LABEL_NAME, bytes, sizeof(bytes));

	return size < 0 ? (int)size : label_parse(bytes, (size_t)size, label);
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

int label_furnish(const struct disk *disk, int directory)
{
	for (size_t i = 0; i < ARRAY_SIZE(subdirectories); i++) {
		int rc = disk->mkdir(directory, subdirectories[i]);
		if (rc < 0 && rc != -EEXIST)
			return rc;
	}
	return disk_sync_directory(disk, directory, ".");
}

int label_write(const struct disk *disk, int directory, const struct label *label)
{
	uint8_t bytes[LABEL_SIZE] = { 0 };

	memcpy(bytes, magic, sizeof(magic));
	store_be(bytes + AT_VERSION, 2, LABEL_VERSION);
	memcpy(bytes + AT_POOL, label->pool, sizeof(label->pool));
	memcpy(bytes + AT_MEMBER, label->member, sizeof(label->member));
	store_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE, checksum(bytes, AT_CHECKSUM, 0));

	int rc = disk_replace(disk, directory, LABEL_NAME, bytes, sizeof(bytes));
	return rc < 0 ? rc : label_furnish(disk, directory);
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

	for (size_t i = 0; rc == 0 && i < ARRAY_SIZE(subdirectories); i++)
		rc = erase_subdirectory(disk, directory, subdirectories[i]);
	if (rc == 0)
		rc = disk_sync_directory(disk, directory, ".");
	if (rc == 0)
		rc = erase_file(&erasure, LABEL_NAME);
	return rc < 0 ? rc : disk_sync_directory(disk, directory, ".");
}
