/*
 * Whether all data has the m that its files' policies ask for.
 *
 * Finding out means a walk, so it is done only after something that could have opened a gap, and
 * stops at the first weak segment, which then answers the question for as long as it stays weak.
 */
#include "fusefs/member/topology.h"
#include "fusefs/store/internal.h"

/* A large size, so that the ratio of what is stored to what is held comes out exact enough. */
#define SAMPLE_SIZE ((uint64_t)1 << 30)

static void add_demand(struct store *store, const struct policy *policy, int64_t bytes,
		       struct demand *demand)
{
	double ratio =
		(double)SAMPLE_SIZE / (double)(space_payload(store, policy, SAMPLE_SIZE) + 1);

	demand->m = policy->m > demand->m ? policy->m : demand->m;
	demand->stored += (uint64_t)((double)bytes * ratio * (double)(policy->k + policy->m));
}

static void add_run(struct store *store, int64_t run, struct demand *demand)
{
	struct stretch stretch = { .run = run };
	struct policy policy;

	while (meta_next_stretch(store->meta, &stretch, &policy) == 0)
		add_demand(store, &policy, stretch.length, demand);
}

int segment_demand(struct store *store, const struct segment_row *segment, struct demand *demand)
{
	struct run_row run = { .position = -1 };
	struct policy policy;

	*demand = (struct demand){ 0 };
	if (meta_sole_policy(store->meta, &policy) == 0) {
		add_demand(store, &policy, segment->live, demand);
		return 0;
	}
	while (meta_run_from(store->meta, segment->id, run.position + 1, &run) == 0) {
		add_run(store, run.id, demand);
		env_yield(store->env);
	}
	return meta_error(store->meta);
}

static bool is_weak(struct store *store, const struct segment_row *segment)
{
	struct demand demand;

	return segment_parity(store->segments, segment) < members_strongest(store->members) &&
	       segment_demand(store, segment, &demand) == 0 &&
	       segment_parity(store->segments, segment) < demand.m;
}

struct parity_search {
	const struct store *store;
	int64_t least;
};

static void note_least_parity(void *context, const struct segment_row *sum,
			      const struct damage_row *damage, uint64_t count)
{
	struct parity_search *search = context;
	int64_t parity = segment_parity(search->store->segments, sum);

	(void)damage, (void)count;
	search->least = parity < search->least ? parity : search->least;
}

static bool any_below_strongest(struct store *store)
{
	struct parity_search search = { store, MAX_MEMBERS };

	meta_census(store->meta, note_least_parity, &search);
	return search.least < members_strongest(store->members);
}

/* A buffer's policy may be older than its files', or that of the segment that its bytes left. */
static bool any_weak_buffer(struct store *store)
{
	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next) {
		struct demand demand = { 0 };

		if (buffer->placement.policy.m < members_strongest(store->members))
			add_run(store, buffer->run, &demand);
		if (buffer->placement.policy.m < demand.m)
			return true;
	}
	return false;
}

bool store_below_policy(struct store *store)
{
	struct segment_row segment = { .id = store->weak_segment };
	uint64_t due = store->audit_due;

	/* Members can come to share a device without any change to the pool. */
	if (store->audited == due && !topology_is_uneven(store->members))
		return false;
	if (!any_below_strongest(store))
		return any_weak_buffer(store);
	if (meta_get(store->meta, TABLE_SEGMENT, &segment) == 0 && is_weak(store, &segment))
		return true;
	for (segment.id = 0; meta_next_segment(store->meta, segment.id, &segment) == 0;
	     env_yield(store->env)) {
		if (is_weak(store, &segment)) {
			store->weak_segment = segment.id;
			return true;
		}
	}
	if (any_weak_buffer(store))
		return true;
	store->audited = due;
	return false;
}

void audit_note_move(struct store *store)
{
	store->audit_due += store->audited != store->audit_due;
}

void audit_record(struct store *store)
{
	int64_t recorded = meta_count(store->meta, COUNTER_AUDITED, 0);

	meta_count(store->meta, COUNTER_AUDITED, (store->audited == store->audit_due) - recorded);
}

void store_note_policies(struct store *store)
{
	store->policy_changes++;
	store->preallocations_moved = true;
	store->audit_due++;
}

void store_note_link(struct store *store, int64_t inode, int64_t parent)
{
	struct policy_row own, offered;

	if (meta_next_policy(store->meta, ROOT_INODE, &own) < 0 ||
	    meta_policy_of(store->meta, inode, &own) < 0 ||
	    meta_policy_of(store->meta, parent, &offered) < 0)
		return;
	store->preallocations_moved |= !policy_equal(&own.policy, &offered.policy);
	if (offered.policy.m > own.policy.m)
		store_note_policies(store);
}
