/*
 * What is known of the segments' damage, and how many more losses each can take.
 *
 * Damage goes into the database at once, even in a pool that cannot be written, and into the
 * journal with the next commit. So it outlasts the database. Only two things take it back: a check
 * that finds the fragment sound, and a rebuild of the fragment.
 */
#ifndef LACUNA_SEGMENT_DAMAGE_H
#define LACUNA_SEGMENT_DAMAGE_H

#include "fusefs/segment/segment.h"

/* What is known of a segment's damage: all zeros if it has none. */
struct damage_row segment_damage(struct segments *segments, int64_t segment);

/* Whether the journal lacks some of what is known, so that a commit is due. */
bool segments_have_unjournaled_damage(struct segments *segments);

/* Records fragments that are too short or cannot be listed; `gone` of them have no file at all. */
void segment_note_lacking(struct segments *segments, int64_t segment, uint64_t fragments,
			  uint64_t gone);

/*
 * Records the outcome of segment_check() on all of a segment's runs: which fragments were `sound`
 * and which `damaged`, and whether any live byte is beyond repair. What was known of the other
 * fragments stands.
 */
void segment_note_checked(struct segments *segments, int64_t segment, uint64_t sound,
			  uint64_t damaged, bool lost);

/* Margins. Damage, or a member that does not count as a copy, is one loss already. */

/* How many more devices a segment can surely lose. It may be negative. */
int segment_margin(struct segments *segments, const struct segment_row *segment);

/* The same, if the `damaged` fragments are the only ones. */
int segment_margin_with(const struct segments *segments, const struct segment_row *segment,
			uint64_t damaged);

/*
 * Until a commit is durable, a crash would bring back each segment that it rebuilds or drops, with
 * whatever that lacked. This gives the least margin among those, or MAX_MEMBERS if there are none.
 */
int segments_uncommitted_margin(const struct segments *segments);

/* The queue of segments that are to be checked and healed. */

size_t segments_to_heal(const struct segments *segments);
void segment_ask_healing(struct segments *segments, int64_t segment);

/*
 * Takes a segment off the queue, or returns 0. Until segment_end_healing(), reads that meet its
 * known damage do not queue it again, so damage that cannot be healed is not tried for ever.
 */
int64_t segment_begin_healing(struct segments *segments);
void segment_end_healing(struct segments *segments);

#endif
