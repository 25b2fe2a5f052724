/*
 * How much fits, and where it goes.
 *
 * Part of each member is held back, so that a full pool can be emptied: room for the journal to
 * roll, and above that, room for compaction to copy a segment before it deletes one. Against a
 * disk that something else fills, each member also keeps a ballast file to give up.
 */
#include "fusefs/store/internal.h"

#define MIN_FRAGMENT_LIMIT (128 << 10)
#define MAX_FRAGMENT_LIMIT (64 << 20)
#define MIN_BALLAST (24 << 10)
#define MAX_EXTRA_BALLAST (8 << 20)

/* Members on one filesystem split its space between them. */
static unsigned sharers(const struct store *store, const struct member *member)
{
	unsigned count = 1;

	FOR_MEMBERS (store, other)
		count += other != member && other->present && other->device == member->device;
	return count;
}

uint64_t space_free(const struct store *store, const struct member *member)
{
	return member->free / sharers(store, member);
}

/* A segment is the unit of reclaiming, so it is a small part of even the smallest member. */
uint64_t space_fragment_limit(const struct store *store)
{
	uint64_t limit = MAX_FRAGMENT_LIMIT;

	FOR_MEMBERS (store, member)
		if (member->present && member->size / MAX_MEMBERS / 64 < limit)
			limit = min_u64(limit, member->size / sharers(store, member) / 64);
	return max_u64(limit, MIN_FRAGMENT_LIMIT);
}

static uint64_t less(uint64_t value, uint64_t amount)
{
	return value > amount ? value - amount : 0;
}

/* What the journal may yet take: it peaks at three checkpoints, during a roll, and two logs. */
static uint64_t journal_headroom(const struct store *store)
{
	const uint64_t *now = store->journal.current.size, *before = store->journal.previous.size;
	uint64_t peak = 3 * now[JOURNAL_CHECKPOINT] + 3 * journal_log_limit(store);

	return less(peak, now[JOURNAL_CHECKPOINT] + now[JOURNAL_LOG] + before[JOURNAL_CHECKPOINT] +
				  before[JOURNAL_LOG]);
}

/* Compaction leaves only enough for its own commits, as it gives back more than it takes. */
static uint64_t reserve(const struct store *store, enum purse purse)
{
	uint64_t floor = store->journal.current.size[JOURNAL_CHECKPOINT] + MIN_BALLAST;

	if (purse == PURSE_RESERVE)
		return floor;
	return floor + journal_headroom(store) + 2 * space_fragment_limit(store);
}

uint64_t space_spare(const struct store *store, const struct member *member, enum purse purse)
{
	return less(space_free(store, member), reserve(store, purse));
}

/* The part of the member's usable space that the pool would fill, with `more` bytes on it. */
double space_fill(const struct store *store, const struct member *member, int64_t more)
{
	double usable = (double)(member->used + space_spare(store, member, PURSE_USERS));

	return ((double)member->used + (double)more) / (usable + 1);
}

/*
 * The most bytes a fragment can have, summed over stripes of `width` distinct members. No member
 * holds two fragments of a stripe, so one that is larger than that depth counts only as far as it.
 */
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

/* The source bytes that fragments of this size hold, in full runs. */
uint64_t space_payload(struct store *store, const struct policy *policy, uint64_t fragment_size)
{
	struct run run = { .k = (unsigned)policy->k,
			   .length = run_capacity((unsigned)policy->k,
						  space_fragment_limit(store) / 2) };
	struct lacuna_stripe *stripe;

	if (store_stripe(store, policy, &stripe) < 0 || run_shape(&run, stripe) < 0)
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

struct policy space_shape(const struct store *store, const struct policy *wanted)
{
	struct member *members[MAX_MEMBERS];

	return space_narrow(
		wanted, (int64_t)max_u64(members_for_data(store, (unsigned)wanted->m, members), 2));
}

static uint64_t capacity(struct store *store, const struct policy *policy, enum purse purse,
			 bool with_used)
{
	struct policy shape = space_shape(store, policy);
	struct member *members[MAX_MEMBERS];
	uint64_t sizes[MAX_MEMBERS], held_back = reserve(store, purse);
	unsigned count = members_for_data(store, (unsigned)policy->m, members);

	for (unsigned i = 0; i < count; i++)
		sizes[i] = less(space_free(store, members[i]) + (with_used ? members[i]->used : 0),
				held_back);
	if (count == 1)
		return space_payload(store, &shape, sizes[0] / 2);
	return space_payload(store, &shape,
			     space_depth(sizes, count, (unsigned)(shape.k + shape.m)));
}

/* What can be written beyond all that is buffered. */
uint64_t space_room(struct store *store, const struct policy *policy, enum purse purse)
{
	uint64_t room = capacity(store, policy, purse, false);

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
	*free = space_room(store, &root.policy, PURSE_USERS);
	*size = max_u64(*free, capacity(store, &root.policy, PURSE_USERS, true));
	return 0;
}

int store_space(struct store *store, uint64_t *size, uint64_t *free)
{
	members_probe(store, SLOW_MS);
	store_lock(store);
	int rc = space_usable(store, size, free);
	store_unlock(store);
	return rc;
}

/* Gives a segment the emptiest members that have `size` bytes free, so all fill in proportion. */
int space_place(const struct store *store, uint64_t size, struct segment_row *segment)
{
	struct member *members[MAX_MEMBERS];
	unsigned count = members_for_data(store, (unsigned)segment->policy.m, members);
	double fills[MAX_MEMBERS];

	for (unsigned i = 0; i < count; i++)
		fills[i] = space_fill(store, members[i], (int64_t)size);

	segment->width = segment->policy.k + segment->policy.m;
	for (int64_t index = 0; index < segment->width; index++) {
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

/* Whether even metadata must stop growing, lest it take the room that compaction needs. */
bool space_cramped(const struct store *store)
{
	uint64_t held_back = reserve(store, PURSE_USERS) - space_fragment_limit(store) / 2;
	unsigned usable = 0, roomy = 0;

	FOR_MEMBERS (store, member) {
		usable += member_usable(member);
		roomy += member_usable(member) && space_free(store, member) > held_back;
	}
	return roomy < usable && !members_suffice(store, roomy);
}

void space_drop_ballast(struct store *store)
{
	FOR_MEMBERS (store, member) {
		if (!member_usable(member) || space_spare(store, member, PURSE_USERS) > 0)
			continue;
		member->ballast = 0;
		store_unlock(store);
		member_call(member, REQUEST_UNLINK, BALLAST_NAME, 0);
		store_lock(store);
	}
}

/* Enough for a checkpoint and some commits, and a little more as the pool can afford it. */
void space_keep_ballast(struct store *store)
{
	store_lock(store);
	FOR_MEMBERS (store, member) {
		uint64_t size = MIN_BALLAST + store->journal.current.size[JOURNAL_CHECKPOINT] +
				min_u64(member->used / 512, MAX_EXTRA_BALLAST);
		bool fitting = member->ballast >= size - size / 8 && member->ballast <= 2 * size;

		if (fitting || !member_usable(member) || member_slow(member) ||
		    space_spare(store, member, PURSE_RESERVE) <
			    less(size, member->ballast) + 2 * space_fragment_limit(store))
			continue;
		member->ballast = size;
		store_unlock(store);
		member_call(member, REQUEST_BALLAST, "", size);
		store_lock(store);
	}
	store_unlock(store);
}
