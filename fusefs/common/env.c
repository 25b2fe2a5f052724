#include "fusefs/common/env.h"

#include <stdarg.h>
#include <stdio.h>

void env_log(const struct env *env, const char *format, ...)
{
	struct why line;
	va_list list;

	if (!env->options.log)
		return;
	va_start(list, format);
	vsnprintf(line.text, sizeof(line.text), format, list);
	va_end(list);
	env->options.log(env->options.context, line.text);
}

struct env_path env_file(const struct env *env, const char *name)
{
	struct env_path path;

	snprintf(path.text, sizeof(path.text), "%s/%s", env->directory, name);
	return path;
}
