/* What is kept in memory beside the extents' rows. */
#ifndef LACUNA_EXTENT_INTERNAL_H
#define LACUNA_EXTENT_INTERNAL_H

#include "fusefs/common/map.h"
#include "fusefs/extent/extent.h"
#include "fusefs/journal/journal.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>

struct extents {
	struct env *env;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txns *txns;

	struct map touched_runs, touched_segments; /* whose live bytes are to be counted again */
	struct map promised;                       /* bytes, by inode */

	/* by inode: the policy_key() that they count under */
	struct map promised_under;
	uint64_t churn;
};

/* range.c. Offsets in a file, from `start` up to `end`. */
struct interval {
	int64_t start, end;
};

static inline struct interval interval_of(struct range range)
{
	return (struct interval){ range.offset, range_end(range) };
}

static inline struct interval extent_interval(const struct extent *extent)
{
	return (struct interval){ extent->offset, extent->offset + extent->length };
}

static inline int64_t interval_length(struct interval interval)
{
	return interval.end - interval.start;
}

struct interval interval_overlap(struct interval a, struct interval b);
struct extent extent_part(const struct extent *extent, struct interval part);

/* Puts a row that is like `row` and covers only `part`; or deletes `row`. */
typedef void part_writer(struct meta *meta, const void *row, struct interval part, bool put);

/* Takes `cut` out of a row that covers `whole`, and keeps both ends. Returns what it took out. */
struct interval range_cut(struct meta *meta, const void *row, struct interval whole,
			  struct interval cut, part_writer *write);

/* promise.c */
void promises_load(struct extents *extents);

/* trim.c. Takes a range out of any tombstone, and returns the change in the file's stored bytes. */
int64_t trim_uncover(struct extents *extents, struct range range);

#endif
