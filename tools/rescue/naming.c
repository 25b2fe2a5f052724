#include "tools/rescue/naming.h"

#include "plugin/common/bytes.h"
#include "tools/archive/pickle.h"
#include "tools/rescue/encoding.h"

#include <limits.h>
#include <sha2.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define VERSIONS_MARK PICKLE_ZERO "versions" PICKLE_ZERO
#define LAST_TICK UINT64_C(999999999999999)

/* What the path of an old version adds to a part at most: RESERVED, a time and a role. */
#define VERSION_ROOM 48

struct digest naming_digest(const char *bytes, size_t length)
{
	char text[SHA256_DIGEST_STRING_LENGTH];
	struct digest digest = { "" };

	SHA256Data((const uint8_t *)bytes, length, text);
	memcpy(digest.text, text, sizeof(digest.text) - 1);
	return digest;
}

char *naming_mark(char *out, const char *part, size_t length, const char *role, const char *tag,
		  size_t limit)
{
	size_t kept = min_u64(length, limit - strlen(RESERVED "--") - strlen(role) - strlen(tag));

	while (kept > 0 && kept < length && (part[kept] & 0xc0) == 0x80)
		kept--; /* not in the middle of a UTF-8 character */
	for (size_t i = 0; i < kept; i++) {
		bool zero =
			part[i] == PICKLE_ZERO[0] && i + 1 < kept && part[i + 1] == PICKLE_ZERO[1];

		*out++ = zero || part[i] == '/' || (i == 0 && part[i] == '.') ? '_' : part[i];
		i += zero;
	}
	return out + sprintf(out, "%s-%s-%s", RESERVED, role, tag);
}

static bool is_plain(const char *part, size_t length, size_t limit)
{
	return length <= limit && (length > 2 || strspn(part, ".") < length) &&
	       !memmem(part, length, RESERVED, strlen(RESERVED)) &&
	       !memmem(part, length, PICKLE_ZERO, strlen(PICKLE_ZERO));
}

static char *escape(char *out, const char *part, size_t length, const char *role, size_t limit)
{
	return naming_mark(out, part, length, role, naming_digest(part, length).text, limit);
}

static char *plain_path(const char *name, const char *role, size_t limit)
{
	char path[MAX_PATH_LENGTH + NAME_MAX + 2], *out = path;
	const char *part = name;

	while (*part == '/' && out - path <= MAX_PATH_LENGTH) {
		size_t length = strcspn(++part, "/");
		bool last = part[length] == '\0';

		if (out > path)
			*out++ = '/';
		if (is_plain(part, length, limit) && !(last && role))
			out = mempcpy(out, part, length);
		else
			out = escape(out, part, length,
				     !last  ? "dir"
				     : role ? role
					    : "file",
				     limit);
		part += length;
	}
	if (*name != '/' || out - path > MAX_PATH_LENGTH)
		out = escape(path, name, strlen(name), "path", limit);
	*out = '\0';
	return strdup(path);
}

bool old_version_parse(const char *name, struct old_version *version)
{
	size_t length = container_length(name);
	if (length == 0 || strlen(name) >= sizeof(version->of))
		return false;

	const char *container = strchr(name + 1, '/') + 1, *object = name + length + 1;
	if (!has_prefix(container, VERSIONS_MARK) || !has_prefix(object, PICKLE_ZERO))
		return false;
	object += strlen(PICKLE_ZERO);

	const char *zero = strstr(object, PICKLE_ZERO);
	const char *end = zero ? timestamp_parse(zero + strlen(PICKLE_ZERO), &version->id) : NULL;
	if (!end || *end || strchr(zero, '_'))
		return false;
	version->id.ticks = LAST_TICK - version->id.ticks;

	char *out = mempcpy(version->of, name, (size_t)(container - name));
	container += strlen(VERSIONS_MARK);
	out = mempcpy(out, container, (size_t)(name + length + 1 - container));
	*(char *)mempcpy(out, object, (size_t)(zero - object)) = '\0';
	return true;
}

char *old_versions_prefix(const char *prefix)
{
	const char *container = strchr(prefix + 1, '/') + 1;
	const char *start = prefix + container_length(prefix) + 1;
	char *hidden;

	return asprintf(&hidden, "%.*s%s%.*s%s%s", (int)(container - prefix), prefix, VERSIONS_MARK,
			(int)(start - container), container, *start ? PICKLE_ZERO : "", start) < 0
		       ? NULL
		       : hidden;
}

/* `base` is the path of the object itself. The time has no colons, which exFAT would refuse. */
static char *version_path(const char *base, struct timestamp id, const char *role)
{
	const char *object = strchr(strchr(base, '/') + 1, '/');
	time_t seconds = (time_t)(id.ticks / TICKS_PER_SECOND);
	char date[24], *path;
	struct tm parts;

	strftime(date, sizeof(date), "%FT%H.%M.%S", gmtime_r(&seconds, &parts));
	return asprintf(&path, "%.*s%s-versions%s%s-%s.%05uZ%s%s", (int)(object - base), base,
			RESERVED, object, RESERVED, date, (unsigned)(id.ticks % TICKS_PER_SECOND),
			role ? "-" : "", role ? role : "") < 0
		       ? NULL
		       : path;
}

char *naming_path(const char *name, const char *role, size_t limit)
{
	struct old_version version;

	limit = min_u64(limit, NAME_MAX);
	if (limit < MIN_NAME_LIMIT + VERSION_ROOM || !old_version_parse(name, &version))
		return plain_path(name, role, limit);

	char *base = plain_path(version.of, NULL, limit - VERSION_ROOM);
	if (!base)
		return NULL;

	bool fits = strchr(base, '/') && strlen(base) + 2 * VERSION_ROOM <= MAX_PATH_LENGTH;
	char *path = fits ? version_path(base, version.id, role) : plain_path(name, role, limit);
	free(base);
	return path;
}
