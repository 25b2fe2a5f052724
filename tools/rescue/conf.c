#include "tools/rescue/conf.h"

#include "tools/files/array.h"
#include "tools/files/input.h"
#include "tools/rescue/encoding.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define SPACE " \t\r"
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

static int add_setting(struct parser *parser, char *line)
{
	struct conf *conf = parser->conf;
	char *value = line, *name = strsep(&value, "=:");

	if (!value || !parser->section)
		return -EBADMSG;

	struct setting *settings = array_extend(conf->settings, conf->count, sizeof(*settings));
	if (!settings)
		return -ENOMEM;
	value = trim(value);
	conf->settings = settings;
	settings[conf->count++] =
		(struct setting){ parser->section, trim(name), value, parser->line };
	parser->value_end = strchr(value, '\0');
	return 0;
}

static int parse_line(struct parser *parser, char *line)
{
	size_t indent = strspn(line, SPACE);

	line = trim(line);
	if (!*line || *line == '#' || *line == ';')
		return 0;
	if (parser->value_end && indent > parser->indent) {
		size_t length = strlen(line);

		*parser->value_end++ = '\n';
		memmove(parser->value_end, line, length + 1);
		parser->value_end += length;
		return 0;
	}

	char *bracket = *line == '[' ? strrchr(line, ']') : NULL;
	parser->indent = indent;
	if (!bracket)
		return add_setting(parser, line);
	*bracket = '\0';
	parser->section = line + 1;
	parser->value_end = NULL;
	return 0;
}

static void undouble_percents(char *value)
{
	for (const char *from = value; (*value++ = *from); from++)
		from += has_prefix(from, "%%");
}

static enum exit_status parse(struct conf *conf, const char *path)
{
	struct parser parser = { .conf = conf };
	char *rest = conf->text, *line;

	if (has_prefix(rest, BYTE_ORDER_MARK))
		rest += strlen(BYTE_ORDER_MARK);
	for (parser.line = 1; (line = strsep(&rest, "\n")); parser.line++) {
		int rc = parse_line(&parser, line);

		if (rc == -ENOMEM)
			return cli_fail("out of memory");
		if (rc < 0)
			return cli_fail(
				"%s: line %u is neither a [section] nor a NAME = VALUE in one",
				path, parser.line);
	}
	for (size_t i = 0; i < conf->count; i++)
		undouble_percents(conf->settings[i].value);
	return EXIT_WELL;
}

enum exit_status conf_read(struct conf *conf, const char *path)
{
	*conf = (struct conf){ .text = calloc(MAX_CONF_SIZE + 1, 1) };
	if (!conf->text)
		return cli_fail("out of memory");

	int fd = open(path, O_RDONLY | O_NOCTTY | O_CLOEXEC);
	ssize_t size = fd < 0 ? -errno : read_fully(fd, conf->text, MAX_CONF_SIZE);
	if (fd >= 0)
		close(fd);
	if (size < 0)
		return cli_fail("%s: cannot read it: %s", path, strerror((int)-size));
	if (size == MAX_CONF_SIZE || strlen(conf->text) != (size_t)size)
		return cli_fail(
			"%s: it is no configuration file: it is not text, or has 1 MiB or more",
			path);
	return parse(conf, path);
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
		explicit_bzero(conf->text, MAX_CONF_SIZE);
	free(conf->text);
	free(conf->settings);
	*conf = (struct conf){ 0 };
}
