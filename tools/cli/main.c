/* The lacuna command: finds the subcommand, parses its arguments and answers --help. */
#include "plugin/common/bytes.h"
#include "tools/cli/progress.h"
#include "tools/commands/commands.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const struct command *const commands[] = {
/* Pools. */
#ifdef WITH_POOLS
	&create_command,
	&mount_command,
	&umount_command,
	&status_command,
	&iostat_command,
	&scrub_command,
	&recover_command,
	&replace_command,
	&add_command,
	&remove_command,
	&policy_command,
	&rebalance_command,
	&stop_command,
	&snapshot_command,
#endif

	/* Files. */
	&protect_command,
	&verify_command,
	&repair_command,
	&encode_command,
	&decode_command,
	&rebuild_command,
	&inspect_command,
	&rescue_command,

	/* Raw blocks. */
	&symbols_command,

	NULL,
};

/* What getopt_long() returns for --help, and for the first option of a command's table. */
enum {
	OPTION_HELP = 'h',
	OPTION_FIRST = 256,
};

static void print_overview(FILE *stream)
{
	fputs("Usage: lacuna COMMAND [ARGUMENT...]\n\n"
	      "Erasure coding for pools of disks, loose files and Swift's archives.\n\n",
	      stream);
	for (const struct command *const *command = commands; *command; command++)
		fprintf(stream, "  %-10s %s\n", (*command)->name, (*command)->summary);
	fputs("\n'lacuna COMMAND --help' explains one command; --version prints the version.\n"
	      "Exit status: 0 all is well, 1 damage that can be repaired remains,\n"
	      "2 usage or operating error, 3 some data cannot be recovered.\n",
	      stream);
}

static void print_option(const struct cli_option *option)
{
	char letter[] = { '-', option->letter, ',', '\0' };
	char form[64];

	snprintf(form, sizeof(form), "%3s --%s %s", option->letter ? letter : "", option->name,
		 option->value ? option->value : "");
	printf("  %-22s %s\n", form, option->help);
}

static void print_help(const struct command *command)
{
	printf("Usage: lacuna %s %s\n\n%s\n\nOptions:\n", command->name, command->synopsis,
	       command->details);
	for (int i = 0; i < MAX_OPTIONS && command->options[i].name; i++)
		print_option(&command->options[i]);
	print_option(&(struct cli_option){ 'h', "help", NULL, "show this text" });
	printf("\nExample:\n  %s\n", command->example);
}

#define MAX_WORD 16

/* Insertions, deletions, changes and swaps of neighbours, over the first MAX_WORD letters. */
static size_t edit_distance(const char *typed, const char *name)
{
	size_t rows = strnlen(typed, MAX_WORD), columns = strnlen(name, MAX_WORD);
	size_t cost[MAX_WORD + 1][MAX_WORD + 1];

	for (size_t i = 0; i <= rows; i++) {
		for (size_t j = 0; j <= columns; j++) {
			if (i == 0 || j == 0) {
				cost[i][j] = i + j;
				continue;
			}
			bool differ = tolower((unsigned char)typed[i - 1]) != name[j - 1];
			size_t best = min_u64(min_u64(cost[i - 1][j], cost[i][j - 1]) + 1,
					      cost[i - 1][j - 1] + differ);
			if (i > 1 && j > 1 && typed[i - 1] == name[j - 2] &&
			    typed[i - 2] == name[j - 1])
				best = min_u64(best, cost[i - 2][j - 2] + 1);
			cost[i][j] = best;
		}
	}
	return cost[rows][columns];
}

static const struct command *find_command(const char *typed)
{
	const char *nearest = NULL;
	size_t least = strnlen(typed, MAX_WORD) / 2 + 1;

	for (const struct command *const *command = commands; *command; command++) {
		if (strcmp(typed, (*command)->name) == 0)
			return *command;

		size_t distance = edit_distance(typed, (*command)->name);
		if (distance < least) {
			least = distance;
			nearest = (*command)->name;
		}
	}
	if (nearest)
		cli_fail("'%s' is not a command; did you mean '%s'?", typed, nearest);
	else
		cli_fail("'%s' is not a command; 'lacuna --help' lists them", typed);
	return NULL;
}

struct getopt_tables {
	struct option names[MAX_OPTIONS + 2];
	char letters[2 * MAX_OPTIONS + 3];
};

static void fill_getopt_tables(const struct command *command, struct getopt_tables *tables)
{
	*tables = (struct getopt_tables){ .names = { { "help", no_argument, NULL, OPTION_HELP } },
					  .letters = ":h" };
	char *letter = tables->letters + 2;

	for (int i = 0; i < MAX_OPTIONS && command->options[i].name; i++) {
		const struct cli_option *option = &command->options[i];

		tables->names[i + 1] = (struct option){ option->name, option->value != NULL, NULL,
							OPTION_FIRST + i };
		if (option->letter)
			*letter++ = option->letter;
		if (option->letter && option->value)
			*letter++ = ':';
	}
}

static int option_number(const struct command *command, int found)
{
	if (found >= OPTION_FIRST)
		return found - OPTION_FIRST;
	for (int i = 0; i < MAX_OPTIONS; i++)
		if (command->options[i].letter == found)
			return i;
	return -1;
}

/* *list owns the joined values of the command's list option. */
static enum exit_status take_option(struct arguments *arguments, int number, const char *value,
				    char **list)
{
	const char *name = arguments->command->options[number].name;
	const char *earlier = arguments->values[number],
		   *repeatable = arguments->command->list_option;
	char *joined;

	if (!earlier || !value) {
		arguments->values[number] = value ? value : "";
		return EXIT_WELL;
	}
	if (!repeatable || strcmp(name, repeatable) != 0)
		return cli_fail("--%s is given twice", name);
	if (asprintf(&joined, "%s,%s", earlier, value) < 0)
		return cli_fail("out of memory");
	free(*list);
	arguments->values[number] = *list = joined;
	return EXIT_WELL;
}

static enum exit_status parse_and_run(const struct command *command, int argc, char **argv,
				      char **list)
{
	struct arguments arguments = { .command = command };
	struct getopt_tables tables;
	int found;

	fill_getopt_tables(command, &tables);
	while ((found = getopt_long(argc, argv, tables.letters, tables.names, NULL)) != -1) {
		int number = option_number(command, found);

		if (found == OPTION_HELP) {
			print_help(command);
			return EXIT_WELL;
		}
		if (found == ':')
			return cli_fail("%s needs a value", argv[optind - 1]);
		if (number < 0) {
			char letter[] = { '-', (char)optopt, '\0' };
			return cli_fail(
				"%s has no option %s; see 'lacuna %s --help'", command->name,
				optopt > 0 && optopt < OPTION_FIRST ? letter : argv[optind - 1],
				command->name);
		}
		if (take_option(&arguments, number, optarg, list) != EXIT_WELL)
			return EXIT_ERROR;
	}

	arguments.operands = argv + optind;
	arguments.count = argc - optind;
	if (arguments.count < command->min_operands ||
	    (command->max_operands != ANY_NUMBER && arguments.count > command->max_operands))
		return cli_fail("usage: lacuna %s %s", command->name, command->synopsis);
	return command->run(&arguments);
}

static enum exit_status run_command(const struct command *command, int argc, char **argv)
{
	char *list = NULL;
	enum exit_status status = parse_and_run(command, argc, argv, &list);

	free(list);
	return status;
}

static enum exit_status dispatch(int argc, char **argv)
{
	if (argc < 2) {
		print_overview(stderr);
		return EXIT_ERROR;
	}
	if (strcmp(argv[1], "--version") == 0) {
		puts("lacuna " PACKAGE_VERSION);
		return EXIT_WELL;
	}

	bool help =
		!strcmp(argv[1], "--help") || !strcmp(argv[1], "-h") || !strcmp(argv[1], "help");
	if (help && argc == 2) {
		print_overview(stdout);
		return EXIT_WELL;
	}

	const struct command *command = find_command(argv[help ? 2 : 1]);
	if (!command)
		return EXIT_ERROR;
	if (!help)
		return run_command(command, argc - 1, argv + 1);
	print_help(command);
	return EXIT_WELL;
}

static bool is_closed(int fd)
{
	return fcntl(fd, F_GETFD) < 0;
}

/*
 * A file that took the number of a closed standard stream would have messages printed into it. What
 * holds the number instead can be neither read nor written, so data sent there still gives an
 * error.
 */
static bool reserve_standard_streams(void)
{
	for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
		if (is_closed(fd) && open("/", O_PATH) != fd)
			return false;
	return true;
}

int main(int argc, char **argv)
{
	bool report_wanted = !is_closed(STDOUT_FILENO);
	enum exit_status status = reserve_standard_streams() ? dispatch(argc, argv) : EXIT_ERROR;

	progress_clear();
	if (report_wanted && (fflush(stdout) != 0 || ferror(stdout)) && status == EXIT_WELL)
		status = cli_fail("cannot write to standard output: %s", strerror(errno));
	return (int)status;
}
