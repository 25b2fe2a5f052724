/*
 * Swift's configuration files, read as Python's ConfigParser reads them: a line may be of any
 * length, and a value has no comment after it, goes on over lines that are indented further than
 * its name, and has %% for %. The INI libraries for C differ from Swift in these.
 *
 * The files hold secrets, so no message may quote them.
 */
#ifndef LACUNA_BACKEND_CONF_H
#define LACUNA_BACKEND_CONF_H

#include <stddef.h>

#define MAX_CONF_SIZE (1 << 20)

struct setting {
	const char *section, *name;
	char *value;
	unsigned line;
};

/* One that is all zeros is empty. */
struct conf {
	char *text;
	size_t size;
	struct setting *settings;
	size_t count;
	unsigned bad_line; /* the first that was passed over as no section or setting, or 0 */
};

/*
 * The file may be a pipe. Returns 0 or -errno, which is -EBADMSG if it is not text or is not below
 * MAX_CONF_SIZE. Free the result in either case.
 */
int conf_read(struct conf *conf, const char *path);

/* The value in that section, or else in [DEFAULT], or else NULL. */
const char *conf_get(const struct conf *conf, const char *section, const char *name);

/* Wipes what it held. */
void conf_free(struct conf *conf);

#endif
