/* What the store knows of segments beyond their rows: which are open, and which files are dead. */
#ifndef LACUNA_STORE_SEGMENT_H
#define LACUNA_STORE_SEGMENT_H

#include "fusefs/segment/damage.h"
#include "fusefs/store/store.h"

/* The segments, which last as long as the store. */
struct segments *store_segments(const struct store *store);

/* What the policies of the files in a segment ask for its live bytes. */
struct demand {
	int64_t m;       /* the greatest */
	uint64_t stored; /* over all fragments, if they were recoded */
};

/* Waits, only to let others in. Returns 0 or -EIO. */
int segment_demand(struct store *store, const struct segment_row *segment, struct demand *demand);

/* Visits the runs that only the journal holds so far, each as a segment of no size. */
typedef void carried_visitor(void *context, const struct segment_row *sum);
void carry_visit(struct store *store, carried_visitor *visit, void *context);

/* Whether it may still gain runs; and whether it may, or has some that are not yet synced. */
bool segment_is_growing(const struct store *store, int64_t segment);
bool segment_is_open(const struct store *store, int64_t segment);

/* Ends its growth. After the next commit it is no longer open. */
void segment_close(struct store *store, int64_t segment);

/* Does so for every segment on a member. Returns whether any of them is open. */
bool segments_close_on(struct store *store, const struct member *member);

/* 1 if the metadata places this fragment on this member, 0 if it surely does not, or -EIO. */
int segment_claims(struct store *store, const struct member *member, int64_t id, unsigned index);

/* Has the file deleted after the next commit, if it is unclaimed then. Accepts a NULL member. */
void segment_discard(struct store *store, struct member *member, int64_t segment, unsigned index);

#endif
