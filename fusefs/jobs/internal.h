/* The state of a pool's jobs, and what their files offer one another. Most of it waits. */
#ifndef LACUNA_JOBS_INTERNAL_H
#define LACUNA_JOBS_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/common/text.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/jobs/jobs.h"
#include "fusefs/store/rewrite.h"
#include "fusefs/store/segment.h"
#include "fusefs/store/snapshot.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* What failover.c knows of a member that is missing. */
struct outage {
	const struct member *member; /* to which the rest applies, as numbers are used again */
	int64_t since;               /* when it was first seen to be missing, or 0 */
	int64_t failed_at;           /* when rebuilding it last came to nothing */
	int64_t rest_ms;             /* how long it is left alone after that, or 0 */
	const char *obstacle;        /* why it is left missing, as that was last logged */
};

struct jobs {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct store *store;
	const struct store_activity *activity;
	roster_saver *save_roster;
	void *context;

	struct job *job; /* whose turn it is */
	bool stopped;
	struct walk *walk; /* its own, or NULL */
	struct member *draining;
	struct outage outages[MAX_MEMBERS]; /* by number */
	uint64_t unchecked; /* the members, by number, that did not answer the last scrub */
	unsigned surveyed[MAX_MEMBERS],
		swept[MAX_MEMBERS]; /* the arrival for which each was done */

	/* Compaction, and the store's activity as of each kind of it. */
	bool compacting;
	bool recoding; /* see compact_make_way() */
	uint64_t compacted_at, churn_busy, churn_idle, churn_reclaimed;

	pthread_t threads[4]; /* of upkeep */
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
void job_log(void *env, const char *line); /* what the pool's own jobs say with */
int job_end(struct job *job, int rc);

/* compact.c */
enum rewrite {
	REWRITE_WASTE, /* all of it, out of the reserve, in no more room and with no less parity */
	REWRITE_ALL,   /* to its files' policies; in the background, as if for waste */
	REWRITE_OFF_POLICY, /* what is not stored as its policy says */
	REWRITE_WEAK,       /* what has less parity than that */
};
int compact_rewrite(struct job *job, int64_t segment, enum rewrite what);
int compact_waste(struct job *job, int percent);
store_reclaimer compact_reclaim;

/*
 * Waits, and commits. Until the job ends, the janitor's compaction leaves weak segments to it: it
 * would put their bytes in new ones, as weak, which a walk may have passed. Returns 0 or -errno.
 */
int compact_make_way(struct job *job);

/* defragment.c. If room runs short, it compacts segments that waste so many percent. */
int defragment(struct job *job, int waste);

/* walk.c. A run, whose whole images have been asked of the devices. */
struct visit {
	struct layout layout;
	struct gather gather;
};

/*
 * For the job whose turn it is. `wanted` is as for gather_begin(); without memory, this gives NULL.
 * A visit lasts until the next call, and -ENOENT is the end.
 */
struct walk *walk_begin(struct jobs *jobs, int64_t segment, uint64_t wanted);
int walk_next(struct walk *walk, struct visit **visit);
void walk_repeat(struct walk *walk); /* the last visit, from the start */

/* A hint: the first segment after this one, of which fragments are wanted, will be walked next. */
typedef uint64_t walk_chooser(const void *context, const struct segment_row *segment);
void walk_expect(struct jobs *jobs, int64_t after, walk_chooser *choose, const void *context);
void walk_forget(struct jobs *jobs); /* all that was hinted, or read ahead */

/* check.c. Returns the damaged fragments or -errno; and in *heard, those that were read at all. */
int check_segment(struct job *job, int64_t segment, uint64_t *heard);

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
int repair_segment(struct job *job, int64_t id);
int repair_and_check(struct job *job, int64_t id);
int repair_salvage(struct job *job, int64_t segment);

/* reshape.c: by its path or its UUID; or NULL. */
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
