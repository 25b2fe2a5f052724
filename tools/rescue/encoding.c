#include "tools/rescue/encoding.h"

#include "tools/archive/pickle.h"

#include <ctype.h>
#include <stdlib.h>

ssize_t base64_decode(const char *text, size_t length, uint8_t *out, size_t room)
{
	static const char alphabet[] =
		"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
	uint32_t bits = 0;
	unsigned held = 0;
	size_t size = 0;

	if (length % 4 != 0)
		return -1;
	for (int padding = 0; padding < 2 && length > 0 && text[length - 1] == '='; padding++)
		length--;
	for (size_t i = 0; i < length; i++) {
		const char *digit = memchr(alphabet, text[i], sizeof(alphabet) - 1);

		if (!digit)
			return -1;
		bits = bits << 6 | (uint32_t)(digit - alphabet);
		held += 6;
		if (held < 8)
			continue;
		if (size == room)
			return -1;
		held -= 8;
		out[size++] = (uint8_t)(bits >> held);
	}
	return (ssize_t)size;
}

char *unquote(char *out, const char *text)
{
	while (*text) {
		if (*text != '%' || !isxdigit((unsigned char)text[1]) ||
		    !isxdigit((unsigned char)text[2])) {
			*out++ = *text++;
			continue;
		}

		char byte = (char)strtoul((char[]){ text[1], text[2], '\0' }, NULL, 16);
		out = name_from_bytes(out, &byte, 1);
		text += 3;
	}
	*out = '\0';
	return out;
}

char *name_from_bytes(char *out, const char *bytes, size_t size)
{
	for (size_t i = 0; i < size; i++) {
		if (bytes[i])
			*out++ = bytes[i];
		else
			out = stpcpy(out, PICKLE_ZERO);
	}
	*out = '\0';
	return out;
}

size_t name_to_bytes(char *out, const char *name)
{
	size_t size = 0;

	while (*name) {
		bool zero = has_prefix(name, PICKLE_ZERO);

		out[size++] = zero ? '\0' : *name;
		name += zero ? strlen(PICKLE_ZERO) : 1;
	}
	return size;
}

size_t container_length(const char *name)
{
	const char *second = *name == '/' ? strchr(name + 1, '/') : NULL;
	const char *third = second ? strchr(second + 1, '/') : NULL;

	return third ? (size_t)(third - name) : 0;
}
