/*
 * Reading a run without the lock, and judging afterwards what the read has met.
 *
 * A fragment that fails a read is not always damaged. Its member may have been emptied, or the run
 * may have been moved or rebuilt while the lock was let go. Only what is left is recorded.
 */
#include "fusefs/segment/internal.h"
#include "meta/shares.h"
#include "plugin/common/bytes.h"

static bool was_rebuilt(const struct segments *segments, const struct layout *layout)
{
	if (segments->rebuilds - layout->rebuilds > RECENT_REBUILDS)
		return true;
	for (uint64_t i = layout->rebuilds; i < segments->rebuilds; i++)
		if (segments->rebuilt[i % RECENT_REBUILDS] == (int64_t)layout->run.segment)
			return true;
	return false;
}

static bool is_stale(struct segments *segments, const struct layout *layout)
{
	struct run_row run = { .id = (int64_t)layout->run.sequence };

	return meta_get(segments->meta, TABLE_RUN, &run) == -ENOENT ||
	       (!meta_error(segments->meta) && (uint64_t)run.segment != layout->run.segment) ||
	       was_rebuilt(segments, layout);
}

/* Waits. A member that was emptied is missing, and its fragments are not damaged. */
static void excuse_missing_members(struct segments *segments, struct gather *gather)
{
	if (!gather->damaged)
		return;
	members_probe(segments->members, SLOW_MS);
	gather->damaged &= layout_reachable(gather->layout);
}

static int stop_at_loss(void *gather, const struct extent *extent)
{
	return gather_lacks(gather, (uint64_t)extent->skip, (uint64_t)extent->length) ? -ENODATA
										      : 0;
}

/* A stripe that cannot be decoded is no loss if all its bytes are dead. */
static bool lacks_live_bytes(struct segments *segments, struct gather *gather)
{
	return meta_visit_extents(segments->meta, (int64_t)gather->layout->run.sequence, 0,
				  stop_at_loss, gather) == -ENODATA;
}

static void record_and_queue(struct segments *segments, struct gather *gather, bool failed)
{
	const struct layout *layout = gather->layout;
	int64_t segment = (int64_t)layout->run.segment;
	bool was_lost = segment_damage(segments, segment).lost;
	uint64_t fresh = damage_note_read(segments, layout, gather->damaged,
					  failed && lacks_live_bytes(segments, gather));

	for (unsigned i = 0; i < layout_width(layout); i++)
		if (fresh & bit(i))
			env_log(segments->env, "member %s: fragment %s is damaged",
				member_path(layout->members[i]), layout_name(layout, i).text);
	if (fresh || (!was_lost && segment != segments->healing))
		segment_ask_healing(segments, segment);
}

static int fetch(struct gather *gather, uint64_t wanted, gather_user *use, void *context)
{
	int rc = gather_fetch(gather, wanted);

	if (rc == 0 && use)
		use(context, gather);
	return rc;
}

int segment_read(struct segments *segments, struct gather *gather, uint64_t wanted,
		 gather_user *use, void *context)
{
	int rc = UNLOCKED(segments->env, fetch(gather, wanted, use, context));

	if (rc != -EIO && !gather->damaged)
		return rc;
	excuse_missing_members(segments, gather);
	if (is_stale(segments, gather->layout))
		return rc == -EIO ? -ESTALE : rc;
	if (gather->damaged)
		record_and_queue(segments, gather, rc == -EIO);
	return rc;
}

/* Unlocked. What only the page cache still has can be read, and saved. */
static int add_cached(struct gather *gather, bool *only_cached)
{
	struct gather cached;

	gather_stripes(&cached, gather->layout, 0, gather->count);
	int rc = gather_fetch(&cached, bits_below(gather->layout->run.k));
	for (uint32_t s = 0; s < gather->count; s++) {
		*only_cached |= (cached.good[s] & ~gather->good[s] & gather->damaged) != 0;
		gather->good[s] |= cached.good[s];
	}
	gather_free(&cached);
	return rc == -ENOMEM ? rc : 0;
}

int segment_check(struct segments *segments, struct gather *gather, uint64_t *unheard,
		  bool *only_cached)
{
	const struct layout *layout = gather->layout;
	int rc = UNLOCKED(segments->env, gather_check(gather));
	bool suspect = gather->damaged != 0;

	excuse_missing_members(segments, gather);
	*unheard = bits_below(layout_width(layout)) & ~(gather->damaged | gather->good[0]);
	if (rc == 0 && gather->damaged && gather_lacks(gather, 0, layout->run.length))
		rc = UNLOCKED(segments->env, add_cached(gather, only_cached));
	if (suspect && is_stale(segments, layout))
		return -ESTALE;
	if (gather->damaged)
		damage_note_read(segments, layout, gather->damaged, false);
	return rc;
}
