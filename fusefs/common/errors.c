#include "fusefs/common/errors.h"

#include <stdarg.h>
#include <stdio.h>

int why_set(struct why *why, int rc, const char *format, ...)
{
	va_list list;

	va_start(list, format);
	vsnprintf(why->text, sizeof(why->text), format, list);
	va_end(list);
	return rc;
}
