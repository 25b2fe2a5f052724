/*
 * Power cuts. A story is the life of one pool: random work and jobs until the power fails at a
 * random call, then the loss of members and of the database, then opening it again, several times
 * over.
 *
 * After each cut the tree must be that of the last acknowledged commit, or of one begun since.
 * LACUNA_CUTS sets how many cuts to make.
 */
#include "meta/queries.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>
#include <inttypes.h>
#include <unistd.h>

#define CUTS_IN_A_STORY 6
#define NAMES 8
#define MAX_SNAPSHOTS_IN_A_STORY 3
#define MAX_CANDIDATES 64

enum activity {
	OPENING,
	COMMITTING,
	CHECKPOINTING,
	COMPACTING,
	REPAIRING,
	REPLACING,
	ADDING,
	REMOVING,
	REBALANCING,
	DEFRAGMENTING,
	SNAPSHOTTING,
	ROLLING_BACK,
	CLOSING,
	ACTIVITIES,
};

static const char *const activity_names[ACTIVITIES] = {
	"opening",      "committing",   "checkpointing", "compacting",  "repairing",
	"replacing",    "adding",       "removing",      "rebalancing", "defragmenting",
	"snapshotting", "rolling back", "closing",
};

struct story {
	struct rig *rig;
	uint64_t *random;
	unsigned k, m;
	unsigned disks;  /* that have been used */
	unsigned harmed; /* disks lost since the pool was last healthy */
	uint64_t away;   /* disks that will return */
	uint64_t
		candidates[MAX_CANDIDATES]; /* trees that may be found; the first is acknowledged */
	unsigned candidate_count;
	bool takes_snapshots;
	bool went_ahead; /* the first candidate lacks a large write that the second has */
	enum activity activity;
	const char *violation;
};

static unsigned cuts_during[ACTIVITIES], cuts_with_carried_data, openings_with_intents;

static bool chance(struct story *story, unsigned one_in)
{
	return unit_below(story->random, one_in) == 0;
}

/* Once the power is off, anything may fail. */
static bool insist(struct story *story, bool condition, const char *violation)
{
	if (!condition && !sim_is_cut() && !story->violation)
		story->violation = violation;
	return condition;
}

static bool going(const struct story *story)
{
	return !story->violation && !sim_is_cut();
}

static void write_some(struct story *story, const char *name, size_t offset, size_t size)
{
	insist(story, rig_write(story->rig, name, unit_random(story->random), offset, size) == 0,
	       "a write failed");
}

static void change_file(struct story *story, const char *name, const char *other)
{
	struct rig *rig = story->rig;
	int64_t id = rig_file(rig, name), offset = (int64_t)unit_below(story->random, 300 * KIB);
	uint64_t value = unit_random(story->random);
	struct inode inode = {
		.id = id, .size = offset, .mode = value % 0777, .uid = value % 1000
	};

	switch (unit_below(story->random, 13)) {
	case 0:
		fs_remove(rig->fs, ROOT_INODE, name, false);
		break;
	case 1:
		fs_rename(rig->fs, ROOT_INODE, name, ROOT_INODE, other, 0);
		break;
	case 2:
		if (fs_link(rig->fs, id, ROOT_INODE, other, &inode) == 0)
			fs_forget(rig->fs, id, 1);
		break;
	case 3:
		fs_setattr(rig->fs, &inode, chance(story, 2) ? SET_SIZE : SET_MODE | SET_UID);
		break;
	case 4:
		fs_setxattr(rig->fs, id, "user.note", &value, sizeof(value), 0);
		break;
	case 5:
		fs_fallocate(rig->fs, id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
			     100 * KIB);
		break;
	case 6:
		fs_copy(rig->fs,
			(struct range){ rig_file(rig, other), (int64_t)(value % 5000), 200 * KIB },
			id, offset);
		break;
	default:
		write_some(story, name, (size_t)offset,
			   1 + unit_below(story->random, chance(story, 3) ? 600 * KIB : 6 * KIB));
	}
}

/* Enough for each file to get a lane of its own, or if out of order for a sort. */
static void write_at_once(struct story *story, const char *name, const char *other)
{
	uint64_t stride = chance(story, 2) ? 1 : 5;

	for (size_t i = 0; i < 24 && going(story); i++)
		write_some(story, i % 2 ? name : other, i / 2 * stride % 12 * 128 * KIB, 128 * KIB);
}

/* Whatever comes next may commit the tree as it is now. */
static bool propose(struct story *story, enum activity activity)
{
	uint64_t *next = &story->candidates[story->candidate_count];

	REQUIRE(story->candidate_count < MAX_CANDIDATES);
	if (!insist(story, rig_digest(story->rig, next) == 0, "a read failed") || !going(story))
		return false;
	story->candidate_count++;
	story->activity = activity;
	return true;
}

static void acknowledge(struct story *story)
{
	story->candidates[0] = story->candidates[story->candidate_count - 1];
	story->candidate_count = 1;
	story->went_ahead = false;
}

static void commit(struct story *story)
{
	if (propose(story, COMMITTING) &&
	    insist(story, fs_sync(story->rig->fs) == 0, "a commit failed"))
		acknowledge(story);
}

/* As a database does. Most of these commits carry their data in the journal. */
static void sync_often(struct story *story, const char *name)
{
	for (uint64_t left = unit_below(story->random, 12); left > 0 && going(story); left--) {
		write_some(story, name, unit_below(story->random, 300 * KIB),
			   1 + unit_below(story->random, chance(story, 4) ? 100 * KIB : 6 * KIB));
		commit(story);
	}
}

/* The small writes may go ahead of the large one, so the tree with only those is acknowledged. */
static void sync_beside_copy(struct story *story, const char *name, const char *other)
{
	int64_t id = rig_file(story->rig, name);

	rig_file(story->rig, other);
	commit(story);
	for (uint64_t left = 1 + unit_below(story->random, 3); left > 0; left--)
		write_some(story, name, unit_below(story->random, 300 * KIB),
			   1 + unit_below(story->random, 40 * KIB));
	if (!propose(story, COMMITTING))
		return;
	write_some(story, other, unit_below(story->random, 300 * KIB), 320 * KIB);
	if (!propose(story, COMMITTING) ||
	    !insist(story, fs_sync_file(story->rig->fs, id) == 0, "a sync failed"))
		return;
	memmove(story->candidates, &story->candidates[story->candidate_count - 2],
		2 * sizeof(*story->candidates));
	story->candidate_count = 2;
	story->went_ahead = true;

	/* The next commit makes an end of the intents, so a cut seldom finds them by itself. */
	if (chance(story, 3))
		sim_cut_after(1 + unit_below(story->random, 20));
}

static void after_job(struct story *story, int rc)
{
	uint64_t digest;

	if (insist(story, rc == 0, story->rig->job.why.text) &&
	    rig_digest(story->rig, &digest) == 0)
		insist(story, digest == story->candidates[story->candidate_count - 1],
		       "a job changed the tree");
	commit(story);
}

static const struct member_health *next_to_go(const struct health *health)
{
	const struct member_health *leaving = NULL;

	for (unsigned i = 0; i < health->member_count; i++) {
		if (health->members[i].state == MEMBER_MISSING)
			return &health->members[i];
		leaving = health->members[i].leaving ? &health->members[i] : leaving;
	}
	return leaving;
}

/* Finishes interrupted jobs and replaces lost members, as `lacuna status` would advise. */
static void follow_advice(struct story *story)
{
	struct rig *rig = story->rig;
	const struct member_health *member;

	for (unsigned jobs = 0; going(story) && (member = next_to_go(rig_health(rig))); jobs++) {
		const struct member_health *successor =
			member->successor == NO_MEMBER ? NULL
						       : &rig->health.members[member->successor];

		if (!insist(story, jobs < 10, "the advice goes round in circles") ||
		    story->disks == SIM_DISKS || !propose(story, REPLACING))
			return;
		if (successor && successor->state != MEMBER_MISSING)
			after_job(story, RIG_RUN(rig, replace, member->path, successor->path));
		else if (member->leaving && member->state != MEMBER_MISSING)
			after_job(story, RIG_RUN(rig, remove, member->path));
		else
			after_job(story,
				  RIG_RUN(rig, replace, member->path, rig->disks[story->disks++]));
	}
	if (going(story) && propose(story, REPAIRING))
		after_job(story, RIG_RUN(rig, repair));
	if (going(story) &&
	    insist(story,
		   rig_health(rig)->verdict == POOL_HEALTHY && rig->health.tolerance == story->m,
		   "following the advice did not restore the pool"))
		story->harmed = 0;
}

/* One damaged fragment spends as much of the tolerance as one lost member. */
static void damage_and_repair(struct story *story)
{
	unsigned disk = (unsigned)unit_below(story->random, story->disks);
	struct sim_file file;

	commit(story);
	if (story->harmed >= story->m || !going(story) ||
	    !sim_find(disk, DATA_DIRECTORY, "", 0, &file))
		return;
	sim_truncate(disk, DATA_DIRECTORY, file.name, file.size / 2);
	story->harmed++;
	follow_advice(story);
}

/* Leaves enough extents for the job to put the file back in order. */
static void scatter_and_rebalance(struct story *story, const char *name)
{
	if (rig_health(story->rig)->verdict != POOL_HEALTHY)
		return;
	write_some(story, name, 0, 300 * KIB);
	for (size_t i = 0; i < 150 && going(story); i++)
		write_some(story, name, i * 37 % 150 * 2 * KIB, KIB);
	if (propose(story, DEFRAGMENTING) &&
	    insist(story, rig_commit(story->rig) == 0, "a commit failed"))
		after_job(story, RIG_RUN(story->rig, rebalance));
}

static void reshape(struct story *story)
{
	struct rig *rig = story->rig;
	unsigned count = rig_health(rig)->member_count;
	const char *member = rig->health.members[unit_below(story->random, count)].path;
	struct policy policy = { chance(story, 2) ? LACUNA_RS : LACUNA_RS_RIZZO,
				 1 + (int64_t)unit_below(story->random, story->k), story->m };

	if (rig->health.verdict != POOL_HEALTHY || story->harmed || story->disks > SIM_DISKS / 2)
		return;
	if (chance(story, 4) && propose(story, ADDING))
		after_job(story, RIG_RUN(rig, add, rig->disks[story->disks++]));
	else if (chance(story, 3) && propose(story, REPLACING))
		after_job(story, RIG_RUN(rig, replace, member, rig->disks[story->disks++]));
	else if (chance(story, 2) && count > story->k + story->m && propose(story, REMOVING))
		after_job(story, RIG_RUN(rig, remove, member));
	else if (propose(story, REBALANCING) &&
		 insist(story, pool_set_policy(rig->pool, ROOT_INODE, &policy, &rig->why) == 0,
			rig->why.text))
		after_job(story, RIG_RUN(rig, rebalance));
}

/* One step, so that other changes, committed or not, come between a checkpoint's runs. */
static void advance_checkpoint(struct story *story)
{
	const struct rooms *rooms = pool_rooms(story->rig->pool);

	if (story->candidate_count > MAX_CANDIDATES / 2)
		commit(story);
	if (!propose(story, CHECKPOINTING))
		return;
	rooms_lock(rooms);
	int rc = chance(story, 4) ? txn_renew_journal(rooms->txns, true)
				  : txn_advance_checkpoint(rooms->txns);
	rooms_unlock(rooms);
	insist(story, rc >= 0, "a checkpoint failed");
}

/* These commit by themselves, so the trees that they will leave are worked out beforehand. */
static bool foresee(struct story *story, enum activity activity, uint64_t change)
{
	for (int trees = 0; trees < 2; trees++)
		if (!propose(story, activity))
			return false;
	story->candidates[story->candidate_count - 1] += change;
	/* They make so few calls that a cut seldom falls among them by itself. */
	if (chance(story, 4))
		sim_cut_after(unit_below(story->random, 20));
	return true;
}

static void use_snapshots(struct story *story)
{
	struct rig *rig = story->rig;
	struct snapshot_row chosen = { 0 }, next = { 0 };
	uint64_t present = 0, past = 0;
	unsigned count = 0;
	char name[24];

	while (pool_next_snapshot(rig->pool, next.id, &next, NULL) == 0)
		chosen = chance(story, ++count) ? next : chosen;
	rig_digest_of(rig, PRESENT, &present);
	rig_digest_of(rig, chosen.id, &past);
	snprintf(name, sizeof(name), "%" PRIx64, unit_random(story->random));

	if (count >= MAX_SNAPSHOTS_IN_A_STORY) {
		if (foresee(story, SNAPSHOTTING, -(RIG_SNAPSHOT_WEIGHT * past)))
			after_job(story, pool_delete_snapshots(rig->pool, (char *[]){ chosen.name },
							       1, &rig->job.why));
	} else if (count == 0 || chance(story, 2)) {
		if (foresee(story, SNAPSHOTTING, RIG_SNAPSHOT_WEIGHT * present))
			after_job(story, pool_snapshot(rig->pool, name, &next, &rig->job.why));
	} else if (foresee(story, ROLLING_BACK, RIG_SNAPSHOT_WEIGHT * present + past - present)) {
		after_job(story, rig_roll_back(rig, chosen.name));
	}
}

static void take_step(struct story *story)
{
	char name[] = { (char)('a' + unit_below(story->random, NAMES)), '\0' };
	char other[] = { (char)('a' + unit_below(story->random, NAMES)), '\0' };
	uint64_t choice = unit_below(story->random, 40);

	story->activity = COMMITTING;
	if (pool_read_only(story->rig->pool) || (choice == 0 && story->harmed))
		follow_advice(story);
	else if (choice == 1)
		damage_and_repair(story);
	else if (choice < 5)
		reshape(story);
	else if (choice < 7 && propose(story, COMPACTING))
		after_job(story, pool_settle(story->rig->pool));
	else if (choice < 14)
		commit(story);
	else if (choice < 18 && story->takes_snapshots)
		use_snapshots(story);
	else if (choice < 22 && story->rig->options.small_metadata)
		advance_checkpoint(story);
	else if (choice == 39 && chance(story, 4))
		write_at_once(story, name, other);
	else if (choice == 38 && chance(story, 3))
		scatter_and_rebalance(story, name);
	else if (choice == 36 || choice == 37)
		sync_often(story, name);
	else if (choice == 35)
		sync_beside_copy(story, name, other);
	else
		change_file(story, name, other);
}

static bool has_log(unsigned disk)
{
	return sim_find(disk, JOURNAL_DIRECTORY, ".log.", 0, &(struct sim_file){ 0 });
}

static void lose_members(struct story *story)
{
	for (unsigned disk = 0; disk < story->disks; disk++) {
		if ((story->away >> disk & 1) && chance(story, 2)) {
			sim_set_state(disk, SIM_SOUND);
			story->away &= ~(1ULL << disk);
		}
	}
	for (uint64_t count = unit_below(story->random, story->m + 1);
	     count > 0 && story->harmed < story->m; count--) {
		unsigned disk = (unsigned)unit_below(story->random, story->disks);

		/* In a wide pool, few members would be of the journal's set by chance alone. */
		for (int tries = chance(story, 2) ? 8 : 0; tries > 0 && !has_log(disk); tries--)
			disk = (unsigned)unit_below(story->random, story->disks);
		if (sim_used(disk) == 0)
			continue;
		story->harmed++;
		story->away |= chance(story, 2) ? 1ULL << disk : 0;
		if (story->away >> disk & 1)
			sim_set_state(disk, SIM_AWAY);
		else
			sim_erase(disk);
	}
}

/* The pool directory is lost, or its database is, or that is an old copy; or all is as it was. */
static int reopen(struct story *story)
{
	struct rig *rig = story->rig;
	char old[sizeof(rig->base) + 16];

	snprintf(old, sizeof(old), "%s/old.db", rig->base);
	if (chance(story, 4) || access(rig->directory, F_OK) < 0)
		return rig_recover(rig);
	if (chance(story, 6))
		unlink(rig->database);
	else if (chance(story, 4) && access(old, F_OK) == 0)
		rig_copy(old, rig->database);
	else if (access(rig->database, F_OK) == 0)
		rig_copy(rig->database, old);
	return rig_open(rig);
}

/* What is found may not be durable yet, so all candidates stay until something is committed. */
static void check_tree(struct story *story)
{
	uint64_t digest = 0;
	bool known = false;

	if (!insist(story, rig_digest(story->rig, &digest) == 0,
		    "acknowledged data cannot be read"))
		return;
	for (unsigned i = 0; i < story->candidate_count; i++)
		known |= story->candidates[i] == digest;
	openings_with_intents += story->went_ahead && digest == story->candidates[0] &&
				 digest != story->candidates[1];
	story->went_ahead = false;
	insist(story, known, "the tree is not that of the last commit or a later one");
	insist(story, !rig_health(story->rig)->doubt, "the pool is in doubt");
}

static bool journal_carries_data(struct rig *rig)
{
	struct meta *meta = rooms_lock(pool_rooms(rig->pool));
	bool carries = meta_carried_from(meta, 0, 0, &(struct carried_row){ 0 }) == 0;

	rooms_unlock(pool_rooms(rig->pool));
	return carries;
}

static void live_until_cut(struct story *story)
{
	struct rig *rig = story->rig;

	for (unsigned steps = 0; going(story) && steps < 200; steps++)
		take_step(story);
	cuts_with_carried_data += sim_is_cut() && journal_carries_data(rig);

	bool proposed = going(story) && propose(story, CLOSING);
	if (rig_close(rig) == 0 && proposed)
		acknowledge(story);
	cuts_during[story->activity] += sim_is_cut();
}

static const char *tell_story(uint64_t seed, const char *skipped_syncs, char *violation,
			      size_t size)
{
	static const struct {
		unsigned members, k, m;
		enum lacuna_code code;
	} shapes[] = {
		{ 6, 4, 2, LACUNA_RS },
		{ 3, 2, 1, LACUNA_RS },
		{ 4, 2, 2, LACUNA_RLNC },
		{ 7, 3, 2, LACUNA_LDPC_TRIANGLE },
		{ 5, 2, 1, LACUNA_LDPC_STAIRCASE },
		{ 8, 5, 3, LACUNA_RS },
		{ 2, 1, 1, LACUNA_RS },
		{ 11, 2, 1, LACUNA_RS }, /* a majority need not meet the journal's set */
		{ 13, 4, 2, LACUNA_RS },
		{ 9, 3, 1, LACUNA_RS },
		{ 6, 4, 2, LACUNA_RS },
	};
	unsigned pick = (unsigned)(seed % ARRAY_SIZE(shapes));
	struct rig *rig =
		rig_new(shapes[pick].members, shapes[pick].code, shapes[pick].k, shapes[pick].m);
	struct story story = { .rig = rig,
			       .random = &seed,
			       .k = shapes[pick].k,
			       .m = shapes[pick].m,
			       .takes_snapshots = seed % 3 == 0,
			       .disks = shapes[pick].members };

	/* Every other story has metadata that counts as large. */
	if (seed % 2) {
		rig->options.small_metadata = 100;
		rig_reopen(rig);
	}
	sim_skip_syncs(skipped_syncs);
	commit(&story);
	sim_cut_after(unit_below(&seed, 600));
	for (int cuts = 1; cuts <= CUTS_IN_A_STORY && !story.violation; cuts++) {
		if (rig->pool)
			live_until_cut(&story);
		else
			cuts_during[OPENING]++;
		sim_restart(!chance(&story, 5), &seed);
		lose_members(&story);

		if (cuts < CUTS_IN_A_STORY)
			sim_cut_after(unit_below(&seed, chance(&story, 4) ? 100 : 900));
		story.activity = OPENING;
		if (insist(&story, reopen(&story) == 0, rig->why.text))
			check_tree(&story);
	}
	if (!story.violation)
		follow_advice(&story);
	if (story.violation)
		snprintf(violation, size, "%.400s", story.violation);
	rig_free(rig);
	return story.violation ? violation : NULL;
}

static unsigned total_cuts(void)
{
	unsigned total = 0;

	for (int i = 0; i < ACTIVITIES; i++)
		total += cuts_during[i];
	return total;
}

/* Threads decide where a cut falls, so a full run may need longer to meet a rare activity. */
static bool needs_more_cuts(unsigned cuts)
{
	bool missed = false;

	for (int i = 0; i < CLOSING; i++)
		missed |= cuts_during[i] == 0;
	return total_cuts() < (missed && cuts >= 600 ? 3 * cuts : cuts);
}

static void every_cut_leaves_the_last_commit_or_a_later_one(void)
{
	const char *wanted = getenv("LACUNA_CUTS");
	unsigned cuts = wanted ? (unsigned)strtoul(wanted, NULL, 10) : 600;
	char violation[512];

	memset(cuts_during, 0, sizeof(cuts_during));
	for (uint64_t seed = unit_seed(); needs_more_cuts(cuts); seed++) {
		if (tell_story(seed, NULL, violation, sizeof(violation))) {
			printf("\nwith LACUNA_SEED=%" PRIu64 ": %s\n", seed, violation);
			REQUIRE(!"a power cut broke a promise");
		}
	}
	for (int i = 0; i < CLOSING; i++) {
		printf("%s%u cuts while %s", i ? ", " : "", cuts_during[i], activity_names[i]);
		CHECK(cuts_during[i] > 0 || cuts < 600);
	}
	printf("; %u while the journal carried data", cuts_with_carried_data);
	printf("; %u with a small sync ahead of a copy", openings_with_intents);
	CHECK((cuts_with_carried_data > 0 && openings_with_intents > 0) || cuts < 600);
}

/* Each pattern names one kind of sync: of data, of the log, of a checkpoint, of two directories. */
static void the_simulator_catches_each_sync_that_is_removed(void)
{
	static const char *const syncs[] = { "????????????????.[0-9]", "*.log.*", "*.checkpoint.*",
					     DATA_DIRECTORY, JOURNAL_DIRECTORY };
	char violation[512];

	for (size_t i = 0; i < ARRAY_SIZE(syncs); i++) {
		uint64_t seed = unit_seed();

		while (seed < unit_seed() + 50 &&
		       !tell_story(seed, syncs[i], violation, sizeof(violation)))
			seed++;
		CHECK(seed < unit_seed() + 50);
	}
}

const struct unit_test unit_tests[] = {
	TEST(every_cut_leaves_the_last_commit_or_a_later_one),
	TEST(the_simulator_catches_each_sync_that_is_removed),
	{ 0 },
};
