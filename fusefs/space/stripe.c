#include "fusefs/space/internal.h"

#include <string.h>

struct policy space_narrow(const struct policy *wanted, int64_t width)
{
	struct policy shape = *wanted;

	if (width >= shape.k + shape.m)
		return shape;
	shape.m = shape.m < width ? shape.m : width - 1;
	shape.k = width - shape.m;
	if (lacuna_stripe_refusal((enum lacuna_code)shape.code, (unsigned)shape.k,
				  (unsigned)shape.m))
		shape.code = LACUNA_RS;
	return shape;
}

struct placement space_fit(const struct space *space, const struct placement *wanted)
{
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(space->members, (unsigned)wanted->policy.m, groups);
	struct placement fit = *wanted;

	fit.gaps = 0;
	FOR_MEMBERS (space->members, member)
		fit.gaps += !member_may(member, BE_READ) && fit.gaps < wanted->gaps &&
			    count > wanted->policy.m &&
			    count + fit.gaps < wanted->policy.k + wanted->policy.m;
	fit.policy = space_narrow(&wanted->policy, (int64_t)max_u64(count + fit.gaps, 2));
	return fit;
}

/* If only one member is left, it holds both fragments of each stripe, and can lose nothing. */
int64_t space_parity(const struct space *space, const struct placement *wanted)
{
	uint64_t groups[MAX_MEMBERS];

	return members_for_data(space->members, (unsigned)wanted->policy.m, groups) > 1
		       ? space_fit(space, wanted).policy.m
		       : 0;
}

static int descending(const void *a, const void *b)
{
	int64_t first = *(const int64_t *)a, second = *(const int64_t *)b;

	return (first < second) - (first > second);
}

unsigned rank_spare(const struct space *space, int64_t m, enum watermark watermark,
		    int64_t spare[MAX_MEMBERS])
{
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(space->members, (unsigned)m, groups);

	for (unsigned i = 0; i < count; i++) {
		uint64_t most = 0;

		FOR_MEMBERS_IN (space->members, groups[i], member)
			most = max_u64(most, space_spare(space, member, watermark));
		spare[i] = (int64_t)most;
	}
	qsort(spare, count, sizeof(*spare), descending);
	return count;
}

/* Compaction gives back what it takes, and to the same members, so it has no need to narrow. */
bool may_narrow(const struct placement *fit, unsigned devices)
{
	return fit->watermark != WATERMARK_COMPACTION && fit->gaps == 0 &&
	       devices >= fit->policy.k + fit->policy.m;
}

/* The widest stripe that has room for the run; or else the one that lacks the least. */
struct placement space_fit_run(const struct space *space, const struct placement *wanted,
			       uint64_t length)
{
	struct placement fit = space_fit(space, wanted);
	int64_t spare[MAX_MEMBERS], m = fit.policy.m, best_k = fit.policy.k, best = INT64_MIN;

	if (!may_narrow(&fit, rank_spare(space, wanted->policy.m, WATERMARK_USERS, spare)))
		return fit;
	if (wanted->watermark == WATERMARK_PROMISED && spare[m] < (int64_t)length)
		rank_spare(space, wanted->policy.m, WATERMARK_PROMISED, spare);
	for (int64_t k = fit.policy.k; k > 0 && best < 0; k--) {
		int64_t slack = spare[k + m - 1] - (int64_t)length / k;

		best_k = slack > best ? k : best_k;
		best = slack > best ? slack : best;
	}
	fit.policy = space_narrow(&fit.policy, best_k + m);
	return fit;
}

/* Runs wait in line, so they are cut for a narrower stripe well before a member fills. */
uint32_t space_run_capacity(const struct space *space, const struct placement *wanted)
{
	struct placement fit = space_fit(space, wanted);
	int64_t spare[MAX_MEMBERS], k = fit.policy.k, m = fit.policy.m;
	int64_t limit = (int64_t)space_fragment_limit(space);

	if (may_narrow(&fit, rank_spare(space, wanted->policy.m, WATERMARK_USERS, spare)))
		while (spare[k + m - 1] < 2 * limit && spare[m] - spare[k + m - 1] >= limit)
			k--;
	return run_capacity((unsigned)k, (uint64_t)limit / 2);
}

bool space_is_tight(const struct space *space, const struct policy *policy)
{
	int64_t spare[MAX_MEMBERS];
	uint64_t width = min_u64(rank_spare(space, policy->m, WATERMARK_USERS, spare),
				 (uint64_t)(policy->k + policy->m));

	return width > 0 && spare[width - 1] < (int64_t)space_fragment_limit(space);
}

/* The emptiest member of a device that has `size` bytes free, or NULL; and how full it would be. */
static struct member *emptiest_in(const struct space *space, uint64_t group, uint64_t size,
				  double *least)
{
	struct member *best = NULL;

	FOR_MEMBERS_IN (space->members, group, member) {
		/* One that would go past a watermark comes after all that would not. */
		double fill = space_fill(space, member, (int64_t)size) +
			      (double)less(size, space_spare(space, member, WATERMARK_USERS)) +
			      (double)less(size, space_spare(space, member, WATERMARK_PROMISED));

		if (member_free_bytes(member) >= size && (!best || fill < *least)) {
			best = member;
			*least = fill;
		}
	}
	return best;
}

static int compare_numbers(const void *a, const void *b)
{
	return *(const uint8_t *)a - *(const uint8_t *)b;
}

/* Parity is not read, so the members take turns at holding it. */
static void rotate_parity(struct space *space, uint8_t members[], size_t count, int64_t m)
{
	uint8_t sorted[MAX_MEMBERS];

	memcpy(sorted, members, count);
	qsort(sorted, count, 1, compare_numbers);
	for (size_t i = 0; i < count; i++)
		members[i] = sorted[(i + space->rotation) % count];
	space->rotation += (uint64_t)m;
}

/* The emptiest members are chosen, one on each device, so that all fill in proportion. */
int space_choose_members(struct space *space, uint64_t size, unsigned gaps,
			 struct segment_row *segment)
{
	struct member *members[MAX_MEMBERS];
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(space->members, (unsigned)segment->policy.m, groups);
	double fills[MAX_MEMBERS] = { 0 };

	for (unsigned i = 0; i < count; i++)
		members[i] = emptiest_in(space, groups[i], size, &fills[i]);

	segment->width = segment->policy.k + segment->policy.m;
	int64_t written = segment->width;
	FOR_MEMBERS (space->members, member)
		if (!member_may(member, BE_READ) && segment->width - written < gaps)
			segment->members[--written] = (uint8_t)member_number(member);

	for (int64_t index = 0; index < written; index++) {
		int best = -1;

		for (unsigned i = 0; i < count; i++)
			if (members[i] && (best < 0 || fills[i] < fills[best]))
				best = (int)i;
		if (best < 0)
			return count > 0 ? -ENOSPC : -EROFS;
		segment->members[index] = (uint8_t)member_number(members[best]);
		if (count > 1)
			members[best] = NULL;
	}
	rotate_parity(space, segment->members, (size_t)segment->width - gaps, segment->policy.m);
	return 0;
}

bool space_can_extend(const struct space *space, const struct segment_row *segment, uint64_t gaps,
		      uint64_t size)
{
	uint64_t groups[MAX_MEMBERS], holders = segment_members(segment), fit = 0;
	unsigned count = members_for_data(space->members, (unsigned)segment->policy.m, groups);

	for (unsigned i = 0; i < segment->width; i++)
		if ((gaps & bit(i)) && member_missing(segment_member(space->segments, segment, i)))
			fit |= bit(segment->members[i]);
	for (unsigned i = 0; i < count; i++)
		FOR_MEMBERS_IN (space->members, groups[i] & holders, member)
			if (space_spare(space, member, WATERMARK_USERS) >= size) {
				fit |= bit((unsigned)member_number(member));
				break; /* a second fragment on this device ends the segment */
			}
	return (holders & ~fit) == 0;
}
