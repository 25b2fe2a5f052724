/*
 * What refers to a run. Clones and snapshots share its bytes, so any number of extents may overlap
 * in it, of the present and of the past. Past ones come with their bare inodes, and life.died set.
 *
 * Functions return 0, -ENOENT or -EIO.
 */
#ifndef LACUNA_META_SHARES_H
#define LACUNA_META_SHARES_H

#include "meta/meta.h"

/* Some bytes of a run. */
struct stretch {
	int64_t run, skip, length;
};

/* It may look up other things, and must change nothing. Anything but 0 ends the visit. */
typedef int meta_extent_visitor(void *context, const struct extent *extent);

/* Visits the extents that start at `skip` or later, in order. Returns 0, -EIO or what ended it. */
int meta_visit_extents(struct meta *meta, int64_t run, int64_t skip, meta_extent_visitor *visit,
		       void *context);

/* Any extent that refers to some of these bytes. */
int meta_extent_over(struct meta *meta, const struct stretch *stretch, struct extent *extent);

/* Whether a clone or a snapshot would keep some of an extent's bytes alive without it. */
bool meta_extent_is_shared(struct meta *meta, const struct extent *extent);

/* Whether no extent of the present that shares any of its bytes has a lower inode and offset. */
bool meta_extent_is_first(struct meta *meta, const struct extent *extent);

/* The extent of the same file and life that ends where this one begins, if neither is buried. */
int meta_extent_before(struct meta *meta, const struct extent *extent, struct extent *before);

/* Lets others use the database for a moment. */
struct pause {
	void (*take)(void *context);
	void *context;
};

/*
 * Moves on to the next live bytes that no extent reaches out of, with the strongest policy that
 * any of their holders asks for. Start with nothing but the run in *stretch.
 *
 * A snapshot asks for the policy that its file had then, and for the one that stands now where
 * that was set.
 *
 * There may be thousands of holders, so `pause` is taken between any two, unless it is NULL. One
 * that comes meanwhile is not asked.
 */
int meta_next_stretch(struct meta *meta, struct stretch *stretch, struct policy *policy,
		      const struct pause *pause);

/* The root's policy, if neither the present nor any snapshot has another. */
int meta_sole_policy(struct meta *meta, struct policy *policy);

/* The bytes that extents refer to, counted afresh; -ENOENT if nothing refers to the run at all. */
int meta_run_live(struct meta *meta, int64_t run, int64_t *live);

/* Those of them that only snapshots refer to; or only one snapshot. Neither gives -ENOENT. */
int meta_run_held(struct meta *meta, int64_t run, int64_t *held);
int meta_run_held_by(struct meta *meta, int64_t run, int64_t snapshot, int64_t *held);

#endif
