#include "fusefs/mount/openings.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

int openings_count(struct openings *openings, int64_t inode, int flags, int step)
{
	int access = flags & O_ACCMODE;
	struct map *counts = access == O_RDWR ? &openings->read_write : &openings->write_only;

	if (access != O_RDWR && access != O_WRONLY)
		return 0;

	pthread_mutex_lock(&openings->lock);
	int64_t count = map_get(counts, inode) + step;
	int rc = map_set(counts, inode, count > 0 ? count : 0);
	pthread_mutex_unlock(&openings->lock);
	return rc;
}

void openings_clear(struct openings *openings)
{
	map_clear(&openings->write_only);
	map_clear(&openings->read_write);
}

static bool is_among(struct openings *openings, const struct map *counts, int64_t inode)
{
	pthread_mutex_lock(&openings->lock);
	bool open = map_get(counts, inode) > 0;
	pthread_mutex_unlock(&openings->lock);
	return open;
}

bool openings_allow_writing(struct openings *openings, int64_t inode)
{
	return is_among(openings, &openings->write_only, inode) ||
	       is_among(openings, &openings->read_write, inode);
}

bool openings_allow_mapping(struct openings *openings, int64_t inode)
{
	return is_among(openings, &openings->read_write, inode);
}

struct flush {
	struct fuse_session *session;
	int64_t *inodes;
	size_t count;
};

/*
 * syncfs() would only start the writes. Invalidating a page waits for it, and no signal ends that
 * wait. So if the daemon is killed meanwhile, this thread lives on until the mount is cleared. It
 * first gives up every other descriptor, lest it keep the pool locked and its socket open.
 */
static void *invalidate(void *argument)
{
	const struct flush *flush = argument;
	unsigned device = (unsigned)fuse_session_fd(flush->session);

	if (close_range(device + 1, UINT_MAX, CLOSE_RANGE_UNSHARE) == 0 && device > 0)
		close_range(0, device - 1, CLOSE_RANGE_UNSHARE);
	for (size_t i = 0; i < flush->count; i++)
		fuse_lowlevel_notify_inval_inode(flush->session, (fuse_ino_t)flush->inodes[i], 0,
						 0);
	return NULL;
}

int openings_flush_mappings(struct openings *openings, struct fuse_session *session)
{
	struct flush flush = { .session = session };
	size_t cursor = 0;
	pthread_t thread;

	pthread_mutex_lock(&openings->lock);
	flush.inodes = calloc(openings->read_write.count + 1, sizeof(*flush.inodes));
	while (flush.inodes && map_next(&openings->read_write, &cursor, &flush.inodes[flush.count]))
		flush.count++;
	pthread_mutex_unlock(&openings->lock);

	int error = flush.inodes ? pthread_create(&thread, NULL, invalidate, &flush) : ENOMEM;
	if (!error)
		pthread_join(thread, NULL);
	free(flush.inodes);
	return -error;
}
