/*
 * Frames: the layout of a run of file data, which keeps the checksums apart from the symbols.
 *
 *	header, table | symbols 0 to 11 | table | symbols 12 to 23 | table | ... | zeros
 *
 * A table has a checksum for each block of a symbol, so a small read checks little more than it
 * wants. Symbols that are whole disk blocks begin at one, and so can go from the write buffer to
 * the device, and from the device to a reader, without a copy.
 *
 * A read needs a table as well as its blocks, and a spinning disk must not seek for that. So a
 * table stands before each group of symbols, never far from any of them. The tables of a section
 * of three groups are alike, so whichever was read first serves them all.
 *
 * Offsets count from the run's header. This file does no I/O. docs/format.md specifies the bytes.
 */
#ifndef LACUNA_FRAGMENT_FRAMES_H
#define LACUNA_FRAGMENT_FRAMES_H

#include "fusefs/fragment/fragment.h"

#include <sys/uio.h>

#define FRAME_BLOCK_SIZE 4096U
#define GROUP_STRIPES 12U
#define SECTION_STRIPES (3 * GROUP_STRIPES)

/* No table is larger in a run that run_fits(): a slot has at most 9 blocks. */
#define TABLE_MAX_SIZE (SECTION_STRIPES * 9 * 8)

/* The bytes that one checksum covers, in a run whose stripes and slot are set. */
uint32_t frames_block_size(const struct run *run);

size_t frames_symbol_offset(const struct run *run, uint32_t stripe);

/* Where a stripe's own table is: the one before its group. All of a run's have the same size. */
size_t frames_table_offset(const struct run *run, uint32_t stripe);
size_t frames_table_size(const struct run *run);

/* A stripe whose own table covers stripe `first`, and lies nearest to those up to `last`. */
uint32_t frames_nearest_table(const struct run *run, uint32_t first, uint32_t last);

/* Whether whole blocks of a symbol, from `skip` bytes into it, have their checksums in a table. */
bool frames_blocks_intact(const struct run *run, uint64_t seed, uint32_t stripe,
			  const uint8_t *table, uint32_t skip, struct iovec blocks);

/* For fragment.c, on whole images: empties the tables; fills in a symbol's part; compares them. */
void frames_clear_tables(const struct run *run, uint8_t *image);
void frames_seal(const struct run *run, uint64_t seed, uint32_t stripe, uint8_t *image);
bool frames_tables_agree(const struct run *run, const uint8_t *image);

/* Coding in place, which leaves the data symbols where they are in the source. */

/* Whether a run allows it: its symbols are whole disk blocks, and the source fills them. */
bool frames_fit_in_place(const struct run *run);

/* The bytes of a data fragment that are not symbols, and the number of pieces that it is in. */
size_t frames_tables_size(const struct run *run);
unsigned frames_piece_count(const struct run *run);

/* As run_encode(), but the first k images get only frames_tables_size() bytes each. */
int frames_encode_in_place(const struct run *run, struct lacuna_stripe *stripe,
			   const uint8_t *source, uint8_t *const images[]);

/* Lists the pieces of data fragment `index` in order, from its tables and the source. */
void frames_list_pieces(const struct run *run, unsigned index, const uint8_t *tables,
			const uint8_t *source, struct iovec pieces[]);

#endif
