/*
 * Segments as the metadata knows them: their files, their members, and reading their runs.
 *
 * A segment is k+m fragment files on distinct members. This room owns the segments' rows and what
 * is known of their damage (damage.h). Every read of file data goes through segment_read() or
 * segment_check(), which record whatever damage they meet, so no caller can forget to.
 *
 * Fragments are given as masks with a bit for each index, and members with a bit for each number.
 */
#ifndef LACUNA_SEGMENT_SEGMENT_H
#define LACUNA_SEGMENT_SEGMENT_H

#include "fusefs/fragment/gather.h"
#include "fusefs/member/members.h"
#include "meta/meta.h"

struct segments;

/* Returns NULL if out of memory. The members and the metadata must outlive the result. */
struct segments *segments_new(struct env *env, struct members *members, struct meta *meta);
void segments_free(struct segments *segments); /* accepts NULL */

/* Names and members. */

/* A fragment's name in its member. Parsing takes one without its directory, or a draft's. */
struct file_name segment_name(int64_t segment, unsigned index);
bool segment_parse_name(const char *name, int64_t *segment, unsigned *index, bool *draft);

/* The member that holds a fragment, or NULL if the pool has no such member. */
struct member *segment_member(const struct segments *segments, const struct segment_row *segment,
			      unsigned index);

/* The members that hold a segment; and its fragments whose members are not present. */
uint64_t segment_members(const struct segment_row *segment);
uint64_t segment_absent(const struct segments *segments, const struct segment_row *segment);

/* The absent fragments, without those whose members are only slow to answer for the first time. */
uint64_t segment_missing(const struct segments *segments, const struct segment_row *segment);

/*
 * How many devices a segment could lose if it were whole: its m, unless one holds two fragments. In
 * a pool with too few devices to keep the fragments apart, this counts members instead.
 */
int64_t segment_parity(const struct segments *segments, const struct segment_row *segment);

/* 1 if the rows place this fragment on this member, 0 if they surely do not, or -EIO. */
int segment_claims(struct segments *segments, const struct member *member, int64_t id,
		   unsigned index);

/* Changing the rows. Each of these is called within a change. */

/* Stores a segment that is new or has grown. Its fragments are in place. */
void segment_put(struct segments *segments, const struct segment_row *segment);

/* Stores a segment whose `rebuilt` fragments have been made anew, perhaps on other members. */
void segment_put_rebuilt(struct segments *segments, const struct segment_row *segment,
			 uint64_t rebuilt);

/* Drops a segment that has no runs left. The caller has its files deleted. */
void segment_delete(struct segments *segments, const struct segment_row *segment);

/* Counts anew what follows from all segments and policies: each member's use, and the range of m.
 */
void segments_count(struct segments *segments);

/* The bytes of fragments that a member holds. */
uint64_t segments_used(const struct segments *segments, const struct member *member);

/* Committing. */

/* Turns the damage that the journal lacks into changes, for the epoch that is being closed. */
void segments_close_epoch(struct segments *segments, uint64_t epoch);

/* Says that all epochs up to this one are durable. */
void segments_epoch_durable(struct segments *segments, uint64_t epoch);

/* Reading. */

/* The coder for a policy, which lasts as long as `segments`. Returns 0 or -errno. */
int segments_coder(struct segments *segments, const struct policy *policy,
		   struct lacuna_stripe **stripe);

/* The tables of checksums that reads have met, for gather_only(). */
struct tables *segments_tables(const struct segments *segments);

/* Where a run is. Returns 0, -ENOMEM, or -EIO if its rows make no sense. */
int segment_run_layout(struct segments *segments, const struct run_row *run, struct layout *layout);

/* The same for a segment whose row has not been stored yet. */
int segment_run_layout_in(struct segments *segments, const struct segment_row *segment,
			  const struct run_row *run, struct layout *layout);

/* Is given a gather that has all it wanted, before the lock is taken again. It may free it. */
typedef void gather_user(void *context, struct gather *gather);

/*
 * Waits. Does gather_fetch() on a layout from segment_run_layout(), records the damage that it
 * meets and queues the segment for healing. `use` may be NULL. Returns what the fetch does, or
 * -ESTALE if that failed and the run has been moved or dropped meanwhile: look it up again.
 */
int segment_read(struct segments *segments, struct gather *gather, uint64_t wanted,
		 gather_user *use, void *context);

/*
 * Waits. Does gather_check(), and records the damage without asking for healing. If the devices
 * cannot supply a stripe, what the page cache still has is added to good[], and *only_cached is set
 * if that helped. Returns 0, -ENOMEM, or -ESTALE if the run has moved and has to be checked again.
 */
int segment_check(struct segments *segments, struct gather *gather, uint64_t *unheard,
		  bool *only_cached);

#endif
