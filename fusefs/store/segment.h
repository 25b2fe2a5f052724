/* Segments as the metadata knows them: their files, their members and their damage. */
#ifndef LACUNA_STORE_SEGMENT_H
#define LACUNA_STORE_SEGMENT_H

#include "fusefs/fragment/layout.h"
#include "fusefs/store/store.h"

/* A fragment's name in its member. Parsing takes one without its directory, or a draft's. */
struct file_name segment_name(int64_t segment, unsigned index);
bool segment_parse_name(const char *name, int64_t *segment, unsigned *index, bool *draft);

/* The member that holds a fragment, or NULL if the pool has no such member. */
struct member *segment_member(const struct store *store, const struct segment_row *segment,
			      unsigned index);

/* The members that hold it, by number; and the fragments whose members are missing, by index. */
uint64_t segment_members(const struct segment_row *segment);
uint64_t segment_absent(const struct store *store, const struct segment_row *segment);

/* Those of them that are not merely slow to answer for the first time. */
uint64_t segment_missing(const struct store *store, const struct segment_row *segment);

/*
 * How many devices it could lose if it were whole: its m, unless one holds two fragments. In a pool
 * with too few devices to keep the fragments apart, this counts members instead.
 */
int64_t segment_parity(const struct store *store, const struct segment_row *segment);

/* How many more devices it can surely lose. Damage, or an unreliable member, counts as a loss. */
int segment_margin(struct store *store, const struct segment_row *segment);

/* As that, if these fragments are the damaged ones. */
int segment_margin_with(const struct store *store, const struct segment_row *segment, uint64_t bad);

/* Within a change, before a segment is moved or dropped: keeps what a crash would bring back. */
void former_note(struct store *store, const struct segment_row *segment);

/* The least margin among those, or MAX_MEMBERS. */
int formers_margin(const struct store *store);

/* Where a run is. Returns 0, -ENOMEM, or -EIO if its rows make no sense. */
int segment_run_layout(struct store *store, const struct run_row *run, struct layout *layout);

/* Within a change: stores the row, whose fragments are in place. */
void segment_put(struct store *store, const struct segment_row *segment);

/*
 * Counts anew what follows from all segments and policies: each member's use, and
 * the strongest m.
 */
void segments_count(struct store *store);

/* What is known of its damage: all zeros if it has none. This is no change, and needs no commit. */
struct damage_row segment_damage(struct store *store, int64_t segment);
void segment_set_damage(struct store *store, const struct damage_row *damage);

/* What the policies of the files in a segment ask for its live bytes. */
struct demand {
	int64_t m;       /* the greatest */
	uint64_t stored; /* over all fragments, if they were recoded */
};

/* Waits, only to let others in. Returns 0 or -EIO. */
int segment_demand(struct store *store, const struct segment_row *segment, struct demand *demand);

/* How many segments reads have found damaged; and one of those, which is then forgotten, or 0. */
size_t segments_to_heal(const struct store *store);
int64_t segment_next_to_heal(struct store *store);

/* Adds a segment to those. */
void segment_ask_healing(struct store *store, int64_t segment);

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
