#include "fusefs/fragment/gather.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* Some bytes of a fragment's image, or of a symbol. */
struct span {
	size_t start, end;
};

static void start_over(struct gather *gather)
{
	gather->tables = NULL;
	gather->asked = gather->answered = gather->damaged = gather->unknown = 0;
	gather->batch = NULL;
	memset(gather->bytes, 0, sizeof(gather->bytes));
	memset(gather->good, 0, gather->count * sizeof(*gather->good));
}

void gather_stripes(struct gather *gather, const struct layout *layout, uint32_t first,
		    uint32_t count)
{
	gather->layout = layout;
	gather->first = first;
	gather->count = count;
	gather->whole = false;
	gather->patience_ms = HUNG_MS;
	gather->waiter = (struct waiter){ 0 };
	start_over(gather);
}

void gather_whole(struct gather *gather, const struct layout *layout)
{
	gather_stripes(gather, layout, 0, layout->run.stripes);
	gather->whole = true;
}

static uint32_t last_stripe(const struct gather *gather)
{
	return gather->first + gather->count - 1;
}

void gather_only(struct gather *gather, struct tables *tables, uint32_t skip, uint32_t size)
{
	if (!gather->layout->run.frames ||
	    gather->first / SECTION_STRIPES != last_stripe(gather) / SECTION_STRIPES)
		return;
	gather->tables = tables;
	gather->skip = skip;
	gather->size = size;
}

void gather_free(struct gather *gather)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		aligned_release(gather->bytes[i]);
	memset(gather->bytes, 0, sizeof(gather->bytes));
	batch_free(gather->batch);
	gather->batch = NULL;
}

/* The blocks of a fragment's symbols that are read and checked. */
static struct span blocks_of(const struct gather *gather, unsigned index)
{
	const struct run *run = &gather->layout->run;
	if (!gather->tables || gather->count > 1)
		return (struct span){ 0, run->slot_size };

	size_t symbol = ((size_t)gather->first * run->k + index) * run->symbol_size;
	size_t start = max_u64(gather->skip, symbol) - symbol;
	size_t end = round_up(gather->skip + gather->size - symbol, run->block_size);
	return (struct span){ start - start % run->block_size, min_u64(end, run->slot_size) };
}

/* Where the table is by which a stripe is checked. */
static size_t table_offset(const struct gather *gather, uint32_t stripe)
{
	const struct run *run = &gather->layout->run;

	if (gather->tables)
		stripe = frames_nearest_table(run, gather->first, last_stripe(gather));
	return frames_table_offset(run, stripe);
}

static struct span in_disk_blocks(size_t start, size_t end)
{
	return (struct span){ start - start % DISK_ALIGNMENT, round_up(end, DISK_ALIGNMENT) };
}

/* The part of a fragment's image that is at the start of its bytes[]. */
static struct span span_of(const struct gather *gather, unsigned index)
{
	const struct run *run = &gather->layout->run;
	struct span blocks = blocks_of(gather, index);

	if (gather->whole)
		return (struct span){ 0, run_size(run) };
	return in_disk_blocks(run_symbol_offset(run, gather->first) + blocks.start,
			      run_symbol_end(run, last_stripe(gather)) -
				      (run->slot_size - blocks.end));
}

/* The part that follows it there: the first stripe's table, if the span lacks that. */
static struct span aside_of(const struct gather *gather, struct span span)
{
	if (!gather->layout->run.frames)
		return (struct span){ 0 };

	size_t start = table_offset(gather, gather->first);
	size_t end = start + frames_table_size(&gather->layout->run);
	return start >= span.start && end <= span.end ? (struct span){ 0 }
						      : in_disk_blocks(start, end);
}

static size_t size_of(struct span span)
{
	return span.end - span.start;
}

/* Where in a fragment's bytes[] a stripe's table is. */
static size_t table_place(const struct gather *gather, struct span span, uint32_t stripe)
{
	struct span aside = aside_of(gather, span);
	size_t offset = table_offset(gather, stripe);

	if (size_of(aside) > 0 && offset == table_offset(gather, gather->first))
		return size_of(span) + offset - aside.start;
	return offset - span.start;
}

static uint8_t *byte_of(const struct gather *gather, unsigned index, uint32_t stripe, size_t within)
{
	return gather->bytes[index] + (run_symbol_offset(&gather->layout->run, stripe) + within -
				       span_of(gather, index).start);
}

uint8_t *gather_symbol(const struct gather *gather, unsigned index, uint32_t stripe)
{
	return byte_of(gather, index, stripe, 0);
}

static int prepare_request(const struct gather *gather, unsigned index, struct request *request)
{
	const struct run *run = &gather->layout->run;
	struct span span = span_of(gather, index), aside = aside_of(gather, span);

	*request = (struct request){
		.type = REQUEST_READ,
		.name = layout_name(gather->layout, index),
		.offset = run->position + span.start,
		.size = size_of(span),
		.aside = { run->position + aside.start, size_of(aside) },
		.bytes = aligned_new(size_of(span) + size_of(aside)),
		.aligned = true,
		.from_device = gather->whole,
	};
	if (!request->bytes)
		return -ENOMEM;
	if (gather->tables && size_of(aside) > 0 &&
	    tables_get(gather->tables, run, index, gather->first,
		       request->bytes + table_place(gather, span, gather->first)))
		request->aside.size = 0;
	return 0;
}

static int ask(struct gather *gather, uint64_t fragments)
{
	const struct layout *layout = gather->layout;

	if (!gather->batch)
		gather->batch = batch_new(layout_width(layout));
	if (!gather->batch)
		return -ENOMEM;

	for (unsigned i = 0; i < layout_width(layout); i++) {
		if (!(fragments & ~gather->asked & bit(i)))
			continue;
		if (prepare_request(gather, i, &gather->batch->requests[i]) < 0)
			return -ENOMEM;
		if (gather->tables && fragments == bit(i))
			gather->batch->requests[i].awaited = &gather->waiter;
		batch_submit(gather->batch, i, layout->members[i]);
		gather->asked |= bit(i);
	}
	return 0;
}

/* Whether the gathered part of a symbol is among the first `size` bytes read, and is right. */
static bool symbol_is_good(const struct gather *gather, unsigned index, uint64_t seed,
			   uint32_t stripe, size_t size)
{
	const struct run *run = &gather->layout->run;
	struct span span = span_of(gather, index), blocks = blocks_of(gather, index);
	uint8_t *bytes = byte_of(gather, index, stripe, blocks.start);

	if (gather->tables ? size < size_of(span) : run_symbol_end(run, stripe) > span.start + size)
		return false;
	if (!run->frames)
		return symbol_intact(run, seed, stripe, bytes);
	return frames_blocks_intact(
		run, seed, stripe, gather->bytes[index] + table_place(gather, span, stripe),
		(uint32_t)blocks.start, (struct iovec){ bytes, size_of(blocks) });
}

/* Marks the good symbols among the first `size` bytes read. Returns whether all is intact. */
static bool check_fragment(struct gather *gather, unsigned index, size_t size)
{
	const struct run *run = &gather->layout->run;
	uint64_t seed = run_seed(run, index);
	bool intact = size == size_of(span_of(gather, index)) &&
		      (!gather->whole || run_outline_intact(run, index, gather->bytes[index]));

	for (uint32_t s = gather->first; s < gather->first + gather->count; s++) {
		if (symbol_is_good(gather, index, seed, s, size))
			gather->good[s - gather->first] |= bit(index);
		else
			intact = false;
	}
	return intact;
}

/* A lack of memory, descriptors or rights is ours, and tells nothing of the fragment. */
static bool tells_nothing(int64_t result)
{
	return result == -ENOMEM || result == -EMFILE || result == -ENFILE || result == -EACCES;
}

static void collect(struct gather *gather)
{
	for (unsigned i = 0; i < layout_width(gather->layout); i++) {
		if (!(gather->asked & ~gather->answered & bit(i)))
			continue;

		int64_t result = batch_result(gather->batch, i);
		gather->unknown |= bit(i);
		if (result == -ETIMEDOUT)
			continue;
		gather->answered |= bit(i);
		gather->bytes[i] = gather->batch->requests[i].bytes;
		gather->batch->requests[i].bytes = NULL;
		if (tells_nothing(result))
			continue;
		gather->unknown &= ~bit(i);
		if (result != -ENODEV &&
		    !check_fragment(gather, i, result < 0 ? 0 : (size_t)result))
			gather->damaged |= bit(i);
	}
}

static int read_fragments(struct gather *gather, uint64_t fragments, int64_t patience_ms)
{
	int rc = ask(gather, fragments);
	if (rc < 0)
		return rc;

	if (gather->waiter.warn && batch_pending(gather->batch))
		gather->waiter.warn(gather->waiter.context);
	batch_wait(gather->batch, patience_ms);
	collect(gather);
	return 0;
}

/* Nothing is queued behind a call that has hung, where it would hold its memory meanwhile. */
int gather_check(struct gather *gather)
{
	const struct layout *layout = gather->layout;
	uint64_t reachable = layout_reachable(layout), hung = 0;

	for (unsigned i = 0; i < layout_width(layout); i++)
		if ((reachable & bit(i)) && member_stalled(layout->members[i], HUNG_MS))
			hung |= bit(i);

	int rc = read_fragments(gather, reachable & ~hung, HUNG_MS);
	gather->unknown |= hung;
	for (unsigned i = 0; i < layout_width(layout); i++)
		if (gather->unknown & bit(i))
			member_count_error(layout->members[i], ERROR_TIMEOUT);
	return rc;
}

static bool satisfied(const struct gather *gather, uint64_t wanted)
{
	for (uint32_t i = 0; i < gather->count; i++)
		if ((wanted & ~gather->good[i]) &&
		    bit_count(gather->good[i]) < gather->layout->run.k)
			return false;
	return true;
}

static int decode_stripe(struct gather *gather, uint32_t stripe, uint64_t missing)
{
	const struct layout *layout = gather->layout;
	uint64_t *good = &gather->good[stripe - gather->first];
	const uint8_t *present[MAX_MEMBERS];
	uint8_t *wanted[MAX_MEMBERS];

	if (bit_count(*good) < layout->run.k)
		return -EIO;
	for (unsigned i = 0; i < layout_width(layout); i++) {
		if ((missing & bit(i)) && !gather->bytes[i])
			gather->bytes[i] = aligned_new(size_of(span_of(gather, i)));
		if ((missing & bit(i)) && !gather->bytes[i])
			return -ENOMEM;
		present[i] = *good & bit(i) ? gather_symbol(gather, i, stripe) : NULL;
		wanted[i] = missing & bit(i) ? gather_symbol(gather, i, stripe) : NULL;
	}

	int rc = lacuna_stripe_decode(layout->stripe, present, wanted, layout->run.symbol_size);
	if (rc == 0)
		*good |= missing;
	return rc;
}

static uint64_t prompt_fragments(const struct layout *layout)
{
	uint64_t prompt = layout_reachable(layout);

	for (unsigned i = 0; i < layout_width(layout); i++)
		if ((prompt & bit(i)) && !member_prompt(layout->members[i]))
			prompt &= ~bit(i);
	return prompt;
}

uint64_t gather_first_choice(const struct layout *layout, uint64_t wanted)
{
	uint64_t prompt = prompt_fragments(layout), choice = wanted & prompt;

	for (unsigned i = 0; (wanted & ~prompt) && i < layout_width(layout); i++)
		if (bit_count(choice) < layout->run.k)
			choice |= prompt & bit(i);
	return choice;
}

int gather_begin(struct gather *gather, uint64_t wanted)
{
	return ask(gather, gather_first_choice(gather->layout, wanted));
}

static void remember_tables(const struct gather *gather, uint64_t fragments)
{
	for (; fragments; fragments &= fragments - 1) {
		unsigned i = bit_lowest(fragments);
		size_t place = table_place(gather, span_of(gather, i), gather->first);

		if (gather->batch->requests[i].aside.size > 0 ||
		    place < gather->batch->requests[i].size)
			tables_put(gather->tables, &gather->layout->run, i, gather->first,
				   gather->bytes[i] + place);
	}
}

/* Returns whether all the wanted blocks have come and are right. If not, nothing is kept. */
static bool take_shortcut(struct gather *gather, uint64_t wanted)
{
	if (!(wanted & ~prompt_fragments(gather->layout)) &&
	    read_fragments(gather, wanted, SLOW_MS) == 0 && !gather->damaged &&
	    !(wanted & ~gather->good[0])) {
		remember_tables(gather, wanted);
		return true;
	}
	gather_free(gather);
	start_over(gather);
	return false;
}

int gather_fetch(struct gather *gather, uint64_t wanted)
{
	const struct layout *layout = gather->layout;

	if (gather->tables && take_shortcut(gather, wanted))
		return 0;

	int rc = read_fragments(gather, gather_first_choice(layout, wanted), SLOW_MS);
	if (rc == 0 && !satisfied(gather, wanted))
		rc = read_fragments(gather, prompt_fragments(layout), SLOW_MS);
	if (rc == 0 && !satisfied(gather, wanted))
		rc = read_fragments(gather, layout_reachable(layout), SLOW_MS);
	while (rc == 0 && !satisfied(gather, wanted) &&
	       batch_wait_for_more(gather->batch, bit_count(gather->answered), gather->patience_ms))
		collect(gather);

	for (uint32_t i = 0; i < gather->count && (rc == 0 || rc == -EIO); i++) {
		uint64_t missing = wanted & ~gather->good[i];
		int decoded = missing ? decode_stripe(gather, gather->first + i, missing) : 0;

		rc = decoded < 0 ? decoded : rc;
	}
	return rc == -EIO && gather->unknown ? -ETIMEDOUT : rc;
}

bool gather_has(const struct gather *gather, uint32_t skip)
{
	const struct run *run = &gather->layout->run;
	uint32_t symbol = skip / run->symbol_size;
	uint64_t good = gather->good[symbol / run->k - gather->first];

	return (good & bit(symbol % run->k)) || bit_count(good) >= run->k;
}

bool gather_lacks(const struct gather *gather, uint64_t skip, uint64_t size)
{
	const struct run *run = &gather->layout->run;
	uint64_t stripe_size = (uint64_t)run->k * run->symbol_size;
	uint64_t end = min_u64(min_u64(skip + size, run->length),
			       (gather->first + gather->count) * stripe_size);

	for (uint64_t at = max_u64(skip, gather->first * stripe_size); at < end;
	     at += run->symbol_size - at % run->symbol_size)
		if (!gather_has(gather, (uint32_t)at))
			return true;
	return false;
}

struct iovec gather_piece(const struct gather *gather, uint32_t skip, size_t size)
{
	const struct run *run = &gather->layout->run;
	uint32_t symbol = skip / run->symbol_size, within = skip % run->symbol_size;

	return (struct iovec){ byte_of(gather, symbol % run->k, symbol / run->k, within),
			       min_u64(size, run->symbol_size - within) };
}

void gather_copy(const struct gather *gather, uint32_t skip, size_t size, uint8_t *out)
{
	for (size_t done = 0; done < size;) {
		struct iovec piece = gather_piece(gather, (uint32_t)(skip + done), size - done);

		memcpy(out + done, piece.iov_base, piece.iov_len);
		done += piece.iov_len;
	}
}
