/*
 * lacuna rebuild: the fragments that are missing or damaged, exactly as they were.
 *
 * One pass checks every input, and a second writes. The only file that is ever replaced is a
 * damaged input in the output directory, and only by its own rebuilt self.
 */
#include "tools/commands/commands.h"
#include "tools/files/reader.h"

#include <lacuna/stripe.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static bool has_intact(const struct reader *reader, unsigned index)
{
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].index == (int)index && !reader->inputs[i].damaged)
			return true;
	return false;
}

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

static enum exit_status write_fragments(struct reader *reader, const char *directory)
{
	struct output outputs[LACUNA_STRIPE_MAX_FRAGMENTS] = { 0 };
	unsigned width = reader->k + reader->m;
	bool made;

	inputs_make_room();

	enum exit_status status = directory_prepare(directory, &made) ? EXIT_WELL : EXIT_ERROR;
	for (unsigned i = 0; i < width && status == EXIT_WELL; i++)
		if (!has_intact(reader, i) && !create_fragment(reader, i, directory, &outputs[i]))
			status = EXIT_ERROR;
	if (status == EXIT_WELL)
		status = reader->kind->walk(reader,
					    &(struct walk){ "rebuilding", .fragments = outputs });
	inputs_make_room();
	if (status == EXIT_WELL && !outputs_commit(outputs, width))
		status = EXIT_ERROR;

	for (unsigned i = 0; i < width; i++) {
		if (status == EXIT_WELL && outputs[i].path)
			cli_print("%s: rebuilt fragment %u%s", outputs[i].path, i,
				  outputs[i].replace ? ", in place of the damaged file" : "");
		output_close(&outputs[i]);
	}
	if (status != EXIT_WELL && made)
		rmdir(directory);
	return status;
}

static enum exit_status mend(struct reader *reader, const char *directory)
{
	unsigned width = reader->k + reader->m;

	enum exit_status status =
		reader->kind->walk(reader, &(struct walk){ "checking", .thorough = true });
	if (status != EXIT_WELL)
		return status;
	for (unsigned i = 0; i < width; i++)
		if (!has_intact(reader, i))
			return write_fragments(reader, directory);
	cli_print("all %u fragments are at hand and intact; there is nothing to rebuild", width);
	return EXIT_WELL;
}

static enum exit_status rebuild(const struct arguments *arguments)
{
	const char *directory = cli_value(arguments, "output");
	struct reader reader;

	if (!directory || strcmp(directory, "-") == 0)
		return cli_fail("rebuild needs -o DIR, the directory for the rebuilt fragments");
	cli_catch_interrupts();

	enum exit_status status = reader_open(&reader, arguments);
	if (status == EXIT_WELL)
		status = mend(&reader, directory);
	reader_close(&reader);
	return status;
}

const struct command rebuild_command = {
	.name = "rebuild",
	.synopsis = "FRAGMENT... -o DIR [--choose ID] [--ec-type T -k K -m M]",
	.summary = "write the fragments or archives that are missing or damaged",
	.details = "Checks every fragment that is named, and writes into DIR each one that is missing\n"
	           "or damaged, byte for byte as it was. A damaged fragment that lies in DIR is\n"
	           "replaced; no other file is.\n\n"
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
