/*
 * The ways in which Swift spells bytes as text. Names here are C strings, in which a zero byte is
 * spelt PICKLE_ZERO.
 */
#ifndef LACUNA_TOOLS_ENCODING_H
#define LACUNA_TOOLS_ENCODING_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/types.h>

/* RFC 4648, section 4. Returns the number of bytes, or -1 if the text is invalid or too long. */
ssize_t base64_decode(const char *text, size_t length, uint8_t *out, size_t room);

/* Undoes a URL's escapes. The result is never longer than the text. Returns its end. */
char *unquote(char *out, const char *text);

/* Makes a name of any bytes. That takes up to 2 * size + 1 bytes. Returns its end. */
char *name_from_bytes(char *out, const char *bytes, size_t size);

/* The reverse, which is never longer than the name. Returns the number of bytes. */
size_t name_to_bytes(char *out, const char *name);

static inline bool has_prefix(const char *name, const char *prefix)
{
	return strncmp(name, prefix, strlen(prefix)) == 0;
}

/* The length of the /ACCOUNT/CONTAINER that a name begins with, or 0 unless a slash follows it. */
size_t container_length(const char *name);

#endif
