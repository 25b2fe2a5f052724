/*
 * What is held back on each member. From the bottom up, that is:
 *
 *	the commit floor    a checkpoint and a few records, so that a deletion can always commit
 *	journal headroom    what the journal may yet take, at its peak, for the rows that it has
 *	two fragments       for compaction, which copies a segment before it deletes one
 *	pending growth      while anything is preallocated: see pending_growth()
 */
#include "fusefs/space/internal.h"

/* A segment is the unit of reclaiming, so it is a small part of even the smallest member. */
#define FRAGMENTS_IN_A_MEMBER 64
#define MIN_FRAGMENT_LIMIT (128 << 10)
#define MAX_FRAGMENT_LIMIT (64 << 20)

/*
 * The journal is at its largest while it writes a checkpoint and keeps the two before it. Each of
 * the three may have a full log, which is as large as a checkpoint or as the logs' floor.
 */
#define PEAK_CHECKPOINTS 3
#define PEAK_LOGS 3

/* Besides the journal's own copies of a row, the commit floor and the ballast have room for it. */
#define COPIES_OF_A_ROW (PEAK_CHECKPOINTS + 2)

/*
 * The logs may overrun their limit by a few allowances, so an allowance is only this fraction of
 * the room that the logs have.
 */
#define ALLOWANCES_IN_A_LOG 8

/*
 * The journal's set may move to any member, so each member keeps room for the part of the journal
 * that it does not hold yet.
 */
uint64_t space_free_on(const struct space *space, const struct member *member)
{
	int64_t number = member_number(member);

	return less(members_free_space(space->members, member),
		    space->written.data[number] - space->measured.data[number] +
			    less(space->margins.journal_size, space->journal_on[number]));
}

uint64_t space_spare(const struct space *space, const struct member *member,
		     enum watermark watermark)
{
	return less(space_free_on(space, member), space->margins.held_back[watermark]);
}

double space_fill(const struct space *space, const struct member *member, int64_t more)
{
	double used = (double)segments_used(space->segments, member);

	return (used + (double)more) /
	       (used + (double)space_spare(space, member, WATERMARK_USERS) + 1);
}

uint64_t space_fragment_limit(const struct space *space)
{
	return space->margins.fragment_limit;
}

uint64_t space_log_allowance(const struct space *space)
{
	return space->margins.log_allowance;
}

bool space_is_low(const struct space *space)
{
	return !space->margins.rows_fit[WATERMARK_USERS];
}

/* Logs beyond their limit may all be new rows, until the checkpoint that is due shows otherwise. */
static uint64_t journal_headroom(const struct journal_usage *usage)
{
	uint64_t checkpoint =
		usage->checkpoint + less(usage->log + usage->unlogged, usage->log_limit);

	return less(PEAK_CHECKPOINTS * checkpoint +
			    PEAK_LOGS * max_u64(usage->log_limit, checkpoint),
		    journal_usage_total(usage));
}

/*
 * Logs within their limit may be new rows too. The checkpoint then grows when it takes them in, and
 * every margin above jumps with it. Other writers would merely find less room afterwards, but a
 * promise must still hold after the jump. A promised write may go one fragment further than other
 * writes, so that much of the jump is covered already.
 */
static uint64_t pending_growth(const struct journal_usage *usage, uint64_t fragment)
{
	uint64_t rows = usage->log + usage->unlogged;

	return less(COPIES_OF_A_ROW * rows +
			    PEAK_LOGS * less(usage->checkpoint + rows, usage->log_limit),
		    fragment);
}

/* The journal needs a quorum of members, and no more, to have this much free. */
static bool journal_finds(const struct space *space, uint64_t size)
{
	unsigned usable = 0, with_room = 0;

	FOR_MEMBERS (space->members, member) {
		usable += member_may(member, BE_WRITTEN);
		with_room += member_may(member, BE_WRITTEN) && space_free_on(space, member) > size;
	}
	return with_room == usable || members_make_quorum(space->members, with_room);
}

/* A rollback may take the room for compacting one of the two segments. */
bool space_admits_rollback(const struct space *space, uint64_t size)
{
	const struct margins *margins = &space->margins;
	uint64_t share = size / journal_k(space->journal);

	return journal_finds(space, margins->held_back[WATERMARK_USERS] - margins->fragment_limit +
					    (PEAK_CHECKPOINTS + 1) * share);
}

static uint64_t spare_of_a_majority(const struct space *space)
{
	int64_t spare[MAX_MEMBERS];
	unsigned count =
		rank_spare(space, members_strongest(space->members), WATERMARK_USERS, spare);

	return count > 0 ? (uint64_t)spare[count / 2] : 0;
}

void margins_compute(struct space *space)
{
	struct journal_usage usage = journal_usage(space->journal);
	struct margins *margins = &space->margins;
	uint64_t fragment =
		max_u64(min_u64(members_least_size(space->members) / FRAGMENTS_IN_A_MEMBER,
				MAX_FRAGMENT_LIMIT),
			MIN_FRAGMENT_LIMIT);
	uint64_t floor = usage.checkpoint + MIN_BALLAST, journal = floor + journal_headroom(&usage);
	uint64_t growth = pending_growth(&usage, fragment), *held_back = margins->held_back;

	margins->fragment_limit = fragment;
	margins->journal_size = journal_usage_total(&usage);
	held_back[WATERMARK_COMPACTION] = floor;
	held_back[WATERMARK_PROMISED] = journal + fragment;
	held_back[WATERMARK_USERS] = journal + 2 * fragment + (space->promises.count ? growth : 0);
	held_back[WATERMARK_NEW_PROMISE] = journal + 2 * fragment + growth;

	/*
	 * Rows may go a little further than data, so files can be created in a pool that is full of
	 * data.
	 */
	bool users = journal_finds(space, held_back[WATERMARK_USERS] - fragment / 2);
	margins->rows_fit[WATERMARK_NEW_PROMISE] = margins->rows_fit[WATERMARK_USERS] = users;
	margins->rows_fit[WATERMARK_PROMISED] = users || journal_finds(space, journal);
	margins->rows_fit[WATERMARK_COMPACTION] = true;

	margins->log_allowance =
		(usage.log_limit + spare_of_a_majority(space)) / ALLOWANCES_IN_A_LOG;
}
