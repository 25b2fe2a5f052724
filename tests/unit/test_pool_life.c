/*
 * Seeded lives of a pool: writes, clones, links, policies, snapshots and every job, interrupted at
 * random, among disks that die, hang, fill, rot and return. LACUNA_LIVES says how many; life.c has
 * the checks.
 *
 * Harm that lasts is done only while status claims that the pool can take it. So no data may ever
 * be lost, however many passing faults come on top.
 *
 * One life in four is crowded: its members are small and unequal, it is filled up again and again,
 * and one file has clones by the thousand. One in three is so wide that a majority need not meet
 * the journal's set. In any life, every step must come to an end.
 */
#include "fusefs/common/bits.h"
#include "fusefs/common/clock.h"
#include "plugin/common/bytes.h"
#include "tests/unit/pool/life.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <unistd.h>

#define STEPS 30
#define MOST_MEMBERS 9
#define WIDE_BY 6
#define DISK_SIZE (12 * MIB)
#define CLONES 1500
#define CLONE_SIZE (20 * KIB)

/* A job in these pools takes some hundreds of steps, and well under a second. */
#define MOST_JOB_STEPS 100000
#define MOST_SECONDS 600

static bool is_crowded(const struct life *life)
{
	return life->seed % 4 == 2;
}

static unsigned extra_members(const struct life *life)
{
	return life->seed % 3 == 0 ? WIDE_BY : 0;
}

static uint64_t size_of_disk(const struct life *life, unsigned disk)
{
	return is_crowded(life) ? (2 + (life->seed / 4 + disk) % 4) * MIB : DISK_SIZE;
}

static unsigned below(struct life *life, uint64_t limit)
{
	return (unsigned)unit_below(&life->random, limit);
}

static unsigned some_disk(struct life *life)
{
	const struct health *health = &life->rig->health;

	return rig_disk_of(health->members[below(life, health->member_count)].path);
}

static struct life_file *some_file(struct life *life)
{
	struct life_file *file = &life->files[below(life, life->file_count + !life->file_count)];

	return file->acknowledged ? file : NULL;
}

static void set_state(struct life *life, unsigned disk, enum sim_state state)
{
	static const char *const names[] = { [SIM_SOUND] = "is sound",
					     [SIM_AWAY] = "is away",
					     [SIM_DEAD] = "dies",
					     [SIM_READ_ONLY] = "turns read-only",
					     [SIM_QUOTA] = "reaches its quota",
					     [SIM_HUNG] = "hangs" };

	if (life->states[disk] == SIM_DEAD || life->states[disk] == state)
		return;
	life_note(life, " (d%u %s)", disk, names[state]);
	life->states[disk] = state;
	sim_set_state(disk, state);
}

/* One in four is a clone, if there is a file to make it of. */
static bool fill_file(struct life *life, struct life_file *file)
{
	const struct life_file *source = below(life, 4) ? NULL : some_file(life);

	if (!source)
		return rig_write(life->rig, file->name, file->tag, 0, file->size) == 0;
	life_note(life, " as a clone of %s", source->name);
	file->tag = source->tag;
	file->size = source->size;
	return fs_copy(life->rig->fs, (struct range){ source->inode, 0, (int64_t)file->size },
		       file->inode, 0) == (int64_t)file->size;
}

static void write_file(struct life *life)
{
	if (life->file_count == LIFE_FILES)
		return;

	unsigned number = life->file_count++, directory = below(life, LIFE_DIRECTORIES);
	struct life_file *file = &life->files[number];
	struct fs *fs = life->rig->fs;
	struct inode inode;

	*file = (struct life_file){
		.tag = number, .size = 1 + below(life, below(life, 3) ? 40 * KIB : 400 * KIB)
	};
	snprintf(file->name, sizeof(file->name), "f%u", number);
	life_note(life, "write %s in %u", file->name, directory);
	file->inode = rig_file(life->rig, file->name);
	if (file->inode < 0 ||
	    (directory > 0 &&
	     fs_link(fs, file->inode, life->directories[directory], file->name, &inode) < 0))
		return;
	file->owed = life_wanted(life, file);
	file->acknowledged = fill_file(life, file) && fs_sync(fs) == 0;
}

/* The bytes are the same, so only their place changes. */
static void overwrite_file(struct life *life)
{
	struct life_file *file = some_file(life);
	size_t offset = file ? below(life, file->size) : 0;

	if (!file)
		return;
	life_note(life, "overwrite %s", file->name);
	rig_write(life->rig, file->name, file->tag, offset, 1 + below(life, file->size - offset));
	fs_sync(life->rig->fs);
}

/* What is acknowledged may be in the journal alone, ahead of the other file's bytes. */
static void sync_beside_copy(struct life *life)
{
	struct life_file *large = some_file(life);

	if (!large || life->file_count == LIFE_FILES)
		return;

	unsigned number = life->file_count++;
	struct life_file *file = &life->files[number];
	struct rig *rig = life->rig;

	*file = (struct life_file){ .tag = number, .size = 1 + below(life, 40 * KIB) };
	snprintf(file->name, sizeof(file->name), "f%u", number);
	life_note(life, "sync %s beside %s", file->name, large->name);
	file->inode = rig_file(rig, file->name);
	if (file->inode < 0 || fs_sync(rig->fs) < 0)
		return;
	file->owed = life_wanted(life, file);
	for (size_t total = 0; total < 300 * KIB; total += max_u64(large->size, 4 * KIB))
		rig_write(rig, large->name, large->tag, 0, large->size);
	file->acknowledged = rig_write(rig, file->name, file->tag, 0, file->size) == 0 &&
			     fs_sync_file(rig->fs, file->inode) == 0;
}

static void delete_file(struct life *life)
{
	struct life_file *file = some_file(life);

	if (!file)
		return;
	life_note(life, "delete %s", file->name);
	file->acknowledged = false;
	for (unsigned i = 0; i < LIFE_DIRECTORIES; i++)
		fs_remove(life->rig->fs, life->directories[i], file->name, false);
	fs_sync(life->rig->fs);
}

static void link_or_unlink(struct life *life)
{
	unsigned directory = 1 + below(life, LIFE_DIRECTORIES - 1);
	struct life_file *file = some_file(life);
	struct inode inode;

	if (!file)
		return;
	life_note(life, "link or unlink %s in %u", file->name, directory);
	if (fs_link(life->rig->fs, file->inode, life->directories[directory], file->name, &inode) ==
	    -EEXIST)
		fs_remove(life->rig->fs, life->directories[directory], file->name, false);
	fs_sync(life->rig->fs);
}

static void change_policy(struct life *life)
{
	unsigned directory = below(life, LIFE_DIRECTORIES);
	struct policy policy = { LACUNA_RS, 1 + below(life, 4), 1 + below(life, 3) };

	life_note(life, "policy %" PRId64 "+%" PRId64 " on %u", policy.k, policy.m, directory);
	pool_set_policy(life->rig->pool, life->directories[directory], &policy, &life->rig->why);
}

static void delete_snapshot(struct life *life)
{
	if (!life->snapshot.id)
		return;
	life_note(life, "delete the snapshot ");
	pool_delete_snapshots(life->rig->pool, (char *[]){ life->snapshot.name }, 1,
			      &life->rig->why);
	memset(life->kept, 0, sizeof(life->kept));
	life->snapshot.id = 0;
}

static void take_snapshot(struct life *life)
{
	struct snapshot_row taken;
	char name[16];

	delete_snapshot(life);
	life_note(life, "take a snapshot");
	snprintf(name, sizeof(name), "%u", below(life, UINT32_MAX));
	if (pool_snapshot(life->rig->pool, name, &taken, &life->rig->why) < 0)
		return;
	life->snapshot = taken;
	for (unsigned i = 0; i < life->file_count; i++) {
		life->kept[i] = life->files[i];
		life->kept[i].inode = inode_in(taken.id, life->files[i].inode);
	}
}

/* After one that fails, only the files that are on both sides of it are sure to be there. */
static void roll_back(struct life *life)
{
	if (!life->snapshot.id)
		return;
	life_note(life, "roll back");

	bool done = rig_roll_back(life->rig, life->snapshot.name) == 0;
	for (unsigned i = 0; i < life->file_count; i++) {
		struct life_file *file = &life->files[i];

		file->acknowledged = life->kept[i].acknowledged && (done || file->acknowledged);
		file->owed = life->kept[i].owed < file->owed ? life->kept[i].owed : file->owed;
	}
}

static void passing_fault(struct life *life)
{
	static const enum sim_state states[] = { SIM_AWAY, SIM_AWAY, SIM_READ_ONLY, SIM_QUOTA };

	set_state(life, some_disk(life), states[below(life, ARRAY_SIZE(states))]);
}

static void fill_disk(struct life *life)
{
	unsigned disk = some_disk(life);

	life_note(life, "fill d%u", disk);
	sim_set_size(disk, sim_used(disk) + below(life, 64 * KIB));
}

static void end_faults(struct life *life)
{
	life_note(life, "end faults");
	for (unsigned disk = 0; disk < life->disk_count; disk++) {
		set_state(life, disk, SIM_SOUND);
		sim_set_size(disk, size_of_disk(life, disk));
	}
}

static void kill_disk(struct life *life)
{
	if (life->rig->health.tolerance > 0)
		set_state(life, some_disk(life), SIM_DEAD);
}

static void rot(struct life *life)
{
	unsigned disk = some_disk(life);
	const char *directory = below(life, 3) ? DATA_DIRECTORY : JOURNAL_DIRECTORY;

	if (life->rig->health.tolerance == 0 || !sim_rot(disk, directory, &life->random))
		return;
	life_note(life, "rot in d%u/%s", disk, directory);
	life->rotten |= bit(disk);
}

static bool meddle(void *context, uint64_t done, uint64_t total)
{
	struct life *life = ((struct rig *)context)->owner;
	unsigned choice = below(life, 40);

	(void)done, (void)total;
	if (++life->job_steps > MOST_JOB_STEPS) {
		life_fail(life, "the job does not end");
		return false;
	}
	if (choice == 0)
		passing_fault(life);
	else if (choice == 1)
		set_state(life, life->disk_count - 1, SIM_AWAY);
	else if (choice == 2)
		write_file(life);
	return choice != 3;
}

static void run_job(struct life *life)
{
	static const struct job_kind *const kinds[] = { &scrub_job,   &repair_job, &rebalance_job,
							&add_job,     &remove_job, &replace_job,
							&replace_job, &cancel_job };
	const struct job_kind *kind = kinds[below(life, ARRAY_SIZE(kinds))];
	struct rig *rig = life->rig;
	const char *paths[3] = { kind->paths > 0 ? rig->disks[some_disk(life)] : NULL };

	if (kind == &add_job || kind == &replace_job) {
		if (rig->health.member_count >= MOST_MEMBERS + extra_members(life))
			return;
		paths[kind->paths - 1] = rig->disks[life->disk_count++];
	}
	life_note(life, "%s %s %s", kind->name, paths[0] ? basename(paths[0]) : "",
		  paths[1] ? basename(paths[1]) : "");
	life->job_steps = 0;
	rig->job.progress = meddle;
	life_note(life, ": %d", rig_run(rig, kind, paths));
	rig->job.progress = NULL;
}

/* Otherwise a scrub would always be the first to meet the rot. */
static void run_job_on_rot(struct life *life)
{
	unsigned disk = some_disk(life), other = some_disk(life);
	struct rig *rig = life->rig;

	if (rig->health.tolerance == 0 || rig->health.member_count >= MOST_MEMBERS)
		return;
	for (int i = 0; i < 8; i++)
		sim_rot(disk, DATA_DIRECTORY, &life->random);
	life_note(life, "rot in d%u, ", disk);
	life->rotten |= bit(disk);
	if (below(life, 2)) {
		run_job(life);
		return;
	}
	set_state(life, other, SIM_AWAY);
	life_note(life, "replace d%u", other);
	life_note(life, ": %d",
		  RIG_RUN(rig, replace, rig->disks[other], rig->disks[life->disk_count++]));
}

static void settle(struct life *life)
{
	life_note(life, "settle");
	pool_settle(life->rig->pool);
}

static void reopen(struct life *life)
{
	life_note(life, "reopen");
	life_reopen(life);
}

static void *end_hang(void *argument)
{
	const unsigned *hang = argument;

	clock_sleep(hang[1]);
	sim_set_state(hang[0], SIM_SOUND);
	return NULL;
}

/* Some outlast the patience of reads, and a few that of writes. */
static void hang(struct life *life)
{
	unsigned hang[] = { some_disk(life), 50U << below(life, 7) };
	pthread_t timer;

	if (life->states[hang[0]] != SIM_SOUND || below(life, 4) > 0)
		return;
	set_state(life, hang[0], SIM_HUNG);
	REQUIRE(pthread_create(&timer, NULL, end_hang, hang) == 0);
	write_file(life);
	life_note(life, ", scrub");
	RIG_RUN(life->rig, scrub);
	REQUIRE(pthread_join(timer, NULL) == 0);
	set_state(life, hang[0], SIM_SOUND);
}

/* Fills the pool, and then punches holes all over the filler, which compaction has to reclaim. */
static void crowd(struct life *life)
{
	struct rig *rig = life->rig;
	size_t size = 0, hole = (1 + below(life, 16)) * 4 * KIB;

	life_note(life, "fill the pool, ");
	while (rig_write(rig, "filler", 0, size, 64 * KIB) == 0 && size < 64 * MIB)
		size += 64 * KIB;
	for (size_t offset = 0; offset < size; offset += 256 * KIB)
		fs_fallocate(rig->fs, rig_file(rig, "filler"),
			     FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (int64_t)offset,
			     (int64_t)hole);
	fs_sync(rig->fs);
}

static void make_clones(struct life *life)
{
	struct rig *rig = life->rig;
	char name[16];

	REQUIRE(rig_write(rig, "template", 99, 0, CLONE_SIZE) == 0);
	for (unsigned i = 0; i < CLONES; i++) {
		snprintf(name, sizeof(name), "c%u", i);
		REQUIRE(fs_copy(rig->fs, (struct range){ rig_file(rig, "template"), 0, CLONE_SIZE },
				rig_file(rig, name), 0) == CLONE_SIZE);
	}
}

static void check_clones(struct life *life)
{
	char name[16];

	for (unsigned i = 0; i < CLONES && !life->failed; i += 1 + below(life, 20)) {
		snprintf(name, sizeof(name), "c%u", i);
		if (rig_verify(life->rig, name, 99, CLONE_SIZE) < 0)
			life_fail(life, "the clone %s is lost", name);
	}
}

static const struct life *watched;

static void give_up(int signal)
{
	static const char verdict[] = "\n  => this step does not end\n";

	(void)signal;
	_exit(1 + (write(STDERR_FILENO, watched->story, strlen(watched->story)) < 0 ||
		   write(STDERR_FILENO, verdict, sizeof(verdict) - 1) < 0));
}

static void take_step(struct life *life)
{
	static void (*const steps[])(struct life *) = {
		write_file,
		write_file,
		write_file,
		write_file,
		overwrite_file,
		delete_file,
		link_or_unlink,
		link_or_unlink,
		change_policy,
		change_policy,
		run_job,
		run_job,
		run_job,
		run_job,
		settle,
		settle,
		reopen,
		passing_fault,
		passing_fault,
		fill_disk,
		end_faults,
		end_faults,
		end_faults,
		kill_disk,
		rot,
		hang,
		take_snapshot,
		take_snapshot,
		delete_snapshot,
		roll_back,
		sync_beside_copy,
	};
	void (*step)(struct life *) = steps[below(life, ARRAY_SIZE(steps))];
	bool cut = step != hang && step != reopen && below(life, 8) == 0;

	life_note(life, "\n  ");
	alarm(MOST_SECONDS);
	if (is_crowded(life) && below(life, 6) == 0)
		crowd(life);
	if (cut)
		sim_cut_after(below(life, 1U << below(life, 9)));
	if (step == run_job && below(life, 3) == 0)
		step = run_job_on_rot;
	life_watch_reads();
	step(life);
	if (cut)
		life_reopen(life);
	else
		life_check_reads(life);
}

static void begin(struct life *life)
{
	life->disk_count = 6 + below(life, 2) + extra_members(life);
	life->rig = rig_new(life->disk_count, LACUNA_RS, 2 + below(life, 3), 2);
	life->rig->owner = life;
	for (unsigned disk = 0; disk < SIM_DISKS; disk++)
		sim_set_size(disk, size_of_disk(life, disk));

	life->directories[0] = ROOT_INODE;
	for (unsigned i = 1; i < LIFE_DIRECTORIES; i++) {
		struct inode inode;

		REQUIRE(fs_make(life->rig->fs, ROOT_INODE, (char[]){ (char)('0' + i), 0 },
				&(struct making){ .mode = S_IFDIR | 0755 }, &inode) == 0);
		life->directories[i] = inode.id;
	}
	if (is_crowded(life)) {
		rig_health(life->rig);
		make_clones(life);
	}
	REQUIRE(fs_sync(life->rig->fs) == 0);
	rig_health(life->rig);
}

/* Each dead disk gives way to an empty one at its path. */
static void recover_health(struct life *life)
{
	life_note(life, "\n  ");
	end_faults(life);
	for (unsigned disk = 0; disk < life->disk_count; disk++) {
		if (life->states[disk] != SIM_DEAD)
			continue;
		sim_erase(disk);
		sim_set_state(disk, life->states[disk] = SIM_SOUND);
	}

	/* No advice can make room for more parity than the disks hold. */
	for (unsigned disk = 0; is_crowded(life) && disk < SIM_DISKS; disk++)
		sim_set_size(disk, 4 * DISK_SIZE);
	life_check(life);
	life_follow_advice(life);
	if (is_crowded(life))
		check_clones(life);
	if (!life->failed &&
	    (rig_write(life->rig, "last", 0, 0, 100 * KIB) < 0 || fs_sync(life->rig->fs) < 0))
		life_fail(life, "the pool is healthy, and cannot be written");
}

static bool live(uint64_t seed)
{
	struct life life = { .seed = seed, .random = seed };

	watched = &life;
	REQUIRE(signal(SIGALRM, give_up) != SIG_ERR);
	begin(&life);
	for (int i = 0; i < STEPS && !life.failed; i++) {
		take_step(&life);
		life_check(&life);
	}
	if (!life.failed)
		recover_health(&life);
	rig_free(life.rig);
	alarm(0);
	watched = NULL;
	return !life.failed;
}

static void status_never_overstates_and_its_advice_leads_to_health(void)
{
	const char *given = getenv("LACUNA_LIVES");
	uint64_t lives = given ? strtoull(given, NULL, 10) : 8;

	for (uint64_t i = 0; i < lives; i++)
		REQUIRE(live(unit_seed() + i));
}

const struct unit_test unit_tests[] = {
	TEST(status_never_overstates_and_its_advice_leads_to_health),
	{ 0 },
};
