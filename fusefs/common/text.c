#include "fusefs/common/text.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define LEAST_BARE_RATE 1000000
#define MAX_FRACTION_SCALE 1000000000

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

struct unit {
	const char *names; /* each followed by a space */
	uint64_t worth;
};

static const struct unit size_units[] = {
	{ "b byte bytes ", 1 },      { "k kb kib ", 1ULL << 10 },
	{ "m mb mib ", 1ULL << 20 }, { "g gb gib ", 1ULL << 30 },
	{ "t tb tib ", 1ULL << 40 }, { "p pb pib ", 1ULL << 50 },
	{ "e eb eib ", 1ULL << 60 }, { NULL, 0 },
};

static const struct unit time_units[] = {
	{ "s sec secs second seconds ", 1000 },
	{ "m min mins minute minutes ", 60ULL * 1000 },
	{ "h hr hrs hour hours ", 60ULL * 60 * 1000 },
	{ "d day days ", 24ULL * 60 * 60 * 1000 },
	{ "w week weeks ", 7ULL * 24 * 60 * 60 * 1000 },
	{ NULL, 0 },
};

static const char *skip_blanks(const char *text)
{
	return text + strspn(text, " \t");
}

/* Takes the word at *text. Returns what that unit is worth, or 0 if it is not among them. */
static uint64_t take_unit(const char **text, const struct unit *units)
{
	const char *word = *text;
	size_t length = 0;

	while (isalpha((unsigned char)word[length]))
		length++;
	*text = skip_blanks(word + length);
	for (; units && units->names; units++)
		for (const char *name = units->names; *name; name = strchr(name, ' ') + 1)
			if (strncasecmp(name, word, length) == 0 && name[length] == ' ')
				return units->worth;
	return 0;
}

/* Takes a number with its unit, which *bare says it lacks. A fraction is rounded down. */
static bool take_term(const char **text, const struct unit *units, uint64_t *value, bool *bare)
{
	uint64_t whole = 0, fraction = 0, scale = 1;
	const char *at = *text;

	for (; isdigit((unsigned char)*at); at++)
		if (__builtin_mul_overflow(whole, 10, &whole) ||
		    __builtin_add_overflow(whole, *at - '0', &whole))
			return false;
	if (*at == '.' && isdigit((unsigned char)at[1])) {
		for (at++; isdigit((unsigned char)*at) && scale < MAX_FRACTION_SCALE; at++) {
			fraction = fraction * 10 + (uint64_t)(*at - '0');
			scale *= 10;
		}
		at += strspn(at, "0123456789");
	}
	if (at == *text)
		return false;

	*text = skip_blanks(at);
	*bare = !isalpha((unsigned char)**text);

	uint64_t worth = *bare ? 1 : take_unit(text, units);
	uint64_t part = worth / scale * fraction + worth % scale * fraction / scale;
	return worth > (fraction != 0) && !__builtin_mul_overflow(whole, worth, value) &&
	       !__builtin_add_overflow(*value, part, value);
}

static bool read_time(const char *text, uint64_t *milliseconds)
{
	uint64_t term;
	bool bare;

	*milliseconds = 0;
	do {
		if (!take_term(&text, time_units, &term, &bare) || bare ||
		    __builtin_add_overflow(*milliseconds, term, milliseconds))
			return false;
	} while (*text);
	return true;
}

bool text_quantity(const char *text, enum quantity kind, uint64_t *value)
{
	bool bare;

	text = skip_blanks(text);
	if (kind == QUANTITY_TIME)
		return read_time(text, value);
	if (!take_term(&text, kind == QUANTITY_COUNT ? NULL : size_units, value, &bare))
		return false;
	if (kind != QUANTITY_RATE)
		return *text == '\0';

	if (*text == '/') {
		text = skip_blanks(text + 1);
		if (take_unit(&text, time_units) != time_units[0].worth)
			return false;
	}
	return *text == '\0' && (!bare || *value >= LEAST_BARE_RATE);
}
