/* The state of a pool's jobs, and what their files offer one another. Most of it waits. */
#ifndef LACUNA_JOBS_INTERNAL_H
#define LACUNA_JOBS_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/common/text.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/io/audit.h"
#include "fusefs/jobs/jobs.h"
#include "fusefs/mover/mover.h"
#include "fusefs/segment/damage.h"
#include "fusefs/space/stripe.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* What failover.c knows of a member that is missing. */
struct outage {
	const struct member *member; /* whose outage this is, as member numbers are reused */
	int64_t since;               /* when it was first seen to be missing, or 0 */
	int64_t failed_at;           /* when the last attempt to rebuild it ended */
	int64_t rest_ms;             /* how long to wait before the next attempt, or 0 */
	const char *obstacle;        /* the reason last logged for not rebuilding it */
};

/* What findings.c has collected for the job whose turn it is. */
struct findings {
	struct lines {
		char **text;
		size_t count, capacity;
	} damaged, lost; /* lines that are still to be reported */

	/* All that has been found so far: damage masks by segment, and lost files. */
	struct map fragments, inodes;
	uint64_t damaged_count;
};

struct jobs {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txns *txns;
	struct extents *extents;
	struct io *io;
	struct mover *mover;
	const struct pool_activity *activity;
	roster_saver *save_roster;
	void *context;

	struct job *job;  /* the job that is running, or NULL */
	unsigned waiting; /* more urgent jobs that wait for it to make way */
	bool stopped;
	uint64_t deferred; /* the kinds of unfinished job that wait for the next mount */
	struct findings findings;
	struct walk *walk; /* the running job's walk, or NULL */
	struct member *draining;
	struct outage outages[MAX_MEMBERS]; /* by number */
	uint64_t unchecked; /* the members, by number, that did not answer the last scrub */
	unsigned surveyed[MAX_MEMBERS],
		swept[MAX_MEMBERS]; /* member_arrival() at its last survey, and its last sweep */

	/*
	 * What extents_churn() gave at the last compaction of a busy pool, and of an idle one; and
	 * the durable epoch when the last compaction began.
	 */
	uint64_t churn_busy, churn_idle, compacted_at;

	pthread_t threads[6]; /* of upkeep */
	unsigned thread_count;
	bool upkeep_stopped;
	pthread_cond_t tick;
};

/* job.c */
void job_init(struct jobs *jobs, struct job *job, const char *name);
int job_begin(struct jobs *jobs, struct job *job, const char *name);
int job_require_writable(struct job *job);
void job_plan(struct job *job, uint64_t done, uint64_t total);
void job_skip(struct job *job, uint64_t bytes); /* progress that cost no I/O, and is not paced */
int job_step(struct job *job, uint64_t bytes);
bool jobs_hold_up_users(const struct jobs *jobs); /* as the filesystem is in use just now */
int job_next_segment(struct job *job, struct segment_row *segment);
void job_say(struct job *job, const char *format, ...) __attribute__((format(printf, 2, 3)));
int job_await_journal(struct job *job); /* until no checkpoint is due */
int job_renew_journal(struct job *job, bool in_any_case);
void job_log(void *env, const char *line); /* the `say` callback of the pool's own jobs */
int job_end(struct job *job, int rc);

/* An errand for the mover that counts as the job's progress, and keeps to its pace. */
struct errand job_errand(struct job *job);

/* rebalance.c. Recodes, and levels the members whenever that would make room for it. */
int rebalance_recode(struct job *job, enum recoding what, struct errand *errand);

/* walk.c. One run of a segment, whose fragments have been requested from the devices in full. */
struct visit {
	struct layout layout;
	struct gather gather;
};

/*
 * Reads a segment's runs in order, with read-ahead, for the running job. `wanted` is as for
 * gather_begin(). walk_begin() returns NULL if out of memory. A visit is valid until the next call,
 * and walk_next() returns -ENOENT at the end.
 */
struct walk *walk_begin(struct jobs *jobs, int64_t segment, uint64_t wanted);
int walk_next(struct walk *walk, struct visit **visit);
void walk_repeat(struct walk *walk); /* reads the last visit's run again */

/*
 * A hint for read-ahead: the next walk will be of the first segment past `after` for which `choose`
 * returns any fragments.
 */
typedef uint64_t walk_chooser(const void *context, const struct segment_row *segment);
void walk_expect(struct jobs *jobs, int64_t after, walk_chooser *choose, const void *context);
void walk_forget(struct jobs *jobs); /* drops the hint, and all that was read ahead */

/*
 * check.c. Returns the number of damaged fragments, or -errno. *heard gets a bit for each fragment
 * whose member answered.
 */
int check_segment(struct job *job, int64_t segment, uint64_t *heard);

/* findings.c. Adding returns 0 or -ENOMEM. findings_say() waits, and reports what is new. */
int findings_add_damage(struct jobs *jobs, const struct segment_row *segment, uint64_t fragments);
int findings_add_metadata(struct jobs *jobs, const struct member *member, const char *what);
int findings_add_loss(struct jobs *jobs, int64_t inode);
void findings_say(struct job *job);
void findings_end(struct job *job);

/* resume.c */
void resume_note_start(struct job *job, const struct job_kind *kind);
void resume_note_leaving(struct job *job, const struct member *member);
void resume_note_end(struct job *job, int rc);
const char *resume_give_up(struct jobs *jobs);     /* drops the next unfinished job, and names it */
bool resume_rebuild_is_stopped(struct jobs *jobs); /* for the members that are missing now */
void *resume_run(void *argument);

/* scrub.c */
int scrub_all(struct job *job, enum scan id);

/* rebuild.c */
struct member *rebuild_target(struct jobs *jobs, const struct segment_row *segment, uint64_t taken,
			      const struct member *source);
int rebuild_fragments(struct job *job, int64_t segment, struct member *const targets[]);

/* repair.c */
struct mender {
	uint64_t (*fragments)(struct jobs *jobs, const struct segment_row *segment);
	int (*mend)(struct job *job, int64_t segment);
};
int repair_by_margin(struct job *job, const struct mender *mender);
int repair_known(struct job *job);
int repair_salvage(struct job *job, int64_t segment);

/* Heals one segment, or all, in which reads have met damage. Returns fragments, or -errno. */
int heal_next(struct job *job);
int heal_all(struct job *job); /* fails only if it is stopped */

/* reshape.c. Finds a member by its path or its UUID, or returns NULL. */
struct member *reshape_find_member(struct jobs *jobs, const char *name);

/* drain.c */
#define NOT_EMPTIED "%s could not be emptied; its files are of no more use"
int drain_check_fit(struct job *job, const struct member *member, const uint64_t *extra);
int drain(struct job *job, struct member *member);

/* spares.c */
struct member *spare_named(struct jobs *jobs, const char *name);
int spare_remove(struct job *job, struct member *spare);
void spares_forget_absent(struct jobs *jobs, const char *path); /* within a change */

/* failover.c */
void *failover_run(void *argument);

/* The pool has been changed, so a rebuild that failed is soon tried again. */
void failover_hasten(struct jobs *jobs);

/* sweep.c */
int sweep_members(struct jobs *jobs);

#endif
