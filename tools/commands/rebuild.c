/*
 * lacuna rebuild: the fragments that are missing or damaged, exactly as they were.
 *
 * One pass checks every input, and a second writes. The only file that is ever replaced is a
 * damaged input in the directory that it is rebuilt into, and only by its own rebuilt self.
 */
#include "tools/commands/commands.h"
#include "tools/files/reader.h"

#include <lacuna/stripe.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* Whether the path is that of a plain file, and not a link, right in the directory. */
static bool lies_in(const char *path, const char *directory)
{
	struct stat file, parent, wanted;
	char copy[PATH_MAX];

	snprintf(copy, sizeof(copy), "%s", path);
	return lstat(path, &file) == 0 && S_ISREG(file.st_mode) &&
	       stat(dirname(copy), &parent) == 0 && stat(directory, &wanted) == 0 &&
	       same_file(&parent, &wanted);
}

static const char *path_to_replace(const struct reader *reader, unsigned index,
				   const char *directory)
{
	for (const struct input *input = reader->inputs; input < reader->inputs + reader->count;
	     input++)
		if (input->index == (int)index && !input->precious &&
		    lies_in(input->path, directory))
			return input->path;
	return NULL;
}

/* The name itself, unless a file with anything in it has that; then NAME-2, NAME-3 and so on. */
static char *free_path(const char *directory, const char *name, bool *replace)
{
	for (unsigned attempt = 1;; attempt++) {
		char number[16] = "", *path;
		struct stat status;

		if (attempt > 1)
			snprintf(number, sizeof(number), "-%u", attempt);
		if (asprintf(&path, "%s/%s%s", directory, name, number) < 0)
			return NULL;
		*replace = lstat(path, &status) == 0;
		if (!*replace || (S_ISREG(status.st_mode) && status.st_size == 0))
			return path;
		free(path);
	}
}

static bool create_fragment(const struct reader *reader, unsigned index, const char *directory,
			    struct output *output)
{
	const char *damaged = path_to_replace(reader, index, directory);
	if (damaged)
		return output_create(output, damaged, reader_mode(reader), true);

	bool replace = false;
	char *name = reader->kind->name(reader, index);
	char *path = name ? free_path(directory, name, &replace) : NULL;
	bool created = path && output_create(output, path, reader_mode(reader), replace);

	if (!path)
		cli_fail("out of memory");
	free(path);
	free(name);
	return created;
}

/* Where the fragments that are to be rebuilt belong. */
struct homes {
	char *directories[LACUNA_STRIPE_MAX_FRAGMENTS];
	bool made[LACUNA_STRIPE_MAX_FRAGMENTS];
};

/* Whether an input was found by walking through this operand. */
static bool came_from(const struct input *input, const char *operand)
{
	size_t length = strlen(operand);

	return length > 0 && strncmp(input->path, operand, length) == 0 &&
	       (operand[length - 1] == '/' || input->path[length] == '/');
}

/* Whether there is a directory for each fragment, in the order in which encode was given them. */
static bool is_in_order(const struct reader *reader, const struct arguments *arguments)
{
	bool ordered = (unsigned)arguments->count == reader->k + reader->m;

	for (size_t i = 0; ordered && i < reader->count; i++) {
		const struct input *input = &reader->inputs[i];

		ordered = input->index == NO_INDEX ||
			  came_from(input, arguments->operands[input->index]);
	}
	return ordered;
}

/* Whether a directory has no fragment, and has not been given one. Any path to it counts. */
static bool is_vacant(const struct reader *reader, const struct homes *homes, const char *directory)
{
	struct stat status, other;
	bool exists = stat(directory, &status) == 0;

	for (size_t i = 0; i < reader->count; i++) {
		const struct input *input = &reader->inputs[i];

		if ((input->index != NO_INDEX || input->bundle) &&
		    (came_from(input, directory) || lies_in(input->path, directory)))
			return false;
	}
	for (unsigned i = 0; i < reader->k + reader->m; i++) {
		const char *home = homes->directories[i];

		if (home && (strcmp(home, directory) == 0 ||
			     (exists && stat(home, &other) == 0 && same_file(&status, &other))))
			return false;
	}
	return true;
}

static const char *vacant_operand(const struct reader *reader, const struct arguments *arguments,
				  const struct homes *homes)
{
	const char *only = arguments->count == 1 ? arguments->operands[0] : NULL;

	for (int i = 0; i < arguments->count; i++)
		if (is_vacant(reader, homes, arguments->operands[i]))
			return arguments->operands[i];

	/* One directory that holds the fragments itself is where they all belong. */
	for (size_t i = 0; only && i < reader->count; i++)
		if (reader->inputs[i].index != NO_INDEX && !lies_in(reader->inputs[i].path, only))
			return NULL;
	return only;
}

/* The directory for a fragment, to be freed. Says why if there is none. */
static char *find_home(const struct reader *reader, const struct arguments *arguments,
		       const struct homes *homes, unsigned index)
{
	const char *directory = cli_value(arguments, "output"), *damaged = NULL;

	for (size_t i = 0; i < reader->count && !directory && !damaged; i++)
		if (reader->inputs[i].index == (int)index)
			damaged = reader->inputs[i].path;
	if (!directory && !damaged)
		directory = is_in_order(reader, arguments)
				    ? arguments->operands[index]
				    : vacant_operand(reader, arguments, homes);
	if (!directory && !damaged) {
		cli_fail("there is no place for fragment %u: name one more directory, which has no "
			 "fragment yet, or -o DIR",
			 index);
		return NULL;
	}

	char *home = damaged ? parent_of(damaged) : strdup(directory);
	if (!home)
		cli_fail("out of memory");
	return home;
}

static enum exit_status write_fragments(struct reader *reader, const struct arguments *arguments)
{
	struct output outputs[LACUNA_STRIPE_MAX_FRAGMENTS] = { 0 };
	unsigned width = reader->k + reader->m;
	struct homes homes = { 0 };
	bool ready = true;

	inputs_make_room();
	for (unsigned i = 0; i < width && ready; i++) {
		if (reader_has_intact(reader, i))
			continue;

		char *home = find_home(reader, arguments, &homes, i);
		ready = home && directory_prepare(home, &homes.made[i]) &&
			create_fragment(reader, i, home, &outputs[i]);
		homes.directories[i] = home;
	}

	enum exit_status status =
		ready ? reader->kind->walk(reader,
					   &(struct walk){ "rebuilding", .fragments = outputs })
		      : EXIT_ERROR;
	inputs_make_room();
	if (status == EXIT_WELL && !outputs_commit(outputs, width))
		status = EXIT_ERROR;

	for (unsigned i = 0; i < width; i++) {
		if (status == EXIT_WELL && outputs[i].path)
			cli_print("%s: rebuilt fragment %u%s", outputs[i].path, i,
				  outputs[i].replace ? ", in place of the damaged file" : "");
		output_close(&outputs[i]);
	}
	for (unsigned i = 0; i < width; i++) {
		if (status != EXIT_WELL && homes.made[i])
			rmdir(homes.directories[i]);
		free(homes.directories[i]);
	}
	return status;
}

static enum exit_status mend(struct reader *reader, const struct arguments *arguments)
{
	unsigned width = reader->k + reader->m;

	enum exit_status status =
		reader->kind->walk(reader, &(struct walk){ "checking", .thorough = true });
	if (status != EXIT_WELL)
		return status;
	for (unsigned i = 0; i < width; i++)
		if (!reader_has_intact(reader, i))
			return write_fragments(reader, arguments);
	cli_print("all %u fragments are at hand and intact; there is nothing to rebuild", width);
	return EXIT_WELL;
}

/* One that is gone counts, as it can be made again. */
static bool names_only_directories(const struct arguments *arguments)
{
	struct stat status;

	for (int i = 0; i < arguments->count; i++)
		if (stat(arguments->operands[i], &status) == 0 && !S_ISDIR(status.st_mode))
			return false;
	return true;
}

static enum exit_status rebuild(const struct arguments *arguments)
{
	const char *directory = cli_value(arguments, "output");
	struct reader reader;

	if (directory ? strcmp(directory, "-") == 0 : !names_only_directories(arguments))
		return cli_fail(
			"rebuild needs -o DIR for the rebuilt fragments, unless it is given "
			"only the directories that they belong in");
	cli_catch_interrupts();

	enum exit_status status = reader_open(&reader, arguments);
	if (status == EXIT_WELL)
		status = mend(&reader, arguments);
	reader_close(&reader);
	return status;
}

const struct command rebuild_command = {
	.name = "rebuild",
	.synopsis = "FRAGMENT... [-o DIR] [--choose ID] [--ec-type T -k K -m M]",
	.summary = "write the fragments or archives that are missing or damaged",
	.details = "Checks every fragment that is named, and writes into DIR each one that is missing\n"
	           "or damaged, byte for byte as it was. A damaged fragment that lies in DIR is\n"
	           "replaced; no other file is.\n\n"
	           "Without -o, name the directories that encode wrote into. Each fragment then goes\n"
	           "back where it belongs: a missing one, to a directory that has none.\n\n"
	           "The inputs are taken as decode takes them. Rebuilt archives get Swift's\n"
	           "extended attributes if an input has them.",
	.example = "lacuna rebuild fragments/* -o fragments",
	.options = {
		{ 'o', "output", "DIR", "where to write; made if it is missing" },
		READER_OPTIONS,
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = rebuild,
};
