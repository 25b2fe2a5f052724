/*
 * Guesses where in the inputs a file's symbols lie.
 *
 * Symbols carry no mark, but bytes move in long stretches. So those between two pieces have
 * probably moved as far as one of the two, and those before the end of a file or the start of
 * another fragment as far as would make their fragment end there. Each guess is a trail. A trail
 * reaches no further than its neighbours, so no byte of an input lies on more than a few.
 */
#include "plugin/common/bytes.h"
#include "tools/files/array.h"
#include "tools/loose/state.h"

#include <errno.h>

/* How far symbols are looked for around a trail: without headers, with them, and at the most. */
#define BLIND_SLACK (4 << 10)
#define SLACK (64 << 10)
#define MAX_DRIFT (1 << 20)

/* Searches checksum at most so many bytes, and so many more for each byte of input. */
#define BASE_ALLOWANCE (64ULL << 30)
#define ALLOWANCE_FACTOR 4096

static int64_t clamp(int64_t value, int64_t low, int64_t high)
{
	return value < low ? low : value > high ? high : value;
}

static uint64_t position_of(int64_t offset, int64_t shift)
{
	return offset > shift ? (uint64_t)(offset - shift) : 0;
}

static int add(struct loose *loose, struct trail trail)
{
	struct trail *trails = array_extend(loose->trails, loose->trail_count, sizeof(trail));

	if (!trails)
		return -ENOMEM;
	loose->trails = trails;
	trails[loose->trail_count++] = trail;
	return 0;
}

/* A trail that no header speaks for, between two offsets. */
static int add_blind(struct loose *loose, struct input *input, int64_t shift, int64_t low,
		     int64_t high, int64_t slack)
{
	return add(loose,
		   (struct trail){ input, NULL, NO_INDEX, shift, position_of(low, shift),
				   position_of(high, shift), .back = -slack, .ahead = slack });
}

/* `beyond` is the shift further on, where it is next known. Those between lie between the two. */
static int add_piece(struct loose *loose, const struct piece *piece, int64_t low, int64_t high,
		     int64_t beyond)
{
	int64_t change = beyond - piece->shift;

	return add(loose,
		   (struct trail){ piece->input, piece, (int)piece->index, piece->shift,
				   min_u64(position_of(low, piece->shift), piece->run.position),
				   max_u64(position_of(high, piece->shift), piece->end),
				   .back = clamp(change, -MAX_DRIFT, 0) - SLACK,
				   .ahead = clamp(change, 0, MAX_DRIFT) + SLACK });
}

/* `length` is that of a whole fragment, or 0 if that is unknown. */
static int lay_through(struct loose *loose, struct input *input, const struct piece pieces[],
		       size_t count, int64_t length)
{
	int64_t size = (int64_t)input->size, low = 0, high = count ? piece_offset(pieces) : size;

	int rc = add_blind(loose, input, 0, 0, size, count || input->foreign ? 0 : BLIND_SLACK);
	if (rc == 0 && length && high > 0 && high != length && !input->foreign)
		rc = add_blind(loose, input, high - length, 0, high, BLIND_SLACK);

	for (size_t i = 0; i < count && rc == 0; i++) {
		const struct piece *piece = &pieces[i], *next = i + 1 < count ? piece + 1 : NULL;
		bool resumes =
			next && next->index == piece->index && next->run.position > piece->last;
		int64_t end = (int64_t)piece->end + piece->shift;

		high = next ? piece_offset(next) : size;

		int64_t beyond = resumes ? next->shift : length ? high - length : piece->shift;
		rc = add_piece(loose, piece, low, high, beyond);
		low = (int64_t)piece->last + piece->shift;
		if (rc == 0 && !resumes && beyond != piece->shift)
			rc = add_blind(loose, input, beyond, low, high, BLIND_SLACK);
		if (rc == 0 && piece->finished && high > end)
			rc = add_blind(loose, input, end, end, high, BLIND_SLACK);
	}
	return rc;
}

static int by_start(const void *left, const void *right)
{
	return COMPARE(((const struct trail *)left)->from, ((const struct trail *)right)->from);
}

int trails_lay(struct loose *loose)
{
	const struct pieces *pieces = &loose->pieces;
	const struct reader *reader = loose->reader;
	int64_t length = 0;
	size_t first = 0;

	for (size_t i = 0; i < pieces->count; i++)
		if (pieces->items[i].finished)
			length = (int64_t)pieces->items[i].end;

	for (struct input *input = reader->inputs; input < reader->inputs + reader->count;
	     input++) {
		size_t count = 0;

		while (first + count < pieces->count && pieces->items[first + count].input == input)
			count++;
		if (input->index != NO_INDEX && input->size < (uint64_t)length)
			input_damaged(input, input->size);
		if (lay_through(loose, input, count ? &pieces->items[first] : NULL, count, length) <
		    0)
			return -ENOMEM;
		first += count;
	}
	qsort(loose->trails, loose->trail_count, sizeof(*loose->trails), by_start);
	loose->active = calloc(loose->trail_count, sizeof(*loose->active));
	return loose->active ? 0 : -ENOMEM;
}

void trails_rewind(struct loose *loose)
{
	uint64_t size = 0;

	for (size_t i = 0; i < loose->reader->count; i++)
		size += loose->reader->inputs[i].size;
	loose->allowance = BASE_ALLOWANCE + min_u64(size, 1ULL << 50) * ALLOWANCE_FACTOR;
	loose->reached = loose->active_count = 0;
	for (size_t i = 0; i < loose->trail_count; i++)
		loose->trails[i].drift = loose->trails[i].floor = 0;
}

/* Data comes before parity, so that an undamaged file needs no decoding. */
static int by_index(const void *left, const void *right)
{
	const struct trail *a = *(struct trail *const *)left, *b = *(struct trail *const *)right;

	return a->index != b->index ? COMPARE((unsigned)a->index, (unsigned)b->index)
				    : COMPARE(a, b);
}

void trails_advance(struct loose *loose, uint64_t from, uint64_t to)
{
	size_t kept = 0;

	while (loose->reached < loose->trail_count && loose->trails[loose->reached].from < to)
		loose->active[loose->active_count++] = &loose->trails[loose->reached++];
	for (size_t i = 0; i < loose->active_count; i++)
		if (loose->active[i]->to > from)
			loose->active[kept++] = loose->active[i];
	loose->active_count = kept;
	qsort(loose->active, kept, sizeof(*loose->active), by_index);
}
