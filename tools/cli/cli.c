#include "tools/cli/cli.h"

#include "fusefs/common/text.h"
#include "tools/cli/progress.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

static _Atomic int interrupted;

__attribute__((format(printf, 3, 0))) static void print_line(FILE *stream, const char *prefix,
							     const char *format, va_list list)
{
	char *line;

	if (vasprintf(&line, format, list) < 0)
		line = NULL;

	char *text = line ? text_escape(line) : NULL;
	progress_clear();
	fprintf(stream, "%s%s\n", prefix, text ? text : "out of memory");
	fflush(stream);
	free(text);
	free(line);
}

void cli_print(const char *format, ...)
{
	va_list list;

	va_start(list, format);
	print_line(stdout, "", format, list);
	va_end(list);
}

void cli_warn(const char *format, ...)
{
	va_list list;

	va_start(list, format);
	print_line(stderr, "lacuna: ", format, list);
	va_end(list);
}

enum exit_status cli_fail(const char *format, ...)
{
	va_list list;

	va_start(list, format);
	print_line(stderr, "lacuna: ", format, list);
	va_end(list);
	return EXIT_ERROR;
}

enum exit_status cli_print_json(json_t *value)
{
	if (!value)
		return cli_fail("out of memory");

	int rc = json_dumpf(value, stdout, JSON_INDENT(2));
	json_decref(value);
	if (rc < 0 || putchar('\n') == EOF)
		return cli_fail("cannot write to standard output: %s", strerror(errno));
	return EXIT_WELL;
}

static int option_index(const struct arguments *arguments, const char *name)
{
	const struct cli_option *options = arguments->command->options;

	for (int i = 0; i < MAX_OPTIONS && options[i].name; i++)
		if (strcmp(options[i].name, name) == 0)
			return i;
	return -1;
}

const char *cli_value(const struct arguments *arguments, const char *name)
{
	int index = option_index(arguments, name);

	return index < 0 ? NULL : arguments->values[index];
}

static bool quantity_option(const struct arguments *arguments, const char *name, enum quantity kind,
			    uint64_t min, uint64_t max, uint64_t *value)
{
	static const char *const descriptions[] = {
		[QUANTITY_COUNT] = "a number",
		[QUANTITY_SIZE] = "a size, such as 64K or 1.5G, in bytes",
		[QUANTITY_RATE] = "a rate with its unit, such as 50M or 50MB/s, in bytes a second",
	};
	const char *text = cli_value(arguments, name);
	uint64_t parsed;

	if (!text)
		return true;
	if (text_quantity(text, kind, &parsed) && parsed >= min && parsed <= max) {
		*value = parsed;
		return true;
	}

	char letter[] = { arguments->command->options[option_index(arguments, name)].letter, '\0' };
	cli_fail("%s%s takes %s from %" PRIu64 " to %" PRIu64 ", not '%s'", *letter ? "-" : "--",
		 *letter ? letter : name, descriptions[kind], min, max, text);
	return false;
}

bool cli_number(const struct arguments *arguments, const char *name, unsigned min, unsigned max,
		unsigned *value)
{
	uint64_t wide = *value;
	bool valid = quantity_option(arguments, name, QUANTITY_COUNT, min, max, &wide);

	*value = (unsigned)wide;
	return valid;
}

bool cli_size(const struct arguments *arguments, const char *name, uint64_t min, uint64_t max,
	      uint64_t *value)
{
	return quantity_option(arguments, name, QUANTITY_SIZE, min, max, value);
}

bool cli_rate(const struct arguments *arguments, const char *name, uint64_t max, uint64_t *value)
{
	return quantity_option(arguments, name, QUANTITY_RATE, 1, max, value);
}

bool cli_code(const struct arguments *arguments, enum lacuna_code *value)
{
	const char *name = cli_value(arguments, "code");

	if (!name || lacuna_code_from_name(name, value) == 0)
		return true;
	cli_fail("no code is called '%s'; choose rs, ldpc-staircase, ldpc-triangle, rlnc or "
		 "rs-rizzo",
		 name);
	return false;
}

static void note_interrupt(int number)
{
	if (!interrupted || number != SIGHUP)
		interrupted = number;
}

void cli_catch_interrupts(void)
{
	struct sigaction action = { .sa_handler = note_interrupt }, hangup;

	sigaction(SIGINT, &action, NULL);
	sigaction(SIGTERM, &action, NULL);
	if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler != SIG_IGN)
		sigaction(SIGHUP, &action, NULL);
}

int cli_interrupted(void)
{
	return interrupted;
}
