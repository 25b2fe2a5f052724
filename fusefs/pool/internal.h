/* The parts of an open pool, and what this room's files offer one another, with the lock held. */
#ifndef LACUNA_POOL_INTERNAL_H
#define LACUNA_POOL_INTERNAL_H

#include "fusefs/io/audit.h"
#include "fusefs/member/enlist.h"
#include "fusefs/pool/pool.h"
#include "meta/queries.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

/* The rooms are in the order in which they open; one that has not is NULL. */
struct pool {
	struct env env;
	int lock_file;
	struct members *members;
	struct journal *journal;
	struct rooms rooms; /* those two again, and the rest up to the mover */
	struct jobs *jobs;
};

/* open.c. pool_new() returns with the pool's lock held, and pool_free() expects it held. */
struct pool *pool_new(const struct env_options *options);
int pool_load(struct pool *pool, bool distrust_database, struct why *why);
int pool_start(struct pool *pool, struct why *why);
void pool_prepare(struct pool *pool); /* for writing, if it may be written */
void pool_close_rooms(struct pool *pool);
void pool_free(struct pool *pool);

/* Ends an opening: unlocks the pool and hands it out, or frees it if `rc` is an error. */
int pool_hand_out(struct pool **out, struct pool *pool, int rc);

/* pooldir.c */
#define LOCK_NAME "lock"
int pooldir_make(const char *path, bool *made, struct why *why);
void pooldir_unmake(struct pool *pool, const char *path, bool made);
bool pooldir_has(const char *path, const char *name, struct stat *status);
int pooldir_claim(struct pool *pool, const char *path, struct why *why);

/*
 * owner.c. When running as root, makes the files that this thread and its later threads create
 * belong to the owner of `file`, which is one of the pool's files in `directory`. Root keeps its
 * rights.
 */
int owner_adopt(const char *directory, const struct stat *file, struct why *why);

/* policy.c. Whether a pool of so many members can have the policy. */
int policy_check(const struct policy *policy, unsigned members, struct why *why);

/*
 * rollback.c. Waits. A rollback cannot be called off once it has begun, so this checks first that
 * its rows will fit, after finishing pending deletions. Returns 0, -ENOSPC or another -errno.
 */
int rollback_check(const struct rooms *rooms, const struct snapshot_row *target);

/*
 * Waits. Makes the present equal to the snapshot that COUNTER_ROLLBACK names, if any, and clears
 * that. The newest snapshot must be of the present as it was, and no filesystem may be open. Until
 * this returns 0 the present is a mixture, and the next call starts over.
 */
int rollback_finish(const struct rooms *rooms);

/* snapshots.c */
int snapshots_find(struct pool *pool, const char *name, struct snapshot_row *snapshot,
		   struct why *why);

/* roster.c: the pool directory's list of member paths. */
int roster_read_id(const char *path, uint8_t id[16], struct why *why);
int roster_read(struct pool *pool, struct why *why);
roster_saver roster_write;

#endif
