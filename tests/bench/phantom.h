/*
 * A 6+2 pool whose rows are made directly, on members that only pretend to hold its data.
 *
 * Each file has a run of 10 MB, a thousand share a directory, and 40 a segment. One more file, the
 * image, has as many extents as there are files, scattered as random writes leave them. The members
 * are real directories for all else: the journal, and whatever is written later.
 */
#ifndef LACUNA_TESTS_PHANTOM_H
#define LACUNA_TESTS_PHANTOM_H

#include "fusefs/member/disk.h"

#define IMAGE_INODE 2
#define IMAGE_EXTENT 4096

/* Ends the process if the result is an error. */
void must(int64_t result);

/* Changes to the directory of the pool of that many files, making it if need be. */
void phantom_enter(int64_t count);

/* Makes the pool there, as "pool". Its journal lacks the rows until the first checkpoint. */
void phantom_make(void);

const struct disk *phantom_disk(void);

/* Takes the last member's label out of reach, or gives it back. */
void phantom_set_away(bool away);

/* In this process: whether every member's data has been listed, and what checkpoints have cost. */
bool phantom_swept(void);
uint64_t phantom_checkpoint_bytes(void);

#endif
