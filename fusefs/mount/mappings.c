#include "fusefs/mount/mappings.h"

#include <stdlib.h>

int mappings_count(struct mappings *mappings, int64_t inode, int step)
{
	pthread_mutex_lock(&mappings->lock);
	int64_t count = map_get(&mappings->openings, inode) + step;
	int rc = map_set(&mappings->openings, inode, count > 0 ? count : 0);
	pthread_mutex_unlock(&mappings->lock);
	return rc;
}

bool mappings_possible(struct mappings *mappings, int64_t inode)
{
	pthread_mutex_lock(&mappings->lock);
	bool open = map_get(&mappings->openings, inode) > 0;
	pthread_mutex_unlock(&mappings->lock);
	return open;
}

/* syncfs() would only start the writes. Invalidating a page waits for it. */
void mappings_flush(struct mappings *mappings, struct fuse_session *session)
{
	size_t cursor = 0, count = 0;

	pthread_mutex_lock(&mappings->lock);
	int64_t *inodes = calloc(mappings->openings.count + 1, sizeof(*inodes));
	while (inodes && map_next(&mappings->openings, &cursor, &inodes[count]))
		count++;
	pthread_mutex_unlock(&mappings->lock);

	while (count > 0)
		fuse_lowlevel_notify_inval_inode(session, (fuse_ino_t)inodes[--count], 0, 0);
	free(inodes);
}
