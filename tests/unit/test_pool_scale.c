/* What keeps a large pool prompt, shown by counts on small ones. */
#include "fusefs/pool/snapshots.h"
#include "fusefs/segment/damage.h"
#include "meta/queries.h"
#include "tests/unit/pool/rig.h"

#include <fcntl.h>
#include <unistd.h>

#define FILES 200

static struct rig *large_pool(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);
	char name[16];

	rig->options.small_metadata = 512;
	rig_reopen(rig);
	for (unsigned i = 0; i < FILES; i++) {
		snprintf(name, sizeof(name), "%u", i);
		CHECK(rig_write(rig, name, i, 0, 100) == 0);
	}
	CHECK(RIG_RUN(rig, rebalance) == 0);
	return rig;
}

static struct sim_file newest(unsigned disk, const char *kind)
{
	struct sim_file file, next;

	REQUIRE(sim_find(disk, JOURNAL_DIRECTORY, kind, 0, &file));
	for (unsigned nth = 1; sim_find(disk, JOURNAL_DIRECTORY, kind, nth, &next); nth++)
		file = next;
	return file;
}

static int begin_checkpoints(struct rig *rig)
{
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	int rc = txn_renew_journal(rooms->txns, true);
	rooms_unlock(rooms);
	return rc;
}

static int advance_checkpoint(struct rig *rig)
{
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	int rc = txn_advance_checkpoint(rooms->txns);
	rooms_unlock(rooms);
	return rc;
}

static void check_recovers(struct rig *rig, uint64_t digest)
{
	uint64_t found = 0;

	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_digest(rig, &found) == 0 && found == digest && !rig_health(rig)->doubt);
}

static void a_flapping_member_costs_no_checkpoint(void)
{
	struct rig *rig = large_pool();
	struct sim_file checkpoint = newest(0, "checkpoint"), file;
	uint64_t digest = 0;

	for (unsigned flap = 0; flap < 20; flap++) {
		sim_set_state(3, flap % 2 ? SIM_SOUND : SIM_AWAY);
		CHECK(rig_health(rig)->tolerance == 1 + flap % 2);
		CHECK(rig_write(rig, "new", 1, flap * KIB, KIB) == 0 && fs_sync(rig->fs) == 0);
		CHECK(advance_checkpoint(rig) == 0);
	}
	CHECK(strcmp(newest(0, "checkpoint").name, checkpoint.name) == 0);
	CHECK(!sim_find(0, JOURNAL_DIRECTORY, "log", 6, &file));

	CHECK(rig_digest(rig, &digest) == 0 && rig_close(rig) == 0);
	sim_erase(0);
	sim_erase(1);
	check_recovers(rig, digest);
	rig_free(rig);
}

/* Its last run is durable, and holds a name that no commit ever had. */
static void a_checkpoint_that_no_commit_vouches_for_is_not_believed(void)
{
	struct rig *rig = large_pool();
	uint64_t digest = 0, random = unit_seed();
	size_t whole = newest(0, "checkpoint").size;

	CHECK(rig_digest(rig, &digest) == 0 && begin_checkpoints(rig) == 0);
	CHECK(fs_rename(rig->fs, ROOT_INODE, "7", ROOT_INODE, "x", 0) == 0);
	do
		REQUIRE(advance_checkpoint(rig) == 1);
	while (newest(0, "checkpoint").size < whole);
	sim_cut_after(0);
	rig_close(rig);
	sim_restart(true, &random);
	check_recovers(rig, digest);
	rig_free(rig);
}

static void rows_change_between_the_runs_of_a_checkpoint(void)
{
	struct rig *rig = large_pool();
	uint64_t digest = 0, random = unit_seed();
	unsigned steps = 0;
	char from[16], to[16];

	CHECK(begin_checkpoints(rig) == 0);
	for (; advance_checkpoint(rig) > 0; steps++) {
		for (unsigned i = 0; i < 3; i++) {
			snprintf(from, sizeof(from), "%u", (unsigned)unit_below(&random, FILES));
			snprintf(to, sizeof(to), "%u", (unsigned)unit_below(&random, FILES));
			CHECK(rig_write(rig, from, steps, steps, 10) == 0);
			CHECK(fs_rename(rig->fs, ROOT_INODE, from, ROOT_INODE, to, 0) == 0);
		}
	}
	CHECK(steps > 10 && rig_digest(rig, &digest) == 0 && rig_close(rig) == 0);
	check_recovers(rig, digest);
	rig_free(rig);
}

static void a_database_from_before_a_roll_is_caught_up_and_not_rebuilt(void)
{
	struct rig *rig = large_pool();
	char old[sizeof(rig->base) + 8];

	snprintf(old, sizeof(old), "%s/old", rig->base);
	CHECK(rig_close(rig) == 0);
	rig_copy(rig->database, old);
	sim_set_state(2, SIM_AWAY);
	REQUIRE(rig_open(rig) == 0);
	CHECK(rig_write(rig, "new", 1, 0, KIB) == 0 && rig_close(rig) == 0);

	rig_copy(old, rig->database);
	sim_fail_reads("*.checkpoint.*");
	REQUIRE(rig_open(rig) == 0);
	CHECK(!rig_health(rig)->doubt && rig_verify(rig, "new", 1, KIB) == 0);
	rig_free(rig);
}

static void generations_do_not_pile_up_if_no_checkpoint_is_left_to_finish(void)
{
	struct rig *rig = large_pool();
	struct sim_file file;
	uint64_t digest = 0;

	for (unsigned mounts = 0; mounts < 210; mounts++) {
		CHECK(begin_checkpoints(rig) == 0);
		rig_reopen(rig);
	}
	CHECK(!sim_find(0, JOURNAL_DIRECTORY, "log", 20, &file));
	CHECK(rig_digest(rig, &digest) == 0 && rig_close(rig) == 0);
	check_recovers(rig, digest);
	rig_free(rig);
}

static void a_stronger_policy_waits_for_metadata_that_is_as_strong(void)
{
	struct rig *rig = large_pool();
	int64_t id = rig_file(rig, "precious");

	CHECK(pool_set_policy(rig->pool, id, &(struct policy){ LACUNA_RS, 3, 3 }, &rig->why) == 0);
	CHECK(rig_write(rig, "precious", 1, 0, KIB) == 0 && rig_close(rig) == 0);
	for (unsigned disk = 0; disk < 3; disk++)
		sim_erase(disk);
	REQUIRE(rig_recover(rig) == 0);
	CHECK(rig_verify(rig, "precious", 1, KIB) == 0);
	rig_free(rig);
}

static void weak_data_is_remembered_and_so_is_its_absence(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 1);
	struct policy strong = { LACUNA_RS, 4, 2 };

	CHECK(rig_write(rig, "plain", 1, 0, KIB) == 0);
	CHECK(pool_set_policy(rig->pool, rig_file(rig, "precious"), &strong, &rig->why) == 0);
	CHECK(!rig_health(rig)->below_policy);
	rig_reopen(rig);
	CHECK(meta_count(rooms_lock(pool_rooms(rig->pool)), COUNTER_AUDITED, 0) == 1);
	rooms_unlock(pool_rooms(rig->pool));

	CHECK(pool_set_policy(rig->pool, rig_file(rig, "plain"), &strong, &rig->why) == 0);
	rig_reopen(rig);
	CHECK(rig_health(rig)->below_policy);
	rig_free(rig);
}

static void two_dead_members_are_replaced_in_one_pass(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	CHECK(rig_write(rig, "file", 1, 0, 16 * MIB) == 0 && fs_sync(rig->fs) == 0);
	sim_erase(1);
	sim_erase(4);
	CHECK(RIG_RUN(rig, replace, rig->disks[1], rig->disks[6], rig->disks[4]) == -EINVAL);
	CHECK(RIG_RUN(rig, replace, rig->disks[1], rig->disks[6], rig->disks[1], rig->disks[7]) ==
	      -EINVAL);

	uint64_t before = sim_bytes_read();
	CHECK(RIG_RUN(rig, replace, rig->disks[1], rig->disks[6], rig->disks[4], rig->disks[4]) ==
	      0);
	CHECK(sim_bytes_read() - before < 20 * MIB);
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.member_count == 6);
	sim_erase(0);
	sim_erase(2);
	CHECK(rig_verify(rig, "file", 1, 16 * MIB) == 0);
	rig_free(rig);
}

struct mishap {
	unsigned disk;
	enum sim_state state;
};

static bool spoil_new_disk(void *context, uint64_t done, uint64_t total)
{
	const struct mishap *mishap = ((struct rig *)context)->owner;

	if (done > total / 4)
		sim_set_state(mishap->disk, mishap->state);
	return true;
}

static void a_new_disk_that_fails_does_not_stop_the_other(void)
{
	for (unsigned i = 0; i < 4; i++) {
		struct mishap mishap = { 6 + i % 2, i / 2 ? SIM_QUOTA : SIM_AWAY };
		struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

		CHECK(rig_write(rig, "file", 1, 0, 16 * MIB) == 0 && fs_sync(rig->fs) == 0);
		sim_erase(1);
		sim_erase(4);
		rig->owner = &mishap;
		rig->job.progress = spoil_new_disk;
		CHECK(RIG_RUN(rig, replace, rig->disks[1], rig->disks[6], rig->disks[4],
			      rig->disks[7]) == -ENXIO);
		CHECK(strstr(rig->job.why.text, rig->disks[mishap.disk]));
		CHECK(rig_health(rig)->tolerance == 1);
		sim_erase(0);
		CHECK(rig_verify(rig, "file", 1, 16 * MIB) == 0);
		rig_free(rig);
	}
}

static void twenty_policies_at_once_fill_their_segments(void)
{
	struct rig *rig = rig_new(8, LACUNA_RS, 4, 2);
	char names[20][8];

	for (unsigned i = 0; i < 20; i++) {
		struct policy policy = { i < 10 ? LACUNA_RS : LACUNA_RS_RIZZO, 2 + i % 5,
					 1 + i / 5 % 2 };

		snprintf(names[i], sizeof(names[i]), "%u", i);
		CHECK(pool_set_policy(rig->pool, rig_file(rig, names[i]), &policy, &rig->why) == 0);
	}
	for (size_t round = 0; round < 64; round++) {
		for (unsigned i = 0; i < 20; i++)
			CHECK(rig_write(rig, names[i], i, round * 8 * KIB, 8 * KIB) == 0);
		CHECK(round % 16 < 15 || fs_sync(rig->fs) == 0);
	}

	CHECK(rig_health(rig)->policy_count == 20);
	for (unsigned i = 0; i < 20; i++) {
		const struct policy *policy = &rig->health.policies[i].policy;
		uint64_t least = 512 * KIB * (size_t)(policy->k + policy->m) / (size_t)policy->k;

		CHECK(rig->health.policies[i].segments == 1);
		CHECK(rig->health.policies[i].stored < least + least / 4);
		CHECK(rig_verify(rig, names[i], i, 512 * KIB) == 0);
	}
	rig_free(rig);
}

static int trim(struct rig *rig)
{
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	int rc = extents_trim(rooms->extents);
	rooms_unlock(rooms);
	return rc;
}

static int resize(struct rig *rig, int64_t id, size_t size)
{
	return fs_setattr(rig->fs, &(struct inode){ .id = id, .size = (int64_t)size }, SET_SIZE);
}

static uint64_t live_bytes(struct rig *rig)
{
	return rig_health(rig)->policy_count ? rig->health.policies[0].live : 0;
}

static void a_fragmented_file_goes_in_small_commits_that_survive_a_crash(void)
{
	for (int unlinking = 0; unlinking < 2; unlinking++) {
		struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
		uint64_t random = unit_seed();
		int64_t id = rig_file(rig, "image");

		for (int64_t i = 0; i < 20000; i++)
			REQUIRE(fs_write(rig->fs, id, 2 * i, "x", 1) == 1);
		CHECK(rig_write(rig, "neighbour", 1, 0, KIB) == 0 && fs_sync(rig->fs) == 0);
		CHECK(unlinking ? fs_remove(rig->fs, ROOT_INODE, "image", false) == 0
				: resize(rig, id, 0) == 0 && resize(rig, id, MIB) == 0);

		struct meta *meta = rooms_lock(pool_rooms(rig->pool));
		CHECK(meta_unlogged(meta) < 32 * KIB);
		rooms_unlock(pool_rooms(rig->pool));
		CHECK(fs_sync(rig->fs) == 0);
		for (int step = 0; step < 60; step++)
			CHECK(trim(rig) == 1);
		sim_cut_after(0);
		rig_close(rig);
		sim_restart(true, &random);

		REQUIRE(rig_recover(rig) == 0);
		CHECK(fs_seek(rig->fs, id, 0, SEEK_DATA) == (unlinking ? -ENOENT : -ENXIO));
		CHECK(live_bytes(rig) > 10000);
		while (trim(rig) > 0)
			continue;
		CHECK(live_bytes(rig) == KIB && rig_verify(rig, "neighbour", 1, KIB) == 0);
		rig_free(rig);
	}
}

#define MODEL_SIZE 600
#define VERSIONS 4

/* A file's bytes, of which none is zero but in a hole: in the present, and then in snapshots. */
struct version {
	int64_t snapshot;
	char name[16];
	uint8_t bytes[MODEL_SIZE];
};

static void change_version(struct rig *rig, int64_t id, uint8_t *bytes, uint64_t *random)
{
	size_t offset = unit_below(random, MODEL_SIZE);
	size_t length = 1 + unit_below(random, MODEL_SIZE - offset);
	uint64_t choice = unit_below(random, 12);

	if (choice == 0) {
		CHECK(resize(rig, id, offset) == 0 && resize(rig, id, MODEL_SIZE) == 0);
		memset(bytes + offset, 0, MODEL_SIZE - offset);
	} else if (choice == 1) {
		CHECK(fs_fallocate(rig->fs, id, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
				   (int64_t)offset, (int64_t)length) == 0);
		memset(bytes + offset, 0, length);
	} else {
		length = 1 + (length - 1) % 60;
		memset(bytes + offset, 1 + (int)unit_below(random, 255), length);
		CHECK(fs_write(rig->fs, id, (int64_t)offset, bytes + offset, length) > 0);
	}
}

static void toggle_snapshot(struct rig *rig, struct version *version, const struct version *present)
{
	struct snapshot_row taken = { 0 };
	char *names[] = { version->name };

	if (version->snapshot)
		CHECK(pool_delete_snapshots(rig->pool, names, 1, &rig->why) == 0);
	else
		CHECK(pool_snapshot(rig->pool, version->name, &taken, &rig->why) == 0);
	version->snapshot = taken.id;
	memcpy(version->bytes, present->bytes, MODEL_SIZE);
}

static void recode(struct rig *rig, int64_t k)
{
	CHECK(pool_set_policy(rig->pool, ROOT_INODE, &(struct policy){ LACUNA_RS, k, 1 },
			      &rig->why) == 0);
	CHECK(RIG_RUN(rig, rebalance) == 0);
}

static void buried_extents_are_holes_to_all_but_earlier_snapshots(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	struct version versions[VERSIONS] = { 0 };
	uint64_t random = unit_seed();
	uint8_t found[MODEL_SIZE];

	rig->options.small_metadata = MIB;
	rig_reopen(rig);

	int64_t id = rig_file(rig, "file");
	CHECK(resize(rig, id, MODEL_SIZE) == 0);
	for (unsigned step = 0; step < 1500; step++) {
		uint64_t choice = unit_below(&random, 100), which = 1 + choice % (VERSIONS - 1);

		snprintf(versions[which].name, sizeof(versions->name), "%u", (unsigned)which);
		if (choice < 6)
			toggle_snapshot(rig, &versions[which], versions);
		else if (choice < 9)
			CHECK(trim(rig) >= 0);
		else if (choice < 11)
			recode(rig, 1 + step % 2);
		else
			change_version(rig, id, versions->bytes, &random);

		for (const struct version *version = versions; version < versions + VERSIONS;
		     version++)
			REQUIRE((version > versions && !version->snapshot) ||
				(rig_read(rig->fs, inode_in(version->snapshot, id), 0, found,
					  MODEL_SIZE) == MODEL_SIZE &&
				 memcmp(found, version->bytes, MODEL_SIZE) == 0));
	}

	struct inode inode;
	int64_t stored = 0;
	for (unsigned i = 0; i < MODEL_SIZE; i++)
		stored += versions->bytes[i] != 0;
	for (unsigned i = 1; i < VERSIONS; i++)
		if (versions[i].snapshot)
			toggle_snapshot(rig, &versions[i], versions);
	CHECK(pool_settle(rig->pool) == 0 && live_bytes(rig) == (uint64_t)stored);
	CHECK(fs_getattr(rig->fs, id, &inode) == 0 && inode.stored == stored);
	rig_free(rig);
}

struct totals {
	uint64_t segments, live, bytes[MAX_MEMBERS], damaged[MAX_MEMBERS];
};

static void add_up(void *context, const struct segment_row *sum, const struct damage_row *damage,
		   uint64_t count)
{
	struct totals *totals = context;

	totals->segments += count;
	totals->live += (uint64_t)sum->live;
	for (unsigned i = 0; i < sum->width; i++) {
		totals->bytes[sum->members[i]] += (uint64_t)sum->size;
		totals->damaged[sum->members[i]] += count * ((uint64_t)damage->fragments >> i & 1);
	}
}

static void the_census_equals_a_walk_over_the_segments(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	const struct rooms *rooms = pool_rooms(rig->pool);
	struct meta *meta = rooms_lock(rooms);
	struct totals counted = { 0 }, walked = { 0 };
	struct segment_row segment;
	uint64_t random = unit_seed();

	for (unsigned change = 0; change < 2000; change++) {
		struct damage_row damage = { 1 + (int64_t)unit_below(&random, 100),
					     .fragments = (int64_t)unit_below(&random, 8) };
		enum table table = change % 2 ? TABLE_SEGMENT : TABLE_DAMAGE;
		const void *row = change % 2 ? (const void *)&segment : &damage;

		segment = (struct segment_row){
			damage.segment, { LACUNA_RS, 2, 1 }, change, change / 2, .width = 3
		};
		for (unsigned i = 0; i < 3; i++)
			segment.members[i] = (uint8_t)unit_below(&random, 3);
		(unit_below(&random, 4) ? meta_put : meta_delete)(meta, table, row);
	}
	for (segment.id = 0; meta_next_segment(meta, segment.id, &segment) == 0;) {
		struct damage_row damage = segment_damage(rooms->segments, segment.id);

		add_up(&walked, &segment, &damage, 1);
	}
	CHECK(meta_census(meta, add_up, &counted) == 0 && walked.segments > 50);
	CHECK(memcmp(&counted, &walked, sizeof(walked)) == 0);
	meta_fail(meta, "these segments have no files");
	rooms_unlock(rooms);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_flapping_member_costs_no_checkpoint),
	TEST(a_checkpoint_that_no_commit_vouches_for_is_not_believed),
	TEST(rows_change_between_the_runs_of_a_checkpoint),
	TEST(a_database_from_before_a_roll_is_caught_up_and_not_rebuilt),
	TEST(generations_do_not_pile_up_if_no_checkpoint_is_left_to_finish),
	TEST(a_stronger_policy_waits_for_metadata_that_is_as_strong),
	TEST(weak_data_is_remembered_and_so_is_its_absence),
	TEST(two_dead_members_are_replaced_in_one_pass),
	TEST(a_new_disk_that_fails_does_not_stop_the_other),
	TEST(twenty_policies_at_once_fill_their_segments),
	TEST(a_fragmented_file_goes_in_small_commits_that_survive_a_crash),
	TEST(buried_extents_are_holes_to_all_but_earlier_snapshots),
	TEST(the_census_equals_a_walk_over_the_segments),
	{ 0 },
};
