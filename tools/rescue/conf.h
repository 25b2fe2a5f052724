/*
 * Swift's configuration files, read as Python's ConfigParser reads them: a value has no comment
 * after it, goes on over lines that are indented further than its name, and has %% for %. The files
 * hold secrets, so no message quotes them.
 */
#ifndef LACUNA_TOOLS_CONF_H
#define LACUNA_TOOLS_CONF_H

#include "tools/cli/cli.h"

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
	struct setting *settings;
	size_t count;
};

/* The file may be a pipe. Says why if it fails. Free it in either case. */
enum exit_status conf_read(struct conf *conf, const char *path);

/* The value in that section, or else in [DEFAULT], or else NULL. */
const char *conf_get(const struct conf *conf, const char *section, const char *name);

/* Wipes what it held. */
void conf_free(struct conf *conf);

#endif
