#include "fusefs/store/space.h"

#include "fusefs/store/internal.h"

#define MIN_FRAGMENT_LIMIT (128 << 10)
#define MAX_FRAGMENT_LIMIT (64 << 20)
#define MIN_BALLAST (24 << 10)
#define MAX_EXTRA_BALLAST (8 << 20)

uint64_t space_used(const struct store *store, const struct member *member)
{
	return store->used[member->row.number];
}

/* A segment is the unit of reclaiming, so it is a small part of even the smallest member. */
uint64_t space_fragment_limit(const struct store *store)
{
	return max_u64(min_u64(members_least_size(store->members) / 64, MAX_FRAGMENT_LIMIT),
		       MIN_FRAGMENT_LIMIT);
}

static uint64_t less(uint64_t value, uint64_t amount)
{
	return value > amount ? value - amount : 0;
}

/* What the journal may yet take: it peaks at three checkpoints, during a roll, and two logs. */
static uint64_t journal_headroom(const struct journal_usage *usage)
{
	return less(3 * usage->checkpoint + 3 * usage->log_limit,
		    usage->checkpoint + usage->log + usage->old_checkpoint + usage->old_log);
}

/* Compaction leaves only enough for its own commits, as it gives back more than it takes. */
static uint64_t reserve(const struct store *store, enum reservation reservation)
{
	struct journal_usage usage = journal_usage(store->journal);
	uint64_t floor = usage.checkpoint + MIN_BALLAST;

	if (reservation == FOR_COMPACTION)
		return floor;
	return floor + journal_headroom(&usage) + 2 * space_fragment_limit(store);
}

uint64_t space_spare(const struct store *store, const struct member *member,
		     enum reservation reservation)
{
	return less(members_free_space(store->members, member), reserve(store, reservation));
}

double space_fill(const struct store *store, const struct member *member, int64_t more)
{
	double usable = (double)(space_used(store, member) + space_spare(store, member, FOR_USERS));

	return ((double)space_used(store, member) + (double)more) / (usable + 1);
}

/* No member holds two fragments of a stripe, so one that is deeper counts only to that depth. */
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

uint64_t space_payload(struct store *store, const struct policy *policy, uint64_t fragment_size)
{
	struct run run = { .k = (unsigned)policy->k,
			   .length = run_capacity((unsigned)policy->k,
						  space_fragment_limit(store) / 2) };
	struct lacuna_stripe *stripe;

	if (stripes_get(&store->stripes, policy, &stripe) < 0 || run_shape(&run, stripe) < 0)
		return 0;
	return (uint64_t)((double)fragment_size * run.length / (double)run_size(&run));
}

/* With too few members, a stripe gives up data fragments first, and parity only if forced to. */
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

bool placement_equal(const struct placement *a, const struct placement *b)
{
	return policy_equal(&a->policy, &b->policy) && a->reservation == b->reservation &&
	       a->gaps == b->gaps;
}

struct placement space_fit(const struct store *store, const struct placement *wanted)
{
	struct member *members[MAX_MEMBERS];
	unsigned count = members_for_data(store->members, (unsigned)wanted->policy.m, members),
		 gaps = 0;

	FOR_MEMBERS (store->members, member)
		gaps += !member->present && gaps < wanted->gaps && count > wanted->policy.m &&
			count + gaps < wanted->policy.k + wanted->policy.m;
	return (struct placement){ space_narrow(&wanted->policy, (int64_t)max_u64(count + gaps, 2)),
				   wanted->reservation, gaps };
}

/* A last member holds both fragments of its stripes. */
int64_t space_parity(const struct store *store, const struct placement *wanted)
{
	struct member *members[MAX_MEMBERS];

	return members_for_data(store->members, (unsigned)wanted->policy.m, members) > 1
		       ? space_fit(store, wanted).policy.m
		       : 0;
}

static uint64_t capacity(struct store *store, const struct placement *wanted, bool with_used)
{
	struct placement fit = space_fit(store, wanted);
	struct policy shape = fit.policy;
	struct member *members[MAX_MEMBERS];
	uint64_t sizes[MAX_MEMBERS], held_back = reserve(store, wanted->reservation);
	unsigned count = members_for_data(store->members, (unsigned)wanted->policy.m, members);

	for (unsigned i = 0; i < count; i++)
		sizes[i] = less(members_free_space(store->members, members[i]) +
					(with_used ? space_used(store, members[i]) : 0),
				held_back);
	if (count == 1)
		return space_payload(store, &shape, sizes[0] / 2);
	return space_payload(store, &shape,
			     space_depth(sizes, count, (unsigned)(shape.k + shape.m) - fit.gaps));
}

uint64_t space_room(struct store *store, const struct placement *placement)
{
	uint64_t room = capacity(store, placement, false);

	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next)
		room = less(room, buffer->length);
	return room;
}

int space_usable(struct store *store, uint64_t *size, uint64_t *free)
{
	struct policy_row root;
	int rc = meta_policy_of(store->meta, ROOT_INODE, &root);

	if (rc < 0)
		return rc;

	struct placement placement = { .policy = root.policy };
	*free = space_room(store, &placement);
	*size = max_u64(*free, capacity(store, &placement, true));
	return 0;
}

int store_space(struct store *store, uint64_t *size, uint64_t *free)
{
	store_probe(store);
	return space_usable(store, size, free);
}

/*
 * Gives a segment the emptiest members that have `size` bytes free, so all fill in proportion.
 * The last `gaps` fragments go to missing members.
 */
int space_place(const struct store *store, uint64_t size, unsigned gaps,
		struct segment_row *segment)
{
	struct member *members[MAX_MEMBERS];
	unsigned count = members_for_data(store->members, (unsigned)segment->policy.m, members);
	double fills[MAX_MEMBERS];

	for (unsigned i = 0; i < count; i++)
		fills[i] = space_fill(store, members[i], (int64_t)size);

	segment->width = segment->policy.k + segment->policy.m;
	int64_t held = segment->width;
	FOR_MEMBERS (store->members, member)
		if (!member->present && segment->width - held < gaps)
			segment->members[--held] = (uint8_t)member->row.number;

	for (int64_t index = 0; index < held; index++) {
		int best = -1;

		for (unsigned i = 0; i < count; i++)
			if (members[i] && members[i]->free >= size &&
			    (best < 0 || fills[i] < fills[best]))
				best = (int)i;
		if (best < 0)
			return count > 0 ? -ENOSPC : -EROFS;
		segment->members[index] = (uint8_t)members[best]->row.number;
		if (count > 1)
			members[best] = NULL;
	}
	return 0;
}

static bool running_low(const struct store *store)
{
	uint64_t held_back = reserve(store, FOR_USERS) - space_fragment_limit(store) / 2;
	unsigned usable = 0, roomy = 0;

	FOR_MEMBERS (store->members, member) {
		usable += member_usable(member);
		roomy += member_usable(member) &&
			 members_free_space(store->members, member) > held_back;
	}
	return roomy < usable && !members_suffice(store->members, roomy);
}

void space_measure(struct store *store)
{
	store->measured_at = clock_ms();
	store->space_low = running_low(store);
}

bool space_is_low(const struct store *store)
{
	return store->space_low;
}

void space_drop_ballast(struct store *store)
{
	FOR_MEMBERS (store->members, member) {
		if (!member_usable(member) || space_spare(store, member, FOR_USERS) > 0)
			continue;
		store->ballasts[member->row.number].size = 0;
		UNLOCKED(store->env, member_call(member, REQUEST_UNLINK, BALLAST_NAME, 0));
	}
}

/* Enough for a checkpoint and some commits, and a little more as the pool can afford it. */
void space_keep_ballast(struct store *store)
{
	FOR_MEMBERS (store->members, member) {
		uint64_t size = MIN_BALLAST + journal_usage(store->journal).checkpoint +
				min_u64(space_used(store, member) / 512, MAX_EXTRA_BALLAST);
		struct ballast *ballast = &store->ballasts[member->row.number];
		uint64_t held = ballast->arrival == member->arrival ? ballast->size : 0;
		bool fitting = held >= size - size / 8 && held <= 2 * size;

		if (fitting || !member_usable(member) || member_slow(member) ||
		    space_spare(store, member, FOR_COMPACTION) <
			    less(size, held) + 2 * space_fragment_limit(store))
			continue;
		*ballast = (struct ballast){ member->arrival, size };
		UNLOCKED(store->env, member_call(member, REQUEST_BALLAST, "", size));
	}
}
