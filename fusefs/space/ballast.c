/*
 * Ballast. If something else fills a disk, the pool's own margins are gone with the rest, and it
 * could not even commit a deletion. So each member keeps a file whose room it can take back.
 */
#include "fusefs/space/internal.h"

/* Ballast has room for a checkpoint, plus 1/512 of the member's data, up to MAX_EXTRA. */
#define EXTRA_PART 512
#define MAX_EXTRA (8 << 20)

void space_drop_ballast(struct space *space)
{
	FOR_MEMBERS (space->members, member) {
		if (!member_may(member, BE_WRITTEN) ||
		    space_spare(space, member, WATERMARK_USERS) > 0)
			continue;
		space->ballasts[member_number(member)].size = 0;
		UNLOCKED(space->env, member_call(member, REQUEST_UNLINK, BALLAST_NAME, 0));
	}
}

void space_keep_ballast(struct space *space)
{
	FOR_MEMBERS (space->members, member) {
		uint64_t size =
			MIN_BALLAST + journal_usage(space->journal).checkpoint +
			min_u64(segments_used(space->segments, member) / EXTRA_PART, MAX_EXTRA);
		struct ballast *ballast = &space->ballasts[member_number(member)];
		uint64_t held = ballast->arrival == member_arrival(member) ? ballast->size : 0;
		bool near_enough = held >= size - size / 8 && held <= 2 * size;

		if (near_enough || !member_may(member, BE_WRITTEN) || !member_prompt(member) ||
		    space_spare(space, member, WATERMARK_COMPACTION) <
			    less(size, held) + 2 * space_fragment_limit(space))
			continue;
		*ballast = (struct ballast){ member_arrival(member), size };
		UNLOCKED(space->env, member_call(member, REQUEST_BALLAST, "", size));
	}
}
