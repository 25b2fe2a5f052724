/* What Swift records about an object in the extended attributes of each of its archives. */
#ifndef LACUNA_TOOLS_METADATA_H
#define LACUNA_TOOLS_METADATA_H

#include "tools/files/input.h"

#include <md5.h>

struct metadata {
	uint8_t *pickle; /* NULL if the archive has no metadata; then so is all else */
	size_t pickle_size;
	char *name, *timestamp;
	char *etag;         /* the MD5 of the object, in hexadecimal */
	char *archive_etag; /* the MD5 of this archive */
	char *ec_type;
	unsigned k, m, index;
	uint64_t length;
	bool encrypted;
};

/*
 * Returns 0, also where there is none; -EBADMSG if it is damaged; -ENOMSG if it is that of
 * something else of Swift's, such as a replica or a tombstone; or -ENOMEM.
 */
int metadata_read(const struct input *input, struct metadata *metadata);
void metadata_free(struct metadata *metadata);

/* Whether the file has an attribute of Swift's, however damaged. */
bool metadata_exists(const struct input *input);

/* Gives a rebuilt archive the metadata of a sibling, but for these two. Returns 0 or -errno. */
int metadata_write(int fd, const struct metadata *sibling, unsigned index,
		   const char *archive_etag);

/* Whether two archives' metadata agree on the object's bytes and on how they were coded. */
bool same_content(const struct metadata *a, const struct metadata *b);

/* Reads the whole archive, and says whether it matches its own ETag. */
bool archive_etag_matches(const struct input *input, const struct metadata *metadata);

#endif
