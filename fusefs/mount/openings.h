/* The files that are open for writing, and what may follow from that behind the daemon's back. */
#ifndef LACUNA_MOUNT_OPENINGS_H
#define LACUNA_MOUNT_OPENINGS_H

#include "fusefs/common/map.h"

#include <pthread.h>

/* By inode, how often each is open in that way. */
struct openings {
	pthread_mutex_t lock;
	struct map write_only, read_write;
};

/* `flags` are those of open(). Returns 0, or -ENOMEM for a first opening, which must then fail. */
int openings_count(struct openings *openings, int64_t inode, int flags, int step);
void openings_clear(struct openings *openings);

/* Whether a file is open in a way that lets it be written; or a shared mapping write to it. */
bool openings_allow_writing(struct openings *openings, int64_t inode);
bool openings_allow_mapping(struct openings *openings, int64_t inode);

/* The files that a shared mapping may write to, for the caller to free; or NULL. */
int64_t *openings_list_mappable(struct openings *openings, size_t *count);

#endif
