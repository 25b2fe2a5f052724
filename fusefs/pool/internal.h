/* The parts of an open pool, and what this room's files offer one another, with the lock held. */
#ifndef LACUNA_POOL_INTERNAL_H
#define LACUNA_POOL_INTERNAL_H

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
	struct store *store;
	struct jobs *jobs;
};

/* open.c. A new pool comes locked, and pool_free() takes it so. */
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
 * owner.c. If root is at work, gives whatever this thread and its later threads create the owner of
 * `file`, which is one of the pool's in `directory`. Root keeps its rights.
 */
int owner_adopt(const char *directory, const struct stat *file, struct why *why);

/* policy.c. Whether a pool of so many members can have the policy. */
int policy_check(const struct policy *policy, unsigned members, struct why *why);

/* snapshots.c */
int snapshots_find(struct pool *pool, const char *name, struct snapshot_row *snapshot,
		   struct why *why);

/* roster.c: the pool directory's list of member paths. */
int roster_read_id(const char *path, uint8_t id[16], struct why *why);
int roster_read(struct pool *pool, struct why *why);
roster_saver roster_write;

#endif
