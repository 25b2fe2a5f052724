#include "fusefs/pool/health.h"

#include "fusefs/fragment/stripes.h"
#include "fusefs/member/topology.h"
#include "fusefs/pool/internal.h"
#include "fusefs/segment/damage.h"
#include "plugin/common/bytes.h"

static int place_in_list(const struct pool *pool, int64_t number)
{
	int place = 0;

	if (!members_at(pool->members, number))
		return NO_MEMBER;
	FOR_MEMBERS (pool->members, member)
		place += member_number(member) < number;
	return place;
}

static bool has_moved(const struct pool *pool, const struct member *member)
{
	uint8_t id[16];

	FOR_MEMBERS (pool->members, other) {
		member_occupant(other, id);
		if (other != member && !member_may(member, BE_READ) &&
		    memcmp(id, member_row(member)->id, sizeof(id)) == 0 &&
		    strcmp(member_path(other), member_path(member)) != 0)
			return true;
	}
	return false;
}

static void describe_members(struct pool *pool, struct health *health)
{
	uint64_t damaged = journal_damage(pool->journal);

	FOR_MEMBERS (pool->members, member) {
		struct member_health *out = &health->members[health->member_count++];

		*out = (struct member_health){
			.leaving = member_row(member)->leaving,
			.open_to_others =
				member_may(member, BE_READ) && member_open_to_others(member),
			.moved = has_moved(pool, member),
			.successor = place_in_list(pool, member_row(member)->successor),
			.used = segments_used(pool->rooms.segments, member),
			.free = member_may(member, BE_READ) ? member_free_bytes(member) : 0,
			.size = member_may(member, BE_READ) ? member_size(member) : 0,
			.device = member_device(member),
			.damaged_fragments = member_may(member, BE_READ) &&
					     ((damaged & bit(member_number(member))) ||
					      member_label_damaged(member)),
			.errors = member_errors(member),
		};
		for (enum traffic_kind kind = 0; kind < TRAFFIC_KINDS; kind++)
			out->traffic[kind] = member_traffic(member, kind);
		memcpy(out->path, member_path(member), strlen(member_path(member)));
		memcpy(out->id, member_row(member)->id, sizeof(out->id));
		out->state = member_status(member, &out->cause);
		out->unchecked = out->state == MEMBER_SILENT ||
				 (member_may(member, BE_READ) &&
				  (jobs_unchecked(pool->jobs) & bit(member_number(member))));
	}
}

static void describe_spares(struct pool *pool, struct health *health)
{
	FOR_SPARES (pool->members, spare) {
		if (health->spare_count == MAX_SPARES)
			return;

		struct member_health *out = &health->spares[health->spare_count++];
		out->free = member_may(spare, BE_READ) ? member_free_bytes(spare) : 0;
		out->size = member_may(spare, BE_READ) ? member_size(spare) : 0;
		out->state = member_status(spare, &out->cause);
		memcpy(out->path, member_path(spare), strlen(member_path(spare)));
		memcpy(out->id, member_row(spare)->id, sizeof(out->id));
	}
}

/* Beyond MAX_POLICIES different ones, the rest go unlisted. */
static void count_under_policy(struct health *health, const struct segment_row *segment,
			       uint64_t count)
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
	health->policies[i].segments += count;
}

struct finding {
	struct pool *pool;
	struct health *health;
	int margin;       /* the least so far */
	bool beyond_hope; /* some data would be lost although every member came back */
};

static void note_margin(struct finding *finding, int margin)
{
	finding->margin = margin < finding->margin ? margin : finding->margin;
}

static bool is_beyond_hope(struct segments *segments, const struct segment_row *segment,
			   const struct damage_row *damage)
{
	uint64_t useless = (uint64_t)(damage->lost ? damage->fragments : damage->gone);

	for (unsigned i = 0; i < segment->width; i++)
		useless |= segment_member(segments, segment, i) ? 0 : bit(i);
	return bit_count(useless) > segment->policy.m;
}

static void describe_segments(void *context, const struct segment_row *sum,
			      const struct damage_row *damage, uint64_t count)
{
	struct finding *finding = context;
	struct health *health = finding->health;
	struct segments *segments = finding->pool->rooms.segments;
	uint64_t absent = segment_absent(segments, sum);

	for (unsigned i = 0; i < sum->width; i++)
		if ((uint64_t)damage->fragments & ~absent & bit(i))
			health->members[place_in_list(finding->pool, sum->members[i])]
				.damaged_fragments += count;
	if (damage->lost ||
	    bit_count(segment_missing(segments, sum) | (uint64_t)damage->gone) > sum->policy.m)
		health->lost_segments += count;
	finding->beyond_hope |= is_beyond_hope(segments, sum, damage);
	count_under_policy(health, sum, count);
	note_margin(finding, segment_margin_with(segments, sum, (uint64_t)damage->fragments));
}

static void describe_carried(void *health, const struct segment_row *sum)
{
	count_under_policy(health, sum, 0);
}

static void describe_policies(struct pool *pool, struct health *health)
{
	struct policy_row row = { 0 };

	while (meta_next_policy(journal_meta(pool->journal), row.inode, &row) == 0) {
		if (row.inode == ROOT_INODE)
			health->policy = row.policy;
		health->strongest =
			row.policy.m > health->strongest ? row.policy.m : health->strongest;
		health->widest =
			(unsigned)max_u64(health->widest, (uint64_t)(row.policy.k + row.policy.m));
	}
}

static void describe_data(struct pool *pool, struct health *health)
{
	struct finding finding = { pool, health, journal_margin(pool->journal), false };
	bool any_missing = false;

	describe_policies(pool, health);
	health->below_policy |= journal_parity(pool->journal) < health->strongest;
	meta_census(journal_meta(pool->journal), describe_segments, &finding);
	io_visit_carried(pool->rooms.io, describe_carried, health);
	note_margin(&finding, segments_uncommitted_margin(pool->rooms.segments));
	health->tolerance = finding.margin > 0 ? (unsigned)finding.margin : 0;
	for (unsigned i = 0; i < health->member_count; i++) {
		health->damaged_fragments += health->members[i].damaged_fragments;
		any_missing |= health->members[i].state == MEMBER_MISSING;
	}
	health->unavailable = any_missing && !finding.beyond_hope;
}

/* Healthy means that nothing needs doing. */
static enum verdict judge(const struct health *health)
{
	bool silence = false, trouble = health->damaged_fragments || health->below_policy ||
					health->read_only || health->commit_error ||
					health->directory_full;

	for (unsigned i = 0; i < health->member_count; i++) {
		const struct member_health *member = &health->members[i];

		silence |= member->state == MEMBER_SILENT;
		trouble |= member->leaving || member->unchecked || member->state > MEMBER_SLOW;
	}
	if (health->lost_segments || (health->doubt && !silence))
		return POOL_DATA_LOST;
	return trouble ? POOL_DEGRADED : POOL_HEALTHY;
}

static void describe_work(struct pool *pool, struct health *health)
{
	for (int id = SCAN_SCRUB; id <= SCAN_REPAIR; id++) {
		struct scan_row scan = { .id = id };

		if (meta_get(journal_meta(pool->journal), TABLE_SCAN, &scan) == 0 &&
		    scan.finished >= health->last_scrub.finished)
			health->last_scrub = scan;
	}
	health->scrub_owed = meta_get(journal_meta(pool->journal), TABLE_SCAN,
				      &(struct scan_row){ .id = SCAN_OWED }) == 0;

	const struct job *job = jobs_current(pool->jobs);
	if (job) {
		health->job = job->name;
		health->job_done = min_u64(job->done, job->total);
		health->job_total = job->total;
		health->job_speed = job_speed(job);
	} else {
		health->unfinished_job = jobs_next_unfinished(pool->jobs);
	}
}

/*
 * Snapshots are said to fill the pool if less than a tenth of it is free, and they hold more than
 * both the free space and a hundredth of the pool.
 */
static void describe_snapshots(struct meta *meta, struct health *health)
{
	struct snapshots_health *snapshots = &health->snapshots;
	struct snapshot_row row;

	snapshots->count = (uint64_t)meta_snapshot_count(meta);
	snapshots->held = (uint64_t)meta_count(meta, COUNTER_HELD, 0);
	if (health->free < health->size / 10 &&
	    snapshots->held > max_u64(health->free, health->size / 100) &&
	    meta_deleted_snapshot(meta, &row) < 0 && meta_costly_snapshot(meta, &row) == 0)
		memcpy(snapshots->costly, row.name, sizeof(row.name));
}

/* Without a janitor, nobody else has looked for fragments that are gone. */
static void survey(struct pool *pool)
{
	if (pool->env.options.background || !pool->env.options.read_only)
		txn_refresh(pool->rooms.txns);
	else
		jobs_survey(pool->jobs);
}

int pool_health(struct pool *pool, bool wake, struct health *health)
{
	memset(health, 0, sizeof(*health));
	env_lock(&pool->env);
	if (wake)
		members_check(pool->members);
	survey(pool);

	/* Nothing waits after this, so that the rest describes one instant. */
	health->below_policy = io_below_policy(pool->rooms.io);
	memcpy(health->id, pool->env.id, sizeof(health->id));

	struct meta *meta = journal_meta(pool->journal);
	int error = io_write_error(pool->rooms.io);
	health->read_only = journal_refusal(pool->journal);
	health->snapshots.rolling_back = meta_count(meta, COUNTER_ROLLBACK, 0) != 0;
	if (!health->read_only && health->snapshots.rolling_back)
		health->read_only = "a rollback is unfinished";
	health->doubt = journal_doubt(pool->journal);
	health->commit_error = error ? strerror(-error) : NULL;
	health->files = (uint64_t)meta_count(meta, COUNTER_FILES, 0);
	health->one_device = topology_is_trial(pool->members);
	describe_members(pool, health);
	describe_spares(pool, health);
	describe_data(pool, health);
	describe_work(pool, health);
	health->directory_full = meta_full(meta);
	health->verdict = judge(health);
	health->unavailable &= health->verdict == POOL_DATA_LOST;

	struct space_report space = { 0 };
	int rc = space_report(pool->rooms.space, &space);
	health->size = space.size;
	health->free = space.free;
	health->stranded = space.stranded;
	describe_snapshots(meta, health);
	env_unlock(&pool->env);
	return rc;
}

int pool_next_run(struct pool *pool, int64_t after, struct run_row *run,
		  struct segment_row *segment)
{
	struct meta *meta = rooms_lock(&pool->rooms);
	int rc = meta_next_run(meta, after, run);

	if (rc == 0) {
		segment->id = run->segment;
		rc = meta_get(meta, TABLE_SEGMENT, segment) == 0 ? 0 : -EIO;
	}
	env_unlock(&pool->env);
	return rc;
}
