/* What every subcommand shares: its description, its parsed arguments, messages, exit status. */
#ifndef LACUNA_TOOLS_CLI_H
#define LACUNA_TOOLS_CLI_H

#include <jansson.h>
#include <lacuna/code.h>
#include <stdbool.h>
#include <stdint.h>

enum exit_status {
	EXIT_WELL = 0,
	EXIT_DAMAGE = 1, /* damage that can be repaired remains */
	EXIT_ERROR = 2,  /* usage or operating error */
	EXIT_LOST = 3,   /* some data cannot be recovered */
};

#define MAX_OPTIONS 12
#define ANY_NUMBER (-1)

struct cli_option {
	char letter;       /* or 0 */
	const char *name;  /* the long name; every option has one */
	const char *value; /* what --help calls its value, or NULL if it takes none */
	const char *help;
};

struct arguments {
	const struct command *command;
	const char *values[MAX_OPTIONS]; /* parallel to the command's options */
	char **operands;
	int count;
};

struct command {
	const char *name;
	const char *synopsis; /* after "lacuna NAME " */
	const char *summary;  /* one line */
	const char *details;  /* paragraphs for --help, wrapped at 80 columns */
	const char *example;  /* one command line */
	struct cli_option options[MAX_OPTIONS];
	const char *list_option; /* one that may be repeated: commas then join its values */
	int min_operands, max_operands;
	enum exit_status (*run)(const struct arguments *arguments);
};

/* An option's value by long name: "" for a flag that was given, NULL for an absent option. */
const char *cli_value(const struct arguments *arguments, const char *name);

/*
 * These leave *value alone if the option is absent. On a bad value they say why and return false.
 * text_quantity() says how numbers, sizes and rates may be typed.
 */
bool cli_number(const struct arguments *arguments, const char *name, unsigned min, unsigned max,
		unsigned *value);
bool cli_size(const struct arguments *arguments, const char *name, uint64_t min, uint64_t max,
	      uint64_t *value);
bool cli_rate(const struct arguments *arguments, const char *name, uint64_t max, uint64_t *value);
bool cli_code(const struct arguments *arguments, enum lacuna_code *value);

/* Print one line, escaped so that names are safe to pass: a result, a warning, an error. */
void cli_print(const char *format, ...) __attribute__((format(printf, 1, 2)));
void cli_warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
enum exit_status cli_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Prints and releases a JSON value. NULL is reported as a lack of memory. */
enum exit_status cli_print_json(json_t *value);

/* After this, SIGINT, SIGTERM and SIGHUP interrupt system calls and set cli_interrupted(). */
void cli_catch_interrupts(void);
int cli_interrupted(void); /* the signal, or 0 */

#endif
