/* A pool's snapshots, by name. As in pool.h, these take the lock themselves and return -errno. */
#ifndef LACUNA_POOL_SNAPSHOTS_H
#define LACUNA_POOL_SNAPSHOTS_H

#include "fusefs/pool/pool.h"

#define MAX_KEPT_SNAPSHOTS 10000

/* For strftime(), in UTC. This is what Samba's shadow_copy2 looks for unless told otherwise. */
#define DEFAULT_SNAPSHOT_NAME "@GMT-%Y.%m.%d-%H.%M.%S"

/* Takes one, durably. A NULL name is the default. */
int pool_snapshot(struct pool *pool, const char *name, struct snapshot_row *taken, struct why *why);

/* Deletes all of them or none, durably. Without upkeep in the background, it frees their space. */
int pool_delete_snapshots(struct pool *pool, char *const names[], size_t count, struct why *why);

/* Called with the lock held. Whether a snapshot is to be left out of a deletion. */
typedef bool snapshot_sparer(void *context, const struct snapshot_row *snapshot);

/* As pool_delete_snapshots(), but keeps those that `spare` picks. If all, it touches no disk. */
int pool_prune_snapshots(struct pool *pool, char *const names[], size_t count,
			 snapshot_sparer *spare, void *context, struct why *why);

/* Durable. The snapshot keeps its id, and so its files stay open. */
int pool_rename_snapshot(struct pool *pool, const char *name, const char *new_name,
			 struct why *why);

/* The next by age; -ENOENT at the end. `frees` may be NULL, as it takes time to count. */
int pool_next_snapshot(struct pool *pool, int64_t after, struct snapshot_row *snapshot,
		       uint64_t *frees);

/* Whether the root has a real entry named .snapshots, which hides the snapshots. */
bool pool_hides_snapshots(struct pool *pool);

/* Takes a snapshot, and then makes the present equal to the named one. No fs may be open. */
int pool_roll_back(struct pool *pool, const char *name, struct snapshot_row *taken,
		   struct why *why);

enum difference {
	DIFFERENCE_ADDED,
	DIFFERENCE_REMOVED,
	DIFFERENCE_CHANGED,
	DIFFERENCE_RENAMED, /* the only one with a new path */
};

/* Called without the lock. False stops the comparison, with -EINTR. */
typedef bool difference_listener(void *context, enum difference difference, const char *path,
				 const char *new_path);

/* Compares a snapshot with another, or with NULL, the present. The paths come in no order. */
int pool_diff(struct pool *pool, const char *old, const char *new, difference_listener *listen,
	      void *context, struct why *why);

/* Finds the newest snapshot, if pool_diff() would list nothing since. Otherwise returns -ENOENT. */
int pool_current_snapshot(struct pool *pool, struct snapshot_row *snapshot);

#endif
