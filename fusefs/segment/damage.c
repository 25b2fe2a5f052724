/*
 * The one place that changes the damage table.
 *
 * That table is the database's own, so that it can be written at any moment and in any pool. Its
 * copy in the journal can change only within a commit, and follows it from there.
 */
#include "fusefs/member/topology.h"
#include "fusefs/segment/internal.h"

static struct damage_row row_in(struct segments *segments, enum table table, int64_t segment)
{
	struct damage_row row = { .segment = segment };

	return meta_get(segments->meta, table, &row) == 0
		       ? row
		       : (struct damage_row){ .segment = segment };
}

static void store_in(struct segments *segments, enum table table, const struct damage_row *row)
{
	(row->fragments || row->lost ? meta_put : meta_delete)(segments->meta, table, row);
}

static bool same(struct damage_row a, struct damage_row b)
{
	return memcmp(&a, &b, sizeof(a)) == 0;
}

struct damage_row segment_damage(struct segments *segments, int64_t segment)
{
	return row_in(segments, TABLE_DAMAGE, segment);
}

static bool is_journaled(struct segments *segments, int64_t segment)
{
	return same(segment_damage(segments, segment),
		    row_in(segments, TABLE_JOURNALED_DAMAGE, segment));
}

static void mark_unjournaled(struct segments *segments, int64_t segment)
{
	if (map_set(&segments->unjournaled, segment, 1) < 0)
		meta_fail(segments->meta, "out of memory");
}

static void set_damage(struct segments *segments, const struct damage_row *damage)
{
	if (same(segment_damage(segments, damage->segment), *damage))
		return;
	store_in(segments, TABLE_DAMAGE, damage);
	mark_unjournaled(segments, damage->segment);
}

void damage_load(struct segments *segments)
{
	for (int64_t segment = JOURNAL_SEGMENT;
	     meta_next_unjournaled_damage(segments->meta, segment, &segment) == 0;)
		mark_unjournaled(segments, segment);
	for (int64_t segment = JOURNAL_SEGMENT;
	     meta_next_ended_damage(segments->meta, segment, &segment) == 0;)
		mark_unjournaled(segments, segment);
}

/* The journal keeps the row for its own damage, and does not say when that changes. */
bool segments_have_unjournaled_damage(struct segments *segments)
{
	return segments->unjournaled.count > 0 || !is_journaled(segments, JOURNAL_SEGMENT);
}

static void journal_one(struct segments *segments, int64_t segment)
{
	if (is_journaled(segments, segment))
		return;

	struct damage_row damage = segment_damage(segments, segment);
	meta_use_feature(segments->meta, FEATURE_JOURNALED_DAMAGE);
	store_in(segments, TABLE_JOURNALED_DAMAGE, &damage);
}

void damage_journal(struct segments *segments)
{
	int64_t segment;

	journal_one(segments, JOURNAL_SEGMENT);
	for (size_t cursor = 0; map_next(&segments->unjournaled, &cursor, &segment);)
		journal_one(segments, segment);
	map_clear(&segments->unjournaled);
}

uint64_t damage_note_read(struct segments *segments, const struct layout *layout,
			  uint64_t fragments, bool lost)
{
	struct damage_row damage = segment_damage(segments, (int64_t)layout->run.segment);
	uint64_t fresh = fragments & ~(uint64_t)damage.fragments;

	for (unsigned i = 0; i < layout_width(layout); i++)
		if (fresh & bit(i))
			member_count_error(layout->members[i], ERROR_CHECKSUM);
	damage.fragments |= (int64_t)fragments;
	damage.lost |= lost;
	set_damage(segments, &damage);
	return fresh;
}

void segment_note_lacking(struct segments *segments, int64_t segment, uint64_t fragments,
			  uint64_t gone)
{
	struct damage_row damage = segment_damage(segments, segment);

	damage.fragments |= (int64_t)fragments;
	damage.gone |= (int64_t)gone;
	set_damage(segments, &damage);
}

void segment_note_checked(struct segments *segments, int64_t segment, uint64_t sound,
			  uint64_t damaged, bool lost)
{
	struct damage_row damage = segment_damage(segments, segment);

	damage.fragments = (int64_t)(((uint64_t)damage.fragments & ~sound) | damaged);
	damage.gone &= (int64_t) ~(sound | damaged);
	damage.lost = lost;
	set_damage(segments, &damage);
}

/* Rebuilding a fragment that was sound mends no other, so a loss lasts until no damage is left. */
void damage_clear(struct segments *segments, int64_t segment, uint64_t fragments)
{
	struct damage_row damage = segment_damage(segments, segment);

	damage.fragments &= (int64_t)~fragments;
	damage.gone &= damage.fragments;
	damage.lost &= damage.fragments != 0;
	set_damage(segments, &damage);
	if (!damage.fragments)
		map_set(&segments->to_heal, segment, 0);
}

int segment_margin(struct segments *segments, const struct segment_row *segment)
{
	return segment_margin_with(segments, segment,
				   (uint64_t)segment_damage(segments, segment->id).fragments);
}

int segment_margin_with(const struct segments *segments, const struct segment_row *segment,
			uint64_t damaged)
{
	uint64_t sound = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(segments, segment, i);

		if (!(damaged & bit(i)) && member && member_may(member, COUNT_AS_COPY))
			sound |= bit(segment->members[i]);
	}
	return topology_margin(segments->members, sound, (unsigned)segment->policy.k);
}

int segments_uncommitted_margin(const struct segments *segments)
{
	int least = MAX_MEMBERS;

	for (const struct superseded *old = segments->superseded; old; old = old->next) {
		int margin = segment_margin_with(segments, &old->row, old->damaged);

		least = margin < least ? margin : least;
	}
	return least;
}

size_t segments_to_heal(const struct segments *segments)
{
	return segments->to_heal.count;
}

/* Without memory for this, the damage waits for a repair. */
void segment_ask_healing(struct segments *segments, int64_t segment)
{
	map_set(&segments->to_heal, segment, 1);
}

int64_t segment_begin_healing(struct segments *segments)
{
	size_t cursor = 0;

	if (!map_next(&segments->to_heal, &cursor, &segments->healing))
		return segments->healing = 0;
	map_set(&segments->to_heal, segments->healing, 0);
	return segments->healing;
}

void segment_end_healing(struct segments *segments)
{
	segments->healing = 0;
}
