#include "fusefs/fragment/fragment.h"

#include "fusefs/fragment/frames.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <string.h>

/* Offsets in a header. The magic, the version and the checksum stay put in every version. */
enum {
	AT_VERSION = 8,
	AT_KIND = 10,
	AT_CODE = 11,
	AT_K = 12,
	AT_M = 14,
	AT_OWNER = 16,
	AT_SEGMENT = 32,
	AT_POSITION = 40,
	AT_SEQUENCE = 48,
	AT_LENGTH = 56,
	AT_STRIPES = 60,
	AT_SYMBOL_SIZE = 64,
	AT_SLOT_SIZE = 68,
	AT_INDEX = 72,
	AT_LAST = 74,
	AT_OTI_SIZE = 75,
	AT_OTI = 76,
	AT_CHECKSUM = RUN_HEADER_SIZE - CHECKSUM_SIZE,
};

static const uint8_t magic[] = FRAGMENT_MAGIC;

/* Whole vectors for the kernels, at the price of at most this much padding a symbol. */
#define SYMBOL_GRANULE 64

/* Long enough that the header and padding cost 0.4%, short enough to hold several in memory. */
#define RUN_MAX_STRIPES 32

uint32_t run_capacity(unsigned k, uint64_t share)
{
	uint64_t stripe_size = (uint64_t)k * SYMBOL_MAX_SIZE;
	uint64_t most = min_u64(RUN_MAX_STRIPES, RUN_MAX_LENGTH / stripe_size);

	return (uint32_t)(max_u64(1, min_u64(share / SYMBOL_MAX_SIZE, most)) * stripe_size);
}

static uint32_t block_size(const struct run *run)
{
	return run->frames ? frames_block_size(run) : run->slot_size;
}

int run_shape(struct run *run, const struct lacuna_stripe *stripe)
{
	if (run->length > RUN_MAX_LENGTH || run->k == 0)
		return -EINVAL;

	uint64_t share = div_up(max_u64(run->length, 1), run->k);
	uint64_t granule = max_u64(lacuna_stripe_granule(stripe), SYMBOL_GRANULE);

	run->stripes = (uint32_t)div_up(share, SYMBOL_MAX_SIZE);
	run->symbol_size = (uint32_t)round_up(div_up(share, run->stripes), granule);
	run->slot_size = (uint32_t)lacuna_stripe_parity_size(stripe, run->symbol_size);
	run->block_size = block_size(run);
	memset(run->oti, 0, sizeof(run->oti));

	int size = lacuna_stripe_oti(stripe, run->symbol_size, run->stripes, run->oti);
	if (size < 0)
		return size;
	run->oti_size = (uint8_t)size;
	return 0;
}

bool run_fits(const struct run *run, const struct lacuna_stripe *stripe)
{
	struct run shaped = *run;

	return run_shape(&shaped, stripe) == 0 && shaped.stripes == run->stripes &&
	       shaped.symbol_size == run->symbol_size && shaped.slot_size == run->slot_size &&
	       shaped.oti_size == run->oti_size && memcmp(shaped.oti, run->oti, run->oti_size) == 0;
}

size_t run_symbol_offset(const struct run *run, uint32_t stripe)
{
	if (run->frames)
		return frames_symbol_offset(run, stripe);
	return RUN_HEADER_SIZE + (size_t)stripe * (run->slot_size + CHECKSUM_SIZE);
}

size_t run_symbol_end(const struct run *run, uint32_t stripe)
{
	return run_symbol_offset(run, stripe) + run->slot_size + (run->frames ? 0 : CHECKSUM_SIZE);
}

unsigned run_version(const struct run *run)
{
	return run->frames ? FRAMES_VERSION : run->format_2 ? JOURNAL_VERSION : FRAGMENT_VERSION;
}

size_t run_size(const struct run *run)
{
	return round_up(run_symbol_end(run, run->stripes - 1), RUN_ALIGNMENT);
}

uint64_t run_write_header(const struct run *run, unsigned index, uint8_t header[RUN_HEADER_SIZE])
{
	memset(header, 0, RUN_HEADER_SIZE);
	memcpy(header, magic, FRAGMENT_MAGIC_SIZE); /* NOLINT: a header is no string */
	store_be(header + AT_VERSION, 2, run_version(run));
	header[AT_KIND] = (uint8_t)run->kind;
	header[AT_CODE] = (uint8_t)run->code;
	store_be(header + AT_K, 2, run->k);
	store_be(header + AT_M, 2, run->m);
	memcpy(header + AT_OWNER, run->owner, sizeof(run->owner));
	store_be(header + AT_SEGMENT, 8, run->segment);
	store_be(header + AT_POSITION, 8, run->position);
	store_be(header + AT_SEQUENCE, 8, run->sequence);
	store_be(header + AT_LENGTH, 4, run->length);
	store_be(header + AT_STRIPES, 4, run->stripes);
	store_be(header + AT_SYMBOL_SIZE, 4, run->symbol_size);
	store_be(header + AT_SLOT_SIZE, 4, run->slot_size);
	store_be(header + AT_INDEX, 2, index);
	header[AT_LAST] = run->last;
	header[AT_OTI_SIZE] = run->oti_size;
	memcpy(header + AT_OTI, run->oti, run->oti_size);

	uint64_t sum = checksum(header, AT_CHECKSUM, 0);
	store_be(header + AT_CHECKSUM, CHECKSUM_SIZE, sum);
	return sum;
}

static bool within_limits(const struct run *run, unsigned index)
{
	if (run->kind < FRAGMENT_DATA || run->kind > FRAGMENT_LOOSE ||
	    lacuna_stripe_refusal(run->code, run->k, run->m) || index >= run->k + run->m)
		return false;
	if (run->position % RUN_ALIGNMENT || run->position > INT64_MAX / 2 ||
	    run->length > RUN_MAX_LENGTH || run->oti_size > sizeof(run->oti))
		return false;

	uint64_t share = div_up(max_u64(run->length, 1), run->k);
	return run->stripes == div_up(share, SYMBOL_MAX_SIZE) &&
	       run->symbol_size <= SYMBOL_MAX_SIZE &&
	       (uint64_t)run->stripes * run->symbol_size >= share &&
	       run->slot_size >= run->symbol_size && run->slot_size <= 2 * run->symbol_size;
}

static bool version_is_known(uint64_t version, enum fragment_kind kind)
{
	return version <= FRAGMENT_VERSION ||
	       (version == JOURNAL_VERSION &&
		(kind == FRAGMENT_LOG || kind == FRAGMENT_CHECKPOINT)) ||
	       (version == FRAMES_VERSION && kind == FRAGMENT_DATA);
}

int run_parse_header(const uint8_t header[RUN_HEADER_SIZE], struct run *run, unsigned *index)
{
	if (memcmp(header, magic, FRAGMENT_MAGIC_SIZE) != 0)
		return -ENOMSG;
	if (load_be(header + AT_CHECKSUM, CHECKSUM_SIZE) != checksum(header, AT_CHECKSUM, 0))
		return -EBADMSG;

	uint64_t version = load_be(header + AT_VERSION, 2);
	if (!version_is_known(version, header[AT_KIND]))
		return -EPROTONOSUPPORT;

	*run = (struct run){
		.kind = header[AT_KIND],
		.format_2 = version == JOURNAL_VERSION,
		.frames = version == FRAMES_VERSION,
		.code = header[AT_CODE],
		.k = (unsigned)load_be(header + AT_K, 2),
		.m = (unsigned)load_be(header + AT_M, 2),
		.segment = load_be(header + AT_SEGMENT, 8),
		.position = load_be(header + AT_POSITION, 8),
		.sequence = load_be(header + AT_SEQUENCE, 8),
		.last = header[AT_LAST] != 0,
		.length = (uint32_t)load_be(header + AT_LENGTH, 4),
		.stripes = (uint32_t)load_be(header + AT_STRIPES, 4),
		.symbol_size = (uint32_t)load_be(header + AT_SYMBOL_SIZE, 4),
		.slot_size = (uint32_t)load_be(header + AT_SLOT_SIZE, 4),
		.oti_size = header[AT_OTI_SIZE],
	};
	memcpy(run->owner, header + AT_OWNER, sizeof(run->owner));
	memcpy(run->oti, header + AT_OTI, sizeof(run->oti));
	*index = (unsigned)load_be(header + AT_INDEX, 2);
	if (!within_limits(run, *index))
		return -EBADMSG;
	run->block_size = block_size(run);

	/* A header has one spelling, or the seeds derived from its fields would not be its own. */
	uint8_t again[RUN_HEADER_SIZE];
	run_write_header(run, *index, again);
	return memcmp(again, header, sizeof(again)) == 0 ? 0 : -EBADMSG;
}

uint64_t run_seed(const struct run *run, unsigned index)
{
	uint8_t header[RUN_HEADER_SIZE];

	return run_write_header(run, index, header);
}

uint64_t run_outline(const struct run *run, unsigned index, uint8_t *image)
{
	size_t end = run_symbol_end(run, run->stripes - 1);

	if (run->frames)
		frames_clear_tables(run, image);
	memset(image + end, 0, run_size(run) - end);
	return run_write_header(run, index, image);
}

bool run_outline_intact(const struct run *run, unsigned index, const uint8_t *image)
{
	static const uint8_t zeros[RUN_ALIGNMENT];
	size_t end = run_symbol_end(run, run->stripes - 1);
	uint8_t header[RUN_HEADER_SIZE];

	run_write_header(run, index, header);
	return memcmp(header, image, sizeof(header)) == 0 &&
	       memcmp(zeros, image + end, run_size(run) - end) == 0 &&
	       (!run->frames || frames_tables_agree(run, image));
}

void symbol_seal(const struct run *run, unsigned index, uint64_t seed, uint32_t stripe,
		 uint8_t *symbol)
{
	if (index < run->k)
		memset(symbol + run->symbol_size, 0, run->slot_size - run->symbol_size);
	if (run->frames)
		frames_seal(run, seed, stripe, symbol - run_symbol_offset(run, stripe));
	else
		store_be(symbol + run->slot_size, CHECKSUM_SIZE,
			 checksum(symbol, run->slot_size, seed + stripe));
}

bool symbol_intact(const struct run *run, uint64_t seed, uint32_t stripe, const uint8_t *symbol)
{
	return load_be(symbol + run->slot_size, CHECKSUM_SIZE) ==
	       checksum(symbol, run->slot_size, seed + stripe);
}

static void copy_source_symbol(const struct run *run, const uint8_t *source, size_t number,
			       uint8_t *symbol)
{
	size_t start = min_u64(number * run->symbol_size, run->length);
	size_t size = min_u64(run->length - start, run->symbol_size);

	if (size > 0)
		memcpy(symbol, source + start, size);
	memset(symbol + size, 0, run->symbol_size - size);
}

int run_encode(const struct run *run, struct lacuna_stripe *stripe, const uint8_t *source,
	       uint8_t *const images[])
{
	unsigned width = run->k + run->m;
	uint64_t seeds[LACUNA_STRIPE_MAX_FRAGMENTS];
	uint8_t *symbols[LACUNA_STRIPE_MAX_FRAGMENTS];

	for (unsigned i = 0; i < width; i++)
		seeds[i] = run_outline(run, i, images[i]);

	/* A stripe at a time, so that copying, coding and summing share the cache. */
	for (uint32_t s = 0; s < run->stripes; s++) {
		for (unsigned i = 0; i < width; i++) {
			symbols[i] = images[i] + run_symbol_offset(run, s);
			if (i < run->k)
				copy_source_symbol(run, source, (size_t)s * run->k + i, symbols[i]);
		}
		int rc = lacuna_stripe_encode(stripe, (const uint8_t *const *)symbols,
					      symbols + run->k, run->symbol_size);
		if (rc < 0)
			return rc;
		for (unsigned i = 0; i < width; i++)
			symbol_seal(run, i, seeds[i], s, symbols[i]);
	}
	return 0;
}
