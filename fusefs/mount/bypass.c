/*
 * Usually nobody else has touched the file, and a write is simply stored. Otherwise:
 *
 * 1. The write is stored, and becomes the file's overlay.
 * 2. The pages from there on are evicted. Any that a mapping has changed come back as write-backs,
 *    with the old bytes where the write lies. The overlay is copied over those.
 * 3. The overlay goes. If it changed a write-back, the pages are evicted once more, as that
 *    page may still be cached with what the pool never got.
 * 4. The write is answered.
 *
 * The kernel holds the inode's lock throughout, so a file has one such write at a time.
 */
#include "fusefs/mount/bypass.h"

#include "fusefs/mount/callbacks.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* A write that is stored, and is not answered until the cache agrees with it. */
struct overlay {
	fuse_req_t request;
	struct bypass *file;
	int64_t offset, evict_until;
	size_t size;
	int error; /* to answer with */
	bool used; /* it has changed a write-back */
	char bytes[];
};

struct bypass {
	int64_t inode;
	int64_t cached_end;      /* the kernel has no page of the file past this */
	bool storing;            /* it is the turn of some write or write-back */
	struct overlay *overlay; /* or NULL */
};

static struct bypass *find(const struct bypasses *bypasses, int64_t inode)
{
	/* NOLINTNEXTLINE(performance-no-int-to-ptr): a map holds integers */
	return (struct bypass *)(intptr_t)map_get(&bypasses->files, inode);
}

/* With the lock held. Waits until nothing is being stored in the file. NULL: it has no bypass. */
static struct bypass *await_turn(struct bypasses *bypasses, int64_t inode)
{
	struct bypass *file;

	while ((file = find(bypasses, inode)) && file->storing)
		pthread_cond_wait(&bypasses->turn_ended, &bypasses->lock);
	return file;
}

typedef ssize_t writer(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size);

/* Stores bytes without the lock, while the file's other writes and write-backs wait. */
static ssize_t store_in_turn(struct mount *mount, struct bypass *file, writer *store,
			     int64_t offset, const char *bytes, size_t size)
{
	struct bypasses *bypasses = &mount->bypasses;

	file->storing = true;
	pthread_mutex_unlock(&bypasses->lock);
	ssize_t count = store(mount->fs, file->inode, offset, bytes, size);
	pthread_mutex_lock(&bypasses->lock);
	file->storing = false;
	pthread_cond_broadcast(&bypasses->turn_ended);
	return count;
}

int bypass_open(struct bypasses *bypasses, int64_t inode)
{
	struct bypass *file = malloc(sizeof(*file));
	if (!file)
		return -ENOMEM;

	*file = (struct bypass){ .inode = inode };
	pthread_mutex_lock(&bypasses->lock);
	int rc = map_set(&bypasses->files, inode, (intptr_t)file);
	pthread_mutex_unlock(&bypasses->lock);
	if (rc < 0)
		free(file);
	return rc; /* NOLINT(*.Malloc): the map has it */
}

void bypass_close(struct bypasses *bypasses, int64_t inode)
{
	pthread_mutex_lock(&bypasses->lock);
	free(await_turn(bypasses, inode));
	map_set(&bypasses->files, inode, 0);
	pthread_mutex_unlock(&bypasses->lock);
}

void bypasses_clear(struct bypasses *bypasses)
{
	int64_t inode;

	for (size_t cursor = 0; map_next(&bypasses->files, &cursor, &inode);)
		free(find(bypasses, inode));
	map_clear(&bypasses->files);
}

static int64_t page_start(int64_t offset)
{
	return offset - offset % sysconf(_SC_PAGESIZE);
}

void bypass_note_cached(struct bypasses *bypasses, int64_t inode, int64_t end)
{
	pthread_mutex_lock(&bypasses->lock);
	struct bypass *file = find(bypasses, inode);
	if (file && file->cached_end < end)
		file->cached_end = end;
	pthread_mutex_unlock(&bypasses->lock);
}

/* With the lock held. The eviction to come takes every page from the write's first onwards. */
static struct overlay *lay_over(struct bypass *file, fuse_req_t request, int64_t offset,
				const char *bytes, size_t size)
{
	struct overlay *overlay = malloc(sizeof(*overlay) + size);
	if (!overlay)
		return NULL;

	*overlay = (struct overlay){ .request = request,
				     .file = file,
				     .offset = offset,
				     .evict_until = file->cached_end,
				     .size = size };
	memcpy(overlay->bytes, bytes, size);
	file->cached_end = page_start(offset);
	return file->overlay = overlay;
}

static void answer(fuse_req_t request, ssize_t count)
{
	if (count < 0)
		fuse_reply_err(request, (int)-count);
	else
		fuse_reply_write(request, (size_t)count);
}

static void on_evicted(void *context, int rc);

static void evict(struct overlay *overlay)
{
	int64_t start = page_start(overlay->offset);

	cache_evict_then(
		mount_of(overlay->request),
		(struct range){ overlay->file->inode, start, overlay->evict_until - start },
		on_evicted, overlay);
}

static void on_evicted(void *context, int rc)
{
	struct overlay *overlay = context;
	struct bypasses *bypasses = &mount_of(overlay->request)->bypasses;
	struct bypass *file = overlay->file;

	pthread_mutex_lock(&bypasses->lock);
	bool again = rc == 0 && overlay->used;
	file->overlay = NULL;
	overlay->used = false;
	if (file->cached_end > overlay->evict_until)
		overlay->evict_until = file->cached_end;
	if (rc < 0)
		file->cached_end = overlay->evict_until;
	pthread_mutex_unlock(&bypasses->lock);
	if (again) {
		evict(overlay);
		return;
	}
	rc = rc < 0 ? rc : overlay->error;
	answer(overlay->request, rc < 0 ? rc : (ssize_t)overlay->size);
	free(overlay);
}

/* A read that is noted after the write was stored finds the new bytes, and needs no eviction. */
void bypass_write(fuse_req_t request, int64_t inode, int64_t offset, const char *bytes, size_t size,
		  bool sync)
{
	struct mount *mount = mount_of(request);
	struct overlay *overlay = NULL;

	pthread_mutex_lock(&mount->bypasses.lock);
	struct bypass *file = await_turn(&mount->bypasses, inode);
	ssize_t count = file ? store_in_turn(mount, file, fs_write, offset, bytes, size) : -EBADF;
	if (count > 0 && file->cached_end > page_start(offset) &&
	    !(overlay = lay_over(file, request, offset, bytes, (size_t)count)))
		count = -ENOMEM;
	pthread_mutex_unlock(&mount->bypasses.lock);

	int rc = count > 0 && sync ? sync_file(request, inode) : 0;
	if (overlay) {
		overlay->error = rc;
		evict(overlay);
	} else {
		answer(request, rc < 0 ? rc : count);
	}
}

static void apply_overlay(struct overlay *overlay, int64_t offset, char *bytes, size_t size)
{
	uint64_t start = max_u64((uint64_t)offset, (uint64_t)overlay->offset);
	uint64_t end = min_u64((uint64_t)offset + size, (uint64_t)overlay->offset + overlay->size);

	if (start >= end)
		return;
	memcpy(bytes + (start - (uint64_t)offset),
	       overlay->bytes + (start - (uint64_t)overlay->offset), end - start);
	overlay->used = true;
}

ssize_t bypass_write_back(struct mount *mount, int64_t inode, int64_t offset, char *bytes,
			  size_t size)
{
	pthread_mutex_lock(&mount->bypasses.lock);
	struct bypass *file = await_turn(&mount->bypasses, inode);
	if (file && file->overlay)
		apply_overlay(file->overlay, offset, bytes, size);

	ssize_t count = file ? store_in_turn(mount, file, fs_write_back, offset, bytes, size) : 0;
	pthread_mutex_unlock(&mount->bypasses.lock);
	return file ? count : fs_write_back(mount->fs, inode, offset, bytes, size);
}
