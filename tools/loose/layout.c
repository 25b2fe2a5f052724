/* What writers and readers of loose fragments agree on, beyond the format. */
#include "plugin/common/bytes.h"
#include "tools/loose/loose.h"

#include <ctype.h>
#include <limits.h>
#include <string.h>

#define SUFFIX ".lacuna"
#define MAX_SHARE (1U << 20)
#define MAX_IMAGES (16U << 20)

/* Leaves room in a name for the index, the suffix, and what rebuild adds to make it unique. */
#define MAX_STEM (NAME_MAX - 32)

uint32_t loose_capacity(unsigned k, unsigned m)
{
	return run_capacity(k, min_u64(MAX_SHARE, MAX_IMAGES / (k + m)));
}

char *loose_name(const char *stem, unsigned index, unsigned width)
{
	int digits = snprintf(NULL, 0, "%u", width - 1);
	int length = (int)strnlen(stem, MAX_STEM);
	char *name;

	while (length > 0 && (stem[length] & 0xc0) == 0x80)
		length--; /* not in the middle of a UTF-8 character */
	return asprintf(&name, "%.*s.%0*u" SUFFIX, length, stem, digits, index) < 0 ? NULL : name;
}

bool same_segment(const struct run *a, const struct run *b)
{
	return a->kind == b->kind && a->segment == b->segment && a->code == b->code &&
	       a->k == b->k && a->m == b->m && memcmp(a->owner, b->owner, sizeof(a->owner)) == 0;
}

size_t loose_stem_length(const char *name)
{
	const char *suffix = strrchr(name, '.');
	if (!suffix || strcmp(suffix, SUFFIX) != 0)
		return 0;

	const char *index = suffix;
	while (index > name && isdigit((unsigned char)index[-1]))
		index--;
	return index > name && index < suffix && index[-1] == '.' ? (size_t)(index - 1 - name) : 0;
}
