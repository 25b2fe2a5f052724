/*
 * How many bytes of files fit on members with different amounts of room.
 *
 * Stripes of the full width go as deep as the members allow. Then narrower ones do, on the members
 * that are left, until no more than m have room. At 4+2, members with 20, 40, 40, 80, 80 and 160
 * free take 20 x 4 in 4+2, then 20 x 3 in 3+2, then 40 x 1 in 1+2; and 80 of the last are stranded.
 */
#include "fusefs/space/internal.h"

/* No member holds two fragments of a stripe, so a member's room beyond the depth is of no use. */
uint64_t space_depth(const uint64_t sizes[], unsigned count, unsigned width)
{
	uint64_t depth = UINT64_MAX;

	for (;;) {
		uint64_t sum = 0;
		unsigned oversize = 0;

		for (unsigned i = 0; i < count; i++) {
			oversize += sizes[i] > depth;
			sum += sizes[i] > depth ? 0 : sizes[i];
		}
		if (oversize >= width || sum / (width - oversize) >= depth)
			return depth;
		depth = sum / (width - oversize);
	}
}

uint64_t space_payload(struct space *space, const struct policy *policy, uint64_t fragment_size)
{
	struct run run = { .frames = true,
			   .k = (unsigned)policy->k,
			   .length = run_capacity((unsigned)policy->k,
						  space_fragment_limit(space) / 2) };
	struct lacuna_stripe *stripe;

	if (segments_coder(space->segments, policy, &stripe) < 0 || run_shape(&run, stripe) < 0)
		return 0;
	return (uint64_t)((double)fragment_size * run.length / (double)run_size(&run));
}

/* Takes `depth` from each size, and drops those that are used up. Returns how many are left. */
static unsigned use_up(uint64_t sizes[], unsigned count, uint64_t depth)
{
	unsigned left = 0;

	for (unsigned i = 0; i < count; i++)
		if (sizes[i] > depth)
			sizes[left++] = sizes[i] - depth;
	return left;
}

static struct capacity fill_up(struct space *space, const struct placement *fit, uint64_t sizes[],
			       unsigned count)
{
	struct policy shape = fit->policy;
	uint64_t depth = space_depth(sizes, count, (unsigned)(shape.k + shape.m) - fit->gaps);
	struct capacity total = { space_payload(space, &shape, depth), 0 };
	bool narrowing = may_narrow(fit, count);

	/* Members of one size differ a little too, which is not worth counting. */
	uint64_t negligible = space_fragment_limit(space);
	while ((count = use_up(sizes, count, depth)) > shape.m && narrowing && shape.k > 1) {
		shape = space_narrow(&shape,
				     (int64_t)min_u64(count, (uint64_t)(shape.k + shape.m - 1)));
		depth = space_depth(sizes, count, (unsigned)(shape.k + shape.m));
		total.usable += depth < negligible ? 0 : space_payload(space, &shape, depth);
	}
	for (unsigned i = 0; i < count; i++)
		total.stranded += sizes[i] < negligible ? 0 : sizes[i];
	return total;
}

/* Cuts the `rank` largest sizes down to the next one. */
static void level_off(uint64_t sizes[], unsigned count, int64_t rank)
{
	uint64_t level = UINT64_MAX;

	for (unsigned i = 0; i < count; i++) {
		int64_t larger = 0;

		for (unsigned j = 0; j < count; j++)
			larger += sizes[j] > sizes[i];
		level = larger <= rank ? min_u64(level, sizes[i]) : level;
	}
	for (unsigned i = 0; i < count; i++)
		sizes[i] = min_u64(sizes[i], level);
}

struct capacity capacity_of(struct space *space, const struct placement *wanted, int64_t promised_m,
			    bool with_used)
{
	struct placement fit = space_fit(space, wanted);
	uint64_t groups[MAX_MEMBERS], sizes[MAX_MEMBERS] = { 0 };
	unsigned count = members_for_data(space->members, (unsigned)wanted->policy.m, groups);

	for (unsigned i = 0; i < count; i++)
		FOR_MEMBERS_IN (space->members, groups[i], member)
			sizes[i] += less(
				space_free_on(space, member) +
					(with_used ? segments_used(space->segments, member) : 0),
				space->margins.held_back[wanted->watermark]);

	if (promised_m > wanted->policy.m && promised_m < count)
		level_off(sizes, count, promised_m);

	/* If only one member is left, it holds both fragments of each stripe. */
	if (count == 1)
		return (struct capacity){ space_payload(space, &fit.policy, sizes[0] / 2), 0 };
	return fill_up(space, &fit, sizes, count);
}
