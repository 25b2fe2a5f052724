/* Describing a pool: is the data safe, how many more members may go, and what needs doing. */
#include "fusefs/store/internal.h"

static int place_in_list(const struct store *store, int64_t number)
{
	int place = 0;

	if (number == NO_MEMBER || !store->members[number])
		return NO_MEMBER;
	FOR_MEMBERS (store, member)
		place += member->row.number < number;
	return place;
}

static void describe_members(struct store *store, struct health *health)
{
	uint64_t journal_damage = (uint64_t)segment_damage(store, JOURNAL_SEGMENT).fragments;

	FOR_MEMBERS (store, member) {
		struct member_health *out = &health->members[health->member_count++];

		*out = (struct member_health){
			.leaving = member->row.leaving,
			.successor = place_in_list(store, member->row.successor),
			.used = member->used,
			.free = member->present ? member->free : 0,
			.size = member->present ? member->size : 0,
			.device = member->device,
			.damaged_fragments =
				member->present && (journal_damage & bit(member->row.number)),
			.errors = member_tally(member),
		};
		memcpy(out->path, member->path, strlen(member->path));
		memcpy(out->id, member->row.id, sizeof(out->id));
		out->state = member_state(member, &out->cause);
		if (out->leaving || out->state == MEMBER_MISSING || out->state == MEMBER_READ_ONLY)
			health->verdict = POOL_DEGRADED;
	}
}

/* Beyond MAX_POLICIES different ones, the rest go unlisted. */
static void count_under_policy(struct health *health, const struct segment_row *segment)
{
	unsigned i = 0;

	while (i < health->policy_count &&
	       !policy_equal(&health->policies[i].policy, &segment->policy))
		i++;
	if (i == MAX_POLICIES)
		return;
	health->policy_count += i == health->policy_count;
	health->policies[i].policy = segment->policy;
	health->policies[i].live += (uint64_t)segment->live;
	health->policies[i].stored += (uint64_t)(segment->size * segment->width);
	health->policies[i].segments++;
}

/* The journal of a pool that is not open for writing stays as it is, whoever has gone since. */
static int journal_margin(struct store *store)
{
	const struct generation *current = &store->journal.current;
	uint64_t sound = 0, damaged = (uint64_t)segment_damage(store, JOURNAL_SEGMENT).fragments;

	for (unsigned i = 0; i < current->k + current->m; i++)
		if (current->members[i] && current->members[i]->present)
			sound |= bit(current->members[i]->row.number) & ~damaged;
	return (int)bit_count(sound) - (int)current->k;
}

static int describe_segment(struct store *store, struct health *health,
			    const struct segment_row *segment)
{
	struct damage_row damage = segment_damage(store, segment->id);
	uint64_t absent = segment_absent(store, segment);

	for (unsigned i = 0; i < segment->width; i++)
		if ((uint64_t)damage.fragments & ~absent & bit(i))
			health->members[place_in_list(store, segment->members[i])]
				.damaged_fragments++;
	health->lost_segments +=
		damage.lost || bit_count(absent | (uint64_t)damage.gone) > segment->policy.m;
	count_under_policy(health, segment);
	return segment_margin(store, segment);
}

static void describe_data(struct store *store, struct health *health)
{
	struct segment_row segment = { 0 };
	struct policy_row policy = { 0 };
	int64_t weakest = MAX_MEMBERS;
	int margin = journal_margin(store);

	while (meta_next_policy(store->meta, policy.inode, &policy) == 0) {
		health->policy = policy.inode == ROOT_INODE ? policy.policy : health->policy;
		weakest = policy.policy.m < weakest ? policy.policy.m : weakest;
	}
	while (meta_next_segment(store->meta, segment.id, &segment) == 0) {
		int own = describe_segment(store, health, &segment);

		margin = own < margin ? own : margin;
		health->below_policy |= segment.policy.m < weakest ||
					bit_count(segment_members(&segment)) < segment.width;
	}
	health->tolerance = margin > 0 ? (unsigned)margin : 0;

	for (unsigned i = 0; i < health->member_count; i++)
		health->damaged_fragments += health->members[i].damaged_fragments;
	if (health->damaged_fragments > 0 || health->commit_error)
		health->verdict = POOL_DEGRADED;
	if (health->lost_segments > 0 || health->doubt)
		health->verdict = POOL_DATA_LOST;
}

static void describe_work(struct store *store, struct health *health)
{
	for (int id = SCAN_SCRUB; id <= SCAN_REPAIR; id++) {
		struct scan_row scan = { .id = id };

		if (meta_get(store->meta, TABLE_SCAN, &scan) == 0 &&
		    scan.finished >= health->last_scrub.finished)
			health->last_scrub = scan;
	}
	if (store->job && !store->job->background) {
		health->job = store->job->name;
		health->job_done = min_u64(store->job->done, store->job->total);
		health->job_total = store->job->total;
	}
}

/* Without a janitor, nobody else has looked for fragments that are gone. */
static void survey(struct store *store)
{
	struct job job = { .background = true };

	if (store->options.background || !store->options.read_only)
		members_refresh(store);
	else if (job_begin(store, &job, "sweeping") == 0)
		job_end(&job, sweep_members(store));
}

int store_health(struct store *store, struct health *health)
{
	survey(store);
	memset(health, 0, sizeof(*health));
	memcpy(health->id, store->id, sizeof(health->id));

	struct meta *meta = store_lock(store);
	health->read_only = members_read_only(store);
	health->doubt = store->doubt;
	health->commit_error = store->commit_error ? strerror(-store->commit_error) : NULL;
	health->files = (uint64_t)meta_count(meta, COUNTER_FILES, 0);
	describe_members(store, health);
	describe_data(store, health);
	describe_work(store, health);

	int rc = space_usable(store, &health->size, &health->free);
	store_unlock(store);
	return rc;
}

int store_next_run(struct store *store, int64_t after, struct run_row *run,
		   struct segment_row *segment)
{
	struct meta *meta = store_lock(store);
	int rc = meta_next_run(meta, after, run);

	if (rc == 0) {
		segment->id = run->segment;
		rc = meta_get(meta, TABLE_SEGMENT, segment) == 0 ? 0 : -EIO;
	}
	store_unlock(store);
	return rc;
}
