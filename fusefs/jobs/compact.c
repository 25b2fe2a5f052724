/*
 * Rewriting: a segment's live bytes go through the write buffer again, and the segment dies of
 * having no extents. This reclaims dead space, recodes, and saves
 * what it can of a segment that is beyond repair.
 *
 * A stretch is looked up and moved in one step under the lock, so a write that gets there first
 * simply leaves less to move. Shared bytes move once, and bytes that cannot be read stay.
 */
#include "fusefs/jobs/internal.h"

#define MAX_MOVE (256 << 10)

/* Not worth a pass, for each policy in use: the rewritten data would waste as much. */
#define NEGLIGIBLE_WASTE (4 * RUN_ALIGNMENT)

struct rewriting {
	struct jobs *jobs;
	enum rewrite what;
	struct segment_row segment;
	bool frugal;   /* it must neither lower m nor take more room */
	unsigned gaps; /* fragments that it may leave out, as the segment lacks them too */
};

static struct placement placement_for(const struct rewriting *rewriting,
				      const struct policy *policy)
{
	const struct policy *own = &rewriting->segment.policy;
	bool worse = policy->m < own->m || policy->m * own->k > own->m * policy->k;

	/* Widening would take the reserve of members that are full, and give them nothing back. */
	worse |= rewriting->what == REWRITE_WASTE && policy->k + policy->m > own->k + own->m &&
		 space_is_tight(rewriting->jobs->store, policy);
	return (struct placement){ rewriting->frugal && worse ? *own : *policy,
				   rewriting->what == REWRITE_WASTE ? FOR_COMPACTION : FOR_USERS,
				   rewriting->gaps, 0 };
}

/* Nothing loses parity for lack of members, and what is as good as they allow waits for more. */
static bool is_to_move(const struct rewriting *rewriting, const struct placement *wanted)
{
	const struct segment_row *segment = &rewriting->segment;
	struct store *store = rewriting->jobs->store;
	int64_t has = segment_parity(store_segments(store), segment),
		gets = space_parity(store, wanted);
	struct placement fit = space_fit(store, wanted);

	if (gets < has && gets < wanted->policy.m)
		return false;
	if (rewriting->what == REWRITE_WEAK ||
	    (gets > has && rewriting->what == REWRITE_OFF_POLICY))
		return gets > has;
	if (rewriting->what == REWRITE_OFF_POLICY && segment->policy.m == wanted->policy.m &&
	    segment->policy.k < wanted->policy.k && space_is_tight(store, &wanted->policy))
		return false;
	return rewriting->what != REWRITE_OFF_POLICY ||
	       (!policy_equal(&segment->policy, &wanted->policy) &&
		!policy_equal(&segment->policy, &fit.policy));
}

/* Finds the next stretch to move, from the end of this one. */
static int next_stretch(const struct rewriting *rewriting, struct stretch *stretch,
			struct placement *placement)
{
	struct policy policy;
	int rc;

	while ((rc = meta_next_stretch(rewriting->jobs->meta, stretch, &policy)) == 0) {
		*placement = placement_for(rewriting, &policy);
		if (is_to_move(rewriting, placement))
			break;
	}
	return rc;
}

/* Narrows the stretch to its first readable part. Returns false if it has none. */
static bool first_readable(const struct gather *gather, struct stretch *stretch)
{
	int64_t unit = gather->layout->run.symbol_size, from = stretch->skip;
	int64_t end =
		(int64_t)min_u64((uint64_t)(from + stretch->length), gather->layout->run.length);

	while (from < end && !gather_has(gather, (uint32_t)from))
		from += unit - from % unit;
	if (from >= end)
		return false;

	int64_t to = from;
	while (to < end && gather_has(gather, (uint32_t)to))
		to += unit - to % unit;
	stretch->length = (int64_t)min_u64((uint64_t)((to < end ? to : end) - from), MAX_MOVE);
	stretch->skip = from;
	return true;
}

static int move_stretches(const struct rewriting *rewriting, int64_t run,
			  const struct gather *gather)
{
	struct jobs *jobs = rewriting->jobs;
	uint8_t *bytes = malloc(MAX_MOVE);
	struct stretch stretch = { .run = run };
	struct placement placement;
	int rc = bytes ? 0 : -ENOMEM;

	while (rc >= 0 && (rc = next_stretch(rewriting, &stretch, &placement)) == 0) {
		struct stretch part = stretch;

		if (!first_readable(gather, &part))
			continue;
		rc = writer_await(jobs->store, &placement, (size_t)part.length);
		if (rc != 0) {
			stretch.length = 0;
			continue;
		}
		gather_copy(gather, (uint32_t)part.skip, (size_t)part.length, bytes);
		writer_move(jobs->store, &placement, part, bytes);
		stretch = part;

		/* A run may have thousands of extents: let others have the lock. */
		env_yield(jobs->env);
	}
	free(bytes);
	return rc == -ENOENT ? 0 : rc;
}

/* Returns the bytes that it had to read, or -errno. */
static int64_t rewrite_run(const struct rewriting *rewriting, const struct run_row *run)
{
	struct stretch first = { .run = run->id };
	struct placement placement;
	struct layout layout;
	struct gather gather;

	int rc = next_stretch(rewriting, &first, &placement);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;

	rc = read_run(rewriting->jobs->store, run, &layout, &gather, HUNG_MS);
	if (rc == 0 || rc == -EIO)
		rc = move_stretches(rewriting, run->id, &gather);
	gather_free(&gather);
	return rc < 0 ? rc : run->live;
}

/* Only a writer who would otherwise fail is worth leaving a fragment to a missing member for. */
static unsigned gaps_for(const struct job *job, const struct segment_row *segment)
{
	return job->urgent
		       ? (unsigned)min_u64(bit_count(segment_absent(job->jobs->segments, segment)),
					   (uint64_t)segment->policy.m)
		       : 0;
}

/* The caller commits, which is when the space comes back. */
int compact_rewrite(struct job *job, int64_t segment, enum rewrite what)
{
	struct jobs *jobs = job->jobs;
	struct rewriting rewriting = {
		jobs, what, { .id = segment }, what == REWRITE_WASTE || job->background, 0
	};
	struct run_row run = { .position = -1 };

	segment_close(jobs->store, segment);
	int rc = meta_get(jobs->meta, TABLE_SEGMENT, &rewriting.segment);
	while (rc == 0 && (rc = meta_run_from(jobs->meta, segment, run.position + 1, &run)) == 0) {
		rewriting.gaps = gaps_for(job, &rewriting.segment);

		int64_t moved = rewrite_run(&rewriting, &run);
		if (moved == 0)
			job_skip(job, (uint64_t)run.live);
		rc = moved < 0 ? (int)moved : job_step(job, (uint64_t)moved);
	}
	return rc == -ENOENT ? 0 : rc;
}

/* The bytes of each fragment that a rewrite would save, in the stripe that it would get. */
static uint64_t waste(const struct job *job, const struct segment_row *segment)
{
	struct store *store = job->jobs->store;
	struct placement fit =
		space_fit(store, &(struct placement){ segment->policy, FOR_COMPACTION,
						      gaps_for(job, segment), 0 });
	uint64_t payload = space_payload(store, &fit.policy, (uint64_t)segment->size);

	if (payload <= (uint64_t)segment->live ||
	    segment_damage(store_segments(store), segment->id).lost)
		return 0;
	return (payload - (uint64_t)segment->live) / (uint64_t)fit.policy.k;
}

static int next_wasteful(const struct job *job, int percent, struct segment_row *segment)
{
	struct jobs *jobs = job->jobs;
	int rc;

	while ((rc = meta_next_sparse_segment(jobs->meta, segment->id, 100 - percent, segment)) ==
	       0)
		if (waste(job, segment) * 100 > (uint64_t)(segment->size * percent))
			break;
	return rc;
}

/* Closes the wasteful segments that are open, so that any open one is this pass's own output. */
static bool prepare_pass(const struct job *job, int percent)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { 0 };
	struct policy_row policy = { 0 };
	int64_t total = 0;

	while (next_wasteful(job, percent, &segment) == 0)
		total += (int64_t)waste(job, &segment);
	for (int i = 0; i < 8 && meta_next_policy(jobs->meta, policy.inode, &policy) == 0; i++)
		total -= NEGLIGIBLE_WASTE;
	if (total <= 0)
		return false;

	for (segment.id = 0; next_wasteful(job, percent, &segment) == 0;)
		segment_close(jobs->store, segment.id);
	return true;
}

static bool enough_room(struct jobs *jobs, int64_t inode, size_t size)
{
	struct policy_row policy;

	return meta_policy_of(jobs->meta, inode, &policy) == 0 && !space_is_low(jobs->store) &&
	       space_room(jobs->store, &(struct placement){ .policy = policy.policy }) >=
		       max_u64(size, MAX_WRITE);
}

/* Rewrites the segments that waste `percent` or more; for an inode, only until it has room. */
static int compact_pass(struct job *job, int percent, int64_t inode, size_t size)
{
	struct jobs *jobs = job->jobs;
	struct segment_row segment = { 0 };
	uint64_t held = 0; /* by segments that are rewritten and not yet deleted */
	int rc = prepare_pass(job, percent) ? 0 : -ENOENT;
	while (rc == 0 && !(inode && enough_room(jobs, inode, size)) &&
	       (rc = next_wasteful(job, percent, &segment)) == 0) {
		bool commit_now =
			(held += (uint64_t)segment.size) >= space_fragment_limit(jobs->store) / 2;

		if (segment_is_growing(jobs->store, segment.id))
			continue;
		while (jobs->compacting)
			env_wait(jobs->env);
		if (job->background && jobs->recoding &&
		    segment_parity(jobs->segments, &segment) < members_strongest(jobs->members))
			continue;
		jobs->compacting = true;
		rc = compact_rewrite(job, segment.id, REWRITE_WASTE);
		if (rc == 0 && commit_now) {
			rc = store_commit_and_reap(jobs->store);
			held = 0;
		}
		jobs->compacting = false;
		env_wake(jobs->env);
	}

	int committed = held > 0 ? store_commit_and_reap(jobs->store) : 0;
	return rc < 0 && rc != -ENOENT ? rc : committed;
}

int compact_make_way(struct job *job)
{
	struct jobs *jobs = job->jobs;

	jobs->recoding = true;
	while (jobs->compacting)
		env_wait(jobs->env);
	return store_commit(jobs->store);
}

int compact_waste(struct job *job, int percent)
{
	return compact_pass(job, percent, 0, 0);
}

/* Room is held back for them until a checkpoint has been written. */
static bool logs_overrun(const struct jobs *jobs)
{
	struct journal_usage usage = journal_usage(jobs->journal);

	return usage.log > usage.log_limit;
}

/* For a writer that has found no room. The most wasteful go first, as they cost least to move. */
void compact_reclaim(void *context, int64_t inode, size_t size)
{
	static const int percents[] = { 50, 15, 3 };
	struct jobs *jobs = context;
	struct job job = { .urgent = true };

	job_init(jobs, &job, "compaction");
	while (store_trim(jobs->store) > 0 || snapshot_purge(jobs->store))
		continue;
	store_commit_and_reap(jobs->store);
	while (logs_overrun(jobs) && store_advance_checkpoint(jobs->store) > 0)
		continue;
	store_probe(jobs->store);
	uint64_t churn = jobs->activity->churn;
	bool futile = churn == jobs->churn_reclaimed;

	for (size_t i = 0; !futile && i < ARRAY_SIZE(percents); i++)
		compact_pass(&job, percents[i], inode, size);
	store_probe(jobs->store);
	if (!enough_room(jobs, inode, size))
		jobs->churn_reclaimed = churn;
}
