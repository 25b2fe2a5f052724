/*
 * The callbacks that list directories.
 *
 * A listing ends at the last entry that existed when it began or was rewound. Otherwise a program
 * that renames what it lists would meet each entry again, for ever.
 */
#include "fusefs/mount/callbacks.h"

#include <dirent.h>
#include <errno.h>
#include <stdlib.h>

struct listing {
	fuse_req_t request;
	bool plus;
	int64_t last_cookie;
	char *bytes;
	size_t size, used;
};

void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct mount *mount = mount_of(request);

	int rc = access_check(request, (int64_t)id, USE_READ);
	if (rc == 0)
		rc = fs_count_reader(mount->fs, (int64_t)id, 1);
	file->fh = ++mount->listings.last_handle;
	if (rc < 0)
		fuse_reply_err(request, -rc);
	else if (fuse_reply_open(request, file) < 0)
		fs_count_reader(mount->fs, (int64_t)id, -1);
}

void on_releasedir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	struct listings *listings = &mount_of(request)->listings;

	fs_count_reader(fs_of(request), (int64_t)id, -1);
	pthread_mutex_lock(&listings->lock);
	map_set(&listings->ends, (int64_t)file->fh, 0);
	pthread_mutex_unlock(&listings->lock);
	fuse_reply_err(request, 0);
}

/* Returns the last cookie that the handle's listing shows, or -ENOMEM. */
static int64_t end_of(struct mount *mount, int64_t id, int64_t handle, bool rewound)
{
	struct listings *listings = &mount->listings;
	int64_t newest = fs_last_cookie(mount->fs, id);

	pthread_mutex_lock(&listings->lock);
	int64_t end = rewound ? 0 : map_get(&listings->ends, handle);
	if (end == 0)
		end = map_set(&listings->ends, handle, newest) == 0 ? newest : -ENOMEM;
	pthread_mutex_unlock(&listings->lock);
	return end;
}

static bool add_entry(void *context, const struct entry *entry, const struct inode *inode)
{
	struct listing *listing = context;
	struct fuse_entry_param found = { .attr = { .st_ino = (ino_t)entry->inode,
						    .st_mode = (mode_t)DTTOIF(entry->type) } };
	char *at = listing->bytes + listing->used;
	size_t room = listing->size - listing->used;

	if (entry->cookie > listing->last_cookie)
		return false;
	if (inode)
		found = entry_of(inode);

	size_t size = listing->plus ? fuse_add_direntry_plus(listing->request, at, room,
							     entry->name, &found, entry->cookie)
				    : fuse_add_direntry(listing->request, at, room, entry->name,
							&found.attr, entry->cookie);
	listing->used += size <= room ? size : 0;
	return size <= room;
}

/* A name in a snapshot is looked up anew at each use, so sending its inode would save nothing. */
static void list(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		 const struct fuse_file_info *file, bool plus)
{
	int64_t end = end_of(mount_of(request), (int64_t)id, (int64_t)file->fh, cookie == 0);
	struct listing listing = { request, plus, end, malloc(size), size, 0 };
	bool with_inodes = plus && !in_snapshot((int64_t)id);
	int rc = listing.bytes && end > 0 ? fs_readdir(fs_of(request), (int64_t)id, cookie,
						       with_inodes, add_entry, &listing)
					  : -ENOMEM;

	reply_bytes(request, listing.bytes, rc < 0 ? rc : (ssize_t)listing.used);
}

void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		struct fuse_file_info *file)
{
	list(request, id, size, cookie, file, false);
}

void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
		    struct fuse_file_info *file)
{
	list(request, id, size, cookie, file, true);
}
