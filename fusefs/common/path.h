/* Whether an absolute path is the directory, or lies under it. */
#ifndef LACUNA_COMMON_PATH_H
#define LACUNA_COMMON_PATH_H

#include <stdbool.h>
#include <string.h>

static inline bool path_within(const char *path, const char *directory)
{
	size_t size = strlen(directory);

	return strncmp(path, directory, size) == 0 &&
	       (path[size] == '/' || path[size] == '\0' || size == 1);
}

#endif
