#include "tools/archive/metadata.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/cli/progress.h"

#include <ctype.h>
#include <errno.h>
#include <lacuna/stripe.h>
#include <linux/limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/xattr.h>

/* The pickle is cut into pieces named ATTRIBUTE, ATTRIBUTE1, ATTRIBUTE2 and so on. */
#define ATTRIBUTE "user.swift.metadata"
#define CHECKSUM_ATTRIBUTE "user.swift.metadata_checksum"

#define ARCHIVE_ETAG_KEY "ETag"
#define INDEX_KEY "X-Object-Sysmeta-Ec-Frag-Index"

#define MD5_TEXT_SIZE (MD5_DIGEST_STRING_LENGTH - 1)

struct piece_name {
	char text[sizeof(ATTRIBUTE) + 10];
};

static struct piece_name piece_name(unsigned number)
{
	struct piece_name name = { ATTRIBUTE };

	if (number > 0)
		snprintf(name.text, sizeof(name.text), ATTRIBUTE "%u", number);
	return name;
}

bool metadata_exists(const struct input *input)
{
	return fgetxattr(input_fd(input), ATTRIBUTE, NULL, 0) >= 0;
}

void metadata_prefetch(int fd)
{
	fgetxattr(fd, ATTRIBUTE, NULL, 0);
}

static int read_pickle(int fd, struct metadata *metadata)
{
	for (unsigned number = 0;; number++) {
		struct piece_name name = piece_name(number);

		ssize_t size = fgetxattr(fd, name.text, NULL, 0);
		if (size <= 0)
			return number > 0 ? 0 : -EBADMSG;
		if ((size_t)size > PICKLE_MAX_SIZE - metadata->pickle_size)
			return -EBADMSG;

		uint8_t *pickle = realloc(metadata->pickle, metadata->pickle_size + (size_t)size);
		if (!pickle)
			return -ENOMEM;
		metadata->pickle = pickle;
		if (fgetxattr(fd, name.text, pickle + metadata->pickle_size, (size_t)size) != size)
			return -EBADMSG;
		metadata->pickle_size += (size_t)size;
	}
}

/* Old releases of Swift wrote no checksum. */
static bool checksum_holds(int fd, const struct metadata *metadata)
{
	char stored[MD5_DIGEST_STRING_LENGTH] = "", computed[MD5_DIGEST_STRING_LENGTH];

	if (fgetxattr(fd, CHECKSUM_ATTRIBUTE, stored, MD5_TEXT_SIZE) < 0)
		return errno == ENODATA;
	return strcmp(stored, MD5Data(metadata->pickle, metadata->pickle_size, computed)) == 0;
}

const char *parse_number(const char *text, char follower, uint64_t limit, uint64_t *number)
{
	char *end;

	if (!text || !isdigit((unsigned char)*text))
		return NULL;
	*number = strtoull(text, &end, 10);
	return *end == follower && *number <= limit ? end + 1 : NULL;
}

/* Cuts "lacuna_rs 10+4" down to the ec_type. */
static bool parse_scheme(struct metadata *metadata)
{
	char *space = strchr(metadata->ec_type, ' ');
	uint64_t k, m;

	if (!space)
		return false;
	*space = '\0';

	const char *rest = parse_number(space + 1, '+', LACUNA_STRIPE_MAX_FRAGMENTS, &k);
	if (!parse_number(rest, '\0', LACUNA_STRIPE_MAX_FRAGMENTS, &m))
		return false;
	metadata->k = (unsigned)k;
	metadata->m = (unsigned)m;
	return true;
}

const char *metadata_get(const struct metadata *metadata, const char *key)
{
	return items_get(&metadata->items, key);
}

const char *manifest_kind(const char *slo, const char *dlo)
{
	if (slo && strcasecmp(slo, "true") == 0)
		return "static";
	return dlo ? "dynamic" : NULL;
}

static int parse_archive(struct metadata *metadata, const char *scheme)
{
	uint64_t index;

	metadata->ec_type = strdup(scheme);
	if (!metadata->ec_type)
		return -ENOMEM;
	metadata->etag = metadata_get(metadata, "X-Object-Sysmeta-Ec-Etag");
	if (!metadata->etag || !metadata->archive_etag || !parse_scheme(metadata) ||
	    !parse_number(metadata_get(metadata, "X-Object-Sysmeta-Ec-Content-Length"), '\0',
			  INT64_MAX, &metadata->length) ||
	    !parse_number(metadata_get(metadata, INDEX_KEY), '\0', UINT16_MAX, &index) ||
	    index >= metadata->k + metadata->m)
		return -EBADMSG;
	metadata->index = (unsigned)index;
	return 0;
}

static int parse_pickle(struct metadata *metadata)
{
	int rc = pickle_load(metadata->pickle, metadata->pickle_size, &metadata->items);
	if (rc < 0)
		return rc;

	metadata->name = metadata_get(metadata, "name");
	metadata->timestamp = metadata_get(metadata, "X-Timestamp");
	metadata->archive_etag = metadata_get(metadata, ARCHIVE_ETAG_KEY);
	metadata->encrypted = metadata_get(metadata, "X-Object-Sysmeta-Crypto-Body-Meta");
	if (!metadata->name || !metadata->timestamp)
		return -EBADMSG;

	const char *scheme = metadata_get(metadata, "X-Object-Sysmeta-Ec-Scheme");
	if (scheme)
		return parse_archive(metadata, scheme);

	/* An archive that does not say how it was coded must not pass for a replica. */
	if (metadata_get(metadata, INDEX_KEY))
		return -EBADMSG;
	metadata->etag = metadata->archive_etag;
	return !metadata->etag || parse_number(metadata_get(metadata, "Content-Length"), '\0',
					       INT64_MAX, &metadata->length)
		       ? 0
		       : -EBADMSG;
}

int metadata_read(const struct input *input, struct metadata *metadata)
{
	*metadata = (struct metadata){ 0 };
	if (!metadata_exists(input))
		return 0;

	int rc = read_pickle(input_fd(input), metadata);
	if (rc == 0)
		rc = checksum_holds(input_fd(input), metadata) ? parse_pickle(metadata) : -EBADMSG;
	if (rc < 0)
		metadata_free(metadata);
	return rc;
}

void metadata_free(struct metadata *metadata)
{
	free(metadata->pickle);
	items_free(&metadata->items);
	free(metadata->ec_type);
	*metadata = (struct metadata){ 0 };
}

static int write_pickle(int fd, const uint8_t *pickle, size_t size)
{
	char sum[MD5_DIGEST_STRING_LENGTH];
	unsigned number = 0;

	for (size_t at = 0; at < size; at += XATTR_SIZE_MAX) {
		struct piece_name name = piece_name(number++);

		if (fsetxattr(fd, name.text, pickle + at, min_u64(size - at, XATTR_SIZE_MAX), 0) <
		    0)
			return -errno;
	}
	MD5Data(pickle, size, sum);
	return fsetxattr(fd, CHECKSUM_ATTRIBUTE, sum, MD5_TEXT_SIZE, 0) < 0 ? -errno : 0;
}

int metadata_write(int fd, const struct metadata *sibling, unsigned index, const char *archive_etag)
{
	size_t size = sibling->pickle_size;
	char number[16];

	uint8_t *pickle = malloc(size + 2 * PICKLE_ITEM_SIZE);
	if (!pickle)
		return -ENOMEM;

	snprintf(number, sizeof(number), "%u", index);
	memcpy(pickle, sibling->pickle, size);
	size = pickle_set(pickle, size, INDEX_KEY, number);
	size = pickle_set(pickle, size, ARCHIVE_ETAG_KEY, archive_etag);

	int rc = write_pickle(fd, pickle, size);
	free(pickle);
	return rc;
}

bool same_content(const struct metadata *a, const struct metadata *b)
{
	if (!a->etag || !b->etag || strcmp(a->etag, b->etag) != 0 || a->length != b->length)
		return false;
	if (!a->ec_type || !b->ec_type)
		return !a->ec_type && !b->ec_type;
	return strcmp(a->ec_type, b->ec_type) == 0 && a->k == b->k && a->m == b->m;
}

bool archive_etag_matches(const struct input *input, const struct metadata *metadata)
{
	char sum[MD5_DIGEST_STRING_LENGTH];
	uint8_t bytes[1 << 16];
	MD5_CTX md5;

	MD5Init(&md5);
	for (uint64_t at = 0; at < input->size && !cli_interrupted(); at += sizeof(bytes)) {
		size_t size = min_u64(input->size - at, sizeof(bytes));

		if (!input_read(input, at, bytes, size))
			return false;
		MD5Update(&md5, bytes, size);
		if (at >= LONG_READ)
			progress_show("checking an archive", at, input->size);
	}
	return strcmp(MD5End(&md5, sum), metadata->archive_etag) == 0;
}
