/* The long jobs that check, repair and reshape a pool, and what it does without being asked. */
#ifndef LACUNA_JOBS_JOBS_H
#define LACUNA_JOBS_JOBS_H

#include "fusefs/common/rooms.h"
#include "fusefs/journal/journal.h"

struct jobs;

/*
 * One job runs at a time; another is refused with -EBUSY. A job gives way to the filesystem, can
 * be stopped at any point, and finishes when it is run again. It returns 0 once it has done all
 * that can be done, which the pool's health then describes, or -EINTR if it was stopped.
 */
struct job {
	char *const *paths; /* absolute; a member may also be named by its UUID */
	unsigned path_count;
	uint64_t rate; /* bytes a second, or 0 for no limit */
	bool force;    /* take new members although they lack devices of their own */

	/* These may be NULL, and are called without the lock. */
	void (*say)(void *context, const char *line);
	bool (*progress)(void *context, uint64_t done, uint64_t total); /* false stops the job */
	void *context;
	struct why why;

	/* Set as it runs. */
	struct jobs *jobs;
	const char *name;
	uint64_t done, total, paced;
	int64_t began, stepped;
	bool background;      /* the pool's own */
	bool automatic;       /* the pool's own too, but as long and as visible as a user's */
	bool writes;          /* as its kind says */
	bool overruled;       /* it is to make way for another */
	bool lost_while_away; /* it has called files beyond repair that missing members hold parts
				 of */
};

#define JOB_CONFLICT "cannot start %s while %s is running; wait for it, or stop it"

struct job_kind {
	const char *name;
	int (*run)(struct job *job);
	unsigned paths; /* at least */
	bool writes;    /* to the members */
};

extern const struct job_kind scrub_job, repair_job, rebalance_job;
extern const struct job_kind accept_loss_job; /* ends a doubt for good, and then repairs */
extern const struct job_kind cancel_job;      /* a member that is leaving */
extern const struct job_kind add_job;         /* directories */
extern const struct job_kind add_spare_job;   /* directories */
extern const struct job_kind remove_job;      /* a member, or a spare */
extern const struct job_kind replace_job;     /* a member, and a directory */

/*
 * Saves the list of the members' paths, with one more that is `joining`, if not
 * NULL. It may wait.
 */
typedef int roster_saver(void *context, const struct member *joining, struct why *why);

/* Returns NULL if out of memory. */
struct jobs *jobs_new(const struct rooms *rooms, roster_saver *save_roster, void *context);
void jobs_free(struct jobs *jobs);

/* Waits. Runs a job to its end; on failure, job->why says what to do. */
int jobs_run(struct jobs *jobs, const struct job_kind *kind, struct job *job);

/* The job that is running, unless it is routine; or NULL. */
const struct job *jobs_current(const struct jobs *jobs);

/* The members, by number, that did not answer the last scrub, until one checks them. */
uint64_t jobs_unchecked(const struct jobs *jobs);

/* Makes every job, now and later, return -EINTR. */
void jobs_stop(struct jobs *jobs);

/* Starts the threads that commit, heal and compact. Stopping waits for them, and stops jobs too. */
int jobs_start_upkeep(struct jobs *jobs, struct why *why);
void jobs_stop_upkeep(struct jobs *jobs);

/* Waits. One round of all that those threads do for an idle pool. */
int jobs_settle(struct jobs *jobs);

/* Waits. Notes the fragments that members lack, unless a job is running. */
void jobs_survey(struct jobs *jobs);

#endif
