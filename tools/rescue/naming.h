/*
 * Turns an object's name, which may be any bytes, into a relative path that stays in its directory
 * and is no other object's.
 *
 * A part between slashes that cannot be a file name as it is becomes START%lacuna-ROLE-HASH, with
 * as much of its start as fits and a hash of all of it. So does any part with "%lacuna" in it, and
 * that leaves all such names to us. An old version of an object uses two of them, and becomes
 * ACCOUNT/CONTAINER%lacuna-versions/NAME%lacuna-TIME.
 */
#ifndef LACUNA_TOOLS_NAMING_H
#define LACUNA_TOOLS_NAMING_H

#include "tools/archive/filename.h"

#include <stddef.h>

#define RESERVED "%lacuna"

/* The least limit on file names that leaves room for an escaped one. */
#define MIN_NAME_LIMIT 64

/* A name whose path would be longer is escaped as a whole, so that other programs can open it. */
#define MAX_PATH_LENGTH 3072

/*
 * With a `role` of up to 11 letters, the last part is escaped in any case. `limit` is the length
 * of the longest file name. The caller frees the path; NULL means out of memory.
 */
char *naming_path(const char *name, const char *role, size_t limit);

/* Writes START%lacuna-ROLE-TAG and a terminator, in at most limit + 1 bytes. Returns its end. */
char *naming_mark(char *out, const char *part, size_t length, const char *role, const char *tag,
		  size_t limit);

/*
 * Swift keeps the versions of /A/C/NAME as /A/\0versions\0C/\0NAME\0TIME, with a time that counts
 * down, so that the newest is listed first.
 */
struct old_version {
	char of[MAX_PATH_LENGTH]; /* /A/C/NAME */
	struct timestamp id;
};

/* False if the name is not that of a version. */
bool old_version_parse(const char *name, struct old_version *version);

/* The prefix of the versions of objects under /A/C/[START], to be freed; NULL is out of memory. */
char *old_versions_prefix(const char *prefix);

struct digest {
	char text[33];
};

/* Half of SHA-256, in hexadecimal. MD5 would let a user give two objects one path. */
struct digest naming_digest(const char *bytes, size_t length);

#endif
