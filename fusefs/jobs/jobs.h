/* The long jobs that check, repair and reshape a pool, and what it does without being asked. */
#ifndef LACUNA_JOBS_JOBS_H
#define LACUNA_JOBS_JOBS_H

#include "fusefs/common/rooms.h"
#include "fusefs/journal/journal.h"

struct jobs;

/* What a job has been told to do, other than go on. A later order replaces only a weaker one. */
enum job_order {
	ORDER_NONE,
	ORDER_MAKE_WAY, /* for a more urgent job, after which the pool resumes it */
	ORDER_PAUSE,    /* until the next mount */
	ORDER_STOP,     /* for good */
};

/* Whether the command that began a job is still attached. If not, its output goes to the log. */
enum job_owner {
	OWNER_WATCHING,
	OWNER_GONE,
};

/*
 * One job runs at a time; another is refused with -EBUSY, unless it is more urgent. A job slows
 * down while the filesystem is busy, can be stopped at any point, and finishes when it is run
 * again. It heals the damage that it meets, unless it is a scrub. It returns 0 once it has done its
 * work, -EINTR if it was stopped, and -ENODATA if it went to the end but damage or loss kept it
 * from doing all of it.
 */
struct job {
	char *const *paths; /* absolute; a member may also be named by its UUID */
	unsigned path_count;
	uint64_t rate; /* bytes a second, or 0 for no limit */
	bool force;    /* take new members although they lack devices of their own */

	/* The callbacks may be NULL. They run without the lock, and may set `order` and `owner`. */
	void (*say)(void *context, const char *line);
	bool (*progress)(void *context, uint64_t done, uint64_t total); /* false stops the job */
	void *context;
	_Atomic enum job_order order;
	_Atomic enum job_owner owner;
	struct why why;

	/* Set as it runs. */
	struct jobs *jobs;
	const char *name;
	uint64_t done, total, paced;
	int64_t began, stepped;
	int64_t planned_at;    /* when `total` was last set */
	uint64_t planned_done; /* the value of `done` at that time */
	uint64_t members;      /* a bit for each member that it is taking out of the pool */
	bool remembered;       /* it has a row by which it can be resumed */
	bool background;       /* routine upkeep, such as healing, which status does not show */
	bool automatic;        /* begun by the pool, but as long and as visible as a user's */
	bool writes;           /* copied from its job_kind */
	bool lost_while_away;  /* a file reported as lost has parts on missing members */
};

#define JOB_CONFLICT "cannot start %s while %s is running; wait for it, or run 'lacuna stop'"

struct job_kind {
	const char *name;
	int (*run)(struct job *job);
	unsigned paths; /* the least number of paths that it needs */
	bool writes;    /* whether it writes to the members */
};

extern const struct job_kind scrub_job, repair_job, rebalance_job;
extern const struct job_kind accept_loss_job; /* ends a doubt for good, and then repairs */
extern const struct job_kind cancel_job;      /* takes a member that is leaving */
extern const struct job_kind add_job;         /* takes directories */
extern const struct job_kind add_spare_job;   /* takes directories */
extern const struct job_kind remove_job;      /* takes a member, or a spare */
extern const struct job_kind replace_job;     /* takes pairs of a member and a directory */

/* Saves the list of the members' paths, with that of `joining` too unless NULL. It may wait. */
typedef int roster_saver(void *context, const struct member *joining, struct why *why);

/* Returns NULL if out of memory. */
struct jobs *jobs_new(const struct rooms *rooms, roster_saver *save_roster, void *context);
void jobs_free(struct jobs *jobs);

/* Waits. Runs a job to its end; on failure, job->why says what to do. */
int jobs_run(struct jobs *jobs, const struct job_kind *kind, struct job *job);

/* The job that is running, unless it is background upkeep; or NULL. */
const struct job *jobs_current(const struct jobs *jobs);

/* A job's bytes a second so far, or 0 if it is too early to say. */
uint64_t job_speed(const struct job *job);

/* The name of the most urgent job that has begun and not ended, running or not; or NULL. */
const char *jobs_next_unfinished(struct jobs *jobs);

/*
 * Waits. Gives the running job an order, and sees it end. If none is running, ORDER_STOP applies to
 * the next unfinished one. Returns the job's name, or NULL if there was none.
 */
const char *jobs_order(struct jobs *jobs, enum job_order order);

/* The members, by number, that did not answer the last scrub, until one checks them. */
uint64_t jobs_unchecked(const struct jobs *jobs);

/* Makes every job, now and later, return -EINTR. */
void jobs_stop(struct jobs *jobs);

/*
 * Starts the threads that commit, heal, compact and resume jobs. Stopping waits for those threads,
 * and stops any job too.
 */
int jobs_start_upkeep(struct jobs *jobs, struct why *why);
void jobs_stop_upkeep(struct jobs *jobs);

/* Waits. One round of all that those threads do for an idle pool. */
int jobs_settle(struct jobs *jobs);

/* Waits. Notes the fragments that members lack, unless a job is running. */
void jobs_survey(struct jobs *jobs);

#endif
