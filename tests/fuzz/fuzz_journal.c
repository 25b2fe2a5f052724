/*
 * Input: the changes of a crafted log record. They are committed to a small pool on simulated
 * disks, which is then recovered from its members and used. Any step may fail, but none may crash
 * or hang.
 */
#include "fusefs/journal/internal.h"
#include "plugin/common/checksum.h"
#include "tests/unit/pool/rig.h"

#include <ftw.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define MEMBERS 3

/* Opening a pool takes milliseconds, so only so many accepted inputs get that far. */
#define ONE_POOL_IN 16

static char base[48];
static char directory[64], scratch[64], disk_paths[MEMBERS][64], *disks[MEMBERS];
static struct meta *parser;

static int remove_one(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	return remove(path);
}

static void clean_up(void)
{
	meta_close(parser);
	nftw(base, remove_one, 8, FTW_DEPTH | FTW_PHYS);
}

static void set_up(void)
{
	snprintf(base, sizeof(base), "%s/lacuna-fuzz-XXXXXX", rig_scratch());
	if (!mkdtemp(base) || atexit(clean_up) != 0)
		abort();
	snprintf(directory, sizeof(directory), "%s/pool", base);
	snprintf(scratch, sizeof(scratch), "%s/scratch", base);
	for (int i = 0; i < MEMBERS; i++) {
		snprintf(disks[i] = disk_paths[i], sizeof(disk_paths[i]), "%s/d%d", base, i);
		mkdir(disks[i], 0700);
	}
}

static bool parses(const uint8_t *data, size_t size)
{
	if (!parser && meta_create(&parser, scratch) < 0)
		abort();
	if (meta_apply(parser, data, size) == 0)
		return true;
	meta_close(parser);
	parser = NULL;
	return false;
}

static void commit_crafted(const struct env_options *options, const uint8_t *data, size_t size)
{
	struct pool *pool;
	struct inode inode;
	struct why why;
	struct fs *fs;

	sim_reset(RIG_DISK_SIZE);
	nftw(directory, remove_one, 8, FTW_DEPTH | FTW_PHYS);
	if (pool_create(directory, disks, MEMBERS, &(struct policy){ LACUNA_RS, 2, 1 }, options,
			&why) < 0 ||
	    pool_open(&pool, directory, options, &why) < 0 ||
	    fs_open(&fs, pool_rooms(pool), &(struct fs_options){ 0 }) < 0 ||
	    fs_make(fs, ROOT_INODE, "file", &(struct making){ .mode = S_IFREG }, &inode) < 0 ||
	    fs_write(fs, inode.id, 0, base, sizeof(base)) < 0 || fs_sync(fs) < 0)
		abort();
	fs_close(fs);

	/* Applied as if from the journal, and then handed to it as if new. */
	struct meta *meta = rooms_lock(pool_rooms(pool));
	if (meta_apply(meta, data, size) < 0)
		abort();
	meta_mark_logged(meta, -size);
	rooms_unlock(pool_rooms(pool));
	pool_close(pool, &why);
}

static bool any_entry(void *context, const struct entry *entry, const struct inode *inode)
{
	(void)context, (void)inode;
	if (strchr(entry->name, '/'))
		abort();
	return true;
}

static void use(struct pool *pool, struct fs *fs)
{
	static struct health health;
	static char bytes[PATH_MAX];
	struct inode inode;

	pool_health(pool, true, &health);
	for (int64_t id = ROOT_INODE; id <= 3; id++) {
		struct reading reading = { 0 };

		fs_readdir(fs, id, 0, true, any_entry, NULL);
		fs_read(fs, id, 0, sizeof(bytes), &reading);
		reading_free(&reading);
		fs_write(fs, id, 5, bytes, 5);
		fs_readlink(fs, id, bytes);
		fs_listxattr(fs, id, true, bytes, sizeof(bytes));
		fs_make(fs, id, "new", &(struct making){ .mode = S_IFDIR }, &inode);
	}
	pool_run(pool, &repair_job, &(struct job){ 0 });
	pool_run(pool, &rebalance_job, &(struct job){ 0 });
	fs_remove(fs, ROOT_INODE, "file", false);
	pool_settle(pool);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct env_options options = { .disk = &sim_disk };
	struct record_header header;
	struct pool *pool;
	struct why why;
	struct fs *fs;

	if (!directory[0])
		set_up();
	record_parse(data, size, &header);
	if (size == 0 || !parses(data, size) || checksum(data, size, 0) % ONE_POOL_IN != 0)
		return 0;

	commit_crafted(&options, data, size);
	if (pool_recover(&pool, directory, disks, MEMBERS, &options, &why) < 0)
		return 0;
	if (fs_open(&fs, pool_rooms(pool), &(struct fs_options){ 0 }) == 0) {
		use(pool, fs);
		fs_close(fs);
	}
	pool_close(pool, &why);
	return 0;
}
