/* Names are arbitrary bytes. These helpers keep them text in messages, JSON and metrics. */
#ifndef LACUNA_COMMON_TEXT_H
#define LACUNA_COMMON_TEXT_H

#include <stddef.h>
#include <stdint.h>

/*
 * Returns a copy that is printable UTF-8: a backslash is doubled, and control characters,
 * direction marks and stray bytes become \xNN. The caller frees it. NULL means out of memory.
 */
char *text_escape(const char *bytes);

/* Reverses text_escape(), in place. */
void text_unescape(char *text);

/* Writes 2 * size digits and a terminator. */
void text_hex(char *text, const uint8_t *bytes, size_t size);

struct size_text {
	char text[16];
};

/* A size for people, such as "1.5 GiB". Use it as size_text(bytes).text within one expression. */
struct size_text size_text(uint64_t bytes);

#endif
