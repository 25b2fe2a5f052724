#include "tools/rescue/manifest.h"

#include "plugin/common/bytes.h"
#include "tools/rescue/encoding.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

static int decode_inline(const char *text, struct part *part)
{
	size_t length = strlen(text);

	part->bytes = malloc(length + 1);
	if (!part->bytes)
		return -ENOMEM;

	ssize_t size = base64_decode(text, length, part->bytes, length);
	if (size < 0)
		return -EBADMSG;
	part->size = part->to = (uint64_t)size;
	return 0;
}

/* Swift stores every range as FIRST-LAST. */
static bool parse_range(const char *text, struct part *part)
{
	char *end;

	if (!text || !isdigit((unsigned char)*text))
		return false;
	part->from = strtoull(text, &end, 10);
	if (*end != '-' || !isdigit((unsigned char)end[1]))
		return false;

	uint64_t last = strtoull(end + 1, &end, 10);
	part->to = last + 1;
	return *end == '\0' && part->from <= last && last < part->size;
}

/* Old releases gave a nested manifest's own size, and put the whole size in its content type. */
static void correct_size(const char *type, struct part *part)
{
	const char *parameter = type ? strstr(type, "swift_bytes=") : NULL;

	if (parameter)
		part->size = strtoull(strchr(parameter, '=') + 1, NULL, 10);
}

int part_parse(const json_t *element, struct part *part)
{
	const json_t *data = json_object_get(element, "data");
	const json_t *size = json_object_get(element, "bytes");
	const json_t *range = json_object_get(element, "range");

	*part = (struct part){ 0 };
	if (data)
		return json_is_string(data) ? decode_inline(json_string_value(data), part)
					    : -EBADMSG;

	part->name = json_string_value(json_object_get(element, "name"));
	part->etag = json_string_value(json_object_get(element, "hash"));
	part->nested = json_is_true(json_object_get(element, "sub_slo"));
	part->size = (uint64_t)json_integer_value(size);
	if (part->nested)
		correct_size(json_string_value(json_object_get(element, "content_type")), part);
	part->to = part->size;
	if (!part->name || !part->etag || !json_is_integer(size) || part->size > INT64_MAX ||
	    (range && !json_is_null(range) && !parse_range(json_string_value(range), part)))
		return -EBADMSG;
	return 0;
}

char *reference_resolve(const char *near, const char *account, const char *path, bool quoted)
{
	char *name = malloc(strlen(account ? account : near) + strlen(path) + 3), *out = name;
	if (!name)
		return NULL;

	near += *near == '/';
	*out++ = '/';
	out = account ? unquote(out, account) : mempcpy(out, near, strcspn(near, "/"));
	*out++ = '/';
	path += strspn(path, "/");
	if (quoted)
		unquote(out, path);
	else
		stpcpy(out, path);
	return name;
}

void numbering_add(struct numbering *numbering, const char *name)
{
	const char *digits = name + strlen(name);

	while (digits > name && isdigit((unsigned char)digits[-1]))
		digits--;
	numbering->count++; /* one without a number may stand in any place */
	if (!*digits)
		return;

	uint64_t number = strtoull(digits, NULL, 10);
	numbering->highest = max_u64(numbering->highest, number);
	numbering->from_zero |= number == 0;
}

uint64_t numbering_gaps(const struct numbering *numbering)
{
	uint64_t found = numbering->count - numbering->from_zero;
	uint64_t gaps = numbering->highest > found ? numbering->highest - found : 0;

	return gaps <= numbering->count ? gaps : 0;
}

/* The start of the number that ends, between two slashes, just before `end`; or NULL. */
static const char *number_before(const char *text, const char *end)
{
	if (!end || end == text || end[-1] != '/')
		return NULL;

	const char *start = end - 1;
	while (start > text && isdigit((unsigned char)start[-1]))
		start--;
	return start < end - 1 && start > text && start[-1] == '/' ? start : NULL;
}

bool size_in_prefix(const char *prefix, const char *mtime, uint64_t *size)
{
	const char *number = number_before(prefix, number_before(prefix, strchr(prefix, '\0')));
	size_t length = mtime ? strlen(mtime) : 0;

	if (!number || length == 0 || (size_t)(number - prefix) <= length ||
	    memcmp(number - 1 - length, mtime, length) != 0)
		return false;
	*size = strtoull(number, NULL, 10);
	return true;
}
