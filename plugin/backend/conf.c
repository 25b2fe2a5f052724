#include "plugin/backend/conf.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SPACE " \t"
#define BYTE_ORDER_MARK "\xef\xbb\xbf"

struct parser {
	struct conf *conf;
	const char *section;
	unsigned line;
	char *value_end; /* of the setting that the next line may continue, or NULL */
	size_t indent;   /* of that setting */
};

static char *trim(char *text)
{
	char *end = strchr(text, '\0');

	while (end > text && strchr(SPACE, end[-1]))
		*--end = '\0';
	return text + strspn(text, SPACE);
}

static void undouble_percents(char *value)
{
	for (const char *from = value; (*value++ = *from); from++)
		from += from[0] == '%' && from[1] == '%';
}

static void add_setting(struct parser *parser, char *line)
{
	struct conf *conf = parser->conf;
	char *value = line, *name = strsep(&value, "=:");

	if (!value || !parser->section) {
		conf->bad_line = conf->bad_line ? conf->bad_line : parser->line;
		return;
	}
	value = trim(value);
	undouble_percents(value);
	conf->settings[conf->count++] =
		(struct setting){ parser->section, trim(name), value, parser->line };
	parser->value_end = strchr(value, '\0');
}

static void parse_line(struct parser *parser, char *line)
{
	size_t indent = strspn(line, SPACE);

	line = trim(line);
	if (!*line || *line == '#' || *line == ';')
		return;
	if (parser->value_end && indent > parser->indent) {
		undouble_percents(line);

		size_t length = strlen(line);
		*parser->value_end++ = '\n';
		memmove(parser->value_end, line, length + 1);
		parser->value_end += length;
		return;
	}

	char *bracket = *line == '[' ? strchr(line, ']') : NULL;
	parser->indent = indent;
	parser->value_end = NULL;
	if (bracket) {
		*bracket = '\0';
		parser->section = trim(line + 1);
		line = trim(bracket + 1);
	}

	/* Swift ignores the rest of a section's line. In our own section it can only be meant. */
	if (!bracket || (strcmp(parser->section, "lacuna") == 0 && !strchr("#;", *line)))
		add_setting(parser, line);
}

/* Ends each line with a bare line feed, and returns the number of lines. */
static size_t unify_line_ends(char *text)
{
	size_t lines = 1;

	for (; *text; text++) {
		if (*text == '\r')
			*text = text[1] == '\n' ? ' ' : '\n';
		lines += *text == '\n';
	}
	return lines;
}

static int parse(struct conf *conf)
{
	struct parser parser = { .conf = conf };
	char *rest = conf->text, *line;

	conf->settings = calloc(unify_line_ends(rest), sizeof(*conf->settings));
	if (!conf->settings)
		return -ENOMEM;
	if (strncmp(rest, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
		rest += strlen(BYTE_ORDER_MARK);
	for (parser.line = 1; (line = strsep(&rest, "\n")); parser.line++)
		parse_line(&parser, line);
	return 0;
}

int conf_read(struct conf *conf, const char *path)
{
	*conf = (struct conf){ .text = malloc(MAX_CONF_SIZE + 1) };

	FILE *file = conf->text ? fopen(path, "re") : NULL;
	if (!file)
		return -errno;
	setbuf(file, NULL); /* which would keep a copy of the secrets */
	conf->size = fread(conf->text, 1, MAX_CONF_SIZE, file);
	conf->text[conf->size] = '\0';

	int rc = ferror(file) ? -errno : 0;
	fclose(file);
	if (rc == 0 && (conf->size == MAX_CONF_SIZE || strlen(conf->text) != conf->size))
		rc = -EBADMSG;
	return rc ? rc : parse(conf);
}

const char *conf_get(const struct conf *conf, const char *section, const char *name)
{
	const char *fallback = NULL;

	for (size_t i = conf->count; i-- > 0;) {
		const struct setting *setting = &conf->settings[i];

		if (strcasecmp(setting->name, name) != 0)
			continue;
		if (strcmp(setting->section, section) == 0)
			return setting->value;
		if (!fallback && strcmp(setting->section, "DEFAULT") == 0)
			fallback = setting->value;
	}
	return fallback;
}

void conf_free(struct conf *conf)
{
	if (conf->text)
		explicit_bzero(conf->text, conf->size);
	free(conf->text);
	free(conf->settings);
	*conf = (struct conf){ 0 };
}
