/*
 * A pool: its members, journal, file data and jobs, put together.
 *
 * These functions take the pool's lock themselves, and any thread may call them. Errors are -errno.
 */
#ifndef LACUNA_POOL_POOL_H
#define LACUNA_POOL_POOL_H

#include "fusefs/jobs/jobs.h"

/* The file that makes a directory a pool directory. */
#define ROSTER_NAME "members"

struct pool;

/* Makes the pool directory and labels the members. On failure nothing has changed. */
int pool_create(const char *path, char *const directories[], unsigned count,
		const struct policy *policy, const struct env_options *options, struct why *why);

/* Opens a pool, catching its database up or rebuilding it. -EBUSY: another process has it. */
int pool_open(struct pool **out, const char *path, const struct env_options *options,
	      struct why *why);

/* Makes the pool directory anew from members in any order, and opens the pool. */
int pool_recover(struct pool **out, const char *path, char *const directories[], unsigned count,
		 const struct env_options *options, struct why *why);

/* Whether it is certain that no process has the pool open. */
bool pool_is_unclaimed(const char *path);

/* Commits and frees. An error means that changes since the last commit are lost. */
int pool_close(struct pool *pool, struct why *why);

/* For fs_open(). It lasts as long as the pool. */
const struct rooms *pool_rooms(const struct pool *pool);

/* NULL, or why nothing can be changed now. */
const char *pool_read_only(struct pool *pool);

/* Commits and turns read-only, or turns writable again. One thread at a time may call this. */
int pool_set_read_only(struct pool *pool, bool read_only, struct why *why);

/* The pool's directory or member that lies at or under `directory`, or NULL. */
const char *pool_path_under(struct pool *pool, const char *directory);

/* As jobs_run(), jobs_stop() and jobs_settle(). */
int pool_run(struct pool *pool, const struct job_kind *kind, struct job *job);
void pool_stop_jobs(struct pool *pool);
int pool_settle(struct pool *pool);

/* As jobs_order(). */
const char *pool_order_job(struct pool *pool, enum job_order order);

/*
 * Call this before closing a pool that was opened read-only and has no threads. If it has found
 * damage that the journal lacks, and the members can be written, closing then commits that damage.
 */
void pool_keep_damage(struct pool *pool);

/* The policy that an inode has or inherits, and the path that it is set on. */
int pool_policy(struct pool *pool, int64_t inode, struct policy *policy, char source[PATH_MAX]);

/* Gives an inode a policy of its own, or with NULL takes it away, durably. */
int pool_set_policy(struct pool *pool, int64_t inode, const struct policy *policy, struct why *why);

#endif
