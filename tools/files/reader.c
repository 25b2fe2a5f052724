#include "tools/files/reader.h"

#include "plugin/common/bytes.h"
#include "tools/archive/archive.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct input *reader_find(const struct reader *reader, const struct stat *status)
{
	for (size_t i = 0; i < reader->count; i++)
		if (same_file(&reader->inputs[i].status, status))
			return &reader->inputs[i];
	return NULL;
}

/* One of Swift's files tells by its name alone that there was such a version, or a deletion. */
static bool name_tells(struct input *input)
{
	struct filename name;

	return filename_parse(basename(input->path), &name) &&
	       (lstat(input->path, &input->status) == 0 || errno != ENOENT);
}

/* A file that cannot be opened is one more lost fragment, unless the fault is on this side. */
static int open_input(struct reader *reader, const char *path, bool *is_directory)
{
	struct input input, *inputs = array_extend(reader->inputs, reader->count, sizeof(input));
	char *copy = strdup(path);

	if (inputs)
		reader->inputs = inputs;
	if (!inputs || !copy) {
		free(copy);
		cli_fail("out of memory");
		return -ENOMEM;
	}

	int rc = input_open(&input, copy);
	*is_directory = rc == 0 && S_ISDIR(input.status.st_mode);

	bool fatal =
		rc == -EMFILE || rc == -ENFILE || rc == -ENOMEM || rc == -ENOSPC || rc == -EINTR;
	if (fatal || *is_directory || (rc < 0 && !name_tells(&input))) {
		input_close(&input);
		free(copy);
		return fatal ? rc : 0;
	}
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the input keeps the copy as its path */
	input.foreign = input.swift = rc < 0;
	if (rc == 0)
		input_rest(&input);
	reader->inputs[reader->count++] = input;
	return 0;
}

static int add_visited(const char *path, void *reader)
{
	bool is_directory;

	return cli_interrupted() ? -EINTR : open_input(reader, path, &is_directory);
}

static void discard(struct input *input)
{
	input_close(input);
	free((char *)input->path);
	input->path = NULL;
}

static int by_identity(const void *left, const void *right)
{
	const struct input *a = *(struct input *const *)left, *b = *(struct input *const *)right;

	if (a->status.st_dev != b->status.st_dev)
		return COMPARE(a->status.st_dev, b->status.st_dev);
	return a->status.st_ino != b->status.st_ino ? COMPARE(a->status.st_ino, b->status.st_ino)
						    : COMPARE(a, b);
}

/* A file that is named twice must not vote twice. */
static enum exit_status drop_repeats(struct reader *reader)
{
	size_t kept = 0;

	struct input **sorted = calloc(reader->count, sizeof(*sorted));
	if (!sorted)
		return cli_fail("out of memory");
	for (size_t i = 0; i < reader->count; i++)
		sorted[i] = &reader->inputs[i];
	qsort(sorted, reader->count, sizeof(*sorted), by_identity);
	for (size_t i = 1; i < reader->count; i++)
		if (!sorted[i]->foreign && same_file(&sorted[i - 1]->status, &sorted[i]->status))
			discard(sorted[i]);
	free(sorted);

	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].path)
			reader->inputs[kept++] = reader->inputs[i];
	reader->count = kept;
	return EXIT_WELL;
}

enum exit_status reader_add_operands(struct reader *reader, const struct arguments *arguments)
{
	for (int i = 0; i < arguments->count; i++) {
		bool is_directory;

		if (open_input(reader, arguments->operands[i], &is_directory) < 0)
			return EXIT_ERROR;

		int rc = is_directory ? directory_visit(arguments->operands[i], add_visited, reader)
				      : 0;
		if (rc < 0)
			return cli_fail("%s: cannot read it: %s", arguments->operands[i],
					strerror(-rc));
	}
	return reader->count > 0 ? drop_repeats(reader) : cli_fail("there is no file to read");
}

bool reader_borrow(struct reader *reader, const struct input *input)
{
	struct input *inputs = array_extend(reader->inputs, reader->count, sizeof(*input));

	if (!inputs) {
		cli_fail("out of memory");
		return false;
	}
	reader->inputs = inputs;
	inputs[reader->count++] =
		(struct input){ input->path,           input->fd,
				input->ticket,         input->status,
				input->size,           .index = NO_INDEX,
				.swift = input->swift, .foreign = input->fd < 0 && !input->ticket };
	return true;
}

bool reader_has_intact(const struct reader *reader, unsigned index)
{
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].index == (int)index && !reader->inputs[i].damaged)
			return true;
	return false;
}

enum exit_status reader_nominate(struct reader *reader, struct candidate candidate, const char *id)
{
	struct candidate *candidates =
		array_extend(reader->candidates, reader->candidate_count, sizeof(candidate));

	if (candidates)
		reader->candidates = candidates;
	candidate.id = candidates ? strdup(id) : NULL;
	if (!candidate.id)
		return cli_fail("out of memory");
	reader->candidates[reader->candidate_count++] = candidate;
	return EXIT_WELL;
}

static enum exit_status list_rivals(const struct reader *reader)
{
	cli_fail("these are fragments of different files or objects, and any of them could be "
		 "meant. Name the fragments of one, or add one of:");
	for (size_t i = 0; i < reader->candidate_count; i++) {
		const struct candidate *candidate = &reader->candidates[i];

		if (candidate->viable)
			cli_warn("  --choose '%s'  (%u fragments, such as %s)", candidate->id,
				 candidate->found, candidate->path);
	}
	return EXIT_ERROR;
}

/*
 * Numbers never decide between two that could be decoded. If none could, the best represented is
 * tried, since damaged fragments may yet turn out to be its own.
 */
static enum exit_status elect(const struct reader *reader, const struct candidate **elected)
{
	const struct candidate *best = NULL;

	for (size_t i = 0; i < reader->candidate_count; i++) {
		const struct candidate *candidate = &reader->candidates[i];

		if (best && best->viable && candidate->viable)
			return list_rivals(reader);
		if (!best || candidate->viable || (!best->viable && candidate->found > best->found))
			best = candidate;
	}
	*elected = best;
	return EXIT_WELL;
}

static bool is_about_swift(const struct reader *reader, const struct arguments *arguments)
{
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].swift)
			return true;
	return cli_value(arguments, "ec-type");
}

enum exit_status reader_survey(struct reader *reader, const struct arguments *arguments)
{
	for (struct input *input = reader->inputs; input < reader->inputs + reader->count; input++)
		input->swift |= !loose_recognized(input) && archive_recognized(input);
	if (loose_reader.survey(reader, arguments) != EXIT_WELL ||
	    (is_about_swift(reader, arguments) &&
	     archive_reader.survey(reader, arguments) != EXIT_WELL))
		return EXIT_ERROR;
	return EXIT_WELL;
}

enum exit_status reader_elect(struct reader *reader, const struct arguments *arguments)
{
	const char *choice = cli_value(arguments, "choose");
	const struct candidate *elected = NULL;

	if (elect(reader, &elected) != EXIT_WELL)
		return EXIT_ERROR;
	if (choice && !elected)
		return cli_fail("nothing here matches --choose '%s'", choice);

	reader->kind = elected                             ? elected->kind
		       : is_about_swift(reader, arguments) ? &archive_reader
							   : &loose_reader;
	return reader->kind->open(reader, elected, arguments);
}

enum exit_status reader_open(struct reader *reader, const struct arguments *arguments)
{
	*reader = (struct reader){ 0 };
	if (reader_add_operands(reader, arguments) != EXIT_WELL ||
	    reader_survey(reader, arguments) != EXIT_WELL)
		return EXIT_ERROR;
	return reader_elect(reader, arguments);
}

void reader_close(struct reader *reader)
{
	loose_reader.close(reader);
	archive_reader.close(reader);
	for (size_t i = 0; i < reader->candidate_count; i++)
		free(reader->candidates[i].id);
	for (size_t i = 0; i < reader->count && !reader->borrows; i++)
		discard(&reader->inputs[i]);
	free(reader->candidates);
	free(reader->inputs);
}

bool walk_write(const struct walk *walk, uint64_t offset, const void *bytes, size_t size)
{
	uint64_t from = max_u64(offset, walk->from);
	uint64_t to = walk->to ? min_u64(offset + size, walk->to) : offset + size;

	return !walk->data || from >= to ||
	       output_write(walk->data, (const char *)bytes + (from - offset), to - from);
}

mode_t reader_mode(const struct reader *reader)
{
	mode_t mode = 0666;

	for (size_t i = 0; i < reader->count; i++)
		if (!reader->inputs[i].foreign)
			mode &= mode_for_copy(reader->inputs[i].status.st_mode);
	return mode;
}

enum exit_status reader_lost(uint64_t offset, unsigned needed, unsigned width, const bool present[])
{
	char list[LACUNA_STRIPE_MAX_FRAGMENTS * sizeof(", 255")] = "";
	unsigned found = 0;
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
	progress_show(walk->work, walk->before + done, walk->total ? walk->total : total);
	return cli_interrupted() ? cli_fail("interrupted; %s",
					    walk->quiet ? "run the same command again to go on"
							: "no file was written")
				 : EXIT_WELL;
}
