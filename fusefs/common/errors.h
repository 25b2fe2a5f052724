/* Errors are -errno. Where there is a struct why, it also receives a sentence for the user. */
#ifndef LACUNA_COMMON_ERRORS_H
#define LACUNA_COMMON_ERRORS_H

#include <linux/limits.h>

struct why {
	char text[2 * PATH_MAX + 256];
};

/* Sets the sentence and returns `rc`. After -EACCES, any user but root is also told of sudo. */
int why_set(struct why *why, int rc, const char *format, ...) __attribute__((format(printf, 3, 4)));

#endif
