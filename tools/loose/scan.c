#include "tools/loose/scan.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/files/array.h"
#include "tools/files/window.h"

#include <errno.h>
#include <string.h>

#define WINDOW_SIZE (1U << 16)

/* Every loose header begins with these, so they can be put back where they were cut off. */
static const uint8_t opening[] = FRAGMENT_MAGIC "\0\1\4";
#define OPENING_SIZE ((int64_t)sizeof(opening) - 1)
_Static_assert(FRAGMENT_VERSION == 1 && FRAGMENT_LOOSE == 4, "the opening spells these");

struct scan {
	struct input *input;
	int miss;
	struct window window;
	uint8_t bytes[WINDOW_SIZE];
	uint8_t symbol[SYMBOL_ROOM];
};

/* A header, and where it was found. */
struct find {
	struct run run;
	unsigned index;
	int64_t offset;
};

static int parse_at(const struct input *input, int64_t offset, struct run *run, unsigned *index)
{
	uint8_t header[RUN_HEADER_SIZE];
	size_t cut = offset < 0 ? (size_t)-offset : 0;

	if (offset < -OPENING_SIZE ||
	    !input_read(input, cut ? 0 : (uint64_t)offset, header + cut, sizeof(header) - cut))
		return -ENOMSG;
	memcpy(header, opening, cut);

	int rc = run_parse_header(header, run, index);
	return cut && rc < 0 ? -ENOMSG : rc;
}

int header_at(const struct input *input, uint64_t position, int64_t shift, struct run *run,
	      unsigned *index)
{
	int rc = parse_at(input, (int64_t)position + shift, run, index);

	return rc == 0 && run->position != position ? -EBADMSG : rc;
}

bool loose_recognized(const struct input *input)
{
	struct run run;
	unsigned index;

	return parse_at(input, 0, &run, &index) != -ENOMSG;
}

bool symbol_read(const struct input *input, const struct run *run, uint32_t stripe, int64_t shift,
		 uint8_t *symbol)
{
	int64_t offset = (int64_t)(run->position + run_symbol_offset(run, stripe)) + shift;

	return offset >= 0 &&
	       input_read(input, (uint64_t)offset, symbol,
			  run_symbol_end(run, stripe) - run_symbol_offset(run, stripe));
}

/* Finds the first sound header at or after `offset`. */
static bool search(struct scan *scan, uint64_t offset, struct find *find)
{
	const uint8_t *header;

	while ((header = window_find(&scan->window, &offset, FRAGMENT_MAGIC, RUN_HEADER_SIZE))) {
		int rc = run_parse_header(header, &find->run, &find->index);

		find->offset = (int64_t)offset++;
		if (rc == 0)
			return true;
		if (scan->miss != -EPROTONOSUPPORT)
			scan->miss = rc;
	}
	return false;
}

static bool find_first(struct scan *scan, struct find *find)
{
	for (find->offset = 0; find->offset >= -OPENING_SIZE; find->offset--)
		if (parse_at(scan->input, find->offset, &find->run, &find->index) == 0)
			return true;
	return search(scan, 0, find);
}

static int64_t shift_of(const struct find *find)
{
	return find->offset - (int64_t)find->run.position;
}

/* Whether an offset is in a sound symbol of a run. A header there is part of what was encoded. */
static bool is_payload(struct scan *scan, const struct find *cover, int64_t offset)
{
	const struct run *run = &cover->run;
	uint64_t stripe = (uint64_t)(offset - cover->offset - RUN_HEADER_SIZE) /
			  (run->slot_size + CHECKSUM_SIZE);

	/* Frames are only in a pool's fragments, which are inspected but never pieced together. */
	if (run->frames)
		return offset - cover->offset < (int64_t)run_size(run);
	return stripe < run->stripes &&
	       symbol_read(scan->input, run, (uint32_t)stripe, shift_of(cover), scan->symbol) &&
	       symbol_intact(run, run_seed(run, cover->index), (uint32_t)stripe, scan->symbol);
}

static bool find_next(struct scan *scan, struct find *find)
{
	const struct find cover = *find;
	size_t size = run_size(&cover.run);

	find->offset += (int64_t)size;
	if (header_at(scan->input, cover.run.position + size, shift_of(&cover), &find->run,
		      &find->index) == 0 &&
	    find->index == cover.index && same_segment(&find->run, &cover.run))
		return !cli_interrupted();

	find->offset = cover.offset;
	while (search(scan, (uint64_t)(find->offset + RUN_HEADER_SIZE), find))
		if (!is_payload(scan, &cover, find->offset))
			return true;
	return false;
}

static int record(struct pieces *pieces, struct input *input, const struct find *find)
{
	struct piece *piece = pieces->count ? &pieces->items[pieces->count - 1] : NULL;

	if (!piece || piece->input != input || piece->shift != shift_of(find) ||
	    piece->index != find->index || !same_segment(&piece->run, &find->run)) {
		if (pieces->count == MAX_PIECES)
			return -E2BIG;
		piece = array_extend(pieces->items, pieces->count, sizeof(*piece));
		if (!piece)
			return -ENOMEM;
		pieces->items = piece;
		piece += pieces->count++;
		*piece = (struct piece){ input, find->run, find->index, .shift = shift_of(find) };
	}
	piece->last = find->run.position;
	piece->end = piece->last + run_size(&find->run);
	piece->finished = find->run.last;
	return 0;
}

int pieces_scan(struct pieces *pieces, struct input *input)
{
	struct find find;
	int rc = 0;

	struct scan *scan = malloc(sizeof(*scan));
	if (!scan)
		return -ENOMEM;
	scan->input = input;
	scan->miss = -ENOMSG;
	scan->window = (struct window){ input, scan->bytes, .capacity = WINDOW_SIZE };

	if (!find_first(scan, &find))
		rc = scan->miss;
	while (rc == 0 && (rc = record(pieces, input, &find)) == 0 && find_next(scan, &find))
		;
	free(scan);
	return cli_interrupted() ? -EINTR : rc;
}

bool scan_failed(int rc)
{
	return rc == -ENOMEM || rc == -E2BIG || rc == -EINTR;
}
