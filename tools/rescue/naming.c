#include "tools/rescue/naming.h"

#include "plugin/common/bytes.h"
#include "tools/archive/pickle.h"

#include <limits.h>
#include <sha2.h>
#include <stdio.h>
#include <stdlib.h>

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

char *naming_path(const char *name, const char *role, size_t limit)
{
	char path[MAX_PATH_LENGTH + NAME_MAX + 2], *out = path;
	const char *part = name;

	limit = min_u64(limit, NAME_MAX);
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
