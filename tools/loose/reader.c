/*
 * Reads loose fragments a stripe at a time, so that damage costs only the symbols that it touches.
 *
 * A symbol's checksum covers its file's UUID, its run and its index. So a symbol that passes is the
 * right one, whichever input it came from, and all else here (an input's index, a run whose headers
 * are lost) is only a guess about where to look.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/loose/loose.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

/* Room for the largest symbol that a header may claim, and its checksum. */
#define SYMBOL_ROOM (2 * SYMBOL_MAX_SIZE + 64)

struct loose {
	struct reader *reader;
	unsigned width;
	struct run model;
	struct lacuna_stripe *stripe;
	uint8_t *memory;

	/* The run in hand. */
	struct run run;
	uint64_t seeds[LACUNA_STRIPE_MAX_FRAGMENTS];

	/* The stripe in hand. A symbol is read into `spare`, and swapped in if it is kept. */
	uint8_t *symbols[LACUNA_STRIPE_MAX_FRAGMENTS], *spare;
	bool present[LACUNA_STRIPE_MAX_FRAGMENTS];
	unsigned found;
};

static bool adopt_run(struct loose *loose, const struct run *run, uint64_t sequence)
{
	if (!same_segment(run, &loose->model) || run->sequence != sequence ||
	    !run_fits(run, loose->stripe))
		return false;
	loose->run = *run;
	return true;
}

/* Takes the run from any input's header, or from all of them by vote, or assumes a full one. */
static bool find_run(struct loose *loose, uint64_t position, uint64_t sequence)
{
	const struct reader *reader = loose->reader;
	struct run run;
	unsigned index;

	for (size_t i = 0; i < reader->count; i++)
		if (header_at(&reader->inputs[i], position, &run, &index) == 0 &&
		    adopt_run(loose, &run, sequence))
			return true;
	if (header_vote(reader, position, &run) && adopt_run(loose, &run, sequence))
		return true;

	run = loose->model;
	run.position = position;
	run.sequence = sequence;
	run.length = loose_capacity(run.k, run.m);
	run.last = false;
	return run_shape(&run, loose->stripe) == 0 && adopt_run(loose, &run, sequence);
}

static uint64_t symbol_position(const struct loose *loose, uint32_t stripe)
{
	return loose->run.position + run_symbol_offset(&loose->run, stripe);
}

static bool read_spare(struct loose *loose, const struct input *input, uint32_t stripe)
{
	return input_read(input, symbol_position(loose, stripe), loose->spare,
			  loose->run.slot_size + CHECKSUM_SIZE);
}

/* Whether the spare is the symbol of that index. It is kept if the stripe lacks it. */
static bool offer_spare(struct loose *loose, unsigned index, uint32_t stripe)
{
	uint8_t *symbol = loose->spare;

	if (!symbol_intact(&loose->run, loose->seeds[index], stripe, symbol))
		return false;
	if (!loose->present[index]) {
		loose->spare = loose->symbols[index];
		loose->symbols[index] = symbol;
		loose->present[index] = true;
		loose->found++;
	}
	return true;
}

/* Reads each symbol from the inputs that are known to hold its fragment, data first. */
static void gather(struct loose *loose, uint32_t stripe, bool thorough)
{
	const struct reader *reader = loose->reader;

	memset(loose->present, 0, sizeof(loose->present));
	loose->found = 0;
	for (unsigned index = 0; index < loose->width; index++) {
		if (loose->found == reader->k && !thorough)
			break;
		for (struct input *input = reader->inputs; input < reader->inputs + reader->count;
		     input++) {
			if (input->index != (int)index || (loose->present[index] && !thorough))
				continue;
			if (!read_spare(loose, input, stripe) || !offer_spare(loose, index, stripe))
				input_damaged(input, symbol_position(loose, stripe));
		}
	}
}

/* Tries an input against every index. That is how one with no header left is recognized. */
static void scavenge(struct loose *loose, struct input *input, uint32_t stripe)
{
	if (!read_spare(loose, input, stripe))
		return;
	for (unsigned index = 0; index < loose->width; index++) {
		if (!offer_spare(loose, index, stripe))
			continue;
		if (input->index == NO_INDEX && !input->foreign) {
			input->index = (int)index;
			input_damaged(input, 0);
		}
		return;
	}
}

static bool unidentified(const struct input *input)
{
	return input->index == NO_INDEX && !input->foreign;
}

/* Decodes the symbols that the walk writes and the stripe lacks. */
static int complete(struct loose *loose, const struct walk *walk)
{
	const uint8_t *present[LACUNA_STRIPE_MAX_FRAGMENTS];
	uint8_t *wanted[LACUNA_STRIPE_MAX_FRAGMENTS];

	for (unsigned i = 0; i < loose->width; i++) {
		bool needed = (walk->data && i < loose->run.k) || walk_rebuilds(walk, i);

		present[i] = loose->present[i] ? loose->symbols[i] : NULL;
		wanted[i] = needed && !present[i] ? loose->symbols[i] : NULL;
	}
	return lacuna_stripe_decode(loose->stripe, present, wanted, loose->run.symbol_size);
}

static bool write_stripe(struct loose *loose, const struct walk *walk, uint32_t stripe)
{
	const struct run *run = &loose->run;

	for (unsigned i = 0; i < loose->width; i++) {
		uint64_t start = ((uint64_t)stripe * run->k + i) * run->symbol_size;
		uint8_t *symbol = loose->symbols[i];

		if (walk->data && i < run->k && start < run->length &&
		    !output_write(walk->data, symbol,
				  min_u64(run->length - start, run->symbol_size)))
			return false;
		if (!walk_rebuilds(walk, i))
			continue;
		symbol_seal(run, i, loose->seeds[i], stripe, symbol);
		if (!output_write(&walk->fragments[i], symbol, run->slot_size + CHECKSUM_SIZE))
			return false;
	}
	return true;
}

static void name_strangers(const struct reader *reader)
{
	for (size_t i = 0; i < reader->count; i++)
		if (unidentified(&reader->inputs[i]))
			input_disown(&reader->inputs[i],
				     "no part of this file's fragments was found in it");
}

static enum exit_status walk_stripe(struct loose *loose, const struct walk *walk, uint32_t stripe)
{
	const struct reader *reader = loose->reader;
	const struct run *run = &loose->run;

	gather(loose, stripe, walk->thorough);
	for (size_t i = 0; i < reader->count; i++)
		if (loose->found < reader->k || unidentified(&reader->inputs[i]))
			scavenge(loose, &reader->inputs[i], stripe);
	if (loose->found < reader->k)
		return reader_lost(reader,
				   run->sequence + (uint64_t)stripe * run->k * run->symbol_size,
				   reader->k, loose->present);

	int rc = complete(loose, walk);
	if (rc < 0)
		return cli_fail("cannot decode: %s", strerror(-rc));
	return write_stripe(loose, walk, stripe) ? EXIT_WELL : EXIT_ERROR;
}

/* Checks what surrounds each input's symbols. Only the two ends of `image` are touched. */
static void check_frames(const struct loose *loose, uint8_t *image)
{
	const struct run *run = &loose->run;
	size_t padding = run_symbol_offset(run, run->stripes), size = run_size(run);

	for (size_t i = 0; i < loose->reader->count; i++) {
		struct input *input = &loose->reader->inputs[i];

		if (input->index == NO_INDEX)
			continue;
		if (!input_read(input, run->position, image, RUN_HEADER_SIZE) ||
		    !input_read(input, run->position + padding, image + padding, size - padding) ||
		    !run_frame_intact(run, (unsigned)input->index, image))
			input_damaged(input, run->position);
		if (run->last && input->size > run->position + size) {
			input_damaged(input, run->position + size);
			input->precious = true;
		}
	}
}

/* Writes the part of each rebuilt fragment's frame that lies from `start` to `end`. */
static bool write_frames(const struct loose *loose, const struct walk *walk, uint8_t *image,
			 size_t start, size_t end)
{
	for (unsigned i = 0; i < loose->width; i++) {
		if (!walk_rebuilds(walk, i))
			continue;
		run_frame(&loose->run, i, image);
		if (!output_write(&walk->fragments[i], image + start, end - start))
			return false;
	}
	return true;
}

static enum exit_status walk_run(struct loose *loose, const struct walk *walk)
{
	const struct run *run = &loose->run;
	enum exit_status status = EXIT_WELL;

	uint8_t *image = malloc(run_size(run));
	if (!image)
		return cli_fail("out of memory");

	for (unsigned i = 0; i < loose->width; i++)
		loose->seeds[i] = run_seed(run, i);
	if (!write_frames(loose, walk, image, 0, RUN_HEADER_SIZE))
		status = EXIT_ERROR;
	for (uint32_t stripe = 0; stripe < run->stripes && status == EXIT_WELL; stripe++)
		status = walk_stripe(loose, walk, stripe);
	if (status == EXIT_WELL &&
	    !write_frames(loose, walk, image, run_symbol_offset(run, run->stripes), run_size(run)))
		status = EXIT_ERROR;
	if (status == EXIT_WELL && walk->thorough)
		check_frames(loose, image);
	free(image);
	return status;
}

/* The original's size, near enough for a progress bar. */
static uint64_t estimate_size(const struct reader *reader)
{
	uint64_t longest = 0;

	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].index != NO_INDEX)
			longest = max_u64(longest, reader->inputs[i].size);
	return longest * reader->k;
}

static enum exit_status walk_file(struct reader *reader, const struct walk *walk)
{
	struct loose *loose = reader->state;
	uint64_t position = 0, sequence = 0, total = estimate_size(reader);
	enum exit_status status;

	do {
		if (!find_run(loose, position, sequence))
			return cli_fail("the fragments' headers describe no possible run");
		status = walk_run(loose, walk);
		position += run_size(&loose->run);
		sequence += loose->run.length;
		if (status == EXIT_WELL)
			status = reader_step(walk, sequence, total);
	} while (status == EXIT_WELL && !loose->run.last);

	if (status != EXIT_ERROR)
		name_strangers(reader);
	return status;
}

/* In the style of the other fragments' names, if they have kept theirs. */
static char *name_fragment(const struct reader *reader, unsigned index)
{
	const struct loose *loose = reader->state;
	char stem[NAME_MAX + 1];

	uuid_unparse_lower(loose->model.owner, stem);
	for (size_t i = 0; i < reader->count; i++) {
		const char *name = basename(reader->inputs[i].path);
		size_t length = loose_stem_length(name);

		if (length > 0 && reader->inputs[i].index != NO_INDEX) {
			snprintf(stem, sizeof(stem), "%.*s", (int)length, name);
			break;
		}
	}
	return loose_name(stem, index, loose->width);
}

static enum exit_status open_loose(struct reader *reader, const struct arguments *arguments)
{
	struct loose *loose = reader->state = calloc(1, sizeof(*loose));
	if (!loose)
		return cli_fail("out of memory");

	enum exit_status status = loose_identify(reader, &loose->model);
	if (status != EXIT_WELL)
		return status;
	if (cli_value(arguments, "data") || cli_value(arguments, "parity"))
		cli_warn("-k and -m are ignored: loose fragments record their own");

	loose->reader = reader;
	reader->k = loose->model.k;
	reader->m = loose->model.m;
	loose->width = reader->k + reader->m;
	loose->memory = aligned_alloc(64, (size_t)(loose->width + 1) * SYMBOL_ROOM);
	if (!loose->memory ||
	    lacuna_stripe_new(&loose->stripe, loose->model.code, reader->k, reader->m) < 0)
		return cli_fail("out of memory");

	loose->spare = loose->memory;
	for (unsigned i = 0; i < loose->width; i++)
		loose->symbols[i] = loose->memory + (size_t)(i + 1) * SYMBOL_ROOM;
	return EXIT_WELL;
}

static void close_loose(struct reader *reader)
{
	struct loose *loose = reader->state;

	if (!loose)
		return;
	lacuna_stripe_free(loose->stripe);
	free(loose->memory);
	free(loose);
}

const struct reader_kind loose_reader = { open_loose, walk_file, name_fragment, close_loose };
