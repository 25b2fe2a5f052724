#include "fusefs/fragment/frames.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <string.h>

/* No slot has more blocks, so every block of a fragment's run has a seed of its own. */
#define SEEDS_IN_STRIPE 16

/* A short run has one checksum for each symbol, if more would cost it another disk block. */
uint32_t frames_block_size(const struct run *run)
{
	uint64_t bare = RUN_HEADER_SIZE + (uint64_t)run->stripes * run->slot_size;
	uint64_t fewest = (uint64_t)run->stripes * CHECKSUM_SIZE;
	uint64_t most = fewest * div_up(run->slot_size, FRAME_BLOCK_SIZE);
	bool costs = div_up(bare + most, RUN_ALIGNMENT) > div_up(bare + fewest, RUN_ALIGNMENT);

	return run->stripes <= GROUP_STRIPES && costs ? run->slot_size : FRAME_BLOCK_SIZE;
}

/* What one symbol's checksums take of a table. */
static size_t entry_size(const struct run *run)
{
	return div_up(run->slot_size, run->block_size) * CHECKSUM_SIZE;
}

static size_t entry_offset(const struct run *run, uint32_t stripe)
{
	return stripe % SECTION_STRIPES * entry_size(run);
}

size_t frames_table_size(const struct run *run)
{
	return min_u64(run->stripes, SECTION_STRIPES) * entry_size(run);
}

/* A group begins with its head: room for a header, the table, and what aligns the symbols. */
static size_t head_size(const struct run *run)
{
	size_t size = RUN_HEADER_SIZE + frames_table_size(run);

	return run->slot_size % RUN_ALIGNMENT ? size : round_up(size, RUN_ALIGNMENT);
}

static size_t group_size(const struct run *run)
{
	return head_size(run) + (size_t)GROUP_STRIPES * run->slot_size;
}

static uint32_t group_count(const struct run *run)
{
	return (uint32_t)div_up(run->stripes, GROUP_STRIPES);
}

size_t frames_symbol_offset(const struct run *run, uint32_t stripe)
{
	return (stripe / GROUP_STRIPES + 1) * head_size(run) + (size_t)stripe * run->slot_size;
}

size_t frames_table_offset(const struct run *run, uint32_t stripe)
{
	return stripe / GROUP_STRIPES * group_size(run) + RUN_HEADER_SIZE;
}

static uint32_t section_start(uint32_t stripe)
{
	return stripe - stripe % SECTION_STRIPES;
}

static uint32_t section_end(const struct run *run, uint32_t stripe)
{
	return (uint32_t)min_u64(section_start(stripe) + SECTION_STRIPES, run->stripes);
}

uint32_t frames_nearest_table(const struct run *run, uint32_t first, uint32_t last)
{
	uint32_t before = first - first % GROUP_STRIPES, after = before + GROUP_STRIPES;
	uint32_t gap_after = after > last ? after - last - 1 : 0;

	return after < section_end(run, first) && gap_after < first - before ? after : before;
}

static uint64_t block_checksum(const struct run *run, uint64_t seed, uint32_t stripe,
			       uint32_t block, const uint8_t *bytes)
{
	size_t size = min_u64(run->block_size, run->slot_size - block * run->block_size);

	return checksum(bytes, size, seed + (uint64_t)stripe * SEEDS_IN_STRIPE + block);
}

bool frames_blocks_intact(const struct run *run, uint64_t seed, uint32_t stripe,
			  const uint8_t *table, uint32_t skip, struct iovec blocks)
{
	const uint8_t *entry = table + entry_offset(run, stripe), *bytes = blocks.iov_base;
	uint32_t block = skip / run->block_size;

	for (size_t done = 0; done < blocks.iov_len; done += run->block_size, block++)
		if (load_be(entry + block * CHECKSUM_SIZE, CHECKSUM_SIZE) !=
		    block_checksum(run, seed, stripe, block, bytes + done))
			return false;
	return true;
}

/* Enters a symbol in each table of its section. The groups' heads lie `stride` bytes apart. */
static void enter_symbol(const struct run *run, uint64_t seed, uint32_t stripe,
			 const uint8_t *symbol, uint8_t *heads, size_t stride)
{
	uint8_t entry[SEEDS_IN_STRIPE * CHECKSUM_SIZE];

	for (uint32_t block = 0; block * run->block_size < run->slot_size; block++)
		store_be(
			entry + block * CHECKSUM_SIZE, CHECKSUM_SIZE,
			block_checksum(run, seed, stripe, block, symbol + block * run->block_size));
	for (uint32_t s = section_start(stripe); s < section_end(run, stripe); s += GROUP_STRIPES)
		memcpy(heads + s / GROUP_STRIPES * stride + RUN_HEADER_SIZE +
			       entry_offset(run, stripe),
		       entry, entry_size(run));
}

void frames_clear_tables(const struct run *run, uint8_t *image)
{
	for (uint32_t group = 0; group < group_count(run); group++)
		memset(image + group * group_size(run), 0, head_size(run));
}

void frames_seal(const struct run *run, uint64_t seed, uint32_t stripe, uint8_t *image)
{
	enter_symbol(run, seed, stripe, image + frames_symbol_offset(run, stripe), image,
		     group_size(run));
}

bool frames_tables_agree(const struct run *run, const uint8_t *image)
{
	for (uint32_t s = 0; s < run->stripes; s += GROUP_STRIPES) {
		const uint8_t *table = image + frames_table_offset(run, s);
		size_t used = (section_end(run, s) - section_start(s)) * entry_size(run);

		if (memcmp(table, image + frames_table_offset(run, section_start(s)), used) != 0 ||
		    !all_zero(table + used, head_size(run) - RUN_HEADER_SIZE - used) ||
		    (s > 0 && !all_zero(table - RUN_HEADER_SIZE, RUN_HEADER_SIZE)))
			return false;
	}
	return true;
}

bool frames_fit_in_place(const struct run *run)
{
	return run->frames && run->slot_size % RUN_ALIGNMENT == 0 &&
	       run->length == (uint64_t)run->stripes * run->k * run->slot_size;
}

size_t frames_tables_size(const struct run *run)
{
	return group_count(run) * head_size(run);
}

unsigned frames_piece_count(const struct run *run)
{
	return group_count(run) + run->stripes;
}

static const uint8_t *source_symbol(const struct run *run, const uint8_t *source, unsigned index,
				    uint32_t stripe)
{
	return source + ((size_t)stripe * run->k + index) * run->symbol_size;
}

int frames_encode_in_place(const struct run *run, struct lacuna_stripe *stripe,
			   const uint8_t *source, uint8_t *const images[])
{
	uint64_t seeds[LACUNA_STRIPE_MAX_FRAGMENTS];
	const uint8_t *data[LACUNA_STRIPE_MAX_FRAGMENTS];
	uint8_t *parity[LACUNA_STRIPE_MAX_FRAGMENTS];
	unsigned k = run->k;

	for (unsigned i = 0; i < k; i++) {
		memset(images[i], 0, frames_tables_size(run));
		seeds[i] = run_write_header(run, i, images[i]);
	}
	for (unsigned j = 0; j < run->m; j++)
		seeds[k + j] = run_outline(run, k + j, images[k + j]);

	for (uint32_t s = 0; s < run->stripes; s++) {
		for (unsigned i = 0; i < k; i++)
			data[i] = source_symbol(run, source, i, s);
		for (unsigned j = 0; j < run->m; j++)
			parity[j] = images[k + j] + frames_symbol_offset(run, s);

		int rc = lacuna_stripe_encode(stripe, data, parity, run->symbol_size);
		if (rc < 0)
			return rc;
		for (unsigned i = 0; i < k; i++)
			enter_symbol(run, seeds[i], s, data[i], images[i], head_size(run));
		for (unsigned j = 0; j < run->m; j++)
			frames_seal(run, seeds[k + j], s, images[k + j]);
	}
	return 0;
}

void frames_list_pieces(const struct run *run, unsigned index, const uint8_t *tables,
			const uint8_t *source, struct iovec pieces[])
{
	for (uint32_t s = 0; s < run->stripes; s++) {
		if (s % GROUP_STRIPES == 0)
			*pieces++ = (struct iovec){ (void *)(tables +
							     s / GROUP_STRIPES * head_size(run)),
						    head_size(run) };
		*pieces++ = (struct iovec){ (void *)source_symbol(run, source, index, s),
					    run->symbol_size };
	}
}
