#include "fusefs/common/text.h"

#include <ctype.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool printable(uint32_t point)
{
	bool control = point < 0x20 || (point >= 0x7f && point < 0xa0);
	bool reorders =
		(point >= 0x2028 && point <= 0x202e) || (point >= 0x2066 && point <= 0x2069);
	bool surrogate = point >= 0xd800 && point <= 0xdfff;

	return !control && !reorders && !surrogate && point <= 0x10ffff;
}

/* The length of the printable UTF-8 character at `at`, or 0. */
static size_t character_length(const unsigned char *at)
{
	static const uint32_t least[] = { 0, 0, 0x80, 0x800, 0x10000 };

	if (at[0] < 0x80)
		return printable(at[0]);
	if (at[0] < 0xc0 || at[0] >= 0xf8)
		return 0;

	size_t length = at[0] >= 0xf0 ? 4 : at[0] >= 0xe0 ? 3 : 2;
	uint32_t point = at[0] & (0x7fU >> length);
	for (size_t i = 1; i < length; i++) {
		if ((at[i] & 0xc0) != 0x80)
			return 0;
		point = point << 6 | (at[i] & 0x3f);
	}
	return point >= least[length] && printable(point) ? length : 0;
}

char *text_escape(const char *bytes)
{
	char *text = malloc(4 * strlen(bytes) + 1);
	if (!text)
		return NULL;

	char *out = text;
	for (const unsigned char *at = (const unsigned char *)bytes; *at;) {
		size_t length = character_length(at);

		if (length == 0) {
			out += sprintf(out, "\\x%02x", *at++);
			continue;
		}
		if (*at == '\\')
			*out++ = '\\';
		out = mempcpy(out, at, length);
		at += length;
	}
	*out = '\0';
	return text;
}

void text_unescape(char *text)
{
	char *out = text;

	for (const char *at = text; *at;) {
		if (at[0] == '\\' && at[1] == 'x' && isxdigit((unsigned char)at[2]) &&
		    isxdigit((unsigned char)at[3])) {
			*out++ = (char)strtoul((char[]){ at[2], at[3], '\0' }, NULL, 16);
			at += 4;
		} else {
			at += at[0] == '\\' && at[1] == '\\';
			*out++ = *at++;
		}
	}
	*out = '\0';
}

void text_hex(char *text, const uint8_t *bytes, size_t size)
{
	*text = '\0';
	for (size_t i = 0; i < size; i++)
		snprintf(text + 2 * i, 3, "%02x", bytes[i]);
}

struct size_text size_text(uint64_t bytes)
{
	static const char *const units[] = { "B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB" };
	struct size_text size;
	double value = (double)bytes;
	unsigned unit = 0;

	for (; value >= 1024; unit++)
		value /= 1024;
	snprintf(size.text, sizeof(size.text), "%.*f %s", unit > 0, value, units[unit]);
	return size;
}
