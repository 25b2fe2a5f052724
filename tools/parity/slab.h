/*
 * As many groups as fit in memory, to be encoded or decoded on every core.
 *
 * The code works on each 16-bit word of a block by itself. So blocks are kept cut into strips, and
 * each strip of a group is a task: that shares out even a single group among the threads.
 *
 * The code is linear, so a slab need hold only some rows of sources at a time. It adds the share of
 * each such part to the repair blocks, which begin as zeros. That encodes. If the stored repair
 * blocks are added too, the shares of the sources that are present cancel, and what is left depends
 * only on the absent ones. That is what decoding solves.
 */
#ifndef LACUNA_TOOLS_PARITY_SLAB_H
#define LACUNA_TOOLS_PARITY_SLAB_H

#include "tools/parity/format.h"

/*
 * A cell holds one block. With `count` groups in the slab, cell c is symbol c / count of the group
 * at position c % count. Cells are thus in the order of their blocks, and the sources come first.
 * A row is the cells with one symbol of each group.
 */
struct slab {
	const struct coding *coding;
	uint64_t *groups; /* the numbers of those that it holds, in order */
	size_t count;
	uint32_t repair_rows; /* the first so many are worked out: all, unless the caller lowers it
			       */

	size_t capacity;          /* in groups */
	uint64_t next;            /* the first group that has not had its turn */
	uint32_t first_row, rows; /* of the sources that it has room for */
	size_t strips, width;
	uint8_t *memory;
	size_t memory_size;
	bool *present; /* for each cell */
	struct lacuna_codec *codec;
};

/* What each group takes of a slab that works in parts. */
uint64_t slab_group_memory(const struct coding *coding);

/*
 * These take room for one group at least, and say why if they fail. slab_close() must follow. In
 * the first, all the sources are one part.
 */
bool slab_open(struct slab *slab, const struct coding *coding, size_t memory);
bool slab_open_in_parts(struct slab *slab, const struct coding *coding, size_t memory);
void slab_close(struct slab *slab);

/* Empties the slab for the next groups that are wanted: all, for NULL. False at the end. */
bool slab_next(struct slab *slab, const bool wanted[]);

/* Moves on to the next part of the same groups' sources. False at the end. */
bool slab_next_part(struct slab *slab);

/* The cells of the sources that it has room for: from the first, up to the end. */
uint64_t slab_part_first(const struct slab *slab);
uint64_t slab_part_end(const struct slab *slab);

static inline uint64_t slab_source_cells(const struct slab *slab)
{
	return (uint64_t)slab->count * slab->coding->k;
}

static inline uint64_t slab_cells(const struct slab *slab)
{
	return (uint64_t)slab->count * slab->coding->n;
}

/* The number of a cell's block. Repair blocks are numbered on from the last source. */
static inline uint64_t slab_block(const struct slab *slab, uint64_t cell)
{
	return cell / slab->count * slab->coding->groups + slab->groups[cell % slab->count];
}

/* Threads may call these at once, for different cells. A repair block is added to its cell. */
void slab_put(struct slab *slab, uint64_t cell, const uint8_t *block);
void slab_get(const struct slab *slab, uint64_t cell, uint8_t *block);

/* Whether each group has k blocks. */
bool slab_has_enough(const struct slab *slab);

/* Adds the share of the sources that were put in this part. Says why if it fails. */
bool slab_absorb(struct slab *slab);

/* Where a decoded block is to go. Any thread may ask. */
typedef uint8_t *block_place(const void *context, uint64_t block);

/*
 * Makes the sources that were not put, once all the parts are absorbed. Each group must have k
 * blocks. Says why if it fails.
 */
bool slab_solve(struct slab *slab, block_place *place, const void *context);

#endif
