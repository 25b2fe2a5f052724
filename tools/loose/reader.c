/* Reads loose fragments a stripe at a time, so that damage costs only the symbols it touches. */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/loose/state.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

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
	struct run run;
	unsigned index;

	trails_advance(loose, position, position + RUN_HEADER_SIZE);
	for (size_t i = 0; i < loose->active_count; i++) {
		const struct trail *trail = loose->active[i];

		if (header_at(trail->input, position, trail->shift, &run, &index) == 0 &&
		    adopt_run(loose, &run, sequence))
			return true;
	}
	if (header_vote(loose, position, &run) && adopt_run(loose, &run, sequence))
		return true;

	run = loose->model;
	run.position = position;
	run.sequence = sequence;
	run.length = loose_capacity(run.k, run.m);
	run.last = false;
	return run_shape(&run, loose->stripe) == 0 && adopt_run(loose, &run, sequence);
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

/* Where a source symbol's bytes begin in its run. */
static uint64_t symbol_start(const struct run *run, uint32_t stripe, unsigned index)
{
	return ((uint64_t)stripe * run->k + index) * run->symbol_size;
}

/* Of a stripe that cannot be decoded, the source symbols that were found are still the file's. */
static bool write_data(const struct loose *loose, const struct walk *walk, uint32_t stripe,
		       bool decoded)
{
	const struct run *run = &loose->run;

	for (unsigned i = 0; i < run->k && symbol_start(run, stripe, i) < run->length; i++) {
		uint64_t start = symbol_start(run, stripe, i);
		size_t size = min_u64(run->length - start, run->symbol_size);

		if (!decoded && !loose->present[i])
			continue;
		if (walk->gaps ? !gaps_write(walk->gaps, walk->data, run->sequence + start,
					     loose->symbols[i], size)
			       : !walk_write(walk, run->sequence + start, loose->symbols[i], size))
			return false;
	}
	return true;
}

static bool write_symbols(struct loose *loose, const struct walk *walk, uint32_t stripe)
{
	const struct run *run = &loose->run;

	for (unsigned i = 0; i < loose->width; i++) {
		uint8_t *symbol = loose->symbols[i];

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
	const struct run *run = &loose->run;

	enum exit_status status = gather(loose, stripe, walk->thorough);
	if (loose->found > 0)
		loose->last_found = run->position + run_size(run);
	if (status == EXIT_LOST && walk->gaps)
		return write_data(loose, walk, stripe, false) ? EXIT_WELL : EXIT_ERROR;
	if (status == EXIT_LOST)
		return reader_lost(run->sequence + symbol_start(run, stripe, 0), run->k,
				   loose->width, loose->present);
	if (status != EXIT_WELL)
		return status;

	int rc = complete(loose, walk);
	if (rc < 0)
		return cli_fail("cannot decode: %s", strerror(-rc));
	return write_data(loose, walk, stripe, true) && write_symbols(loose, walk, stripe)
		       ? EXIT_WELL
		       : EXIT_ERROR;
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
		    !run_outline_intact(run, (unsigned)input->index, image))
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
		run_outline(&loose->run, i, image);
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
	trails_advance(loose, run->position, run->position + run_size(run));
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

/* The furthest position in a fragment that any header vouches for. */
static uint64_t furthest_position(const struct loose *loose)
{
	uint64_t furthest = 0;

	for (size_t i = 0; i < loose->pieces.count; i++)
		furthest = max_u64(furthest, loose->pieces.items[i].end);
	return furthest;
}

/*
 * How many runs like the one in hand lie between a position and the next that any input can reach,
 * less one for symbols that come before their header. A header may claim any position at all.
 */
static uint64_t runs_to_skip(const struct loose *loose, uint64_t position)
{
	uint64_t next = UINT64_MAX;

	for (size_t i = 0; i < loose->reader->count; i++)
		if (loose->reader->inputs[i].size > position)
			return 0;
	for (size_t i = 0; i < loose->pieces.count; i++)
		if (loose->pieces.items[i].end > position)
			next = min_u64(next, loose->pieces.items[i].run.position);
	if (next == UINT64_MAX || next <= position + run_size(&loose->run))
		return 0;
	return (next - position) / run_size(&loose->run) - 1;
}

static enum exit_status close_gaps(const struct loose *loose, const struct walk *walk)
{
	if (!loose->run.last)
		gaps_end_unknown(walk->gaps);
	else if (!gaps_write(walk->gaps, walk->data, loose->run.sequence + loose->run.length, "",
			     0))
		return EXIT_ERROR;
	return walk->gaps->count > 0 ? EXIT_LOST : EXIT_WELL;
}

/* Without the last run, a walk past gaps ends at the first run that has no header or symbol. */
static enum exit_status walk_file(struct reader *reader, const struct walk *walk)
{
	struct loose *loose = reader->loose;
	uint64_t position = 0, sequence = 0, furthest = furthest_position(loose);
	enum exit_status status;

	trails_rewind(loose);
	loose->last_found = 0;
	do {
		if (!find_run(loose, position, sequence))
			return cli_fail("the fragments' headers describe no possible run");
		status = walk_run(loose, walk);

		position += run_size(&loose->run);

		uint64_t skipped = loose->last_found < position ? runs_to_skip(loose, position) : 0;
		position += skipped * run_size(&loose->run);
		sequence += (1 + skipped) * loose->run.length;
		if (status == EXIT_WELL)
			status = reader_step(walk, sequence, furthest * loose->model.k);
	} while (status == EXIT_WELL && !loose->run.last &&
		 position <= max_u64(furthest, loose->last_found));

	if (status == EXIT_WELL && walk->gaps)
		status = close_gaps(loose, walk);
	if (status != EXIT_ERROR)
		name_strangers(reader);
	return status;
}

/* In the style of the other fragments' names, if they have kept theirs. */
static char *name_fragment(const struct reader *reader, unsigned index)
{
	const struct loose *loose = reader->loose;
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

static enum exit_status open_loose(struct reader *reader, const struct candidate *candidate,
				   const struct arguments *arguments)
{
	struct loose *loose = reader->loose;

	enum exit_status status = loose_identify(loose, candidate);
	if (status != EXIT_WELL)
		return status;
	if (cli_value(arguments, "data") || cli_value(arguments, "parity"))
		cli_warn("-k and -m are ignored: loose fragments record their own");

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
	struct loose *loose = reader->loose;

	if (!loose)
		return;
	lacuna_stripe_free(loose->stripe);
	free(loose->memory);
	free(loose->pieces.items);
	free(loose->trails);
	free(loose->active);
	free(loose);
}

const struct reader_kind loose_reader = { loose_survey, open_loose, walk_file, name_fragment,
					  close_loose };
