/*
 * Finds the pieces of a file that insertions and cuts have moved.
 *
 * The rolling sum is taken at every offset of the stretches where pieces are not in their places.
 * Where it is that of a lost piece, the checksum decides, and the pieces after that one are tried
 * right behind it. So a stretch that has moved as a whole is not rolled through.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"
#include "tools/files/window.h"
#include "tools/parity/state.h"

/* Of more lost pieces than this, only evenly spaced ones are looked for by their rolling sums. */
#define MAX_TARGETS (1U << 20)

/* With so many bits for each target, few offsets get past the filter. */
#define FILTER_BITS 64

/* Repeating data gives the same sum again and again, so recent sums are not followed up twice. */
#define RECENT_SUMS 4096

/* Checksums that find nothing may cost this many times the source's size. */
#define SEARCH_EFFORT 64

struct target {
	uint32_t rolling;
	bool found;
	uint64_t checksum;
	uint64_t piece;
};

struct search {
	const struct fileset *fileset;
	const struct entry *entry;
	int64_t *shifts;
	size_t size; /* of a whole piece */
	struct input input;
	struct window window;

	struct target *targets; /* by their two sums */
	size_t count;
	uint64_t *filter;
	uint32_t filter_mask;
	uint64_t recent[RECENT_SUMS];
	uint64_t wasted;
};

static int by_sums(const void *left, const void *right)
{
	const struct target *a = left, *b = right;

	return a->rolling != b->rolling ? COMPARE(a->rolling, b->rolling)
					: COMPARE(a->checksum, b->checksum);
}

static bool list_targets(struct search *search, uint64_t lost)
{
	uint64_t spacing = div_up(lost, MAX_TARGETS), seen = 0, words = 1024;

	while (words * 64 < lost / spacing * FILTER_BITS)
		words *= 2;
	search->filter_mask = words * 64 - 1;
	search->filter = calloc(words, sizeof(*search->filter));
	search->targets = calloc(lost / spacing + 1, sizeof(*search->targets));
	if (!search->filter || !search->targets)
		return false;

	for (uint64_t piece = 0; piece < search->entry->size / search->size; piece++) {
		if (search->shifts[piece] != PIECE_LOST || seen++ % spacing != 0)
			continue;

		uint32_t rolling = piece_rolling_sum(search->fileset, search->entry, piece);
		search->filter[(rolling & search->filter_mask) / 64] |= 1ULL << rolling % 64;
		search->targets[search->count++] = (struct target){
			rolling, false, piece_checksum(search->fileset, search->entry, piece), piece
		};
	}
	qsort(search->targets, search->count, sizeof(*search->targets), by_sums);
	return true;
}

/* The first target that is not below the key, if it has the key's rolling sum; or NULL. */
static struct target *find_target(const struct search *search, const struct target *key)
{
	size_t low = 0, high = search->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (by_sums(&search->targets[middle], key) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low < search->count && search->targets[low].rolling == key->rolling
		       ? &search->targets[low]
		       : NULL;
}

/* Whether a lost piece is at an offset. If so, it is lost no longer. */
static bool try_piece(struct search *search, uint64_t piece, uint64_t offset)
{
	if (piece >= entry_pieces(search->fileset, search->entry) ||
	    search->shifts[piece] != PIECE_LOST)
		return false;

	const uint8_t *bytes = window_at(&search->window, offset,
					 piece_size(search->fileset, search->entry, piece));
	if (!bytes || !piece_matches(search->fileset, search->entry, piece, bytes))
		return false;
	search->shifts[piece] = (int64_t)(offset - piece * search->size);
	return true;
}

/* Notes every lost piece that has these bytes. Returns the first of them, or NULL. */
static const struct target *identify(struct search *search, struct rolling sum,
				     const uint8_t *bytes, uint64_t offset)
{
	struct target key = { .rolling = rolling_value(sum) };
	uint64_t *recent = &search->recent[key.rolling % RECENT_SUMS];

	if (*recent == ~sum.weighted || !find_target(search, &key))
		return NULL;
	*recent = ~sum.weighted;
	key.checksum = checksum(bytes, search->size, 0);

	struct target *first = find_target(search, &key), *end = search->targets + search->count;
	if (!first || first->checksum != key.checksum || first->found) {
		search->wasted += search->size;
		return NULL;
	}
	for (struct target *target = first; target < end && by_sums(target, &key) == 0; target++) {
		target->found = true;
		search->shifts[target->piece] = (int64_t)(offset - target->piece * search->size);
	}
	return first;
}

static bool passes_filter(const struct search *search, struct rolling sum)
{
	uint32_t value = rolling_value(sum);

	return search->filter[(value & search->filter_mask) / 64] >> value % 64 & 1;
}

static bool has_strength(const struct search *search)
{
	return search->wasted / SEARCH_EFFORT <= search->input.size && !cli_interrupted();
}

/* Tries `count` offsets from the given one. Returns the offset to go on from. */
static uint64_t roll(struct search *search, uint64_t offset, size_t count)
{
	const size_t size = search->size;
	const uint8_t *bytes = window_at(&search->window, offset, count - 1 + size);
	struct rolling sums[BLOCK_UNIT];

	for (size_t at = 0; at < count; at++) {
		struct rolling *sum = &sums[at % BLOCK_UNIT];

		if (at < BLOCK_UNIT)
			*sum = rolling_begin(bytes + at, size);
		else
			rolling_step(sum, bytes + at - BLOCK_UNIT, size);
		if (!passes_filter(search, *sum))
			continue;

		const struct target *target = identify(search, *sum, bytes + at, offset + at);
		if (!target && !has_strength(search))
			break;
		if (!target)
			continue;

		/* The last piece found may overlap others, as in a stretch of zeros. */
		offset += at;
		for (uint64_t next = target->piece + 1; try_piece(search, next, offset + size);
		     next++)
			offset += size;
		return offset + 1;
	}
	return offset + count;
}

/*
 * Searches where the pieces from `first` up to `end` belong, and a little on either side, as their
 * neighbours may match in place by chance. One piece alone in a file of the right size is damaged.
 */
static void search_gap(struct search *search, uint64_t first, uint64_t end, uint64_t *searched)
{
	uint64_t size = search->size, limit = search->input.size - size + 1;
	bool is_last = end == entry_pieces(search->fileset, search->entry);

	if (end - first == 1 && search->input.size == search->entry->size)
		return;
	if (!is_last)
		limit = min_u64(limit, end * size);
	*searched = max_u64(*searched, first > 0 ? (first - 1) * size : 0);
	while (*searched < limit && has_strength(search)) {
		*searched =
			roll(search, *searched, min_u64(limit - *searched, CHUNK_SIZE / 4 + size));
		progress_show("searching", *searched, search->input.size);
	}
}

/* Pieces that are found on the way have a shift, so the gaps stay as they were at the start. */
static void search_gaps(struct search *search)
{
	uint64_t pieces = entry_pieces(search->fileset, search->entry), searched = 0;

	for (uint64_t first = 0, end; first < pieces; first = end + 1) {
		for (end = first; end < pieces && search->shifts[end] != 0;)
			end++;
		if (end > first)
			search_gap(search, first, end, &searched);
	}
}

/* A file's tail is too short for the rolling sum: it is behind the piece before it, or at the end.
 */
static void find_tail(struct search *search)
{
	uint64_t last = entry_pieces(search->fileset, search->entry) - 1;

	if (last > 0 && search->shifts[last - 1] != PIECE_LOST)
		try_piece(search, last, last * search->size + (uint64_t)search->shifts[last - 1]);
	try_piece(search, last,
		  search->input.size - piece_size(search->fileset, search->entry, last));
}

bool search_source(struct parity *parity, uint64_t number)
{
	const struct fileset *fileset = &parity->fileset;
	const struct finding *finding = finding_of(parity, number);
	const struct entry *entry = entry_of(fileset, number);
	struct search search = { fileset, entry, shifts_of(parity, entry),
				 .size = fileset->block_size };

	if (input_beneath(&search.input, parity->base, fileset_string(fileset, finding->source)) <
	    0)
		return true;
	search.window = (struct window){ &search.input, .capacity = CHUNK_SIZE + 4 * search.size };
	search.window.bytes = malloc(search.window.capacity);

	bool well = search.window.bytes && list_targets(&search, finding->lost_pieces);
	if (!well)
		cli_fail("out of memory");
	if (well && search.count > 0 && search.input.size >= search.size)
		search_gaps(&search);
	if (well)
		find_tail(&search);
	free(search.window.bytes);
	free(search.targets);
	free(search.filter);
	input_close(&search.input);
	return well && (!cli_interrupted() || meter_show());
}
