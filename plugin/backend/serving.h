/* Which stock ec_types the operator has asked Lacuna to code. */
#ifndef LACUNA_BACKEND_SERVING_H
#define LACUNA_BACKEND_SERVING_H

#include "plugin/backend/coder.h"

#define SERVE_VARIABLE "LACUNA_SERVE"
#define SWIFT_CONF "/etc/swift/swift.conf"

struct serving {
	uint32_t types;   /* bit i is set if backend_types[i] is named */
	char unknown[64]; /* a name that is none of those, or a misspelt option; or empty */
};

/*
 * Takes the names from $LACUNA_SERVE if that is set, even to nothing, and otherwise from `serve` in
 * the [lacuna] section of the file. As for Swift, a file that cannot be read is an empty one.
 */
struct serving serving_read(const char *swift_conf);

static inline bool serving_has(const struct serving *serving, const struct backend_type *type)
{
	return serving->types >> (type - backend_types) & 1;
}

#endif
