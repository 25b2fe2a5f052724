#include "tools/archive/filename.h"

#include "tools/files/array.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

/* Parses from `least` to `most` digits. Returns what follows, or NULL, which it also passes on. */
static const char *digits(const char *text, unsigned base, size_t least, size_t most,
			  uint64_t *number)
{
	size_t length = text ? strspn(text, base == 16 ? "0123456789abcdef" : "0123456789") : 0;

	if (length < least || length > most)
		return NULL;
	for (*number = 0; length-- > 0; text++)
		*number =
			*number * base + (unsigned)(*text <= '9' ? *text - '0' : *text - 'a' + 10);
	return text;
}

const char *timestamp_parse(const char *text, struct timestamp *time)
{
	uint64_t seconds, fraction;

	*time = (struct timestamp){ 0 };
	text = digits(text, 10, 10, 10, &seconds);
	text = text && *text == '.' ? digits(text + 1, 10, 5, 5, &fraction) : NULL;
	if (!text)
		return NULL;
	time->ticks = seconds * TICKS_PER_SECOND + fraction;
	return *text == '_' ? digits(text + 1, 16, 1, 16, &time->offset) : text;
}

int timestamp_compare(struct timestamp a, struct timestamp b)
{
	return a.ticks != b.ticks ? COMPARE(a.ticks, b.ticks) : COMPARE(a.offset, b.offset);
}

struct timestamp_text timestamp_text(struct timestamp time)
{
	struct timestamp_text out;
	int length = snprintf(out.text, sizeof(out.text), "%010" PRIu64 ".%05" PRIu64,
			      time.ticks / TICKS_PER_SECOND, time.ticks % TICKS_PER_SECOND);

	if (time.offset)
		snprintf(out.text + length, sizeof(out.text) - (size_t)length, "_%016" PRIx64,
			 time.offset);
	return out;
}

static const char *parse_index(const char *text, struct filename *parsed)
{
	uint64_t index = 0;

	text = digits(text, 10, 1, 3, &index);
	parsed->index = (int)index;
	parsed->durable = text && strncmp(text, "#d", 2) == 0;
	return parsed->durable ? text + 2 : text;
}

static const char *parse_delta(const char *text, struct filename *parsed)
{
	bool earlier = *text == '-';
	uint64_t delta = 0, ticks = parsed->time.ticks;

	text = digits(text + 1, 16, 1, 13, &delta);
	if (earlier && delta > ticks)
		return NULL;
	parsed->type_time = delta ? (struct timestamp){ earlier ? ticks - delta : ticks + delta, 0 }
				  : parsed->time;
	return text;
}

bool filename_parse(const char *name, struct filename *parsed)
{
	static const char *const extensions[] = { [ROLE_TOMBSTONE] = ".ts",
						  [ROLE_DURABLE] = ".durable",
						  [ROLE_DATA] = ".data",
						  [ROLE_META] = ".meta" };

	*parsed = (struct filename){ .index = -1, .durable = true };

	const char *rest = timestamp_parse(name, &parsed->time);
	if (rest && *rest == '#') {
		parsed->role = ROLE_DATA;
		rest = parse_index(rest + 1, parsed);
	} else if (rest && (*rest == '+' || *rest == '-')) {
		parsed->role = ROLE_META;
		rest = parse_delta(rest, parsed);
	} else {
		while (rest && parsed->role < ROLE_META &&
		       strcmp(rest, extensions[parsed->role]) != 0)
			parsed->role++;
	}
	return rest && strcmp(rest, extensions[parsed->role]) == 0;
}
