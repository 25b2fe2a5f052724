/*
 * Tombstones: ranges of a file whose extents are dead, and still to be deleted.
 *
 * meta_extent_from() passes over a buried extent, so it is a hole at once: to the present, and to
 * every snapshot taken since. A file's tombstones never overlap, and no extent crosses the edge of
 * one. They may outlive their inode.
 *
 * Functions return 0, -ENOENT or -EIO.
 */
#ifndef LACUNA_META_TOMBSTONES_H
#define LACUNA_META_TOMBSTONES_H

#include "meta/meta.h"

/* A change. No extent may cross either end of the range. Older tombstones within it stay. */
void meta_bury(struct meta *meta, int64_t inode, int64_t offset, int64_t end);

/* Any tombstone; and the one of a file that holds the byte at `offset`, or else the next. */
int meta_any_tombstone(struct meta *meta, struct tombstone *tombstone);
int meta_tombstone_from(struct meta *meta, int64_t inode, int64_t offset,
			struct tombstone *tombstone);

/* The tombstone over an extent of the present. */
int meta_tombstone_of(struct meta *meta, const struct extent *extent, struct tombstone *tombstone);

/* As meta_extent_within(), whether it is buried or not. */
int meta_any_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
			   struct extent *extent);

/* The last extent of the present that begins before `end`, whether it is buried or not. */
int meta_any_extent_before(struct meta *meta, int64_t inode, int64_t end, struct extent *extent);

/* Whether anything refers to a run, which is cheaper to learn than how much. */
int meta_run_in_use(struct meta *meta, int64_t run);

/* Any run whose live bytes are to be counted again. */
int meta_any_recount(struct meta *meta, struct recount_row *recount);

#endif
