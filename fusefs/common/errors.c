#include "fusefs/common/errors.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int why_set(struct why *why, int rc, const char *format, ...)
{
	va_list list;

	va_start(list, format);
	vsnprintf(why->text, sizeof(why->text), format, list);
	va_end(list);

	size_t used = strlen(why->text);
	if (rc == -EACCES && geteuid() != 0)
		snprintf(why->text + used, sizeof(why->text) - used,
			 "; run this with sudo, or as the owner");
	return rc;
}
