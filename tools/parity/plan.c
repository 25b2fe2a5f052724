#include "tools/parity/plan.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/parity/slab.h"

#include <uuid/uuid.h>

/* Disks lose whole sectors, so a block is one sector unless that makes too few or too many. */
#define SECTOR_SIZE 4096U
#define SMALLEST_DEFAULT 512U
#define FEWEST_BLOCKS 256U
#define MOST_BLOCKS (16U << 20)

/*
 * Once there must be several groups, smaller ones cost little safety and are quicker to code. And a
 * pass reads a few groups, and so k stretches of the stream. Where there are many passes, still
 * smaller groups make the stretches long enough to be read at a disk's speed.
 */
#define FEW_PASSES 8
#define K_FOR_FEW_PASSES 5120U
#define K_FOR_MANY_PASSES 1280U

/* With fewer, one flipped bit in the tiniest of inputs could be too much. */
#define FEWEST_REPAIR_BLOCKS 4U

/*
 * The list and the sums outlast the loss of two thirds of the file. Sums can also be had from the
 * files and the list cannot, so it gets more copies, within a share of the repair blocks' size.
 */
#define TABLE_MOST_K 600U
#define LEAST_EXPANSION 3U
#define MOST_EXPANSION 100U
#define LIST_SHARE 16
#define LIST_LEAST_ROOM 8192U

/* A block of sums holds whole pieces' sums, and whole words. */
#define SUMS_UNIT (2 * PIECE_SUMS_SIZE)
#define LEAST_SUMS_BLOCK (3 * SUMS_UNIT)

/* Blocks follow small files down, as a lost file costs every block that it touches. */
static uint32_t default_block_size(const struct fileset *fileset)
{
	uint64_t mean = fileset->bytes / max_u64(fileset->files, 1);
	uint32_t size = SECTOR_SIZE;

	while (size > SMALLEST_DEFAULT &&
	       (fileset->bytes / size < FEWEST_BLOCKS || size > 2 * mean))
		size /= 2;
	while (size < MAX_BLOCK_SIZE && fileset->bytes / size > MOST_BLOCKS)
		size *= 2;
	return size;
}

static void set_k(struct coding *coding, uint32_t k, unsigned redundancy)
{
	coding->k = k;
	coding->n =
		k + max_u64(div_up((uint64_t)k * redundancy, 100 * PER_CENT), FEWEST_REPAIR_BLOCKS);
}

/* An even number of groups would let damage that recurs at a power of two strike only some. */
static void deal_blocks(struct coding *coding, uint64_t blocks, uint32_t most_k,
			unsigned redundancy)
{
	coding->groups = div_up(blocks, most_k);
	if (coding->groups > 2)
		coding->groups = min_u64(coding->groups | 1, blocks);
	set_k(coding, div_up(blocks, coding->groups), redundancy);
}

static struct coding plan_stream(const struct fileset *fileset, unsigned redundancy,
				 size_t slab_memory)
{
	struct coding coding = { .block_size = fileset->block_size };
	uint64_t blocks = max_u64(1, div_up(fileset->stream_size, coding.block_size));
	uint64_t memory = min_u64(slab_memory, MAX_GROUP_MEMORY);

	set_k(&coding, min_u64(blocks, MAX_GROUP_BLOCKS), redundancy);
	while (coding.k > 1 && (coding.n > MAX_GROUP_BLOCKS || group_memory(&coding) > memory))
		set_k(&coding, coding.k - 1, redundancy);

	uint32_t most_k = coding.k;
	deal_blocks(&coding, blocks, blocks > most_k ? min_u64(most_k, K_FOR_FEW_PASSES) : most_k,
		    redundancy);
	if (coding.groups * slab_group_memory(&coding) / FEW_PASSES > slab_memory)
		deal_blocks(&coding, blocks, min_u64(most_k, K_FOR_MANY_PASSES), redundancy);
	return coding;
}

static uint32_t table_block_size(uint64_t size)
{
	return size > 65536 ? 2040 : size > 4096 ? 504 : 240;
}

/*
 * A share f of the file can mend f * r of the pieces, at a redundancy of r. If those are scattered,
 * each spoils a whole block of p pieces' sums, which is f * r * p of the blocks. That share of the
 * file also has 2 * f repair blocks for each block of sums. So p is at most 2 / r, and a fifth
 * less allows for damage that falls unevenly on the groups.
 */
static uint32_t sums_block_size(uint64_t size, unsigned redundancy)
{
	uint32_t pieces = 160 * PER_CENT / redundancy;

	return min_u64(table_block_size(size),
		       max_u64(pieces * PIECE_SUMS_SIZE / SUMS_UNIT * SUMS_UNIT, LEAST_SUMS_BLOCK));
}

/* The list or the sums may fill `room` bytes of the file, if that is more than the least. */
static struct coding plan_table(uint64_t size, uint32_t block_size, uint64_t room)
{
	struct coding coding = { .block_size = block_size };
	uint64_t blocks = max_u64(1, div_up(size, coding.block_size));

	coding.groups = div_up(blocks, TABLE_MOST_K);
	coding.k = div_up(blocks, coding.groups);

	uint64_t n = room / coding.groups / (HEADER_SIZE + RECORD_OVERHEAD + coding.block_size);
	coding.n = min_u64(max_u64(n, LEAST_EXPANSION * coding.k), MOST_EXPANSION * coding.k);
	return coding;
}

bool plan_parity(struct header *header, struct fileset *fileset,
		 const struct protection *protection, size_t slab_memory)
{
	struct coding *stream = &header->codings[STREAM], *sums = &header->codings[SUMS];

	fileset_lay_out(fileset, protection->block_size ? protection->block_size
							: default_block_size(fileset));
	uuid_generate_random(header->id);
	*stream = plan_stream(fileset, protection->redundancy, slab_memory);

	uint64_t sums_size = fileset->pieces * PIECE_SUMS_SIZE;
	*sums = plan_table(sums_size, sums_block_size(sums_size, protection->redundancy), 0);

	uint64_t repair_size = stream->groups * (stream->n - stream->k) * stream->block_size;
	header->list_size = source_blocks(sums) * CHECKSUM_SIZE + fileset_write(fileset, NULL);
	header->codings[LIST] = plan_table(header->list_size, table_block_size(header->list_size),
					   max_u64(repair_size / LIST_SHARE, LIST_LEAST_ROOM));
	if (header_seal(header) == 0)
		return true;
	cli_fail("there are too many blocks for one parity file; choose a larger --block-size");
	return false;
}
