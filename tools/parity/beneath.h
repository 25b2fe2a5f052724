/*
 * The names in a parity file are untrusted, so the kernel is told to resolve them narrowly. None of
 * these calls leaves the base directory or follows a link. They return -errno, and print nothing.
 */
#ifndef LACUNA_TOOLS_PARITY_BENEATH_H
#define LACUNA_TOOLS_PARITY_BENEATH_H

#include "tools/files/input.h"

#include <string.h>

int open_beneath(int base, const char *name, int flags);
int stat_beneath(int base, const char *name, struct stat *status);

/* Opens the directory that a name lies in, after making what is missing of it if asked to. */
int parent_beneath(int base, const char *name, bool make);

/* Opens a plain file. */
int input_beneath(struct input *input, int base, const char *name);

/* What an entry is called within its parent. */
static inline const char *last_name(const char *name)
{
	const char *slash = strrchr(name, '/');

	return slash ? slash + 1 : name;
}

#endif
