/*
 * Text for people and from them. Names are arbitrary bytes, and these helpers keep them text in
 * messages, JSON and metrics. Sizes and times are read here too, for every command and option.
 */
#ifndef LACUNA_COMMON_TEXT_H
#define LACUNA_COMMON_TEXT_H

#include <stdbool.h>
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

enum quantity {
	QUANTITY_COUNT, /* 12 */
	QUANTITY_SIZE,  /* in bytes: 4096, 64K, 1.5G, 2 TiB. Every unit is a power of 1024 */
	QUANTITY_RATE,  /* in bytes a second: a size, or 50MB/s */
	QUANTITY_TIME,  /* in milliseconds: 30s, 15min, 2H, 1.5 days, 1h30m */
};

/*
 * Reads a quantity as people type it, in either case. A time needs its unit, and so does a rate
 * below a million, as whoever types 50 does not mean bytes. Returns false if the text is no such
 * quantity, or one that 64 bits cannot hold.
 */
bool text_quantity(const char *text, enum quantity kind, uint64_t *value);

#endif
