#include "fusefs/mount/openings.h"

#include <fcntl.h>
#include <stdlib.h>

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

int64_t *openings_list_mappable(struct openings *openings, size_t *count)
{
	size_t cursor = 0;

	pthread_mutex_lock(&openings->lock);
	int64_t *inodes = calloc(openings->read_write.count + 1, sizeof(*inodes));
	for (*count = 0; inodes && map_next(&openings->read_write, &cursor, &inodes[*count]);)
		++*count;
	pthread_mutex_unlock(&openings->lock);
	return inodes;
}
