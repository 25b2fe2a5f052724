/* Sorts the pieces in the inputs by the file that they are of, and marks each input's part. */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/files/array.h"
#include "tools/loose/state.h"

#include <errno.h>
#include <limits.h>
#include <string.h>
#include <uuid/uuid.h>

#define HEADER_FIELDS (RUN_HEADER_SIZE - CHECKSUM_SIZE)

/* So many files without a header are tried as fragments of each file that is a few short. */
#define MAX_HEADLESS 64

struct headless {
	const struct input *inputs[MAX_HEADLESS];
	size_t count;
};

/* Other files in the same directory must not outvote the fragments. */
static bool read_ballot(const struct trail *trail, uint64_t position, uint8_t *header)
{
	int64_t offset = (int64_t)position + trail->shift;
	unsigned matches = 0, zeros = 0;

	if (trail->input->foreign || offset < 0 ||
	    !input_read(trail->input, (uint64_t)offset, header, RUN_HEADER_SIZE))
		return false;
	for (size_t at = 0; at < FRAGMENT_MAGIC_SIZE; at++)
		matches += header[at] == (uint8_t)FRAGMENT_MAGIC[at];
	for (size_t at = 0; at < RUN_HEADER_SIZE; at++)
		zeros += header[at] == 0;
	return 2 * matches >= FRAGMENT_MAGIC_SIZE ||
	       (zeros >= RUN_HEADER_SIZE / 4 && zeros < RUN_HEADER_SIZE);
}

bool header_vote(const struct loose *loose, uint64_t position, struct run *run)
{
	unsigned votes[HEADER_FIELDS][UCHAR_MAX + 1] = { { 0 } };
	uint8_t header[RUN_HEADER_SIZE], winners[HEADER_FIELDS] = { 0 };
	unsigned index;

	for (size_t i = 0; i < loose->active_count; i++) {
		const struct trail *trail = loose->active[i];

		/* Each input has a trail in place without headers, and that one casts its vote. */
		if ((trail->piece && trail->shift == 0) || !read_ballot(trail, position, header))
			continue;
		for (size_t at = 0; at < HEADER_FIELDS; at++)
			if (++votes[at][header[at]] > votes[at][winners[at]])
				winners[at] = header[at];
	}

	/* Each header in turn is corrected where it is outvoted. Its index never is. */
	for (size_t i = 0; i < loose->active_count; i++) {
		if (!read_ballot(loose->active[i], position, header))
			continue;
		for (size_t at = 0; at < HEADER_FIELDS; at++)
			if (votes[at][winners[at]] > votes[at][header[at]])
				header[at] = winners[at];
		store_be(header + HEADER_FIELDS, CHECKSUM_SIZE, checksum(header, HEADER_FIELDS, 0));
		if (run_parse_header(header, run, &index) == 0 && run->position == position)
			return true;
	}
	return false;
}

static enum exit_status scan_input(struct pieces *pieces, struct input *input,
				   struct headless *headless)
{
	size_t first = pieces->count, kept = first;

	int rc = pieces_scan(pieces, input);
	if (rc == -E2BIG)
		return cli_fail("%s: there are more than %u fragments or parts of them; name fewer",
				input->path, MAX_PIECES);
	if (scan_failed(rc))
		return cli_fail(rc == -EINTR ? "interrupted" : "out of memory");

	for (size_t i = first; i < pieces->count; i++)
		if (pieces->items[i].run.kind == FRAGMENT_LOOSE)
			pieces->items[kept++] = pieces->items[i];
	input->precious |= kept < pieces->count;
	pieces->count = kept;

	if (rc == -EPROTONOSUPPORT)
		input_disown(input, "a later version of Lacuna wrote it; upgrade to read it");
	else if (rc == 0 && kept == first)
		input_disown(input, "it is part of a pool; 'lacuna scrub POOL' checks those");
	else if (rc < 0 && headless->count < MAX_HEADLESS)
		headless->inputs[headless->count++] = input;
	return EXIT_WELL;
}

static int by_place(const void *left, const void *right)
{
	const struct piece *a = left, *b = right;

	return a->input != b->input ? COMPARE(a->input, b->input)
				    : COMPARE(piece_offset(a), piece_offset(b));
}

static int by_file(const void *left, const void *right)
{
	const struct run *a = &((const struct piece *)left)->run;
	const struct run *b = &((const struct piece *)right)->run;
	int order = memcmp(a->owner, b->owner, sizeof(a->owner));

	if (order == 0)
		order = COMPARE(a->segment, b->segment);
	if (order == 0)
		order = COMPARE(a->code << 16 | a->k << 8 | a->m, b->code << 16 | b->k << 8 | b->m);
	return order ? order : by_place(left, right);
}

/* The index of the fragment that a file with no header is, going by one symbol; or NO_INDEX. */
static int recognize(const struct input *input, const struct piece *sibling)
{
	int64_t shifts[] = { 0, (int64_t)input->size - (int64_t)sibling->end };
	const struct run *run = &sibling->run;
	uint8_t symbol[SYMBOL_ROOM];

	for (size_t i = 0; i < ARRAY_SIZE(shifts); i++) {
		if (!symbol_read(input, run, run->stripes - 1, shifts[i], symbol))
			continue;
		for (unsigned index = 0; index < run->k + run->m; index++)
			if (symbol_intact(run, run_seed(run, index), run->stripes - 1, symbol))
				return (int)index;
	}
	return NO_INDEX;
}

static unsigned count_indexes(const struct piece pieces[], size_t count,
			      const struct headless *headless)
{
	bool seen[LACUNA_STRIPE_MAX_FRAGMENTS] = { false };
	unsigned found = 0;

	for (size_t i = 0; i < count; i++) {
		found += !seen[pieces[i].index];
		seen[pieces[i].index] = true;
	}
	for (size_t i = 0; i < headless->count && found < pieces->run.k; i++) {
		int index = recognize(headless->inputs[i], pieces);

		if (index != NO_INDEX && !seen[index]) {
			seen[index] = true;
			found++;
		}
	}
	return found;
}

static size_t count_siblings(const struct pieces *pieces, size_t first)
{
	size_t end = first + 1;

	while (end < pieces->count &&
	       same_segment(&pieces->items[end].run, &pieces->items[first].run))
		end++;
	return end - first;
}

enum exit_status loose_survey(struct reader *reader, const struct arguments *arguments)
{
	const char *choice = cli_value(arguments, "choose");
	struct headless headless = { .count = 0 };

	struct loose *loose = reader->loose = calloc(1, sizeof(*loose));
	if (!loose)
		return cli_fail("out of memory");
	loose->reader = reader;

	struct pieces *pieces = &loose->pieces;
	for (size_t i = 0; i < reader->count; i++)
		if (!reader->inputs[i].swift &&
		    scan_input(pieces, &reader->inputs[i], &headless) != EXIT_WELL)
			return EXIT_ERROR;
	if (pieces->count > 0)
		qsort(pieces->items, pieces->count, sizeof(*pieces->items), by_file);

	for (size_t first = 0, count; first < pieces->count; first += count) {
		const struct piece *piece = &pieces->items[first];
		struct candidate candidate = { &loose_reader, first, .path = piece->input->path,
					       .needed = piece->run.k };
		char id[UUID_STR_LEN];

		count = count_siblings(pieces, first);
		uuid_unparse_lower(piece->run.owner, id);
		if (choice && strncasecmp(id, choice, strlen(choice)) != 0)
			continue;
		candidate.found = count_indexes(piece, count, &headless);
		candidate.viable = candidate.found >= candidate.needed;
		if (reader_nominate(reader, candidate, id) != EXIT_WELL)
			return EXIT_ERROR;
	}
	return EXIT_WELL;
}

bool loose_holder(const struct reader *reader, const struct candidate *candidate, size_t *cursor,
		  size_t *input)
{
	if (candidate->kind != &loose_reader)
		return false;

	const struct pieces *pieces = &reader->loose->pieces;
	const struct piece *first = &pieces->items[candidate->key];

	for (; candidate->key + *cursor < pieces->count; ++*cursor) {
		const struct piece *piece = first + *cursor;

		if (!same_segment(&piece->run, &first->run))
			break;
		if (piece == first || piece->input != piece[-1].input) {
			*input = (size_t)(piece->input - reader->inputs);
			++*cursor;
			return true;
		}
	}
	return false;
}

static void claim(const struct piece *piece)
{
	struct input *input = piece->input;

	input->bundle |= input->index != NO_INDEX && input->index != (int)piece->index;
	input->index = input->bundle ? NO_INDEX : (int)piece->index;
	input->precious |= piece->shift > 0;
}

static void disown(const struct piece *piece, const struct piece *previous)
{
	struct input *input = piece->input;

	if (input->index == NO_INDEX && !input->bundle)
		input_disown(input, "it is a fragment of another file or another encoding");
	else if (!previous || previous->input != input ||
		 !same_segment(&previous->run, &piece->run))
		cli_warn("%s: what it holds of another file is left out", input->path);
	input->precious = true;
}

static void note_damage(const struct piece *piece)
{
	struct input *input = piece->input;

	if (input->bundle || input->damaged)
		return;
	if (piece->shift != 0) {
		cli_warn("%s: fragment %u is in it, but not all in its place", input->path,
			 piece->index);
		input->damaged = true;
	} else if (piece->run.position > 0) {
		input_damaged(input, 0);
	}
}

static void keep_pieces(struct pieces *pieces, size_t first, size_t count)
{
	struct piece *items = pieces->items;

	for (size_t i = first; i < first + count; i++)
		claim(&items[i]);
	for (size_t i = 0; i < pieces->count; i++) {
		if (i >= first && i < first + count)
			note_damage(&items[i]);
		else
			disown(&items[i], i > 0 ? &items[i - 1] : NULL);
	}
	memmove(items, items + first, count * sizeof(*items));
	pieces->count = count;
}

static enum exit_status vote_for_model(struct loose *loose)
{
	const struct reader *reader = loose->reader;

	trails_rewind(loose);
	trails_advance(loose, 0, RUN_HEADER_SIZE);
	if (header_vote(loose, 0, &loose->model) && loose->model.kind == FRAGMENT_LOOSE)
		return EXIT_WELL;
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].foreign)
			return cli_fail(
				"none of the files is a loose fragment that this version can read");
	cli_fail("nothing of a fragment or a Swift archive can be found in %s%s",
		 reader->inputs[0].path, reader->count > 1 ? " or the other files" : "");
	return EXIT_LOST;
}

enum exit_status loose_identify(struct loose *loose, const struct candidate *candidate)
{
	const struct reader *reader = loose->reader;

	if (candidate) {
		keep_pieces(&loose->pieces, candidate->key,
			    count_siblings(&loose->pieces, candidate->key));
		loose->model = loose->pieces.items[0].run;
	}
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].swift)
			input_disown(&reader->inputs[i], "it is one of Swift's files");
	if (trails_lay(loose) < 0)
		return cli_fail("out of memory");
	return candidate ? EXIT_WELL : vote_for_model(loose);
}
