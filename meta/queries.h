/*
 * Lookups other than by a row's key. Each returns 0, -ENOENT or -EIO, as meta_get() does.
 *
 * A "next" query finds the first row past a position. It holds no cursor, so the tables may change
 * between two calls.
 */
#ifndef LACUNA_META_QUERIES_H
#define LACUNA_META_QUERIES_H

#include "meta/policies.h"
#include "meta/shares.h"
#include "meta/snapshots.h"
#include "meta/tombstones.h"

/* No chain of parents is longer; one that seems to be is a loop in a crafted journal. */
#define MAX_DEPTH (1 << 20)

/*
 * A directory's entries, by cookie. In a snapshot it may give -EAGAIN, having passed over many that
 * belong to other times. entry->cookie is then the place to go on from.
 */
int meta_next_entry(struct meta *meta, int64_t parent, int64_t cookie, struct entry *entry);

/* One of the names of an inode. */
int meta_entry_of(struct meta *meta, int64_t inode, struct entry *entry);

/* All of an inode's names, by parent and name. Start with nothing but the inode in *entry. */
int meta_next_name(struct meta *meta, struct entry *entry);

/* The same, but in a snapshot it may give -EAGAIN, as meta_next_entry() does. */
int meta_try_next_name(struct meta *meta, struct entry *entry);

/* Inodes without links, by number. */
int meta_next_orphan(struct meta *meta, int64_t after, struct inode *inode);

/* An inode's xattrs, by name. Start with an empty name in *xattr. */
int meta_next_xattr(struct meta *meta, struct xattr_row *xattr);

/* What the names of those would take in a list, with their terminators, but for the ACLs'. */
int meta_xattr_names_size(struct meta *meta, int64_t inode, int64_t *size);

/* The extent of a file that holds the byte at `offset`, or else the first one beyond it. */
int meta_extent_from(struct meta *meta, int64_t inode, int64_t offset, struct extent *extent);

/*
 * The same, if it begins before `end`. In a snapshot the search passes over all that has been
 * written since, so whoever wants only a range should say so.
 */
int meta_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
		       struct extent *extent);

/* An `end` beyond `offset` that keeps such a search short, or INT64_MAX if it needs none. */
int64_t meta_extent_horizon(struct meta *meta, int64_t inode, int64_t offset);

/* As meta_extent_from(), for preallocated ranges; and the range after *range, of any file. */
int meta_preallocation_from(struct meta *meta, int64_t inode, int64_t offset,
			    struct preallocation *range);
int meta_next_preallocation(struct meta *meta, struct preallocation *range);

/* Runs by id. */
int meta_next_run(struct meta *meta, int64_t after, struct run_row *run);

/* Of any file: the first that starts at or after the inode and offset in *extent. */
int meta_next_extent(struct meta *meta, struct extent *extent);

/* The first carried bytes at or after a place, by run and then within it. */
int meta_carried_from(struct meta *meta, int64_t run, int64_t skip, struct carried_row *carried);

/* The intent that is to be applied first. */
int meta_first_intent(struct meta *meta, struct intent_row *intent);

/* The first run of a segment at or after `position`. */
int meta_run_from(struct meta *meta, int64_t segment, int64_t position, struct run_row *run);

/* The sum of its runs' live bytes; -ENOENT if it has no run. */
int meta_segment_live(struct meta *meta, int64_t segment, int64_t *live);

/* Segments by id. */
int meta_next_segment(struct meta *meta, int64_t after, struct segment_row *segment);

/* Those whose live bytes fill less than `percent` of them, up to 97: the emptiest first. */
struct sparse_cursor {
	int64_t percent, id; /* zeros at first */
};

int meta_next_sparse_segment(struct meta *meta, int percent, struct sparse_cursor *cursor,
			     struct segment_row *segment);

/*
 * Visits all segments, those that are alike as one: `count` of them, with their sizes and live
 * bytes summed, and no id. The visitor must change nothing. Returns 0 or -EIO.
 */
typedef void census_visitor(void *context, const struct segment_row *sum,
			    const struct damage_row *damage, uint64_t count);
int meta_census(struct meta *meta, census_visitor *visit, void *context);

/* The kept generations, from the newest back. */
int meta_generation_before(struct meta *meta, int64_t number, struct generation_row *generation);

/* Any one of the generations that were cut short. */
int meta_spare_at(struct meta *meta, int64_t index, struct spare_row *spare);
int meta_first_abandoned(struct meta *meta, struct abandoned_row *abandoned);

/* Damage by segment. */
int meta_next_damage(struct meta *meta, int64_t after, struct damage_row *damage);

/* The next segment whose damage the journal's copy lacks; and the next that only that copy has. */
int meta_next_unjournaled_damage(struct meta *meta, int64_t after, int64_t *segment);
int meta_next_ended_damage(struct meta *meta, int64_t after, int64_t *segment);

/* The unfinished jobs, counted from 0. */
int meta_job_at(struct meta *meta, int64_t index, struct job_row *job);

/* A path of the inode from the pool's root, cut short at the front if it does not fit. */
int meta_path_of(struct meta *meta, int64_t inode, char path[PATH_MAX]);

#endif
