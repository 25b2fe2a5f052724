#include "plugin/backend/serving.h"

#include "plugin/backend/conf.h"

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

/* As in Swift, the last of several values counts. The other sections are Swift's to judge. */
static void add_settings(struct serving *serving, const struct conf *conf)
{
	const char *list = "";

	for (size_t i = 0; i < conf->count; i++) {
		const struct setting *setting = &conf->settings[i];

		if (strcasecmp(setting->section, "lacuna") != 0)
			continue;
		if (strcasecmp(setting->name, "serve") == 0)
			list = setting->value;
		else
			snprintf(serving->unknown, sizeof(serving->unknown), "%.40s = ...",
				 setting->name);
	}
	add_names(serving, list);
}

struct serving serving_read(const char *swift_conf)
{
	const char *list = getenv(SERVE_VARIABLE);
	struct serving serving = { 0 };
	struct conf conf = { 0 };

	if (list)
		add_names(&serving, list);
	else if (conf_read(&conf, swift_conf) == 0)
		add_settings(&serving, &conf);
	conf_free(&conf);
	return serving;
}
