#include "fusefs/fragment/gather.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

void gather_stripes(struct gather *gather, const struct layout *layout, uint32_t first,
		    uint32_t count)
{
	gather->layout = layout;
	gather->first = first;
	gather->count = count;
	gather->framed = false;
	gather->asked = gather->answered = gather->damaged = gather->unknown = 0;
	gather->patience_ms = HUNG_MS;
	gather->batch = NULL;
	gather->waiter = (struct waiter){ 0 };
	memset(gather->bytes, 0, sizeof(gather->bytes));
	memset(gather->good, 0, count * sizeof(*gather->good));
}

void gather_whole(struct gather *gather, const struct layout *layout)
{
	gather_stripes(gather, layout, 0, layout->run.stripes);
	gather->framed = true;
}

void gather_free(struct gather *gather)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		free(gather->bytes[i]);
	memset(gather->bytes, 0, sizeof(gather->bytes));
	batch_free(gather->batch);
	gather->batch = NULL;
}

/* The part of each fragment's image that is gathered. */
static size_t span_start(const struct gather *gather)
{
	return gather->framed ? 0 : run_symbol_offset(&gather->layout->run, gather->first);
}

static size_t span_size(const struct gather *gather)
{
	const struct run *run = &gather->layout->run;

	if (gather->framed)
		return run_size(run);
	return run_symbol_offset(run, gather->first + gather->count) - span_start(gather);
}

uint8_t *gather_symbol(const struct gather *gather, unsigned index, uint32_t stripe)
{
	return gather->bytes[index] + run_symbol_offset(&gather->layout->run, stripe) -
	       span_start(gather);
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

		struct request *request = &gather->batch->requests[i];
		*request =
			(struct request){ .type = REQUEST_READ,
					  .name = layout_name(layout, i),
					  .offset = layout->run.position + span_start(gather),
					  .size = span_size(gather),
					  .bytes = gather->framed ? aligned_alloc(DISK_ALIGNMENT,
										  span_size(gather))
								  : malloc(span_size(gather)),
					  .from_device = gather->framed };
		if (!request->bytes)
			return -ENOMEM;
		batch_submit(gather->batch, i, layout->members[i]);
		gather->asked |= bit(i);
	}
	return 0;
}

/* Marks the good symbols among the first `size` bytes read. Returns whether all is intact. */
static bool check_fragment(struct gather *gather, unsigned index, size_t size)
{
	const struct run *run = &gather->layout->run;
	uint64_t seed = run_seed(run, index);
	bool intact = size == span_size(gather) &&
		      (!gather->framed || run_frame_intact(run, index, gather->bytes[index]));

	for (uint32_t s = gather->first; s < gather->first + gather->count; s++) {
		if (run_symbol_offset(run, s + 1) - span_start(gather) <= size &&
		    symbol_intact(run, seed, s, gather_symbol(gather, index, s)))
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
			gather->bytes[i] = malloc(span_size(gather));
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

int gather_fetch(struct gather *gather, uint64_t wanted)
{
	const struct layout *layout = gather->layout;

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

	return (struct iovec){ gather_symbol(gather, symbol % run->k, symbol / run->k) + within,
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
