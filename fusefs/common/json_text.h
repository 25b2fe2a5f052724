/* Any bytes as an escaped JSON string, or JSON's null for NULL. Returns NULL if out of memory. */
#ifndef LACUNA_COMMON_JSON_TEXT_H
#define LACUNA_COMMON_JSON_TEXT_H

#include "fusefs/common/text.h"

#include <jansson.h>
#include <stdlib.h>

static inline json_t *json_text(const char *bytes)
{
	if (!bytes)
		return json_null();

	char *text = text_escape(bytes);
	json_t *string = text ? json_string(text) : NULL;
	free(text);
	return string;
}

#endif
