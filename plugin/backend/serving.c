#include "plugin/backend/serving.h"

#include <ini.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define SEPARATORS ", \t\r\n"

static void add_name(struct serving *serving, const char *name, size_t size)
{
	for (const struct backend_type *type = backend_types; type->name; type++) {
		if (strlen(type->name) == size && strncasecmp(type->name, name, size) == 0) {
			serving->types |= 1U << (type - backend_types);
			return;
		}
	}
	if (!serving->unknown[0])
		snprintf(serving->unknown, sizeof(serving->unknown), "%.*s", (int)size, name);
}

static void add_names(struct serving *serving, const char *list)
{
	while (*(list += strspn(list, SEPARATORS))) {
		size_t size = strcspn(list, SEPARATORS);

		add_name(serving, list, size);
		list += size;
	}
}

/* A value that goes on over several lines comes here once for each. */
static int take_option(void *context, const char *section, const char *name, const char *value)
{
	struct serving *serving = context;

	if (strcasecmp(section, "lacuna") != 0)
		return true;
	if (strcasecmp(name, "serve") == 0)
		add_names(serving, value);
	else if (!serving->unknown[0])
		snprintf(serving->unknown, sizeof(serving->unknown), "%.40s = ...", name);
	return true;
}

struct serving serving_read(const char *swift_conf)
{
	const char *list = getenv(SERVE_VARIABLE);
	struct serving serving = { 0 };

	/* The rest of the file is Swift's to judge, and inih reads on past what it dislikes. */
	if (list)
		add_names(&serving, list);
	else
		ini_parse(swift_conf, take_option, &serving);
	return serving;
}
