/* What Swift records about an object in the extended attributes of each of its files. */
#ifndef LACUNA_TOOLS_METADATA_H
#define LACUNA_TOOLS_METADATA_H

#include "tools/archive/pickle.h"
#include "tools/files/input.h"

#include <md5.h>

#define SLO_KEY "X-Static-Large-Object"
#define DLO_KEY "X-Object-Manifest"
#define SYMLINK_KEY "X-Object-Sysmeta-Symlink-Target"

/* A shorter check must not displace the progress bar of the work that it is part of. */
#define LONG_READ (256U << 20)

struct metadata {
	uint8_t *pickle; /* NULL if the file has no metadata; then so is all else */
	size_t pickle_size;
	struct items items;
	const char *name, *timestamp;

	/* Of data. The rest have none of these. */
	const char *etag;         /* the MD5 of the object, in hexadecimal */
	const char *archive_etag; /* the MD5 of this file */
	uint64_t length;
	bool encrypted;

	/* Of an archive. */
	char *ec_type;
	unsigned k, m, index;
};

/* Returns 0, also where there is none; -EBADMSG if it is damaged; or -ENOMEM. */
int metadata_read(const struct input *input, struct metadata *metadata);
void metadata_free(struct metadata *metadata);

/* The value of a header, or NULL. */
const char *metadata_get(const struct metadata *metadata, const char *key);

/* "static", "dynamic" or NULL, from the values of SLO_KEY and DLO_KEY, which may be NULL. */
const char *manifest_kind(const char *slo, const char *dlo);

/* Parses a decimal number that `follower` ends. Returns what comes after that, or NULL. */
const char *parse_number(const char *text, char follower, uint64_t limit, uint64_t *number);

/* Whether the file has an attribute of Swift's, however damaged. */
bool metadata_exists(const struct input *input);

/* Brings the attributes of an open file into the kernel's cache. Any thread may call it. */
void metadata_prefetch(int fd);

/* Gives a rebuilt archive the metadata of a sibling, but for these two. Returns 0 or -errno. */
int metadata_write(int fd, const struct metadata *sibling, unsigned index,
		   const char *archive_etag);

/* Whether two data files' metadata agree on the object's bytes and on how they were coded. */
bool same_content(const struct metadata *a, const struct metadata *b);

/* Reads the whole archive, and says whether it matches its own ETag. */
bool archive_etag_matches(const struct input *input, const struct metadata *metadata);

#endif
