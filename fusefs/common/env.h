/*
 * What the rooms of one open pool have in common, and the rule for its lock.
 *
 * One lock guards the metadata and all state in memory. It is taken where a thread comes in: by
 * the functions of pool/ and fs/, and by the pool's own threads. Everything that they call in
 * the rooms from jobs/ down to members.h is called with it held, and returns with it held.
 *
 * Nobody waits for a disk under the lock. A function that lets it go meanwhile says "Waits" in its
 * contract: whatever its caller has read may have changed by the time it returns.
 *
 * fragment/ and a single member know nothing of the lock, so their callers let it go to wait.
 */
#ifndef LACUNA_COMMON_ENV_H
#define LACUNA_COMMON_ENV_H

#include "fusefs/common/errors.h"

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>

struct env_options {
	const struct disk *disk; /* NULL for the system's */
	bool read_only;          /* nothing is written to any member */
	bool degraded;           /* write even without a majority, or without room for m */
	bool background;         /* commit, heal and compact on threads of its own */
	bool force;              /* create it although its members lack devices of their own */
	bool hush_members;       /* do not log the members' states */

	/* For tests: metadata past this size counts as large, and so does every punch. Or 0. */
	size_t small_metadata;

	/* For tests: how long a device may go unheard before it is checked. Or 0, for under a day.
	 */
	int64_t check_idle_ms;

	/* How long a member may be missing before the pool rebuilds it unasked; 0 for ever. */
	int64_t repair_after_ms;

	/* Hears warnings, and each change of state once. It must not call the pool. */
	void (*log)(void *context, const char *line);

	/* Likewise of the end of each job but the pool's routine ones. `error` is NULL, or a
	 * sentence. */
	void (*job_ended)(void *context, const char *name, const char *error);
	void *context;
};

/* Only the lock and what follows it change once the pool is open. */
struct env {
	struct env_options options;
	uint8_t id[16];
	char *directory; /* the pool's own, absolute */
	pthread_mutex_t lock;
	pthread_cond_t changed; /* a commit, a run or a job has moved on */
	int64_t yielded_at;
};

#define ENV_INITIALIZER(given)                                                                     \
	((struct env){ .options = (given),                                                         \
		       .lock = PTHREAD_MUTEX_INITIALIZER,                                          \
		       .changed = PTHREAD_COND_INITIALIZER })

/* The lock is not recursive. */
static inline void env_lock(struct env *env)
{
	pthread_mutex_lock(&env->lock);
}

static inline void env_unlock(struct env *env)
{
	pthread_mutex_unlock(&env->lock);
}

/* The value of an expression that waits, evaluated with the lock let go. */
#define UNLOCKED(env, expression)                                                                  \
	({                                                                                         \
		env_unlock(env);                                                                   \
		__auto_type unlocked_value = (expression);                                         \
		env_lock(env);                                                                     \
		unlocked_value;                                                                    \
	})

/* Waits, only so that others get the lock during a long walk. */
void env_yield(struct env *env);

/* The same, as a callback whose context is the env. */
void env_pause(void *env);

/* Waits until someone calls env_wake(). */
static inline void env_wait(struct env *env)
{
	pthread_cond_wait(&env->changed, &env->lock);
}

/* Wakes all who wait, whatever for, so each must test its condition again. */
static inline void env_wake(struct env *env)
{
	pthread_cond_broadcast(&env->changed);
}

/* Gives a line to options.log, if there is one. This and env_file() need no lock. */
void env_log(const struct env *env, const char *format, ...) __attribute__((format(printf, 2, 3)));

#define SOCKET_NAME "control" /* of the daemon, in the pool's directory */

struct env_path {
	char text[PATH_MAX + 32];
};

/* The path of a file in the pool's directory. */
struct env_path env_file(const struct env *env, const char *name);

#endif
