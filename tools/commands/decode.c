/* lacuna decode: the original, from loose fragments or from Swift's archives. */
#include "tools/commands/commands.h"
#include "tools/files/reader.h"

#include <string.h>
#include <unistd.h>

static bool open_output(const struct reader *reader, struct output *output, const char *path,
			bool force)
{
	bool standard = strcmp(path, "-") == 0;
	struct stat status, stdout_status;

	if ((standard ? fstat(STDOUT_FILENO, &status) : stat(path, &status)) < 0)
		return standard ? output_stream(output, path)
				: output_create(output, path, reader_mode(reader), false);

	bool holds_data = S_ISREG(status.st_mode) ? status.st_size > 0 : S_ISBLK(status.st_mode);
	if (reader_find(reader, &status))
		cli_fail("%s is one of the inputs; choose another output", path);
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

static enum exit_status decode(const struct arguments *arguments)
{
	const char *path = cli_value(arguments, "output");
	struct output output = { 0 };
	struct reader reader;

	if (!path)
		return cli_fail("decode needs -o FILE, or -o - for standard output");
	cli_catch_interrupts();

	enum exit_status status = reader_open(&reader, arguments);
	if (status == EXIT_WELL &&
	    !open_output(&reader, &output, path, cli_value(arguments, "force")))
		status = EXIT_ERROR;
	if (status == EXIT_WELL)
		status = reader.kind->walk(&reader, &(struct walk){ "decoding", .data = &output });
	if (status == EXIT_WELL && !outputs_commit(&output, 1))
		status = EXIT_ERROR;
	output_close(&output);
	reader_close(&reader);
	return status;
}

const struct command decode_command = {
	.name = "decode",
	.synopsis = "FRAGMENT... -o FILE [--choose ID] [--ec-type T -k K -m M]",
	.summary = "bring a file back from its fragments, or an object from Swift's archives",
	.details = "Takes fragments in any order and under any names. Damaged ones still help, so\n"
	           "name all that you have: files, directories, tars or disk images. FILE appears\n"
	           "only when it is complete; with too little left, the exit status is 3.\n\n"
	           "Of several versions of a Swift object, it takes the one that Swift would serve.\n"
	           "Different files or objects are listed, for --choose, and the exit status is 2.\n\n"
	           "Swift's .data archives need --ec-type, -k and -m only if another backend than\n"
	           "Lacuna's wrote them and they were copied without their extended attributes.",
	.example = "lacuna decode fragments/* -o photos.tar",
	.options = {
		{ 'o', "output", "FILE", "where to write; '-' is standard output" },
		{ 'f', "force", NULL, "replace FILE if it exists" },
		READER_OPTIONS,
	},
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = decode,
};
