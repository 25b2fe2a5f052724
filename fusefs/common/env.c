#include "fusefs/common/env.h"

#include "fusefs/common/clock.h"

#include <stdarg.h>
#include <stdio.h>

#define TURN_US 2000
#define PAUSE_NS 20000

/*
 * A mutex goes to whoever asks first, which is never a thread that has yet to
 * wake. So it pauses.
 */
void env_yield(struct env *env)
{
	bool pause = clock_us() - env->yielded_at > TURN_US;

	env_unlock(env);
	if (pause)
		nanosleep(&(struct timespec){ .tv_nsec = PAUSE_NS }, NULL);
	env_lock(env);
	if (pause)
		env->yielded_at = clock_us();
}

void env_pause(void *env)
{
	env_yield(env);
}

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
