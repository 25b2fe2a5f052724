/* lacuna decode: the original, from loose fragments or from Swift's archives. */
#include "tools/commands/commands.h"
#include "tools/files/reader.h"
#include "tools/loose/loose.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

/* The damaged original often lies beside its fragments, and is then among the inputs by chance. */
static bool may_hold_fragments(const struct reader *reader, const struct input *input)
{
	return input->size > 0 &&
	       (reader->kind != &loose_reader || !S_ISREG(input->status.st_mode) ||
		input->foreign || input->bundle || input->index != NO_INDEX);
}

static enum exit_status refuse_input(const char *path)
{
	return cli_fail("%s is one of the inputs; choose another output", path);
}

/* Sets *replaced to the input that the output will replace, if there is one. */
static bool open_output(const struct reader *reader, struct output *output, const char *path,
			bool force, const struct input **replaced)
{
	bool standard = strcmp(path, "-") == 0;
	struct stat status, stdout_status;

	if ((standard ? fstat(STDOUT_FILENO, &status) : stat(path, &status)) < 0)
		return standard ? output_stream(output, path)
				: output_create(output, path, reader_mode(reader), false);

	bool holds_data = S_ISREG(status.st_mode) ? status.st_size > 0 : S_ISBLK(status.st_mode);
	*replaced = reader_find(reader, &status);
	if (*replaced && may_hold_fragments(reader, *replaced))
		refuse_input(path);
	else if (fstat(STDOUT_FILENO, &stdout_status) == 0 && same_file(&status, &stdout_status))
		return output_stream(output, "-");
	else if (holds_data && !force)
		cli_fail("%s exists; choose another name, or replace it with --force", path);
	else if (S_ISREG(status.st_mode))
		return output_create(output, path, reader_mode(reader) & status.st_mode, true);
	else
		return output_stream(output, path);
	return false;
}

static enum exit_status keep_salvage(const struct reader *reader, struct output *output,
				     const struct gaps *gaps)
{
	if (reader->kind != &loose_reader)
		cli_fail("--salvage is for loose fragments only, so nothing is kept");
	else if (gaps->found == 0)
		cli_fail("no byte of the file is left, so nothing is kept");
	else if (!outputs_commit(output, 1))
		return EXIT_ERROR;
	else
		cli_warn("%s is incomplete: it has %" PRIu64 " bytes of the file, and %" PRIu64
			 " gap%s",
			 output->path, gaps->found, gaps->count, gaps->count == 1 ? "" : "s");
	return EXIT_LOST;
}

static enum exit_status write_original(struct reader *reader, const struct arguments *arguments,
				       struct output *output)
{
	const char *path = cli_value(arguments, "output");
	const struct input *replaced = NULL;
	struct gaps gaps = { 0 };
	struct walk walk = { "decoding", .data = output,
			     .gaps = cli_value(arguments, "salvage") ? &gaps : NULL };

	if (!open_output(reader, output, path, cli_value(arguments, "force"), &replaced))
		return EXIT_ERROR;

	/* A fragment with no header left is recognized only on the way. */
	enum exit_status status = reader->kind->walk(reader, &walk);
	if (status != EXIT_ERROR && replaced && replaced->index != NO_INDEX)
		return refuse_input(path);
	if (status == EXIT_LOST && walk.gaps)
		return keep_salvage(reader, output, &gaps);
	if (status == EXIT_LOST && reader->kind == &loose_reader)
		cli_warn("with --salvage, decode writes what is left and lists the gaps");
	return status != EXIT_WELL || outputs_commit(output, 1) ? status : EXIT_ERROR;
}

static enum exit_status decode(const struct arguments *arguments)
{
	struct output output = { 0 };
	struct reader reader;

	if (!cli_value(arguments, "output"))
		return cli_fail("decode needs -o FILE, or -o - for standard output");
	cli_catch_interrupts();

	enum exit_status status = reader_open(&reader, arguments);
	if (status == EXIT_WELL)
		status = write_original(&reader, arguments, &output);
	output_close(&output);
	reader_close(&reader);
	return status;
}

const struct command decode_command = {
	.name = "decode",
	.synopsis = "FRAGMENT... -o FILE [--salvage] [--choose ID] [--ec-type T -k K -m M]",
	.summary = "bring a file back from its fragments, or an object from Swift's archives",
	.details = "Takes fragments in any order and under any names. Damaged ones still help, so\n"
	           "name all that you have: files, directories, tars or disk images. FILE appears\n"
	           "only when it is complete; with too little left, the exit status is 3.\n"
	           "--salvage then writes FILE all the same, with zeros in the gaps that it lists.\n\n"
	           "Of several versions of a Swift object, it takes the one that Swift would serve.\n"
	           "Different files or objects are listed, for --choose, and the exit status is 2.\n\n"
	           "Swift's .data archives need --ec-type, -k and -m only if another backend than\n"
	           "Lacuna's wrote them and they were copied without their extended attributes.",
	.example = "lacuna decode fragments/* -o photos.tar",
	.options = {
		{ 'o', "output", "FILE", "where to write; '-' is standard output" },
		{ 'f', "force", NULL, "replace FILE if it exists" },
		{ 0, "salvage", NULL, "write what is left of a file that cannot be had whole" },
		READER_OPTIONS,
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = decode,
};
