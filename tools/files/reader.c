#include "tools/files/reader.h"

#include "tools/archive/archive.h"
#include "tools/cli/progress.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

struct input *reader_find(const struct reader *reader, const struct stat *status)
{
	for (size_t i = 0; i < reader->count; i++)
		if (same_file(&reader->inputs[i].status, status))
			return &reader->inputs[i];
	return NULL;
}

/* A file that cannot be opened is one more lost fragment, unless the fault is on this side. */
static enum exit_status open_inputs(struct reader *reader, const struct arguments *arguments)
{
	reader->inputs = calloc((size_t)arguments->count, sizeof(*reader->inputs));
	if (!reader->inputs)
		return cli_fail("out of memory");

	for (int i = 0; i < arguments->count; i++) {
		struct input input;
		int rc = input_open(&input, arguments->operands[i]);

		if (rc == -EMFILE || rc == -ENFILE || rc == -ENOMEM || rc == -ENOSPC ||
		    rc == -EINTR)
			return EXIT_ERROR;
		if (rc < 0)
			continue;
		if (S_ISDIR(input.status.st_mode))
			cli_warn("%s: it is a directory; name the files in it", input.path);
		if (S_ISDIR(input.status.st_mode) || reader_find(reader, &input.status))
			input_close(&input);
		else
			reader->inputs[reader->count++] = input;
	}
	return reader->count > 0 ? EXIT_WELL : cli_fail("there is no file to read");
}

static const struct reader_kind *choose_kind(const struct reader *reader,
					     const struct arguments *arguments)
{
	size_t archives = 0, fragments = 0;

	for (size_t i = 0; i < reader->count; i++) {
		archives += archive_recognized(&reader->inputs[i]);
		fragments += loose_recognized(&reader->inputs[i]);
	}
	return archives > fragments || cli_value(arguments, "ec-type") ? &archive_reader
								       : &loose_reader;
}

enum exit_status reader_open(struct reader *reader, const struct arguments *arguments)
{
	*reader = (struct reader){ 0 };

	enum exit_status status = open_inputs(reader, arguments);
	if (status != EXIT_WELL)
		return status;
	reader->kind = choose_kind(reader, arguments);
	return reader->kind->open(reader, arguments);
}

void reader_close(struct reader *reader)
{
	if (reader->kind)
		reader->kind->close(reader);
	for (size_t i = 0; i < reader->count; i++)
		input_close(&reader->inputs[i]);
	free(reader->inputs);
}

mode_t reader_mode(const struct reader *reader)
{
	mode_t mode = 0666;

	for (size_t i = 0; i < reader->count; i++)
		if (!reader->inputs[i].foreign)
			mode &= mode_for_copy(reader->inputs[i].status.st_mode);
	return mode;
}

enum exit_status reader_lost(const struct reader *reader, uint64_t offset, unsigned needed,
			     const bool present[])
{
	char list[LACUNA_STRIPE_MAX_FRAGMENTS * sizeof(", 255")] = "";
	unsigned width = reader->k + reader->m, found = 0;
	int length = 0;

	for (unsigned i = 0; i < width; i++) {
		if (present[i])
			found++;
		else
			length += sprintf(list + length, "%s%u", length ? ", " : "", i);
	}
	cli_fail("cannot recover the data at byte %" PRIu64 ": that needs %u of the %u fragments, "
		 "and has %u. Missing or damaged there: %s. Find %u more and try again",
		 offset, needed, width, found, list, needed - found);
	return EXIT_LOST;
}

enum exit_status reader_step(const struct walk *walk, uint64_t done, uint64_t total)
{
	progress_show(walk->work, done, total);
	return cli_interrupted() ? cli_fail("interrupted; no file was written") : EXIT_WELL;
}
