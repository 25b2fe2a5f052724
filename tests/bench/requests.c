#include "tests/bench/requests.h"

#include "fusefs/common/clock.h"
#include "fusefs/mover/mover.h"
#include "fusefs/pool/snapshots.h"
#include "meta/queries.h"
#include "tests/bench/phantom.h"

#include <err.h>
#include <fcntl.h>
#include <lacuna/code.h>
#include <stdio.h>
#include <stdlib.h>

#define ROUNDS 15
#define WRITES_IN_A_ROUND 1000
#define LASTING_FILES 10

static int by_value(const void *a, const void *b)
{
	return (*(const double *)a > *(const double *)b) -
	       (*(const double *)a < *(const double *)b);
}

static double median(double samples[ROUNDS])
{
	qsort(samples, ROUNDS, sizeof(*samples), by_value);
	return samples[ROUNDS / 2];
}

struct name {
	char text[32];
};

static struct name name_of(unsigned number)
{
	struct name name;

	snprintf(name.text, sizeof(name.text), "user.%u", number);
	return name;
}

static int64_t make(struct fs *fs, int64_t parent, const char *name, int64_t type)
{
	struct inode inode;

	must(fs_make(fs, parent, name, &(struct making){ .mode = type }, &inode));
	fs_forget(fs, inode.id, 1);
	return inode.id;
}

double requests_set_xattrs(struct fs *fs, unsigned size)
{
	int64_t directory = make(fs, ROOT_INODE, "xattrs", S_IFDIR);
	double samples[ROUNDS];

	for (unsigned round = 0; round < ROUNDS; round++) {
		int64_t id = make(fs, directory, name_of(round).text, S_IFREG), began = clock_us();

		for (unsigned i = 0; i < size; i++)
			must(fs_setxattr(fs, id, name_of(i).text, "value", sizeof("value"), 0));
		samples[round] = (double)(clock_us() - began) / size;
	}
	return median(samples);
}

static double time_writes(struct fs *fs, int64_t id)
{
	static const char bytes[100];
	double samples[ROUNDS];
	struct inode inode;

	for (unsigned round = 0; round < ROUNDS; round++) {
		must(fs_getattr(fs, id, &inode));

		int64_t began = clock_us();
		for (int64_t i = 0; i < WRITES_IN_A_ROUND; i++)
			must(fs_write(fs, id, inode.size + i * (int64_t)sizeof(bytes), bytes,
				      sizeof(bytes)));
		samples[round] = (double)(clock_us() - began) / WRITES_IN_A_ROUND;
	}
	return median(samples);
}

struct write_costs requests_write(struct pool *pool, struct fs *fs, unsigned size)
{
	int64_t top = make(fs, ROOT_INODE, "writes", S_IFDIR), directory = top;
	int64_t id = make(fs, top, "file", S_IFREG);
	struct write_costs costs;
	struct why why;

	for (unsigned i = 0; i < size; i++) {
		directory = make(fs, directory, "deeper", S_IFDIR);
		must(fs_link(fs, id, directory, "file", &(struct inode){ 0 }));
	}
	costs.one_policy = time_writes(fs, id);
	if (pool_set_policy(pool, top, &(struct policy){ LACUNA_RS, 5, 2 }, &why) < 0)
		errx(1, "%s", why.text);
	costs.second_policy = time_writes(fs, id);
	return costs;
}

static struct pool *new_pool(unsigned members)
{
	struct env_options options = { 0 };
	struct name names[MAX_MEMBERS];
	char *paths[MAX_MEMBERS];
	struct pool *pool;
	struct why why;

	for (unsigned i = 0; i < members; i++) {
		names[i] = name_of(i);
		paths[i] = names[i].text;
		if (mkdir(paths[i], 0700) < 0)
			err(1, "%s", paths[i]);
	}
	if (pool_create("wide", paths, members, &(struct policy){ LACUNA_RS, 4, 2 }, &options,
			&why) < 0 ||
	    pool_open(&pool, "wide", &options, &why) < 0)
		errx(1, "%s", why.text);
	return pool;
}

double requests_write_among(unsigned members, unsigned directories)
{
	struct pool *pool = new_pool(members);
	unsigned widest = members > 2 ? members - 2 : 1;
	struct why why;
	struct fs *fs;
	int64_t id = 0;

	must(fs_open(&fs, pool_rooms(pool), &(struct fs_options){ 0 }));
	for (unsigned i = 0; i < directories; i++) {
		int64_t directory = make(fs, ROOT_INODE, name_of(i).text, S_IFDIR);
		struct policy policy = { LACUNA_RS, 1 + i / 2 % widest, 1 + i % 2 };

		if (pool_set_policy(pool, directory, &policy, &why) < 0)
			errx(1, "%s", why.text);
		id = make(fs, directory, "file", S_IFREG);
		must(fs_fallocate(fs, id, FALLOC_FL_KEEP_SIZE, 0, 1 << 19));
	}

	double cost = time_writes(fs, id);
	fs_close(fs);
	if (pool_close(pool, &why) < 0)
		errx(1, "%s", why.text);
	return cost;
}

double requests_choose_compaction(struct pool *pool)
{
	const struct rooms *rooms = pool_rooms(pool);
	struct meta *meta = rooms_lock(rooms);
	struct segment_row segment = { 0 };
	double samples[ROUNDS];

	while (meta_next_segment(meta, segment.id, &segment) == 0) {
		segment.live = segment.size * segment.policy.k / 10 * 9;
		meta_put(meta, TABLE_SEGMENT, &segment);
	}
	for (unsigned round = 0; round < ROUNDS; round++) {
		int64_t began = clock_us();

		for (int i = 0; i < 100; i++)
			must(mover_compact(rooms->mover, 50,
					   &(struct errand){ .background = true }));
		samples[round] = (double)(clock_us() - began) / 100;
	}
	rooms_unlock(rooms);
	return median(samples);
}

void requests_move_clones(struct pool *pool, struct fs *fs, unsigned size,
			  void (*begin)(void *context), void *context)
{
	static const char bytes[64 << 10];
	const struct rooms *rooms = pool_rooms(pool);
	int64_t directory = make(fs, ROOT_INODE, "clones", S_IFDIR);
	struct range template = { make(fs, directory, "template", S_IFREG), 0, sizeof(bytes) };
	struct errand errand = { 0 };
	struct why why;

	must(fs_write(fs, template.inode, 0, bytes, (size_t) template.length));
	for (unsigned i = 0; i < size; i++)
		must(fs_copy(fs, template, make(fs, directory, name_of(i).text, S_IFREG), 0));
	if (pool_snapshot(pool, "cloned", &(struct snapshot_row){ 0 }, &why) < 0)
		errx(1, "%s", why.text);

	struct meta *meta = rooms_lock(rooms);
	struct extent extent;
	must(meta_extent_from(meta, template.inode, 0, &extent));
	struct run_row run = { .id = extent.run };
	must(txn_commit(rooms->txns));
	must(meta_get(meta, TABLE_RUN, &run));
	begin(context);
	must(mover_empty(rooms->mover, run.segment, &errand));
	rooms_unlock(rooms);
	if (errand.moved < (uint64_t) template.length)
		errx(1, "the clones' bytes did not move");
}

static int64_t snapshot_of_directory(struct pool *pool, const char *name, int64_t directory)
{
	struct snapshot_row snapshot;
	struct why why;

	if (pool_snapshot(pool, name, &snapshot, &why) < 0)
		errx(1, "%s", why.text);
	return inode_in(snapshot.id, directory);
}

struct old_directories requests_make_old_directories(struct pool *pool, struct fs *fs,
						     unsigned size)
{
	int64_t directory = make(fs, ROOT_INODE, "listed", S_IFDIR);
	struct old_directories old = { 0 };

	for (unsigned i = 0; i < LASTING_FILES + size; i++) {
		if (i == LASTING_FILES)
			old.before = snapshot_of_directory(pool, "before", directory);
		make(fs, directory, name_of(i).text, S_IFREG);
	}
	snapshot_of_directory(pool, "between", directory);
	for (unsigned i = LASTING_FILES; i < LASTING_FILES + size; i++)
		must(fs_remove(fs, directory, name_of(i).text, false));
	old.after = snapshot_of_directory(pool, "after", directory);
	return old;
}

static bool count_entry(void *count, const struct entry *entry, const struct inode *inode)
{
	(void)inode;
	*(unsigned *)count += entry->name[0] != '.';
	return true;
}

double requests_list(struct fs *fs, int64_t directory)
{
	double samples[ROUNDS];

	for (unsigned round = 0; round < ROUNDS; round++) {
		int64_t began = clock_us();
		unsigned count = 0;

		must(fs_readdir(fs, directory, 0, false, count_entry, &count));
		samples[round] = (double)(clock_us() - began);
		if (count != LASTING_FILES)
			errx(1, "a snapshot lists %u files", count);
	}
	return median(samples);
}
