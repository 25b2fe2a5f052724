#include "tests/bench/phantom.h"

#include "fusefs/pool/pool.h"
#include "fusefs/segment/segment.h"
#include "fusefs/txn/txn.h"

#include <dirent.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define MEMBERS 8
#define FILE_SIZE 10000000
#define IN_A_DIRECTORY 1000
#define IN_A_SEGMENT 40
#define IN_AN_IMAGE_RUN 1000
#define RUN_SHARE (408 * 4096) /* of each fragment */
#define MEMBER_SIZE ((uint64_t)200 << 40)
#define MAX_FDS 1024
#define SCATTER 6180337 /* a prime */

static const struct policy policy = { LACUNA_RS, 6, 2 };
static char *names[MEMBERS] = { "0", "1", "2", "3", "4", "5", "6", "7" };
static int64_t files;
static atomic_uint listings;
static atomic_bool is_checkpoint[MAX_FDS];
static _Atomic uint64_t checkpoint_bytes;

void must(int64_t result)
{
	if (result < 0)
		errx(1, "%s", strerror((int)-result));
}

void phantom_enter(int64_t count)
{
	char name[32];

	files = count;
	snprintf(name, sizeof(name), "%lld", (long long)count);
	if ((mkdir(name, 0700) < 0 && errno != EEXIST) || chdir(name) < 0)
		err(1, "%s", name);
}

static int64_t run_count(void)
{
	return files + (files + IN_AN_IMAGE_RUN - 1) / IN_AN_IMAGE_RUN;
}

static int64_t segment_count(void)
{
	return (run_count() + IN_A_SEGMENT - 1) / IN_A_SEGMENT;
}

static unsigned member_at(int directory)
{
	struct stat own, named;
	unsigned member = 0;

	must(system_disk.stat(directory, "", &own));
	while (member < MEMBERS - 1 &&
	       (stat(names[member], &named) < 0 || named.st_ino != own.st_ino))
		member++;
	return member;
}

/* Segments have the ids from 1 up, which no random one will meet. Each is turned by its id. */
static int list(int directory, const char *name, disk_visitor *visit, void *context)
{
	int rc = system_disk.list(directory, name, visit, context);

	if (strcmp(name, DATA_DIRECTORY) != 0)
		return rc;

	unsigned member = member_at(directory);
	for (int64_t id = 1; rc == 0 && id <= segment_count(); id++)
		rc = visit(context, segment_name(id, (unsigned)(member + id) % MEMBERS).text +
					    sizeof(DATA_DIRECTORY));
	listings++;
	return rc;
}

static int status_of(int directory, const char *name, struct stat *status)
{
	if (strncmp(name, DATA_DIRECTORY "/00000000", sizeof(DATA_DIRECTORY) + 8) != 0)
		return system_disk.stat(directory, name, status);
	*status = (struct stat){ .st_size = (off_t)IN_A_SEGMENT * RUN_SHARE };
	return 0;
}

static int measure(int directory, struct disk_space *space)
{
	(void)directory;
	*space = (struct disk_space){ .size = MEMBER_SIZE, .free = MEMBER_SIZE / 2 };
	return 0;
}

static int open_file(int directory, const char *name, int flags)
{
	int fd = system_disk.open(directory, name, flags);

	if (fd >= 0 && fd < MAX_FDS)
		is_checkpoint[fd] = strstr(name, ".checkpoint.") != NULL;
	return fd;
}

static int write_file(int fd, const void *bytes, size_t size, uint64_t offset)
{
	checkpoint_bytes += fd < MAX_FDS && is_checkpoint[fd] ? size : 0;
	return system_disk.write(fd, bytes, size, offset);
}

/* The ballast is as large as a checkpoint, and need take no memory. */
static int allocate(int fd, uint64_t size)
{
	return ftruncate(fd, (off_t)size) < 0 ? -errno : 0;
}

const struct disk *phantom_disk(void)
{
	static struct disk disk;

	disk = system_disk;
	disk.open = open_file;
	disk.stat = status_of;
	disk.space = measure;
	disk.list = list;
	disk.write = write_file;
	disk.allocate = allocate;
	return &disk;
}

void phantom_set_away(bool away)
{
	if (rename(away ? "7" : "away", away ? "away" : "7") < 0)
		err(1, "rename");
}

bool phantom_swept(void)
{
	return listings >= MEMBERS;
}

uint64_t phantom_checkpoint_bytes(void)
{
	return checkpoint_bytes;
}

static void save_now_and_then(const struct rooms *rooms, struct meta *meta, size_t size)
{
	if (meta_unlogged(meta) < size)
		return;
	must(meta_flush(meta));
	meta_mark_logged(meta, meta_unlogged(meta));
	txn_save(rooms->txns);
}

static int64_t put_file(struct meta *meta, int64_t parent, int64_t mode, int64_t size)
{
	struct instant time = { 1700000000, 123456789 };
	struct inode inode = { .id = meta_count(meta, COUNTER_INODE, 1),
			       .mode = mode,
			       .links = S_ISDIR(mode) ? 2 : 1,
			       .size = size,
			       .stored = size,
			       .atime = time,
			       .mtime = time,
			       .ctime = time,
			       .btime = time };
	struct entry entry = { .parent = parent,
			       .inode = inode.id,
			       .cookie = 2 + meta_count(meta, COUNTER_COOKIE, 1),
			       .type = IFTODT(mode) };

	snprintf(entry.name, sizeof(entry.name), "file %09lld", (long long)inode.id);
	meta_count(meta, COUNTER_FILES, 1);
	meta_put(meta, TABLE_INODE, &inode);
	meta_put(meta, TABLE_ENTRY, &entry);
	return inode.id;
}

/* The image's runs are as long as the others, and count as full, so that nothing compacts them. */
static void put_run(struct meta *meta)
{
	int64_t id = meta_count(meta, COUNTER_RUN, 1), place = (id - 1) % IN_A_SEGMENT;
	struct segment_row segment = { .id = 1 + (id - 1) / IN_A_SEGMENT,
				       .policy = policy,
				       .size = (int64_t)IN_A_SEGMENT * RUN_SHARE,
				       .live = (int64_t)IN_A_SEGMENT * FILE_SIZE,
				       .width = MEMBERS };

	meta_put(meta, TABLE_RUN,
		 &(struct run_row){ id, segment.id, place * RUN_SHARE, FILE_SIZE, FILE_SIZE,
				    .oti_size = 13 });
	for (unsigned member = 0; member < MEMBERS; member++)
		segment.members[(member + segment.id) % MEMBERS] = (uint8_t)member;
	if (place == 0)
		meta_put(meta, TABLE_SEGMENT, &segment);
}

static void put_rows(const struct rooms *rooms, struct meta *meta)
{
	int64_t directory = 0;

	put_file(meta, ROOT_INODE, S_IFREG | 0644, files * IMAGE_EXTENT);
	for (int64_t i = 0; i < files; i++) {
		int64_t written = i * SCATTER % files;

		meta_put(meta, TABLE_EXTENT,
			 &(struct extent){ .inode = IMAGE_INODE,
					   .offset = i * IMAGE_EXTENT,
					   .length = IMAGE_EXTENT,
					   .run = files + 1 + written / IN_AN_IMAGE_RUN,
					   .skip = written % IN_AN_IMAGE_RUN * IMAGE_EXTENT });
		save_now_and_then(rooms, meta, 64 << 20);
	}
	for (int64_t i = 0; i < run_count(); i++) {
		if (i < files && i % IN_A_DIRECTORY == 0)
			directory = put_file(meta, ROOT_INODE, S_IFDIR | 0755, 0);
		if (i < files)
			meta_put(meta, TABLE_EXTENT,
				 &(struct extent){ .inode = put_file(meta, directory,
								     S_IFREG | 0644, FILE_SIZE),
						   .length = FILE_SIZE,
						   .run = i + 1 });
		put_run(meta);
		save_now_and_then(rooms, meta, 4 << 20);
	}
	save_now_and_then(rooms, meta, 0);
}

void phantom_make(void)
{
	struct env_options options = { .disk = phantom_disk() };
	struct pool *pool;
	struct why why;

	for (int i = 0; i < MEMBERS; i++)
		if (mkdir(names[i], 0700) < 0)
			err(1, "%s", names[i]);
	if (pool_create("pool", names, MEMBERS, &policy, &options, &why) < 0 ||
	    pool_open(&pool, "pool", &options, &why) < 0)
		errx(1, "%s", why.text);

	const struct rooms *rooms = pool_rooms(pool);
	put_rows(rooms, rooms_lock(rooms));
	rooms_unlock(rooms);
	if (pool_close(pool, &why) < 0)
		errx(1, "%s", why.text);
}
