#include "tests/unit/pool/rig.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <fcntl.h>
#include <ftw.h>
#include <spawn.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define MAX_ENTRIES 256
#define REAL_FILE_LIMIT (256 * MIB)

static void hear(void *context, const char *line)
{
	struct rig *rig = context;
	size_t used = strlen(rig->said);

	snprintf(rig->said + used, sizeof(rig->said) - used, "%s\n", line);
}

static void log_line(void *context, const char *line)
{
	(void)context;
	fprintf(stderr, "  log: %s\n", line);
}

const char *rig_scratch(void)
{
	const char *given = getenv("LACUNA_SHM");
	struct rlimit limit;

	if (getrlimit(RLIMIT_FSIZE, &limit) == 0 && limit.rlim_cur > REAL_FILE_LIMIT) {
		limit.rlim_cur = REAL_FILE_LIMIT;
		if (setrlimit(RLIMIT_FSIZE, &limit) != 0)
			abort();
	}
	if (given)
		return given;
	return access("/dev/shm", W_OK) == 0 ? "/dev/shm" : "/tmp";
}

/* The pool resolves its members' paths, so each simulated disk has a real, empty directory. */
static struct rig *rig_empty(void)
{
	struct rig *rig = unit_alloc(sizeof(*rig));

	snprintf(rig->base, sizeof(rig->base), "%s/lacuna-rig-XXXXXX", rig_scratch());
	REQUIRE(mkdtemp(rig->base));
	snprintf(rig->directory, sizeof(rig->directory), "%s/pool", rig->base);
	snprintf(rig->database, sizeof(rig->database), "%s/pool.db", rig->directory);
	for (unsigned i = 0; i < SIM_DISKS; i++)
		REQUIRE(asprintf(&rig->disks[i], "%s/d%u", rig->base, i) > 0 &&
			mkdir(rig->disks[i], 0700) == 0);

	rig->options = (struct env_options){ .disk = &sim_disk,
					     .log = getenv("LACUNA_LOG") ? log_line : NULL };
	rig->job = (struct job){ .say = hear, .context = rig };
	rig->random = unit_seed();
	sim_reset(RIG_DISK_SIZE);
	return rig;
}

struct rig *rig_new(unsigned members, enum lacuna_code code, unsigned k, unsigned m)
{
	struct rig *rig = rig_empty();

	REQUIRE(pool_create(rig->directory, rig->disks, members, &(struct policy){ code, k, m },
			    &rig->options, &rig->why) == 0);
	REQUIRE(rig_open(rig) == 0);
	return rig;
}

static void load_file(int from, int to, const char *name)
{
	static uint8_t bytes[MIB];
	ssize_t size = disk_load(&system_disk, from, name, bytes, sizeof(bytes));

	REQUIRE(size >= 0 && (size_t)size < sizeof(bytes));
	REQUIRE(disk_replace(&sim_disk, to, name, bytes, (size_t)size) == 0);
}

/* The context is a real directory, and then a simulated one. */
static int load_entry(void *context, const char *name)
{
	const int *outer = context;
	int inner[2] = { disk_open_directory(&system_disk, outer[0], name) };

	if (inner[0] < 0) {
		load_file(outer[0], outer[1], name);
		return 0;
	}
	REQUIRE(sim_disk.mkdir(outer[1], name) == 0 && sim_disk.sync(outer[1]) == 0);
	inner[1] = disk_open_directory(&sim_disk, outer[1], name);
	REQUIRE(inner[1] >= 0 && system_disk.list(inner[0], ".", load_entry, inner) == 0);
	system_disk.close(inner[0]);
	sim_disk.close(inner[1]);
	return 0;
}

struct rig *rig_from_sample(const char *archive, unsigned members)
{
	struct rig *rig = rig_empty();
	char *tar[] = { "tar", "-xf", (char *)archive, "--no-same-owner", "-C", rig->base, NULL };
	char path[PATH_MAX], heading[128];
	int status = -1;
	pid_t child;

	REQUIRE(posix_spawnp(&child, tar[0], NULL, NULL, tar, environ) == 0 &&
		waitpid(child, &status, 0) == child && status == 0);
	snprintf(path, sizeof(path), "%s/the pool", rig->base);
	REQUIRE(rename(path, rig->directory) == 0);
	snprintf(path, sizeof(path), "%s/" ROSTER_NAME, rig->directory);

	FILE *roster = fopen(path, "r");
	REQUIRE(roster && fgets(heading, sizeof(heading), roster) &&
		(roster = freopen(path, "w", roster)) && fputs(heading, roster) >= 0);
	for (unsigned i = 0; i < members; i++) {
		snprintf(path, sizeof(path), "%s/disk %u", rig->base, i);

		int roots[2] = { disk_open_directory(&system_disk, AT_FDCWD, path),
				 disk_open_directory(&sim_disk, AT_FDCWD, rig->disks[i]) };
		REQUIRE(roots[0] >= 0 && system_disk.list(roots[0], ".", load_entry, roots) == 0);
		system_disk.close(roots[0]);
		sim_disk.close(roots[1]);
		fprintf(roster, "%s\n", rig->disks[i]);
	}
	REQUIRE(fclose(roster) == 0);
	return rig;
}

static int remove_one(const char *path, const struct stat *status, int type, struct FTW *walk)
{
	(void)status, (void)type, (void)walk;
	return remove(path);
}

void rig_remove_tree(const char *path)
{
	CHECK(nftw(path, remove_one, 8, FTW_DEPTH | FTW_PHYS) == 0 || errno == ENOENT);
}

void rig_free(struct rig *rig)
{
	rig_close(rig);
	rig_remove_tree(rig->base);
	for (unsigned i = 0; i < SIM_DISKS; i++)
		free(rig->disks[i]);
	free(rig);
}

static int open_fs(struct rig *rig, int rc)
{
	rig->said[0] = '\0';
	return rc < 0 ? rc
		      : fs_open(&rig->fs, pool_rooms(rig->pool),
				&(struct fs_options){ .no_atime = true });
}

int rig_open(struct rig *rig)
{
	return open_fs(rig, pool_open(&rig->pool, rig->directory, &rig->options, &rig->why));
}

int rig_recover(struct rig *rig)
{
	char *backwards[SIM_DISKS];

	for (unsigned i = 0; i < SIM_DISKS; i++)
		backwards[i] = rig->disks[SIM_DISKS - 1 - i];
	rig_remove_tree(rig->directory);
	return open_fs(rig, pool_recover(&rig->pool, rig->directory, backwards, SIM_DISKS,
					 &rig->options, &rig->why));
}

int rig_close(struct rig *rig)
{
	if (!rig->pool)
		return 0;
	fs_close(rig->fs);

	int rc = pool_close(rig->pool, &rig->why);
	rig->pool = NULL;
	return rc;
}

void rig_reopen(struct rig *rig)
{
	CHECK(rig_close(rig) == 0);
	REQUIRE(rig_open(rig) == 0);
}

int rig_run(struct rig *rig, const struct job_kind *kind, const char *paths[])
{
	rig->job.paths = (char *const *)paths;
	for (rig->job.path_count = 0; paths[rig->job.path_count];)
		rig->job.path_count++;
	return pool_run(rig->pool, kind, &rig->job);
}

const struct health *rig_health(struct rig *rig)
{
	REQUIRE(pool_health(rig->pool, true, &rig->health) == 0);
	return &rig->health;
}

unsigned rig_disk_of(const char *path)
{
	return (unsigned)strtoul(basename(path) + 1, NULL, 10);
}

uint64_t rig_used(unsigned disks)
{
	uint64_t used = 0;

	while (disks-- > 0)
		used += sim_used(disks);
	return used;
}

void rig_copy(const char *from, const char *to)
{
	FILE *in = fopen(from, "rb"), *out = fopen(to, "wb");
	char block[4096];

	REQUIRE(in && out);
	for (size_t size; (size = fread(block, 1, sizeof(block), in)) > 0;)
		REQUIRE(fwrite(block, 1, size, out) == size);
	REQUIRE(fclose(in) == 0 && fclose(out) == 0);
}

int64_t rig_file(struct rig *rig, const char *name)
{
	struct inode inode;
	int rc = fs_lookup(rig->fs, ROOT_INODE, name, &inode);

	if (rc == -ENOENT)
		rc = fs_make(rig->fs, ROOT_INODE, name, &(struct making){ .mode = S_IFREG | 0644 },
			     &inode);
	if (rc < 0)
		return rc;
	fs_forget(rig->fs, inode.id, 1);
	return inode.id;
}

void rig_pattern(uint64_t tag, size_t offset, uint8_t *bytes, size_t size)
{
	for (size_t done = 0; done < size;) {
		uint64_t state = tag << 40 ^ (offset + done) / 8, word = unit_random(&state);
		size_t skip = (offset + done) % 8, piece = min_u64(8 - skip, size - done);

		memcpy(bytes + done, (uint8_t *)&word + skip, piece);
		done += piece;
	}
}

int rig_write(struct rig *rig, const char *name, uint64_t tag, size_t offset, size_t size)
{
	int64_t rc = rig_file(rig, name), id = rc;
	uint8_t *bytes = malloc(64 * KIB);

	for (size_t end = offset + size; bytes && rc >= 0 && offset < end; offset += 64 * KIB) {
		size_t piece = min_u64(64 * KIB, end - offset);

		rig_pattern(tag, offset, bytes, piece);
		rc = fs_write(rig->fs, id, (int64_t)offset, bytes, piece);
	}
	rc = bytes ? rc : -ENOMEM;
	free(bytes);
	return rc < 0 ? (int)rc : 0;
}

/* Reads on past an error, as no part of a damaged file may be wrong either. */
int rig_commit(struct rig *rig)
{
	const struct rooms *rooms = pool_rooms(rig->pool);

	rooms_lock(rooms);
	int rc = txn_commit(rooms->txns);
	rooms_unlock(rooms);
	return rc;
}

ssize_t rig_read(struct fs *fs, int64_t id, int64_t offset, void *bytes, size_t size)
{
	struct reading reading = { 0 };
	ssize_t count = fs_read(fs, id, offset, size, &reading);

	for (unsigned i = 0; count > 0 && i < reading.count; i++)
		bytes = mempcpy(bytes, reading.pieces[i].iov_base, reading.pieces[i].iov_len);
	reading_free(&reading);
	return count;
}

int rig_verify(struct rig *rig, const char *name, uint64_t tag, size_t size)
{
	return rig_verify_in(rig, ROOT_INODE, name, tag, size);
}

int rig_verify_in(struct rig *rig, int64_t parent, const char *name, uint64_t tag, size_t size)
{
	const size_t step = 100 * KIB;
	struct inode inode;

	int rc = fs_lookup(rig->fs, parent, name, &inode);
	if (rc < 0)
		return rc;

	uint8_t *bytes = malloc(2 * step);
	rc = !bytes ? -ENOMEM : inode.size != (int64_t)size ? -EILSEQ : 0;
	for (size_t offset = 0; bytes && rc != -EILSEQ && offset < size; offset += step) {
		size_t piece = min_u64(step, size - offset);
		ssize_t count = rig_read(rig->fs, inode.id, (int64_t)offset, bytes, step);

		rig_pattern(tag, offset, bytes + step, piece);
		if (count < 0)
			rc = (int)count;
		else if ((size_t)count != piece || memcmp(bytes, bytes + step, piece) != 0)
			rc = -EILSEQ;
	}
	free(bytes);
	fs_forget(rig->fs, inode.id, 1);
	return rc;
}

struct walk {
	struct entry entries[MAX_ENTRIES];
	unsigned count;
	uint64_t digest;
	char bytes[64 * KIB];
};

static bool collect(void *context, const struct entry *entry, const struct inode *inode)
{
	struct walk *walk = context;

	(void)inode;
	if (entry->name[0] != '.' && walk->count < MAX_ENTRIES)
		walk->entries[walk->count++] = *entry;
	return true;
}

static int digest_bytes(struct walk *walk, ssize_t count)
{
	if (count > 0)
		walk->digest = checksum(walk->bytes, (size_t)count, walk->digest);
	return count < 0 && count != -ENODATA ? (int)count : 0;
}

static int digest_inode(struct rig *rig, struct walk *walk, int64_t id)
{
	struct inode inode;
	int rc = fs_getattr(rig->fs, id, &inode);

	if (rc < 0)
		return rc;
	inode.id = bare_inode(id);
	inode.life = (struct lifespan){ 0 };
	inode.inherited = (struct inheritance){ 0 };
	inode.ctime = (struct instant){ 0 }; /* a rollback restores all but this */
	/* Where every punch buries, this count falls later, and no user has changed anything. */
	inode.stored = rig->options.small_metadata ? 0 : inode.stored;
	walk->digest = checksum(&inode, sizeof(inode), walk->digest);
	rc = digest_bytes(walk,
			  fs_getxattr(rig->fs, id, "user.note", walk->bytes, sizeof(walk->bytes)));
	if (rc == 0 && S_ISLNK(inode.mode) && (rc = fs_readlink(rig->fs, id, walk->bytes)) == 0)
		digest_bytes(walk, inode.size);
	for (int64_t at = 0; rc == 0 && S_ISREG(inode.mode) && at < inode.size;
	     at += sizeof(walk->bytes))
		rc = digest_bytes(walk,
				  rig_read(rig->fs, id, at, walk->bytes, sizeof(walk->bytes)));
	return rc == 0 && S_ISDIR(inode.mode) ? fs_readdir(rig->fs, id, 0, false, collect, walk)
					      : rc;
}

int rig_digest_of(struct rig *rig, int64_t snapshot, uint64_t *digest)
{
	struct walk *walk = unit_alloc(sizeof(*walk));
	int rc = digest_inode(rig, walk, inode_in(snapshot, ROOT_INODE));

	for (unsigned i = 0; rc == 0 && i < walk->count; i++) {
		walk->digest = checksum(walk->entries[i].name, strlen(walk->entries[i].name),
					walk->digest);
		rc = digest_inode(rig, walk, walk->entries[i].inode);
	}
	*digest = walk->digest;
	free(walk);
	return rc;
}

int rig_digest(struct rig *rig, uint64_t *digest)
{
	struct snapshot_row snapshot = { 0 };
	int rc = rig_digest_of(rig, PRESENT, digest);

	while (rc == 0 && pool_next_snapshot(rig->pool, snapshot.id, &snapshot, NULL) == 0) {
		uint64_t own;

		rc = rig_digest_of(rig, snapshot.id, &own);
		*digest += RIG_SNAPSHOT_WEIGHT * own;
	}
	return rc;
}

int rig_roll_back(struct rig *rig, const char *name)
{
	fs_close(rig->fs);

	int rc = pool_roll_back(rig->pool, name, &(struct snapshot_row){ 0 }, &rig->why);
	REQUIRE(open_fs(rig, 0) == 0);
	return rc;
}
