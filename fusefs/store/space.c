#include "fusefs/store/space.h"

#include "fusefs/store/internal.h"

#define MIN_FRAGMENT_LIMIT (128 << 10)
#define MAX_FRAGMENT_LIMIT (64 << 20)
#define MIN_BALLAST (24 << 10)
#define MAX_EXTRA_BALLAST (8 << 20)
#define FRESH_MS 100

uint64_t space_used(const struct store *store, const struct member *member)
{
	return segments_used(store->segments, member);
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

/*
 * What the journal may yet take: it peaks at three checkpoints, during a roll, and two logs. Logs
 * beyond their limit may all be new rows, until the checkpoint that is due shows otherwise.
 */
static uint64_t journal_headroom(const struct journal_usage *usage)
{
	uint64_t checkpoint =
		usage->checkpoint + less(usage->log + usage->unlogged, usage->log_limit);

	return less(3 * checkpoint + 3 * max_u64(usage->log_limit, checkpoint),
		    usage->checkpoint + usage->log + usage->old_checkpoint + usage->old_log);
}

/*
 * Compaction leaves only enough for its own commits, as it gives back more than it takes. A write
 * that was promised its room may take part of its share, as its own metadata makes the reserve
 * grow.
 */
static uint64_t reserve(const struct store *store, enum reservation reservation)
{
	struct journal_usage usage = journal_usage(store->journal);
	uint64_t floor = usage.checkpoint + MIN_BALLAST;

	if (reservation == FOR_COMPACTION)
		return floor;
	return floor + journal_headroom(&usage) +
	       (reservation == FOR_PREALLOCATED ? 1 : 2) * space_fragment_limit(store);
}

/*
 * How much the reserve and the ballast can grow when the next checkpoint takes in the log, beyond
 * what a promised write may take back.
 */
static uint64_t reserve_to_come(const struct store *store)
{
	struct journal_usage usage = journal_usage(store->journal);
	uint64_t more = usage.log + meta_unlogged(store->meta) / max_u64(usage.k, 1);

	return less(5 * more + 3 * less(usage.checkpoint + more, usage.log_limit),
		    space_fragment_limit(store));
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

	if (segments_coder(store->segments, policy, &stripe) < 0 || run_shape(&run, stripe) < 0)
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
	       a->gaps == b->gaps && a->stream == b->stream;
}

struct placement space_fit(const struct store *store, const struct placement *wanted)
{
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(store->members, (unsigned)wanted->policy.m, groups),
		 gaps = 0;

	FOR_MEMBERS (store->members, member)
		gaps += !member_may(member, BE_READ) && gaps < wanted->gaps &&
			count > wanted->policy.m &&
			count + gaps < wanted->policy.k + wanted->policy.m;
	return (struct placement){ space_narrow(&wanted->policy, (int64_t)max_u64(count + gaps, 2)),
				   wanted->reservation, gaps, wanted->stream };
}

/* A last member holds both fragments of its stripes. */
int64_t space_parity(const struct store *store, const struct placement *wanted)
{
	uint64_t groups[MAX_MEMBERS];

	return members_for_data(store->members, (unsigned)wanted->policy.m, groups) > 1
		       ? space_fit(store, wanted).policy.m
		       : 0;
}

static int descending(const void *a, const void *b)
{
	uint64_t first = *(const uint64_t *)a, second = *(const uint64_t *)b;

	return (first < second) - (first > second);
}

/* What each device for data can spare on any one member, the most first. Returns their count. */
static unsigned rank_spare(const struct store *store, int64_t m, enum reservation reservation,
			   int64_t spare[MAX_MEMBERS])
{
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(store->members, (unsigned)m, groups);

	for (unsigned i = 0; i < count; i++) {
		uint64_t most = 0;

		FOR_MEMBERS_IN (store->members, groups[i], member)
			most = max_u64(most, space_spare(store, member, reservation));
		spare[i] = (int64_t)most;
	}
	qsort(spare, count, sizeof(*spare), descending);
	return count;
}

/* Compaction gives back what it takes, and to the same members, so it has no need to. */
static bool may_narrow(const struct placement *fit, unsigned members)
{
	return fit->reservation != FOR_COMPACTION && fit->gaps == 0 &&
	       members >= fit->policy.k + fit->policy.m;
}

/* The widest stripe that has room for a run; or else the one that lacks the least. */
struct placement space_fit_run(const struct store *store, const struct placement *wanted,
			       uint64_t length)
{
	struct placement fit = space_fit(store, wanted);
	int64_t spare[MAX_MEMBERS], m = fit.policy.m, best_k = fit.policy.k, best = INT64_MIN;

	if (!may_narrow(&fit, rank_spare(store, wanted->policy.m, FOR_USERS, spare)))
		return fit;
	if (wanted->reservation == FOR_PREALLOCATED && spare[m] < (int64_t)length)
		rank_spare(store, wanted->policy.m, FOR_PREALLOCATED, spare);
	for (int64_t k = fit.policy.k; k > 0 && best < 0; k--) {
		int64_t slack = spare[k + m - 1] - (int64_t)length / k;

		best_k = slack > best ? k : best_k;
		best = slack > best ? slack : best;
	}
	fit.policy = space_narrow(&fit.policy, best_k + m);
	return fit;
}

/* Runs wait in line, so they are cut for a narrower stripe well before a member fills. */
uint32_t space_run_capacity(const struct store *store, const struct placement *wanted)
{
	struct placement fit = space_fit(store, wanted);
	int64_t spare[MAX_MEMBERS], k = fit.policy.k, m = fit.policy.m;
	int64_t limit = (int64_t)space_fragment_limit(store);

	if (may_narrow(&fit, rank_spare(store, wanted->policy.m, FOR_USERS, spare)))
		while (spare[k + m - 1] < 2 * limit && spare[m] - spare[k + m - 1] >= limit)
			k--;
	return run_capacity((unsigned)k, (uint64_t)limit / 2);
}

bool space_is_tight(const struct store *store, const struct policy *policy)
{
	int64_t spare[MAX_MEMBERS];
	uint64_t width = min_u64(rank_spare(store, policy->m, FOR_USERS, spare),
				 (uint64_t)(policy->k + policy->m));

	return width > 0 && spare[width - 1] < (int64_t)space_fragment_limit(store);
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

struct capacity {
	uint64_t usable;   /* in bytes of files */
	uint64_t stranded; /* in bytes of members, for lack of m others with room */
};

/* Stripes go as deep as they can, then narrower ones do, on the members that are left. */
static struct capacity fill_up(struct store *store, const struct placement *fit, uint64_t sizes[],
			       unsigned count)
{
	struct policy shape = fit->policy;
	uint64_t depth = space_depth(sizes, count, (unsigned)(shape.k + shape.m) - fit->gaps);
	struct capacity total = { space_payload(store, &shape, depth), 0 };
	bool narrowing = may_narrow(fit, count);

	/* Members of one size differ a little too, which is not worth counting. */
	uint64_t negligible = space_fragment_limit(store);
	while ((count = use_up(sizes, count, depth)) > shape.m && narrowing && shape.k > 1) {
		shape = space_narrow(&shape,
				     (int64_t)min_u64(count, (uint64_t)(shape.k + shape.m - 1)));
		depth = space_depth(sizes, count, (unsigned)(shape.k + shape.m));
		total.usable += depth < negligible ? 0 : space_payload(store, &shape, depth);
	}
	for (unsigned i = 0; i < count; i++)
		total.stranded += sizes[i] < negligible ? 0 : sizes[i];
	return total;
}

static struct capacity capacity(struct store *store, const struct placement *wanted, bool with_used)
{
	struct placement fit = space_fit(store, wanted);
	uint64_t groups[MAX_MEMBERS], sizes[MAX_MEMBERS] = { 0 };
	uint64_t held_back = reserve(store, wanted->reservation);
	unsigned count = members_for_data(store->members, (unsigned)wanted->policy.m, groups);

	if (wanted->reservation == FOR_USERS && store->preallocated.count > 0 && !with_used)
		held_back += reserve_to_come(store);
	for (unsigned i = 0; i < count; i++)
		FOR_MEMBERS_IN (store->members, groups[i], member)
			sizes[i] += less(members_free_space(store->members, member) +
						 (with_used ? space_used(store, member) : 0),
					 held_back);
	if (count == 1)
		return (struct capacity){ space_payload(store, &fit.policy, sizes[0] / 2), 0 };
	return fill_up(store, &fit, sizes, count);
}

uint64_t space_stranded(struct store *store, const struct policy *policy)
{
	return capacity(store, &(struct placement){ .policy = *policy }, false).stranded;
}

/* A promise under any policy takes the same share of all room as it takes of that policy's. */
static uint64_t unpromised(struct store *store, uint64_t room)
{
	const struct map *promises = preallocations_by_policy(store);
	double share = 0;
	int64_t key;

	for (size_t cursor = 0; map_next(promises, &cursor, &key);) {
		uint64_t theirs =
			capacity(store, &(struct placement){ .policy = policy_of_key(key) }, false)
				.usable;

		share += (double)preallocation_cost(map_get(promises, key)) / ((double)theirs + 1);
	}
	return share < 1 ? room - (uint64_t)((double)room * share) : 0;
}

uint64_t space_promised(struct store *store)
{
	const struct map *promises = preallocations_by_policy(store);
	uint64_t total = 0;
	int64_t key;

	for (size_t cursor = 0; map_next(promises, &cursor, &key);) {
		struct policy policy = policy_of_key(key);

		total += preallocation_cost(map_get(promises, key)) / (uint64_t)policy.k *
			 (uint64_t)(policy.k + policy.m);
	}
	return total;
}

uint64_t space_room(struct store *store, const struct placement *placement)
{
	uint64_t room = capacity(store, placement, false).usable;

	if (placement->reservation == FOR_USERS)
		room = unpromised(store, room);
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
	*size = max_u64(*free, capacity(store, &placement, true).usable);
	return 0;
}

int store_space(struct store *store, uint64_t *size, uint64_t *free)
{
	store_probe(store);
	return space_usable(store, size, free);
}

/* The emptiest member of a group that has `size` bytes free, or NULL; and how full it would be. */
static struct member *emptiest_in(const struct store *store, uint64_t group, uint64_t size,
				  double *least)
{
	struct member *best = NULL;

	FOR_MEMBERS_IN (store->members, group, member) {
		/* One that would dip into its reserve comes after all that would not. */
		double fill = space_fill(store, member, (int64_t)size) +
			      (double)less(size, space_spare(store, member, FOR_USERS)) +
			      (double)less(size, space_spare(store, member, FOR_PREALLOCATED));

		if (member_free_bytes(member) >= size && (!best || fill < *least)) {
			best = member;
			*least = fill;
		}
	}
	return best;
}

/*
 * Gives a segment the emptiest members that have `size` bytes free, one on a device, so all fill in
 * proportion. The last `gaps` fragments go to missing members.
 */
int space_place(const struct store *store, uint64_t size, unsigned gaps,
		struct segment_row *segment)
{
	struct member *members[MAX_MEMBERS];
	uint64_t groups[MAX_MEMBERS];
	unsigned count = members_for_data(store->members, (unsigned)segment->policy.m, groups);
	double fills[MAX_MEMBERS] = { 0 };

	for (unsigned i = 0; i < count; i++)
		members[i] = emptiest_in(store, groups[i], size, &fills[i]);

	segment->width = segment->policy.k + segment->policy.m;
	int64_t held = segment->width;
	FOR_MEMBERS (store->members, member)
		if (!member_may(member, BE_READ) && segment->width - held < gaps)
			segment->members[--held] = (uint8_t)member_number(member);

	for (int64_t index = 0; index < held; index++) {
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
	return 0;
}

static bool too_few_have(const struct store *store, uint64_t size)
{
	unsigned usable = 0, roomy = 0;

	FOR_MEMBERS (store->members, member) {
		usable += member_may(member, BE_WRITTEN);
		roomy += member_may(member, BE_WRITTEN) &&
			 members_free_space(store->members, member) > size;
	}
	return roomy < usable && !members_make_quorum(store->members, roomy);
}

/* Rows are kept in three checkpoints at the peak, and in the ballast. */
bool space_admits_rows(const struct store *store, uint64_t size)
{
	uint64_t share = size / max_u64(journal_usage(store->journal).k, 1);

	return !too_few_have(store,
			     reserve(store, FOR_USERS) - space_fragment_limit(store) + 4 * share);
}

/* The logs overrun their limit by a few of these, for which even a full pool has room. */
static uint64_t log_allowance(const struct store *store)
{
	int64_t spare[MAX_MEMBERS];
	unsigned count = rank_spare(store, members_strongest(store->members), FOR_USERS, spare);
	uint64_t of_majority = count > 0 ? (uint64_t)spare[count / 2] : 0;

	return (journal_usage(store->journal).log_limit + of_majority) / 8;
}

static bool running_low(const struct store *store, enum reservation reservation)
{
	return too_few_have(store, reserve(store, reservation) - space_fragment_limit(store) / 2);
}

void space_measure(struct store *store)
{
	store->measured_at = clock_ms();
	store->space_low = running_low(store, FOR_USERS);
	store->max_lag = log_allowance(store);
	store->max_unlogged = store->max_lag * max_u64(journal_usage(store->journal).k, 1);
}

bool space_is_stale(const struct store *store)
{
	return clock_ms() - store->measured_at > FRESH_MS;
}

bool space_is_low(const struct store *store)
{
	return store->space_low;
}

bool space_is_low_for(const struct store *store, enum reservation reservation)
{
	return store->space_low && (reservation == FOR_USERS || running_low(store, reservation));
}

void space_drop_ballast(struct store *store)
{
	FOR_MEMBERS (store->members, member) {
		if (!member_may(member, BE_WRITTEN) || space_spare(store, member, FOR_USERS) > 0)
			continue;
		store->ballasts[member_number(member)].size = 0;
		UNLOCKED(store->env, member_call(member, REQUEST_UNLINK, BALLAST_NAME, 0));
	}
}

/* Enough for a checkpoint and some commits, and a little more as the pool can afford it. */
void space_keep_ballast(struct store *store)
{
	FOR_MEMBERS (store->members, member) {
		uint64_t size = MIN_BALLAST + journal_usage(store->journal).checkpoint +
				min_u64(space_used(store, member) / 512, MAX_EXTRA_BALLAST);
		struct ballast *ballast = &store->ballasts[member_number(member)];
		uint64_t held = ballast->arrival == member_arrival(member) ? ballast->size : 0;
		bool fitting = held >= size - size / 8 && held <= 2 * size;

		if (fitting || !member_may(member, BE_WRITTEN) || !member_prompt(member) ||
		    space_spare(store, member, FOR_COMPACTION) <
			    less(size, held) + 2 * space_fragment_limit(store))
			continue;
		*ballast = (struct ballast){ member_arrival(member), size };
		UNLOCKED(store->env, member_call(member, REQUEST_BALLAST, "", size));
	}
}
