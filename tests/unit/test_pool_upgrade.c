/* Power cuts while a pool of the first release is upgraded. */
#include "tests/unit/pool/rig.h"

static struct rig *first_release_pool(bool large, bool torn)
{
	const char *source = getenv("srcdir");
	char archive[PATH_MAX];
	struct sim_file log;

	snprintf(archive, sizeof(archive), "%s/tests/samples/pool-1.tar.gz", source ? source : ".");

	struct rig *rig = rig_from_sample(archive, 5);
	rig->options.small_metadata = large ? 100 : 0;
	REQUIRE(sim_find(4, JOURNAL_DIRECTORY, "log", 0, &log));
	if (torn)
		sim_truncate(4, JOURNAL_DIRECTORY, log.name, log.size - 100);
	return rig;
}

/* The first writable opening and the checkpoints that follow: at every call, given LACUNA_CUTS. */
static void a_cut_anywhere_in_an_upgrade_loses_nothing(void)
{
	uint64_t random = unit_seed(), expected[2] = { 0 }, found = 0;
	struct rig *rig;

	for (int large = 0; large < 2; large++) {
		rig = first_release_pool(large, false);
		rig->options.read_only = true;
		REQUIRE(rig_open(rig) == 0 && rig_digest(rig, &expected[large]) == 0);
		rig_free(rig);
	}

	unsigned stride = getenv("LACUNA_CUTS") ? 1 : 7;
	for (unsigned calls = unit_seed() % stride, finished = 0; finished < 2; calls += stride) {
		bool torn = unit_below(&random, 2), degraded = unit_below(&random, 3) == 0;

		rig = first_release_pool(calls % 2, torn);
		sim_set_state(0, degraded ? SIM_AWAY : SIM_SOUND);
		sim_cut_after(calls);
		if (rig_open(rig) == 0)
			pool_settle(rig->pool);
		rig_close(rig);
		finished += !sim_is_cut() && calls % 2;
		sim_restart(unit_below(&random, 5), &random);

		sim_erase(0);
		if (!torn)
			sim_erase(1 + (unsigned)unit_below(&random, 4));
		REQUIRE((unit_below(&random, 2) ? rig_open(rig) : rig_recover(rig)) == 0);
		REQUIRE(rig_digest(rig, &found) == 0 && found == expected[calls % 2] &&
			!rig_health(rig)->doubt);
		REQUIRE(rig_write(rig, "new", 1, 0, KIB) == 0 && rig_close(rig) == 0);
		REQUIRE(rig_recover(rig) == 0 && rig_verify(rig, "new", 1, KIB) == 0);
		rig_free(rig);
	}
}

const struct unit_test unit_tests[] = {
	TEST(a_cut_anywhere_in_an_upgrade_loses_nothing),
	{ 0 },
};
