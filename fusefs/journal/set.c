/*
 * Choosing a generation's set: the few members that hold its log and its checkpoint, so that a
 * commit costs the same in a pool of any width. The others that take part are its witnesses.
 *
 * Moving the set takes a roll, and leaves older generations behind on the members that it has left.
 * So a member keeps its place until it fails, leaves or runs short of room.
 */
#include "fusefs/journal/internal.h"
#include "fusefs/member/topology.h"

/* A set has m members and up to so many more, among which each record is split. */
#define SET_K 3

/* The journal at its largest is three checkpoints, each with a full log. */
#define PEAK_GENERATIONS 3

/* A member's claim to a place in the set, from the weakest. A preference for flash belongs here. */
enum claim {
	CLAIM_UNFIT, /* it is leaving, slow or full */
	CLAIM_CRAMPED_NEWCOMER,
	CLAIM_CRAMPED_INCUMBENT,
	CLAIM_NEWCOMER,
	CLAIM_INCUMBENT,
};

/* A newcomer needs more room than an incumbent, so that two members never swap back and forth. */
static enum claim claim_of(const struct journal *journal, const struct member *member,
			   uint64_t free, const struct journal_usage *usage)
{
	uint64_t cycle = usage->checkpoint + usage->log_limit;

	if (!member_may(member, TAKE_JOURNAL) || member_row(member)->leaving ||
	    (journal->full & bit(member_number(member))))
		return CLAIM_UNFIT;
	if (generation_has(journal->chain.list, member))
		return free >= cycle ? CLAIM_INCUMBENT : CLAIM_CRAMPED_INCUMBENT;
	return free >= PEAK_GENERATIONS * cycle ? CLAIM_NEWCOMER : CLAIM_CRAMPED_NEWCOMER;
}

/*
 * Between equal claims, more free space wins, rounded down to a power of two. After that, the lower
 * member number wins.
 */
static void rank_members(const struct journal *journal, uint64_t among, unsigned ranks[MAX_MEMBERS])
{
	struct journal_usage usage = journal_usage(journal);

	FOR_MEMBERS_IN (journal->members, among, member) {
		uint64_t free = members_free_space(journal->members, member);
		unsigned magnitude = 63 - (unsigned)__builtin_clzll(free | 1);

		ranks[member_number(member)] =
			64 * claim_of(journal, member, free, &usage) + magnitude;
	}
}

static uint64_t best_of(uint64_t among, const unsigned ranks[MAX_MEMBERS])
{
	unsigned best = bit_lowest(among);

	for (; among; among &= among - 1)
		best = ranks[bit_lowest(among)] > ranks[best] ? bit_lowest(among) : best;
	return bit(best);
}

/*
 * One member from each device, so that the set outlasts any m devices. If there are no more than m,
 * it has m+1 members, of which each holds everything and some share a device.
 */
static uint64_t choose_set(const struct journal *journal, uint64_t among)
{
	unsigned m = members_strongest(journal->members), ranks[MAX_MEMBERS] = { 0 };
	uint64_t devices[MAX_MEMBERS], set = 0, apart = among;
	unsigned count = topology_split(journal->members, among, devices);
	uint64_t width = min_u64(max_u64(min_u64(count, m + SET_K), m + 1), bit_count(among));

	rank_members(journal, among, ranks);
	while (bit_count(set) < width) {
		uint64_t best = best_of(apart ? apart : among & ~set, ranks);

		set |= best;
		for (unsigned i = 0; i < count; i++)
			apart &= devices[i] & best ? ~devices[i] : UINT64_MAX;
	}
	return set;
}

/* A device may hold several of the members, and its failure then takes as many fragments. */
static unsigned parity_for(const struct members *members, uint64_t set)
{
	unsigned m = members_strongest(members);

	return (unsigned)min_u64(
		topology_count(members, set) > m ? topology_worst_loss(members, set, m) : m,
		bit_count(set) - 1);
}

/*
 * Earlier releases spread the journal over all members, so each member held back room for only a
 * small share of it. On a set the shares are larger, and such a pool, if full, could not even
 * commit a deletion. So it keeps the wide layout until it has room.
 */
static bool must_stay_wide(const struct journal *journal, uint64_t set)
{
	const struct generation *current = journal->chain.list;
	unsigned k = bit_count(set) - parity_for(journal->members, set);

	if (current->witnesses[0] || current->k <= k)
		return false;

	struct journal_usage usage = journal_usage(journal);
	uint64_t checkpoint = (usage.checkpoint + usage.log) * current->k / k;
	FOR_MEMBERS_IN (journal->members, set, member)
		if (members_free_space(journal->members, member) <
		    PEAK_GENERATIONS * (checkpoint + max_u64(checkpoint, usage.log_limit)))
			return true;
	return false;
}

void set_choose(const struct journal *journal, uint64_t among, struct generation *generation)
{
	uint64_t set = choose_set(journal, among);
	unsigned width = 0, witnesses = 0;

	if (set != among && must_stay_wide(journal, set))
		set = among;
	FOR_MEMBERS_IN (journal->members, set, member)
		generation->members[width++] = member;
	FOR_MEMBERS_IN (journal->members, among & ~set, member)
		generation->witnesses[witnesses++] = member;

	generation->m = parity_for(journal->members, set);
	generation->k = width - generation->m;

	/* If only one member is left, it holds both fragments of the smallest code. */
	if (width == 1) {
		generation->members[1] = generation->members[0];
		generation->m = members_strongest(journal->members) > 0;
		generation->k = 2 - generation->m;
	}
}
