/* What Swift's large objects and symlinks refer to, as its middleware stores that. */
#ifndef LACUNA_TOOLS_MANIFEST_H
#define LACUNA_TOOLS_MANIFEST_H

#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

/* Swift's default limit is 8 MiB, before it adds its own fields. */
#define MAX_MANIFEST_SIZE (32U << 20)

/* An element of a static manifest. Its strings lie in the JSON. */
struct part {
	const char *name; /* /CONTAINER/OBJECT, or NULL if the bytes are in the manifest */
	const char *etag;
	bool nested;       /* it is a static large object itself */
	uint64_t size;     /* of the whole segment */
	uint64_t from, to; /* the bytes of it that are used */
	uint8_t *bytes;    /* if they are in the manifest; the caller frees them */
};

/* Returns 0, -EBADMSG or -ENOMEM. */
int part_parse(const json_t *element, struct part *part);

/*
 * /ACCOUNT/PATH, where the account is `account` or else that of the object `near`. `account`, and
 * the path if it is `quoted`, are escaped as in a URL. The caller frees it; NULL is out of memory.
 */
char *reference_resolve(const char *near, const char *account, const char *path, bool quoted);

/*
 * A dynamic manifest lists no segments, but clients number them, and so a loss may show. One that
 * is all zeros has seen none.
 */
struct numbering {
	uint64_t count, highest;
	bool from_zero;
};

void numbering_add(struct numbering *numbering, const char *name);

/* How many are missing before the highest; 0 if so many are that they can be no serial numbers. */
uint64_t numbering_gaps(const struct numbering *numbering);

/*
 * The `swift` client puts its segments under NAME/MTIME/SIZE/SEGMENT-SIZE/, and gives the manifest
 * that MTIME as metadata. Sets *size if the prefix ends so. `mtime` may be NULL.
 */
bool size_in_prefix(const char *prefix, const char *mtime, uint64_t *size);

#endif
