#include "tests/unit/pool/sim.h"

#include "plugin/common/bytes.h"
#include "tests/unit/pool/sim_node.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_FDS 1024
#define BLOCK 4096
#define ODD_DISKS UINT64_C(0xaaaaaaaaaaaaaaaa)

static struct {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct {
		struct node *root;
		enum sim_state state;
		uint64_t size;
		unsigned refuse_in; /* calls that take room, or 0 */
	} disks[SIM_DISKS];
	struct node *files[MAX_FDS];
	bool direct[MAX_FDS];
	uint64_t flash; /* a bit for each disk */
	struct sim_direct went_direct;
	struct sim_count prefetched;
	uint64_t calls_left; /* 0 if no cut is planned */
	uint64_t bytes_read, bytes_written;
	bool cut;
	const char *skipped_syncs, *failed_reads;
} sim = { .lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER };

enum access {
	LOOK,
	READ,
	READ_DEVICE,
	CHANGE,
};

/* Where a name leads: `node` is NULL if its last part does not exist in `parent`. */
struct place {
	struct node *parent, *node;
	char name[NODE_NAME_SIZE];
};

static int admit(unsigned disk, enum access access)
{
	while (sim.disks[disk].state == SIM_HUNG)
		pthread_cond_wait(&sim.changed, &sim.lock);
	if (access == CHANGE && sim.calls_left > 0 && --sim.calls_left == 0)
		sim.cut = true;

	enum sim_state state = sim.disks[disk].state;
	if (sim.cut || state == SIM_AWAY || (state == SIM_EIO && access != LOOK) ||
	    (state == SIM_DEAD && access == READ_DEVICE))
		return -EIO;
	return state == SIM_READ_ONLY && access == CHANGE ? -EROFS : 0;
}

static struct node *root_of(const char **path)
{
	for (const char *at = *path; (at = strstr(at, "/d")); at++) {
		char *end;
		unsigned long disk = strtoul(at + 2, &end, 10);

		if (end > at + 2 && (*end == '/' || !*end) && disk < SIM_DISKS) {
			*path = end;
			return sim.disks[disk].state == SIM_AWAY ? NULL : sim.disks[disk].root;
		}
	}
	return NULL;
}

/* Locks the simulator, whatever it returns. */
static int enter(int fd, const char *path, enum access access, struct place *place)
{
	pthread_mutex_lock(&sim.lock);
	*place = (struct place){ .node = fd == AT_FDCWD ? root_of(&path) : sim.files[fd] };

	int rc = place->node ? admit(place->node->disk, access) : -ENOENT;
	for (size_t size; rc == 0 && *(path += strspn(path, "/")); path += size) {
		size = strcspn(path, "/");
		if (!place->node)
			return -ENOENT;
		if (strncmp(path, ".", size) == 0)
			continue;
		snprintf(place->name, sizeof(place->name), "%.*s", (int)size, path);
		place->parent = place->node;
		place->node = node_child(place->parent, place->name);
	}
	return rc;
}

static int enter_existing(int fd, const char *path, enum access access, struct place *place)
{
	int rc = enter(fd, path, access, place);

	return rc == 0 && !place->node ? -ENOENT : rc;
}

static int leave(int rc)
{
	pthread_mutex_unlock(&sim.lock);
	return rc;
}

static uint64_t size_of_files(const struct node *directory)
{
	uint64_t size = 0;

	for (size_t i = 0; i < directory->now.count; i++)
		size += round_up(directory->now.links[i].node->now.size, BLOCK);
	return size;
}

static uint64_t used(unsigned disk)
{
	const struct node *root = sim.disks[disk].root;
	uint64_t size = size_of_files(root);

	for (size_t i = 0; i < root->now.count; i++)
		size += size_of_files(root->now.links[i].node);
	return size;
}

static uint64_t unused(unsigned disk)
{
	return sim.disks[disk].size - min_u64(used(disk), sim.disks[disk].size);
}

static int check_room(const struct node *file, uint64_t size)
{
	uint64_t room = sim.disks[file->disk].state == SIM_QUOTA ? 0 : unused(file->disk);

	if (sim.disks[file->disk].refuse_in > 0 && --sim.disks[file->disk].refuse_in == 0)
		return -ENOSPC;
	return size > round_up(file->now.size, BLOCK) + room ? -ENOSPC : 0;
}

static int make(struct place *place, bool directory)
{
	if (!place->parent)
		return -EEXIST;
	place->node = node_new(place->parent->disk, place->name, directory);
	node_relink(place->parent, "", place->name, place->node);
	return 0;
}

static int sim_open(int directory, const char *name, int flags)
{
	struct place place;
	int rc = enter(directory, name, flags & O_CREAT ? CHANGE : LOOK, &place);

	if (rc == 0 && !place.node)
		rc = flags & O_CREAT ? make(&place, false) : -ENOENT;
	else if (rc == 0 && (flags & O_TRUNC))
		node_resize(place.node, 0);
	for (int fd = 0; rc == 0 && fd < MAX_FDS; fd++) {
		if (!sim.files[fd]) {
			sim.files[fd] = place.node;
			sim.direct[fd] = flags & O_DIRECT;
			return leave(fd);
		}
	}
	return leave(rc < 0 ? rc : -EMFILE);
}

static void sim_close(int fd)
{
	pthread_mutex_lock(&sim.lock);
	sim.files[fd] = NULL;
	leave(0);
}

static int sim_lock(int fd, bool shared)
{
	(void)fd, (void)shared;
	return 0;
}

static int sim_mkdir(int directory, const char *name)
{
	struct place place;
	int rc = enter(directory, name, CHANGE, &place);

	return leave(rc < 0 ? rc : place.node ? -EEXIST : make(&place, true));
}

static int sim_rename(int directory, const char *from, const char *to)
{
	struct place place;
	int rc = enter_existing(directory, from, CHANGE, &place);

	if (rc == 0)
		node_relink(place.parent, place.name, basename(to), place.node);
	return leave(rc);
}

static int sim_unlink(int directory, const char *name, int flags)
{
	struct place place;
	int rc = enter_existing(directory, name, CHANGE, &place);

	if (rc == 0 && (flags & AT_REMOVEDIR) && place.node->now.count > 0)
		rc = -ENOTEMPTY;
	if (rc == 0)
		node_relink(place.parent, place.name, "", NULL);
	return leave(rc);
}

static int sim_stat(int directory, const char *name, struct stat *status)
{
	struct place place;
	int rc = enter_existing(directory, name, LOOK, &place);

	if (rc == 0)
		*status = (struct stat){ .st_dev = place.node->disk + 1,
					 .st_ino = place.node->number,
					 .st_size = (off_t)place.node->now.size };
	return leave(rc);
}

static int sim_space(int directory, struct disk_space *space)
{
	struct place place;
	int rc = enter_existing(directory, "", LOOK, &place);

	if (rc == 0)
		*space = (struct disk_space){ .size = sim.disks[place.node->disk].size,
					      .free = unused(place.node->disk) };
	return leave(rc);
}

static int sim_list(int directory, const char *name, disk_visitor *visit, void *context)
{
	struct place place;
	int rc = enter_existing(directory, name, LOOK, &place);
	size_t count = rc == 0 ? place.node->now.count : 0;
	struct link *links = calloc(count + 1, sizeof(*links));

	if (links && count)
		memcpy(links, place.node->now.links, count * sizeof(*links));
	rc = leave(links ? rc : -ENOMEM);
	for (size_t i = 0; links && rc == 0 && i < count; i++)
		rc = visit(context, links[i].name);
	free(links);
	return rc;
}

/* A system would refuse the call, and the pool would fall back to the page cache unseen. */
static void require_aligned(const void *bytes, size_t size, uint64_t offset)
{
	if (((uintptr_t)bytes | size | offset) % DISK_ALIGNMENT)
		abort();
}

static ssize_t read_from(enum access source, int fd, void *bytes, size_t size, uint64_t offset)
{
	struct place place;
	int rc = enter_existing(fd, "", source, &place);

	if (rc == 0 && sim.failed_reads && fnmatch(sim.failed_reads, place.node->name, 0) == 0)
		rc = -EIO;
	if (rc < 0 || offset >= place.node->now.size)
		return leave(rc);
	size = min_u64(size, place.node->now.size - offset);
	memcpy(bytes, place.node->now.bytes + offset, size);
	sim.bytes_read += size;
	return leave((int)size);
}

static ssize_t sim_read(int fd, void *bytes, size_t size, uint64_t offset)
{
	pthread_mutex_lock(&sim.lock);
	bool direct = sim.direct[fd];
	sim.went_direct.read += direct ? size : 0;
	leave(0);
	if (direct)
		require_aligned(bytes, size, offset);
	return read_from(direct ? READ_DEVICE : READ, fd, bytes, size, offset);
}

static ssize_t sim_read_device(int fd, void *bytes, size_t size, uint64_t offset)
{
	return read_from(READ_DEVICE, fd, bytes, size, offset);
}

static ssize_t sim_read_promptly(int fd, void *bytes, size_t size, uint64_t offset,
				 const struct waiter *waiter)
{
	pthread_mutex_lock(&sim.lock);
	bool late = sim.disks[sim.files[fd]->disk].state == SIM_HUNG;

	(void)waiter;
	return leave(late) ? -EAGAIN : sim_read(fd, bytes, size, offset);
}

static bool sim_starts_on_device(int fd)
{
	(void)fd;
	return true;
}

static void sim_evict(int fd, size_t size, uint64_t offset)
{
	(void)fd, (void)size, (void)offset;
}

static void sim_prefetch(int fd, size_t size, uint64_t offset)
{
	struct place place;
	int rc = enter_existing(fd, "", READ, &place);

	if (rc == 0 && offset < place.node->now.size) {
		sim.prefetched.requests++;
		sim.prefetched.bytes += min_u64(size, place.node->now.size - offset);
	}
	leave(rc);
}

static int sim_write(int fd, const void *bytes, size_t size, uint64_t offset)
{
	struct place place;
	int rc = enter_existing(fd, "", CHANGE, &place);

	if (rc == 0)
		rc = check_room(place.node, offset + size);
	if (rc == 0)
		node_write(place.node, bytes, size, offset);
	sim.bytes_written += size;
	return leave(rc);
}

/* Even a direct write may wait in the device's own cache, so a power cut can still tear it. */
static int sim_write_pieces(int fd, const struct iovec *pieces, unsigned count, uint64_t offset,
			    bool direct)
{
	struct place place;
	int rc = enter_existing(fd, "", CHANGE, &place);
	size_t size = 0;

	for (unsigned i = 0; i < count; i++)
		size += pieces[i].iov_len;
	if (rc == 0 && direct && sim.disks[place.node->disk].state == SIM_DEAD)
		rc = -EIO;
	if (rc == 0)
		rc = check_room(place.node, offset + size);
	for (unsigned i = 0; rc == 0 && i < count; offset += pieces[i++].iov_len) {
		if (direct)
			require_aligned(pieces[i].iov_base, pieces[i].iov_len, offset);
		node_write(place.node, pieces[i].iov_base, pieces[i].iov_len, offset);
	}
	sim.bytes_written += size;
	sim.went_direct.written += direct ? size : 0;
	return leave(rc);
}

static int sim_allocate(int fd, uint64_t size)
{
	struct place place;
	int rc = enter_existing(fd, "", CHANGE, &place);

	if (rc == 0)
		rc = check_room(place.node, size);
	if (rc == 0)
		node_resize(place.node, size);
	return leave(rc);
}

static int sim_sync(int fd)
{
	struct place place;
	int rc = enter_existing(fd, "", CHANGE, &place);

	if (rc < 0 || (sim.skipped_syncs && fnmatch(sim.skipped_syncs, place.node->name, 0) == 0))
		return leave(rc);

	enum sim_state state = sim.disks[place.node->disk].state;
	bool fails = state == SIM_SYNC_EIO || state == SIM_DEAD;
	node_settle(place.node, fails ? SURVIVE_NONE : SURVIVE_ALL, NULL);
	return leave(fails ? -EIO : 0);
}

static int sim_identify(int directory, struct disk_identity *identity)
{
	struct place place;
	int rc = enter_existing(directory, "", LOOK, &place);

	if (rc == 0)
		*identity = (struct disk_identity){ place.node->disk + 1, place.node->disk + 1,
						    .flash = sim.flash >> place.node->disk & 1 };
	return leave(rc);
}

const struct disk sim_disk = {
	.open = sim_open,
	.close = sim_close,
	.lock = sim_lock,
	.mkdir = sim_mkdir,
	.rename = sim_rename,
	.unlink = sim_unlink,
	.stat = sim_stat,
	.space = sim_space,
	.list = sim_list,
	.read = sim_read,
	.write = sim_write,
	.write_pieces = sim_write_pieces,
	.allocate = sim_allocate,
	.sync = sim_sync,
	.sync_data = sim_sync,
	.read_device = sim_read_device,
	.read_promptly = sim_read_promptly,
	.starts_on_device = sim_starts_on_device,
	.prefetch = sim_prefetch,
	.evict = sim_evict,
	.identify = sim_identify,
	.haste = 10,
};

void sim_reset(uint64_t size)
{
	pthread_mutex_lock(&sim.lock);
	nodes_free();
	memset(sim.files, 0, sizeof(sim.files));
	for (unsigned disk = 0; disk < SIM_DISKS; disk++) {
		sim.disks[disk].root = node_new(disk, "", true);
		sim.disks[disk].state = SIM_SOUND;
		sim.disks[disk].refuse_in = 0;
		sim.disks[disk].size = size;
	}
	sim.calls_left = sim.bytes_read = sim.bytes_written = 0;
	sim.flash = ODD_DISKS;
	sim.went_direct = (struct sim_direct){ 0 };
	sim.cut = false;
	sim.skipped_syncs = sim.failed_reads = NULL;
	leave(0);
}

void sim_set_state(unsigned disk, enum sim_state state)
{
	pthread_mutex_lock(&sim.lock);
	sim.disks[disk].state = state;
	pthread_cond_broadcast(&sim.changed);
	leave(0);
}

void sim_set_flash(uint64_t disks)
{
	pthread_mutex_lock(&sim.lock);
	sim.flash = disks;
	leave(0);
}

struct sim_direct sim_went_direct(void)
{
	pthread_mutex_lock(&sim.lock);
	struct sim_direct bytes = sim.went_direct;
	leave(0);
	return bytes;
}

unsigned sim_open_files(unsigned disk)
{
	unsigned count = 0;

	pthread_mutex_lock(&sim.lock);
	for (int fd = 0; fd < MAX_FDS; fd++)
		count += sim.files[fd] && sim.files[fd]->disk == disk;
	leave(0);
	return count;
}

void sim_set_size(unsigned disk, uint64_t size)
{
	pthread_mutex_lock(&sim.lock);
	sim.disks[disk].size = size;
	leave(0);
}

void sim_refuse_once(unsigned disk, unsigned nth)
{
	pthread_mutex_lock(&sim.lock);
	sim.disks[disk].refuse_in = nth;
	leave(0);
}

void sim_erase(unsigned disk)
{
	pthread_mutex_lock(&sim.lock);
	for (struct node *node = nodes_all(); node; node = node->next) {
		if (node->disk == disk && node->directory) {
			node_settle(node, SURVIVE_NONE, NULL);
			node->now.count = node->synced.count = 0;
		}
	}
	leave(0);
}

uint64_t sim_used(unsigned disk)
{
	pthread_mutex_lock(&sim.lock);
	uint64_t size = used(disk);
	leave(0);
	return size;
}

struct sim_count sim_take_prefetched(void)
{
	pthread_mutex_lock(&sim.lock);
	struct sim_count count = sim.prefetched;
	sim.prefetched = (struct sim_count){ 0 };
	pthread_mutex_unlock(&sim.lock);
	return count;
}

uint64_t sim_bytes_written(void)
{
	pthread_mutex_lock(&sim.lock);
	uint64_t count = sim.bytes_written;
	leave(0);
	return count;
}

uint64_t sim_bytes_read(void)
{
	pthread_mutex_lock(&sim.lock);
	uint64_t count = sim.bytes_read;
	leave(0);
	return count;
}

void sim_cut_after(uint64_t calls)
{
	pthread_mutex_lock(&sim.lock);
	sim.calls_left = calls + 1;
	leave(0);
}

bool sim_is_cut(void)
{
	pthread_mutex_lock(&sim.lock);
	return leave(sim.cut);
}

void sim_restart(bool power_lost, uint64_t *random)
{
	enum survival survivals[SIM_DISKS];

	pthread_mutex_lock(&sim.lock);
	for (unsigned disk = 0; power_lost && disk < SIM_DISKS; disk++)
		survivals[disk] = (enum survival)unit_below(random, SURVIVE_KINDS);
	for (struct node *node = nodes_all(); power_lost && node; node = node->next)
		node_settle(node, survivals[node->disk], random);
	sim.calls_left = 0;
	sim.cut = false;
	leave(0);
}

pid_t sim_fork(void)
{
	pthread_mutex_lock(&sim.lock);
	pid_t child = fork();

	if (child == 0) {
		sim.changed = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
		for (unsigned disk = 0; disk < SIM_DISKS; disk++)
			if (sim.disks[disk].state == SIM_HUNG)
				sim.disks[disk].state = SIM_SOUND;
	}
	return leave(child);
}

void sim_fail_reads(const char *pattern)
{
	pthread_mutex_lock(&sim.lock);
	sim.failed_reads = pattern;
	leave(0);
}

void sim_skip_syncs(const char *pattern)
{
	pthread_mutex_lock(&sim.lock);
	sim.skipped_syncs = pattern;
	leave(0);
}

static struct node *subdirectory(unsigned disk, const char *name)
{
	return *name ? node_child(sim.disks[disk].root, name) : sim.disks[disk].root;
}

bool sim_find(unsigned disk, const char *directory, const char *text, unsigned nth,
	      struct sim_file *file)
{
	pthread_mutex_lock(&sim.lock);
	const struct node *parent = subdirectory(disk, directory);

	for (size_t i = 0; parent && i < parent->now.count; i++) {
		const struct link *link = &parent->now.links[i];

		if (strstr(link->name, text) && nth-- == 0) {
			*file = (struct sim_file){ .bytes = link->node->now.bytes,
						   .size = link->node->now.size };
			memcpy(file->name, link->name, sizeof(link->name));
			return leave(true);
		}
	}
	return leave(false);
}

bool sim_rot(unsigned disk, const char *directory, uint64_t *random)
{
	pthread_mutex_lock(&sim.lock);
	const struct node *parent = subdirectory(disk, directory);
	struct node *file = parent && parent->now.count > 0
				    ? parent->now.links[unit_below(random, parent->now.count)].node
				    : NULL;
	size_t size = file ? min_u64(file->now.size, file->synced.size) : 0;

	if (size > 0) {
		size_t at = unit_below(random, size);

		file->now.bytes[at] ^= 1;
		file->synced.bytes[at] ^= 1;
	}
	return leave(size > 0);
}

void sim_add(unsigned disk, const char *directory, const char *name)
{
	pthread_mutex_lock(&sim.lock);
	node_relink(subdirectory(disk, directory), "", name, node_new(disk, name, false));
	leave(0);
}

void sim_truncate(unsigned disk, const char *directory, const char *name, size_t size)
{
	pthread_mutex_lock(&sim.lock);
	node_resize(node_child(subdirectory(disk, directory), name), size);
	leave(0);
}

void sim_delete(unsigned disk, const char *directory, const char *name)
{
	pthread_mutex_lock(&sim.lock);
	node_relink(subdirectory(disk, directory), name, "", NULL);
	leave(0);
}
