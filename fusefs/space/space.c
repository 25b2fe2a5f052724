/* The counters: what has been measured, written since, reserved and promised. */
#include "fusefs/common/clock.h"
#include "fusefs/space/internal.h"
#include "meta/queries.h"

/* A promise reserves 1/16 more than its size. */
#define PROMISE_MARGIN 16

/* New rows move the watermarks, so those are recomputed after each 1/32 of a fragment of rows. */
#define ROWS_IN_A_RECOUNT 32

static void give_up_ballast(void *space)
{
	space_drop_ballast(space);
}

struct space *space_new(const struct rooms *rooms)
{
	struct space *space = malloc(sizeof(*space));
	if (!space)
		return NULL;

	*space = (struct space){ .env = rooms->env,
				 .members = rooms->members,
				 .journal = rooms->journal,
				 .meta = rooms->meta,
				 .segments = rooms->segments,
				 .rotation = (uint64_t)meta_count(rooms->meta, COUNTER_RUN, 0) };
	journal_usage_by_member(space->journal, space->journal_on);
	space_recount(space);
	journal_on_full(space->journal, give_up_ballast, space);
	return space;
}

void space_free(struct space *space)
{
	if (!space)
		return;
	journal_on_full(space->journal, NULL, NULL);
	map_clear(&space->capacities);
	map_clear(&space->promises);
	free(space);
}

bool placement_equal(const struct placement *a, const struct placement *b)
{
	return policy_equal(&a->policy, &b->policy) && a->watermark == b->watermark &&
	       a->gaps == b->gaps && a->stream == b->stream && a->cold == b->cold;
}

int64_t policy_key(const struct policy *policy)
{
	return policy->code << 16 | policy->k << 8 | policy->m;
}

struct policy policy_of_key(int64_t key)
{
	return (struct policy){ key >> 16, key >> 8 & 0xff, key & 0xff };
}

static uint64_t with_parity(const struct policy *policy, uint64_t size)
{
	return size + div_up(size, (uint64_t)policy->k) * (uint64_t)policy->m;
}

static uint64_t without_parity(const struct policy *policy, uint64_t size)
{
	return div_up(size, (uint64_t)(policy->k + policy->m)) * (uint64_t)policy->k;
}

/* Working this out costs time for each member, so it is done once between two recounts. */
static uint64_t capacity(struct space *space, const struct placement *placement, int64_t promised_m)
{
	int64_t key = policy_key(&placement->policy) << 24 | promised_m << 16 |
		      placement->gaps << 8 | placement->watermark;
	int64_t known = map_get(&space->capacities, key);

	if (known == 0) {
		known = (int64_t)capacity_of(space, placement, promised_m, false).usable + 1;
		map_set(&space->capacities, key,
			known); /* without memory, it is worked out again */
	}
	return (uint64_t)known - 1;
}

uint64_t space_promise_cost(uint64_t size)
{
	return size + size / PROMISE_MARGIN;
}

/* A promise under any policy takes the same share of all room as it takes of that policy's. */
static double share_of(struct space *space, const struct policy *policy, int64_t size,
		       int64_t promised_m)
{
	struct placement placement = placement_for_users(policy);

	return (double)space_promise_cost((uint64_t)size) /
	       (double)(capacity(space, &placement, promised_m) + 1);
}

static double share_of_all(struct space *space, int64_t promised_m)
{
	double share = 0;
	int64_t key;

	for (size_t cursor = 0; map_next(&space->promises, &cursor, &key);) {
		struct policy policy = policy_of_key(key);

		share += share_of(space, &policy, map_get(&space->promises, key), promised_m);
	}
	return share;
}

void space_recount(struct space *space)
{
	uint64_t journal_on[MAX_MEMBERS];
	int64_t key;

	journal_usage_by_member(space->journal, journal_on);
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		space->written.data[i] += less(journal_on[i], space->journal_on[i]);
		space->journal_on[i] = journal_on[i];
	}
	members_review(space->members);
	margins_compute(space);
	space->recount_at =
		meta_unlogged(space->meta) + space_fragment_limit(space) / ROWS_IN_A_RECOUNT;
	map_clear(&space->capacities);

	space->promised_m = 0;
	for (size_t cursor = 0; map_next(&space->promises, &cursor, &key);)
		if (policy_of_key(key).m > space->promised_m)
			space->promised_m = policy_of_key(key).m;
	space->promised_share = share_of_all(space, space->promised_m);
}

/* What is written while the members are being asked may be in their answer, and counts twice. */
void space_measure(struct space *space)
{
	space_recount(space);

	struct written before = space->written;
	members_probe(space->members, SLOW_MS);
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		space->measured.data[i] = max_u64(space->measured.data[i], before.data[i]);
	space->measured_at = clock_ms();
	space_recount(space);
}

int64_t space_measured_ms_ago(const struct space *space)
{
	return clock_ms() - space->measured_at;
}

void space_note_written(struct space *space, uint64_t members, uint64_t bytes)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		space->written.data[i] += members & bit(i) ? bytes : 0;
	space_recount(space);
}

/* What is left beside the promises, which all give way to the one with the greatest m. */
static uint64_t unpromised_capacity(struct space *space, const struct placement *placement)
{
	struct placement users = placement_for_users(&placement->policy);
	bool stronger = placement->policy.m > space->promised_m;
	int64_t m = stronger && placement->watermark == WATERMARK_NEW_PROMISE ? placement->policy.m
									      : space->promised_m;
	double share = m == space->promised_m ? space->promised_share : share_of_all(space, m);

	return less(capacity(space, placement, m),
		    (uint64_t)((double)capacity(space, &users, m) * (share < 1 ? share : 1)));
}

uint64_t space_room(struct space *space, const struct placement *placement)
{
	uint64_t room = placement->watermark <= WATERMARK_USERS && space->promises.count > 0
				? unpromised_capacity(space, placement)
				: capacity(space, placement, 0);

	return less(room, without_parity(&placement->policy, space->reserved));
}

/* Rows take the same free space as data, so they too must leave what has been promised. */
bool space_admits_rows(struct space *space, const struct placement *placement)
{
	if (meta_unlogged(space->meta) > space->recount_at)
		space_recount(space);
	return space->margins.rows_fit[placement->watermark] &&
	       (space->promises.count == 0 || space_room(space, placement) > 0);
}

void space_reserve(struct space *space, struct reservation *reservation,
		   const struct policy *policy, uint64_t size)
{
	reservation->bytes += with_parity(policy, size);
	space->reserved += with_parity(policy, size);
}

void space_release(struct space *space, struct reservation *reservation)
{
	space->reserved -= reservation->bytes;
	reservation->bytes = 0;
}

int space_promise(struct space *space, const struct policy *policy, int64_t size)
{
	int64_t key = policy_key(policy), before = map_get(&space->promises, key);
	int64_t after = before + size < 0 ? 0 : before + size;

	after = after < MAX_FILE_SIZE ? after : MAX_FILE_SIZE;
	if (map_set(&space->promises, key, after) < 0)
		return -ENOMEM;

	/* The first promise and the last move the users' watermark. */
	if (before == 0 || after == 0)
		space_recount(space);
	else
		space->promised_share += share_of(space, policy, after, space->promised_m) -
					 share_of(space, policy, before, space->promised_m);
	return 0;
}

uint64_t space_promised(const struct space *space)
{
	uint64_t total = 0;
	int64_t key;

	for (size_t cursor = 0; map_next(&space->promises, &cursor, &key);) {
		struct policy policy = policy_of_key(key);

		total += with_parity(&policy,
				     space_promise_cost((uint64_t)map_get(&space->promises, key)));
	}
	return total;
}

static void add_dead_bytes(void *total, const struct segment_row *sum,
			   const struct damage_row *damage, uint64_t count)
{
	(void)damage, (void)count;
	*(uint64_t *)total += less((uint64_t)(sum->size * sum->width),
				   with_parity(&sum->policy, (uint64_t)sum->live));
}

uint64_t space_reclaimable(struct space *space, const struct policy *policy)
{
	uint64_t dead = 0;

	meta_census(space->meta, add_dead_bytes, &dead);
	return without_parity(policy, dead);
}

int space_report(struct space *space, struct space_report *report)
{
	struct policy_row root;
	int rc = meta_policy_of(space->meta, ROOT_INODE, &root);
	if (rc < 0)
		return rc;

	struct placement users = placement_for_users(&root.policy);
	struct placement promise = { .policy = root.policy, .watermark = WATERMARK_NEW_PROMISE };
	report->free = space_room(space, &users);
	report->size = max_u64(report->free, capacity_of(space, &users, 0, true).usable);
	report->promisable = space_room(space, &promise) / (PROMISE_MARGIN + 1) * PROMISE_MARGIN;
	report->stranded = capacity_of(space, &users, 0, false).stranded;
	return 0;
}
