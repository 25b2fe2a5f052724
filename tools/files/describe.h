/*
 * How inspect learns about each kind of file: a describer turns one into a JSON object.
 *
 * Every description has a "type", and a "status" of "intact", "damaged" or "unchecked". Its strings
 * are printable, so it can be shown as it is.
 */
#ifndef LACUNA_TOOLS_DESCRIBE_H
#define LACUNA_TOOLS_DESCRIBE_H

#include "fusefs/common/json_text.h"
#include "tools/files/input.h"

#include <jansson.h>

/*
 * The input may be a directory. Returns 0, -ENOMSG if it is of another kind, -EPROTONOSUPPORT if a
 * later version wrote it, or any other -errno.
 */
typedef int describer(const struct input *input, json_t **description);

describer describe_archive;
describer describe_fragment;
describer describe_label;
describer describe_parity;
describer describe_pool;

#endif
