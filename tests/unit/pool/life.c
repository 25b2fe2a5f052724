#include "tests/unit/pool/life.h"

#include "fusefs/common/bits.h"
#include "fusefs/mount/service.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <inttypes.h>
#include <stdarg.h>
#include <sys/wait.h>
#include <unistd.h>

#define MAX_ADVICE 20

void life_note(struct life *life, const char *format, ...)
{
	size_t used = strlen(life->story);
	va_list list;

	va_start(list, format);
	vsnprintf(life->story + used, sizeof(life->story) - used, format, list);
	va_end(list);
	if (life->rig->options.log)
		fprintf(stderr, "%s\n", life->story + used);
}

void life_fail(struct life *life, const char *format, ...)
{
	va_list list;

	fprintf(stderr, "\nLACUNA_SEED=%" PRIu64 " LACUNA_LIVES=1:%s\n  => ", life->seed,
		life->story);
	va_start(list, format);
	vfprintf(stderr, format, list);
	va_end(list);
	fputc('\n', stderr);
	life->failed = true;
}

int64_t life_wanted(struct life *life, const struct life_file *file)
{
	char source[PATH_MAX];
	struct policy policy;
	struct inode inode;
	int64_t m = 0;

	for (unsigned i = 0; i < LIFE_DIRECTORIES; i++) {
		if (fs_lookup(life->rig->fs, life->directories[i], file->name, &inode) < 0)
			continue;
		fs_forget(life->rig->fs, inode.id, 1);
		if (pool_policy(life->rig->pool, life->directories[i], &policy, source) == 0)
			m = policy.m > m ? policy.m : m;
	}
	return m;
}

void life_reopen(struct life *life)
{
	bool power_lost = unit_below(&life->random, 2);

	rig_close(life->rig);
	if (sim_is_cut())
		life_note(life, power_lost ? " (power cut)" : " (killed)");
	sim_restart(sim_is_cut() && power_lost, &life->random);
	if (rig_open(life->rig) < 0)
		life_fail(life, "the pool does not open: %s", life->rig->why.text);
	REQUIRE(life->rig->pool);
}

const struct health *life_health(struct life *life)
{
	if (pool_health(life->rig->pool, true, &life->rig->health) == 0)
		return &life->rig->health;
	life_note(life, " (stopped)");
	life_reopen(life);
	return rig_health(life->rig);
}

/* The disks whose bytes could be had at this instant. */
static uint64_t answering(const struct life *life)
{
	uint64_t disks = 0;

	for (unsigned disk = 0; disk < life->disk_count; disk++) {
		enum sim_state state = life->states[disk];

		disks |=
			state == SIM_DEAD || state == SIM_AWAY || state == SIM_HUNG ? 0 : bit(disk);
	}
	return disks;
}

/* Where some data lies, going by the rows and not by the report that is on trial. */
struct stripe {
	uint64_t disks;
	int64_t k;
};

static int64_t spare(const struct stripe *stripe, uint64_t among)
{
	return bit_count(stripe->disks & among) - stripe->k;
}

static struct stripe stripe_of(struct meta *meta, const struct extent *extent)
{
	struct run_row run = { .id = extent->run };
	struct segment_row segment = { 0 };
	struct stripe stripe = { 0 };

	/* What is still in the write buffer is a copy of bytes that lie elsewhere too. */
	if (meta_get(meta, TABLE_RUN, &run) < 0)
		return (struct stripe){ UINT64_MAX, 0 };
	segment.id = run.segment;
	REQUIRE(meta_get(meta, TABLE_SEGMENT, &segment) == 0);
	for (int64_t i = 0; i < segment.width; i++) {
		struct member_row member = { .number = segment.members[i] };

		REQUIRE(meta_get(meta, TABLE_MEMBER, &member) == 0);
		stripe.disks |= bit(rig_disk_of(member.path));
	}
	stripe.k = segment.policy.k;
	return stripe;
}

/* Lowers *weakest to the stripe of the file that can spare the fewest of some disks. */
static void find_weakest(struct life *life, const struct life_file *file, uint64_t among,
			 struct stripe *weakest)
{
	struct meta *meta = rooms_lock(pool_rooms(life->rig->pool));
	struct extent extent = { 0 };

	while (meta_extent_from(meta, file->inode, extent.offset + extent.length, &extent) == 0) {
		struct stripe stripe = stripe_of(meta, &extent);

		if (spare(&stripe, among) < spare(weakest, among))
			*weakest = stripe;
	}
	rooms_unlock(pool_rooms(life->rig->pool));
}

static uint64_t member_disks(const struct health *health)
{
	uint64_t disks = 0;

	for (unsigned i = 0; i < health->member_count; i++)
		disks |= bit(rig_disk_of(health->members[i].path));
	return disks;
}

static uint64_t journal_disks(const struct life *life)
{
	uint64_t disks = 0;

	for (unsigned disk = 0; disk < life->disk_count; disk++)
		if (sim_find(disk, JOURNAL_DIRECTORY, ".log.", 0, &(struct sim_file){ 0 }))
			disks |= bit(disk);
	return disks;
}

/*
 * Those that hurt most hold the weakest stripe and the journal, and have no rot that would be lost
 * with them.
 */
static uint64_t choose_victims(struct life *life, uint64_t candidates, uint64_t stripe,
			       unsigned count)
{
	const uint64_t preferred[] = { stripe & journal_disks(life) & ~life->rotten,
				       stripe & ~life->rotten, stripe, UINT64_MAX };
	uint64_t victims = 0;

	for (size_t i = 0; i < ARRAY_SIZE(preferred); i++) {
		while (bit_count(victims) < count && (candidates & preferred[i] & ~victims))
			victims |= candidates & preferred[i] &
				   bit((unsigned)unit_below(&life->random, life->disk_count));
	}
	return victims;
}

/* In the child. Returns whether the file, or with NULL every one, can be had from these disks. */
static bool read_back(struct life *life, uint64_t kept, const struct life_file *only)
{
	struct env_options options = { .disk = &sim_disk, .read_only = true };
	struct rig *rig = life->rig;
	char *paths[SIM_DISKS], directory[128];
	unsigned count = 0;

	sim_restart(true, &life->random);
	for (unsigned disk = 0; disk < life->disk_count; disk++) {
		sim_set_state(disk, kept & bit(disk) ? SIM_SOUND : SIM_AWAY);
		if (kept & bit(disk))
			paths[count++] = rig->disks[disk];
	}
	snprintf(directory, sizeof(directory), "%s/copy", rig->base);

	int rc = pool_recover(&rig->pool, directory, paths, count, &options, &rig->why);
	if (rc == 0)
		rc = fs_open(&rig->fs, pool_rooms(rig->pool),
			     &(struct fs_options){ .no_atime = true });
	if (rc < 0)
		fprintf(stderr, "\nrecovery failed: %s", rig->why.text);
	for (unsigned i = 0; rc == 0 && i < life->file_count; i++) {
		const struct life_file *file = &life->files[i];

		if (file->acknowledged && (!only || file == only))
			rc = rig_verify(rig, file->name, file->tag, file->size);
		if (rc == 0 && life->kept[i].acknowledged && !only)
			rc = rig_verify_in(rig, inode_in(life->snapshot.id, ROOT_INODE), file->name,
					   file->tag, file->size);
		if (rc < 0)
			fprintf(stderr, "\n%s: %s", file->name, strerror(-rc));
	}
	return rc == 0;
}

/* On a copy, the power is cut, and the pool directory is lost with all but some disks. */
static bool survives(struct life *life, uint64_t kept, const struct life_file *only)
{
	const struct rooms *rooms = pool_rooms(life->rig->pool);
	char copy[128];
	int status;

	rooms_lock(rooms);
	pid_t child = sim_fork();
	if (child == 0)
		_exit(read_back(life, kept, only) ? 0 : 1);
	rooms_unlock(rooms);

	REQUIRE(child > 0 && waitpid(child, &status, 0) == child);
	snprintf(copy, sizeof(copy), "%s/copy", life->rig->base);
	rig_remove_tree(copy);
	return status == 0;
}

/* A tolerance of 0 is also what is said of less, so then the disks that will return may help. */
static void check_tolerance(struct life *life, const struct health *health)
{
	uint64_t kept = answering(life);
	struct stripe weakest = { UINT64_MAX, 0 };

	for (unsigned disk = 0; health->tolerance == 0 && disk < life->disk_count; disk++)
		kept |= life->states[disk] == SIM_DEAD ? 0 : bit(disk);
	for (unsigned i = 0; i < life->file_count; i++) {
		if (life->files[i].acknowledged)
			find_weakest(life, &life->files[i], kept, &weakest);
		if (life->kept[i].acknowledged)
			find_weakest(life, &life->kept[i], kept, &weakest);
	}

	uint64_t victims =
		choose_victims(life, kept & member_disks(health), weakest.disks, health->tolerance);
	if (!survives(life, kept & ~victims, NULL))
		life_fail(life, "the tolerance is %u, and data is lost with the disks %#" PRIx64,
			  health->tolerance, victims);
}

static void check_file(struct life *life, const struct health *health, struct life_file *file,
		       bool on_a_copy)
{
	struct stripe weakest = { UINT64_MAX, 0 };
	int64_t wanted = life_wanted(life, file);
	uint64_t all = bits_below(life->disk_count);

	file->owed = wanted < file->owed ? wanted : file->owed;
	find_weakest(life, file, all, &weakest);
	if (spare(&weakest, all) < file->owed)
		life_fail(life, "%s was written with m=%" PRId64 ", and has less", file->name,
			  file->owed);
	if (health->verdict != POOL_HEALTHY)
		return;

	uint64_t kept = answering(life) & member_disks(health);
	if (spare(&weakest, kept) < wanted ||
	    (on_a_copy &&
	     !survives(life, kept & ~choose_victims(life, kept, weakest.disks, (unsigned)wanted),
		       file)))
		life_fail(life, "the pool is healthy, and %s lacks its m=%" PRId64, file->name,
			  wanted);
}

/* A snapshot's file is owed what it was owed then, whatever has become of the present one. */
static void check_kept(struct life *life, const struct life_file *file)
{
	struct stripe weakest = { UINT64_MAX, 0 };
	uint64_t all = bits_below(life->disk_count);

	find_weakest(life, file, all, &weakest);
	if (spare(&weakest, all) < file->owed)
		life_fail(life, "%s had m=%" PRId64 " in the snapshot, and has less", file->name,
			  file->owed);
}

void life_check(struct life *life)
{
	/* A scrub that resumes skips what it had checked before the rot. */
	for (int pass = 0; life->rotten && pass < 2; pass++) {
		life->rig->said[0] = '\0';
		RIG_RUN(life->rig, scrub);
		if (!strstr(life->rig->said, "resuming"))
			break;
	}

	const struct health *health = life_health(life);
	uint64_t chosen = unit_below(&life->random, life->file_count + 1);

	life_note(life, " [%s %u]",
		  (const char *[]){ "healthy", "degraded", "lost" }[health->verdict],
		  health->tolerance);
	if (health->verdict == POOL_HEALTHY && pool_read_only(life->rig->pool))
		life_fail(life, "the pool is healthy, and read-only");
	check_tolerance(life, health);
	for (unsigned i = 0; i < life->file_count && !life->failed && !health->doubt; i++) {
		if (life->files[i].acknowledged && !health->snapshots.rolling_back)
			check_file(life, health, &life->files[i], i == chosen);
		if (life->kept[i].acknowledged)
			check_kept(life, &life->kept[i]);
	}
}

static void type_command(struct life *life, char *command)
{
	static const struct job_kind *const kinds[] = { &scrub_job, &repair_job, &remove_job,
							&replace_job };
	const struct job_kind *kind = NULL;
	const char *paths[4] = { 0 };
	unsigned count = 0;

	strsep(&command, " ");
	const char *name = strsep(&command, " ");
	strsep(&command, " ");
	for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
		kind = strcmp(kinds[i]->name, name) == 0 ? kinds[i] : kind;

	life_note(life, "\n  advised: %s", name);
	for (const char *word; count < 3 && (word = strsep(&command, " "));) {
		life_note(life, " %s", basename(word));
		if (strcmp(word, "--cancel") == 0)
			kind = &cancel_job;
		else if (strcmp(word, "NEW-DIRECTORY") == 0)
			paths[count++] = life->rig->disks[life->disk_count++];
		else
			paths[count++] = word;
	}
	if (!kind)
		life_reopen(life);
	else if (rig_run(life->rig, kind, paths) < 0)
		life_note(life, ": %s", life->rig->job.why.text);
}

void life_follow_advice(struct life *life)
{
	const struct health *health = &life->rig->health;

	for (int typed = 0; !life->failed && life_health(life)->verdict != POOL_HEALTHY; typed++) {
		json_t *advice =
			advice_for(health, &(struct service){ .directory = life->rig->directory,
							      .mountpoint = "MOUNTPOINT" });
		const char *first =
			json_string_value(json_object_get(json_array_get(advice, 0), "command"));
		char command[PATH_MAX];

		snprintf(command, sizeof(command), "%s", first ? first : "");
		json_decref(advice);
		if (!command[0] || typed == MAX_ADVICE)
			life_fail(life,
				  "the advice does not lead to a healthy pool; read-only: %s; "
				  "commit error: %s",
				  health->read_only ? health->read_only : "no",
				  health->commit_error ? health->commit_error : "none");
		else
			type_command(life, command);
		if (!life->failed)
			life_check(life);
	}
}
