/*
 * What users wait for, in a pool of a million files and in one of ten million and 100 TB.
 *
 *	bench_scale DIRECTORY [FILES]
 *
 * FILES is the larger size. Each figure comes from a process of its own, which opens the pool as
 * the daemon does and calls the filesystem without FUSE. phantom.h says how the pools are made.
 */
#include "fusefs/common/clock.h"
#include "fusefs/fs/fs.h"
#include "fusefs/pool/health.h"
#include "meta/queries.h"
#include "meta/tombstones.h"
#include "tests/bench/phantom.h"
#include "tests/bench/requests.h"

#include <err.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define ROUNDS 7
#define FLAPS 3

enum figure {
	MOUNT,
	MOUNT_AFTER_KILL,
	STATUS,
	XATTR,
	WRITE,
	WRITE_WITH_POLICY,
	WRITE_AMONG,
	COMPACTION_CHOICE,
	OLD_LISTING,
	WAIT_IDLE,
	WAIT_SWEEP,
	WAIT_STATUS,
	WAIT_CHECKPOINT,
	WAIT_FLAPS,
	WAIT_DELETION,
	WAIT_LISTING,
	WAIT_MOVE,
	TRUNCATION,
	CHECKPOINT_TIME,
	CHECKPOINT_SIZE,
	FLAP_BYTES,
	DELETION_RATE,
	MEMORY,
	FIGURES,
};

static const char *const figure_names[FIGURES] = {
	[MOUNT] = "Clean mount, ms",
	[MOUNT_AFTER_KILL] = "Mount after a kill, ms",
	[STATUS] = "Status, ms",
	[XATTR] = "An xattr, of 100 and of 1,000, us",
	[WRITE] = "A write, 100 and 1,000 deep, us",
	[WRITE_WITH_POLICY] = "  under a second policy, us",
	[WRITE_AMONG] = "  in 6 and 60 members, preallocated, us",
	[COMPACTION_CHOICE] = "Choosing what to compact, us",
	[OLD_LISTING] = "Listing an old snapshot, us",
	[WAIT_IDLE] = "Longest call with nothing else, ms",
	[WAIT_SWEEP] = "  during the sweep, ms",
	[WAIT_STATUS] = "  during status, ms",
	[WAIT_CHECKPOINT] = "  during a checkpoint, ms",
	[WAIT_FLAPS] = "  while a member flaps, ms",
	[WAIT_DELETION] = "  during the deletion, ms",
	[WAIT_LISTING] = "  during a snapshot's listing, ms",
	[WAIT_MOVE] = "  moving 2,000 and 20,000 clones, ms",
	[TRUNCATION] = "Truncating the image, ms",
	[CHECKPOINT_TIME] = "A checkpoint, s",
	[CHECKPOINT_SIZE] = "  written to the members, MB",
	[FLAP_BYTES] = "Checkpoints written for flaps, MB",
	[DELETION_RATE] = "Extents deleted, thousands a second",
	[MEMORY] = "Peak memory, MiB",
};

struct mount {
	struct pool *pool;
	const struct rooms *rooms;
	struct fs *fs;
	double *figures; /* shared with the parent */
	unsigned scale;  /* 1 in the smaller pool, and 10 in the larger */

	/* A user, who creates, writes and stats a file every millisecond. */
	pthread_t user;
	atomic_bool stopping;
	_Atomic int64_t longest_us;
};

static double ms_since(int64_t us)
{
	return (double)(clock_us() - us) / 1000;
}

static void open_pool(struct mount *mount)
{
	struct env_options options = { .disk = phantom_disk(), .background = true };
	struct why why;

	if (pool_open(&mount->pool, "pool", &options, &why) < 0)
		errx(1, "%s", why.text);
	mount->rooms = pool_rooms(mount->pool);
	must(fs_open(&mount->fs, mount->rooms, &(struct fs_options){ 0 }));
}

static void close_pool(struct mount *mount)
{
	struct why why;

	fs_close(mount->fs);
	if (pool_close(mount->pool, &why) < 0)
		errx(1, "%s", why.text);
}

static void note_call(struct mount *mount, int64_t *began)
{
	int64_t now = clock_us();

	if (now - *began > mount->longest_us)
		mount->longest_us = now - *began;
	*began = now;
}

static void use_a_file(struct mount *mount)
{
	static const char bytes[100];
	struct inode inode;
	char name[32];
	int64_t began = clock_us();

	snprintf(name, sizeof(name), "%lld", (long long)began);
	must(fs_make(mount->fs, ROOT_INODE, name, &(struct making){ .mode = S_IFREG }, &inode));
	note_call(mount, &began);
	must(fs_write(mount->fs, inode.id, 0, bytes, sizeof(bytes)));
	note_call(mount, &began);
	must(fs_getattr(mount->fs, inode.id, &inode));
	note_call(mount, &began);
	fs_forget(mount->fs, inode.id, 1);
}

static void *run_user(void *argument)
{
	for (struct mount *mount = argument; !mount->stopping; clock_sleep(1))
		use_a_file(mount);
	return NULL;
}

static void end_phase(struct mount *mount, enum figure figure)
{
	mount->figures[figure] = (double)atomic_exchange(&mount->longest_us, 0) / 1000;
}

static void ask_status(struct mount *mount)
{
	static struct health health;

	must(pool_health(mount->pool, false, &health));
	if (health.lost_segments || health.damaged_fragments)
		errx(1, "the pool is damaged");
}

static void time_mount(struct mount *mount)
{
	int64_t began = clock_us();

	open_pool(mount);
	mount->figures[MOUNT] = ms_since(began);
	began = clock_us();
	for (int i = 0; i < 100; i++)
		ask_status(mount);
	mount->figures[STATUS] = ms_since(began) / 100;
	close_pool(mount);
}

static void be_killed(struct mount *mount)
{
	open_pool(mount);
	for (int i = 0; i < 1000; i++)
		use_a_file(mount);
	must(fs_sync(mount->fs));
}

static void time_mount_after_kill(struct mount *mount)
{
	int64_t began = clock_us();

	open_pool(mount);
	mount->figures[MOUNT_AFTER_KILL] = ms_since(began);
	close_pool(mount);
}

static bool last_checkpoint_is(struct mount *mount, int64_t *number)
{
	struct generation_row row = { .number = INT64_MAX };
	struct meta *meta = rooms_lock(mount->rooms);
	int64_t known = *number;

	while (meta_generation_before(meta, row.number, &row) == 0 && !row.has_checkpoint)
		continue;
	rooms_unlock(mount->rooms);
	*number = row.number;
	return known == row.number;
}

/* Renewing asks for two. The pool is closed after the first, which forgets the second. */
static void write_checkpoint(struct mount *mount)
{
	int64_t began = clock_us(), number = 0;
	uint64_t bytes = phantom_checkpoint_bytes();

	last_checkpoint_is(mount, &number);
	rooms_lock(mount->rooms);
	must(txn_renew_journal(mount->rooms->txns, true));
	rooms_unlock(mount->rooms);
	while (last_checkpoint_is(mount, &number))
		clock_sleep(5);
	mount->figures[CHECKPOINT_TIME] = ms_since(began) / 1000;
	mount->figures[CHECKPOINT_SIZE] = (double)(phantom_checkpoint_bytes() - bytes) / 1e6;
	end_phase(mount, WAIT_CHECKPOINT);
}

static void await_sweep(void)
{
	while (!phantom_swept())
		clock_sleep(10);
	clock_sleep(1000);
}

static void sweep_and_flap(struct mount *mount)
{
	await_sweep();
	end_phase(mount, WAIT_SWEEP);
	clock_sleep(3500);
	end_phase(mount, WAIT_IDLE);
	for (int64_t until = clock_ms() + 2000; clock_ms() < until; clock_sleep(1))
		ask_status(mount);
	end_phase(mount, WAIT_STATUS);

	for (int i = 0; i < 2 * FLAPS; i++) {
		phantom_set_away(i % 2 == 0);
		ask_status(mount);
		must(fs_sync(mount->fs));
		clock_sleep(500);
	}
	mount->figures[FLAP_BYTES] = (double)phantom_checkpoint_bytes() / 1e6;
	end_phase(mount, WAIT_FLAPS);
}

static bool is_deleting(struct mount *mount)
{
	struct meta *meta = rooms_lock(mount->rooms);
	bool deleting = meta_any_tombstone(meta, &(struct tombstone){ 0 }) == 0 ||
			meta_any_recount(meta, &(struct recount_row){ 0 }) == 0;

	must(meta_error(meta));
	rooms_unlock(mount->rooms);
	return deleting;
}

/* One thread sweeps and then deletes. */
static void delete_image(struct mount *mount)
{
	struct inode image;

	await_sweep();
	must(fs_getattr(mount->fs, IMAGE_INODE, &image));
	mount->longest_us = 0;

	int64_t began = clock_us();
	must(fs_setattr(mount->fs, &(struct inode){ .id = IMAGE_INODE }, SET_SIZE));
	mount->figures[TRUNCATION] = ms_since(began);
	while (is_deleting(mount))
		clock_sleep(10);
	mount->figures[DELETION_RATE] = (double)image.stored / IMAGE_EXTENT / ms_since(began);
	end_phase(mount, WAIT_DELETION);
}

static void time_requests(struct mount *mount)
{
	open_pool(mount);
	await_sweep();
	mount->figures[XATTR] = requests_set_xattrs(mount->fs, 100 * mount->scale);

	struct write_costs costs = requests_write(mount->pool, mount->fs, 100 * mount->scale);
	mount->figures[WRITE] = costs.one_policy;
	mount->figures[WRITE_WITH_POLICY] = costs.second_policy;
	close_pool(mount);
}

static void time_wide_pool(struct mount *mount)
{
	mount->figures[WRITE_AMONG] = requests_write_among(6 * mount->scale, 8 * mount->scale);
}

/* The rows that this changes are false, so the pool has no thread that could commit them. */
static void time_compaction_choice(struct mount *mount)
{
	struct why why;

	if (pool_open(&mount->pool, "pool", &(struct env_options){ .disk = phantom_disk() }, &why) <
	    0)
		errx(1, "%s", why.text);
	mount->figures[COMPACTION_CHOICE] = requests_choose_compaction(mount->pool);
}

static void list_snapshots(struct mount *mount)
{
	struct old_directories old =
		requests_make_old_directories(mount->pool, mount->fs, 10000 * mount->scale);

	mount->figures[OLD_LISTING] = requests_list(mount->fs, old.before);
	mount->longest_us = 0;
	requests_list(mount->fs, old.after);
	end_phase(mount, WAIT_LISTING);
}

static void begin_phase(void *mount)
{
	((struct mount *)mount)->longest_us = 0;
}

static void move_clones(struct mount *mount)
{
	requests_move_clones(mount->pool, mount->fs, 2000 * mount->scale, begin_phase, mount);
	end_phase(mount, WAIT_MOVE);
}

static void beside_a_user(struct mount *mount, void (*work)(struct mount *mount))
{
	open_pool(mount);
	must(-pthread_create(&mount->user, NULL, run_user, mount));
	work(mount);
	mount->stopping = true;
	must(-pthread_join(mount->user, NULL));
	close_pool(mount);
}

/* The figures of one pool, whose directory has the name of its size. */
struct column {
	int64_t files;
	unsigned scale;
	double figures[FIGURES], samples[STATUS + 1][ROUNDS];
};

static void make_pool(struct mount *mount)
{
	(void)mount;
	phantom_make();
}

static void in_a_process(struct column *column, void (*work)(struct mount *mount), bool with_user)
{
	struct mount mount = { .figures = column->figures, .scale = column->scale };
	struct rusage usage;
	int status;
	pid_t child = fork();

	if (child == 0) {
		phantom_enter(column->files);
		if (with_user)
			beside_a_user(&mount, work);
		else
			work(&mount);
		_exit(0);
	}
	if (child < 0 || wait4(child, &status, 0, &usage) < 0 || status != 0)
		errx(1, "a measurement failed");
	if (work != make_pool && (double)usage.ru_maxrss / 1024 > column->figures[MEMORY])
		column->figures[MEMORY] = (double)usage.ru_maxrss / 1024;
}

static int by_value(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

static void measure(struct column columns[2])
{
	for (int i = 0; i < 2; i++)
		in_a_process(&columns[i], make_pool, false);
	for (int i = 0; i < 2; i++) {
		in_a_process(&columns[i], write_checkpoint, true);
		in_a_process(&columns[i], sweep_and_flap, true);
	}
	for (int turn = 0; turn < 2 * ROUNDS; turn++) {
		struct column *column = &columns[turn % 2];

		in_a_process(column, time_mount, false);
		in_a_process(column, be_killed, false);
		in_a_process(column, time_mount_after_kill, false);
		for (int figure = 0; figure <= STATUS; figure++)
			column->samples[figure][turn / 2] = column->figures[figure];
	}
	for (int i = 0; i < 2; i++) {
		in_a_process(&columns[i], delete_image, true);
		in_a_process(&columns[i], time_requests, false);
		in_a_process(&columns[i], list_snapshots, true);
		in_a_process(&columns[i], move_clones, true);
		in_a_process(&columns[i], time_wide_pool, false);
		in_a_process(&columns[i], time_compaction_choice, false);
		for (int figure = 0; figure <= STATUS; figure++) {
			qsort(columns[i].samples[figure], ROUNDS, sizeof(double), by_value);
			columns[i].figures[figure] = columns[i].samples[figure][ROUNDS / 2];
		}
	}
}

static bool meets_target(enum figure figure, double few, double many)
{
	if (figure <= OLD_LISTING)
		return many <= 1.5 * few;
	if (figure <= TRUNCATION)
		return few <= 100 && many <= 100;
	if (figure == FLAP_BYTES)
		return few == 0 && many == 0;
	return figure != MEMORY || (few < 512 && many < 512);
}

int main(int argc, char **argv)
{
	int64_t files = argc > 2 ? strtoll(argv[2], NULL, 10) : 10000000;
	struct column *columns = mmap(NULL, 2 * sizeof(*columns), PROT_READ | PROT_WRITE,
				      MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	bool met = true;

	if (argc < 2 || files < 100000 || files > 100000000)
		errx(2, "usage: bench_scale DIRECTORY [FILES, from 100000 to 100000000]");
	if (columns == MAP_FAILED || chdir(argv[1]) < 0)
		err(1, "%s", argv[1]);
	columns[0].files = files / 10;
	columns[0].scale = 1;
	columns[1].files = files;
	columns[1].scale = 10;
	measure(columns);

	printf("%-40s%12lld%12lld\n", "Files", (long long)files / 10, (long long)files);
	for (enum figure figure = 0; figure < FIGURES; figure++) {
		double few = columns[0].figures[figure], many = columns[1].figures[figure];
		bool meets = meets_target(figure, few, many);

		printf("%-40s%12.2f%12.2f%s\n", figure_names[figure], few, many,
		       meets ? "" : "  misses its target");
		met &= meets;
	}
	return !met;
}
