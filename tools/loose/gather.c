/*
 * Fetches the symbols of one stripe, trying harder as long as it has fewer than k: along the trails
 * of known fragments, then along every trail as any fragment, and last at each offset near them.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/loose/state.h"

#include <stdlib.h>
#include <string.h>

/* The offsets that are tried from one read. */
#define SWEEP_SIZE 32768

static size_t stored_size(const struct loose *loose)
{
	return loose->run.slot_size + CHECKSUM_SIZE;
}

static uint64_t symbol_position(const struct loose *loose, uint32_t stripe)
{
	return loose->run.position + run_symbol_offset(&loose->run, stripe);
}

static bool is_short(const struct loose *loose)
{
	return loose->found < loose->run.k;
}

/* The index of the symbol that these bytes are, or NO_INDEX. Of all indexes, or of the missing. */
static int index_of(const struct loose *loose, uint32_t stripe, const uint8_t *symbol, bool any)
{
	for (unsigned i = 0; i < loose->width; i++)
		if ((any || !loose->present[i]) &&
		    symbol_intact(&loose->run, loose->seeds[i], stripe, symbol))
			return (int)i;
	return NO_INDEX;
}

static void learn_index(struct trail *trail, int index)
{
	struct input *input = trail->input;

	if (unidentified(input)) {
		input->index = index;
		input_damaged(input, 0);
	}
	input->precious |= input->index != index || trail->shift + trail->drift > 0;
	if (!trail->piece)
		trail->index = index;
}

/* Takes the spare, which is a sound symbol, if the stripe lacks it. */
static void keep_spare(struct loose *loose, struct trail *trail, uint32_t stripe, int index,
		       int64_t drift)
{
	uint8_t *symbol = loose->spare;

	trail->drift = drift;
	if (index != trail->index)
		learn_index(trail, index);
	if (index == trail->index)
		trail->floor = (int64_t)(symbol_position(loose, stripe) + stored_size(loose)) +
			       trail->shift + drift;
	if (loose->present[index])
		return;
	loose->spare = loose->symbols[index];
	loose->symbols[index] = symbol;
	loose->present[index] = true;
	loose->found++;
}

static bool read_spare(struct loose *loose, const struct trail *trail, uint32_t stripe,
		       int64_t drift)
{
	return symbol_read(trail->input, &loose->run, stripe, trail->shift + drift, loose->spare);
}

static bool fetch(struct loose *loose, struct trail *trail, uint32_t stripe, int64_t drift)
{
	if (!read_spare(loose, trail, stripe, drift) ||
	    !symbol_intact(&loose->run, loose->seeds[trail->index], stripe, loose->spare))
		return false;
	keep_spare(loose, trail, stripe, trail->index, drift);
	return true;
}

static void follow(struct loose *loose, struct trail *trail, uint32_t stripe)
{
	uint64_t position = symbol_position(loose, stripe);
	const struct piece *piece = trail->piece;

	if (fetch(loose, trail, stripe, 0))
		return;
	if (piece && position >= piece->run.position && position < piece->end)
		input_damaged(trail->input, (uint64_t)((int64_t)position + trail->shift));
	if (trail->drift)
		fetch(loose, trail, stripe, trail->drift);
}

/* Tries a trail as any fragment. That is how one with no header left is recognized. */
static void scavenge(struct loose *loose, struct trail *trail, uint32_t stripe)
{
	if (!read_spare(loose, trail, stripe, 0))
		return;

	int index = index_of(loose, stripe, loose->spare, unidentified(trail->input));
	if (index != NO_INDEX)
		keep_spare(loose, trail, stripe, index, 0);
}

/* Whether the bytes are a symbol that the trail could give. Charges for the work. */
static int probe(struct loose *loose, const struct trail *trail, uint32_t stripe,
		 const uint8_t *symbol)
{
	unsigned tries = trail->index == NO_INDEX ? loose->width - loose->found : 1;

	if (all_zero(symbol + loose->run.slot_size, CHECKSUM_SIZE))
		return NO_INDEX;
	loose->allowance -= min_u64(loose->allowance, (uint64_t)tries * stored_size(loose));
	if (trail->index == NO_INDEX)
		return index_of(loose, stripe, symbol, false);
	return symbol_intact(&loose->run, loose->seeds[trail->index], stripe, symbol) ? trail->index
										      : NO_INDEX;
}

/* Tries each drift from `first` to `last` that the trail allows. */
static bool sweep(struct loose *loose, struct trail *trail, uint32_t stripe, int64_t first,
		  int64_t last, uint8_t *window)
{
	int64_t origin = (int64_t)symbol_position(loose, stripe) + trail->shift;
	int64_t size = (int64_t)stored_size(loose), limit = (int64_t)trail->input->size - size;
	int64_t from = origin + (first > trail->back ? first : trail->back);
	int64_t to = origin + (last < trail->ahead ? last : trail->ahead);

	from = from > trail->floor ? from : trail->floor;
	to = to < limit ? to : limit;
	for (; from <= to && loose->allowance > 0 && !cli_interrupted(); from += SWEEP_SIZE) {
		size_t places = min_u64((uint64_t)(to - from + 1), SWEEP_SIZE);

		if (!input_read(trail->input, (uint64_t)from, window, places - 1 + (size_t)size))
			continue;
		for (size_t at = 0; at < places; at++) {
			int index = probe(loose, trail, stripe, window + at);

			if (index == NO_INDEX)
				continue;
			memcpy(loose->spare, window + at, (size_t)size);
			keep_spare(loose, trail, stripe, index, from + (int64_t)at - origin);
			return true;
		}
	}
	return false;
}

/*
 * Widens the search around all trails in step, so that a symbol which has moved a little is found
 * before much is spent on one which is gone.
 */
static void search(struct loose *loose, uint32_t stripe, uint8_t *window)
{
	bool more = true;

	for (int64_t near = 0, far = 16; more; near = far + 1, far *= 2) {
		more = false;
		for (size_t i = 0; i < loose->active_count && is_short(loose); i++) {
			struct trail *trail = loose->active[i];
			int64_t drift = trail->drift;

			if (near > trail->ahead - trail->back ||
			    (trail->index != NO_INDEX && loose->present[trail->index]))
				continue;
			more = true;
			if (!sweep(loose, trail, stripe, drift + near, drift + far, window))
				sweep(loose, trail, stripe, drift - far, drift - near, window);
		}
	}
}

enum exit_status gather(struct loose *loose, uint32_t stripe, bool thorough)
{
	memset(loose->present, 0, sizeof(loose->present));
	loose->found = 0;

	for (size_t i = 0; i < loose->active_count && (thorough || is_short(loose)); i++) {
		struct trail *trail = loose->active[i];

		if (trail->index != NO_INDEX && (thorough || !loose->present[trail->index]))
			follow(loose, trail, stripe);
	}
	for (size_t i = 0; i < loose->active_count; i++)
		if (is_short(loose) || unidentified(loose->active[i]->input))
			scavenge(loose, loose->active[i], stripe);
	if (!is_short(loose))
		return EXIT_WELL;

	uint8_t *window = malloc(SWEEP_SIZE + SYMBOL_ROOM);
	if (!window)
		return cli_fail("out of memory");

	bool could_search = loose->allowance > 0;
	search(loose, stripe, window);
	free(window);
	if (cli_interrupted())
		return cli_fail("interrupted; no file was written");
	if (!is_short(loose))
		return EXIT_WELL;
	if (could_search && loose->allowance == 0)
		cli_warn("gave up the search for symbols that have moved");
	return EXIT_LOST;
}
