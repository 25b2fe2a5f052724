/* Jobs and upkeep: their order, their thrift, stopping them, and running them beside other work. */
#include "fusefs/common/clock.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/rig.h"

#include <pthread.h>
#include <stdatomic.h>

#define SIZE (12 * MIB)

static struct rig *pool_with_a_file(unsigned members, unsigned k, unsigned m)
{
	struct rig *rig = rig_new(members, LACUNA_RS, k, m);

	REQUIRE(rig_write(rig, "old", 1, 0, SIZE) == 0 && fs_sync(rig->fs) == 0);
	return rig;
}

static bool stop_past_half(void *context, uint64_t done, uint64_t total)
{
	(void)context;
	return 3 * done < 2 * total;
}

static void a_stopped_scrub_resumes_where_it_stopped(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);
	uint64_t stored = rig_health(rig)->policies[0].stored;

	rig->job.progress = stop_past_half;
	CHECK(RIG_RUN(rig, scrub) == -EINTR && !rig_health(rig)->last_scrub.finished);
	rig_reopen(rig);

	uint64_t before = sim_bytes_read();
	rig->job.progress = NULL;
	CHECK(RIG_RUN(rig, scrub) == 0 && strstr(rig->said, "resuming"));
	CHECK(sim_bytes_read() - before > stored / 4 && sim_bytes_read() - before < stored * 2 / 3);
	CHECK(rig_health(rig)->last_scrub.finished);
	rig_free(rig);
}

static bool try_another_job(void *context, uint64_t done, uint64_t total)
{
	struct rig *rig = context;
	struct job other = { 0 };

	CHECK(pool_run(rig->pool, &rebalance_job, &other) == -EBUSY &&
	      strstr(other.why.text, "scrub is running"));
	CHECK(rig_health(rig)->job && strcmp(rig->health.job, "scrub") == 0);
	CHECK(rig->health.job_done == done && rig->health.job_total == total);
	return false;
}

static void a_second_job_is_refused_by_name_and_status_shows_the_first(void)
{
	struct rig *rig = pool_with_a_file(6, 4, 2);

	rig->job.progress = try_another_job;
	CHECK(RIG_RUN(rig, scrub) == -EINTR && !rig_health(rig)->job);
	rig_free(rig);
}

static bool stop_once_protected(void *context, uint64_t done, uint64_t total)
{
	(void)done, (void)total;
	return rig_health(context)->tolerance == 0;
}

static void repair_takes_the_least_protected_segment_first(void)
{
	for (unsigned weakest = 0; weakest < 4; weakest++) {
		struct rig *rig = pool_with_a_file(6, 4, 2);
		struct sim_file file;
		unsigned segments = 0;

		rig_reopen(rig);
		REQUIRE(sim_find(1, DATA_DIRECTORY, "", weakest, &file));
		sim_delete(1, DATA_DIRECTORY, file.name);
		for (; sim_find(0, DATA_DIRECTORY, "", 0, &file); segments++)
			sim_delete(0, DATA_DIRECTORY, file.name);

		rig->job.progress = stop_once_protected;
		CHECK(RIG_RUN(rig, repair) == -EINTR);
		CHECK(rig_health(rig)->tolerance == 1 &&
		      rig->health.damaged_fragments == segments - 1);
		rig_free(rig);
	}
}

static void replacing_reads_only_live_runs(void)
{
	struct rig *rig = rig_new(6, LACUNA_RS, 4, 2);

	for (size_t i = 0; i < 20; i++) {
		CHECK(rig_write(rig, "kept", 1, i * 64 * KIB, 64 * KIB) == 0 &&
		      rig_commit(rig) == 0);
		CHECK(rig_write(rig, "deleted", 2, i * MIB / 2, MIB / 2) == 0 &&
		      fs_sync(rig->fs) == 0);
	}
	CHECK(fs_remove(rig->fs, ROOT_INODE, "deleted", false) == 0);
	sim_erase(0);

	uint64_t before = sim_bytes_read();
	CHECK(RIG_RUN(rig, replace, rig->disks[0], rig->disks[6]) == 0);
	CHECK(sim_bytes_read() - before < 2 * MIB);
	CHECK(RIG_RUN(rig, repair) == 0 && strstr(rig->said, "rebuilt 0 "));
	sim_erase(1);
	sim_erase(2);
	CHECK(rig_verify(rig, "kept", 1, 20 * 64 * KIB) == 0);
	rig_free(rig);
}

static void a_removal_that_cannot_work_is_refused_with_the_numbers(void)
{
	struct rig *rig = pool_with_a_file(3, 2, 1);

	CHECK(RIG_RUN(rig, remove, rig->disks[0]) == -EINVAL);
	CHECK(strstr(rig->job.why.text, "there would be 2 members, and a policy of 2+1 needs 3"));
	sim_set_size(3, 4 * MIB);
	CHECK(RIG_RUN(rig, add, rig->disks[3]) == 0);
	CHECK(RIG_RUN(rig, remove, rig->disks[0]) == -ENOSPC);
	CHECK(strstr(rig->job.why.text, "they must hold 18."));
	CHECK(rig_health(rig)->verdict == POOL_HEALTHY && rig->health.member_count == 4);
	rig_free(rig);
}

static void rebalance_levels_the_members(void)
{
	struct rig *rig = pool_with_a_file(3, 2, 1);

	sim_set_size(4, 2 * RIG_DISK_SIZE);
	CHECK(RIG_RUN(rig, add, rig->disks[3], rig->disks[4]) == 0);
	CHECK(RIG_RUN(rig, rebalance) == 0);

	uint64_t share = rig_health(rig)->policies[0].stored / 6;
	for (unsigned i = 0; i < 5; i++) {
		uint64_t fair = i == 4 ? 2 * share : share, used = rig->health.members[i].used;

		CHECK(used > fair - share / 3 && used < fair + share / 3);
	}
	CHECK(rig_verify(rig, "old", 1, SIZE) == 0);
	rig_free(rig);
}

#define RACERS 2
#define RACE_SIZE (700 * KIB)

struct racer {
	struct rig *rig;
	char name[2];
	atomic_bool *finished;
	atomic_uint rounds;
	int failure;
};

static void *race(void *argument)
{
	struct racer *racer = argument;

	for (; !racer->failure && !*racer->finished; racer->rounds++) {
		racer->failure = rig_write(racer->rig, racer->name, racer->rounds, 0, RACE_SIZE);
		if (!racer->failure && racer->rounds % 2)
			racer->failure = fs_sync(racer->rig->fs);
		if (!racer->failure)
			racer->failure =
				rig_verify(racer->rig, racer->name, racer->rounds, RACE_SIZE);
		if (!racer->failure)
			racer->failure = rig_verify(racer->rig, "old", 1, MIB);
	}
	return NULL;
}

static void threads_that_read_and_write_race_every_job(void)
{
	struct rig *rig = rig_new(7, LACUNA_RS, 4, 2);
	struct racer racers[RACERS];
	pthread_t threads[RACERS];
	atomic_bool finished = false;

	rig->options.background = true;
	rig_reopen(rig);
	CHECK(rig_write(rig, "old", 1, 0, MIB) == 0);
	for (int i = 0; i < RACERS; i++) {
		racers[i] = (struct racer){ .rig = rig,
					    .name = { (char)('a' + i) },
					    .finished = &finished };
		REQUIRE(pthread_create(&threads[i], NULL, race, &racers[i]) == 0);
	}

	for (unsigned round = 0; round < 6; round++) {
		struct policy policy = { LACUNA_RS + round % 4, 3 + round % 2, 2 };

		CHECK(pool_set_policy(rig->pool, ROOT_INODE, &policy, &rig->why) == 0);
		CHECK(RIG_RUN(rig, rebalance) == 0);
		if (round % 2)
			sim_erase(round);
		CHECK(RIG_RUN(rig, replace, rig->disks[round], rig->disks[7 + round]) == 0);
		CHECK(pool_settle(rig->pool) == 0 && RIG_RUN(rig, repair) == 0);
		CHECK(rig_health(rig)->verdict == POOL_HEALTHY);
	}

	finished = true;
	for (int i = 0; i < RACERS; i++)
		CHECK(pthread_join(threads[i], NULL) == 0 && racers[i].failure == 0 &&
		      racers[i].rounds > 0);
	CHECK(!strstr(rig->said, "damaged:"));
	rig_free(rig);
}

/* The pause is far shorter than that after which any change commits. */
static void a_pause_in_writing_commits(void)
{
	struct rig *rig = rig_new(3, LACUNA_RS, 2, 1);
	const struct rooms *rooms = pool_rooms(rig->pool);

	REQUIRE(rig_write(rig, "new", 1, 0, KIB) == 0);
	clock_sleep(500);
	rooms_lock(rooms);
	uint64_t before = txn_durable_epoch(rooms->txns);
	txn_tick(rooms->txns, false);
	CHECK(txn_durable_epoch(rooms->txns) > before);
	rooms_unlock(rooms);
	rig_free(rig);
}

const struct unit_test unit_tests[] = {
	TEST(a_stopped_scrub_resumes_where_it_stopped),
	TEST(a_second_job_is_refused_by_name_and_status_shows_the_first),
	TEST(repair_takes_the_least_protected_segment_first),
	TEST(replacing_reads_only_live_runs),
	TEST(a_removal_that_cannot_work_is_refused_with_the_numbers),
	TEST(rebalance_levels_the_members),
	TEST(a_pause_in_writing_commits),
	TEST(threads_that_read_and_write_race_every_job),
	{ 0 },
};
