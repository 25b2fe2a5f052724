/* Looking after a pool: its health, and the long jobs that check, repair and reshape it. */
#ifndef LACUNA_STORE_ADMIN_H
#define LACUNA_STORE_ADMIN_H

#include "fusefs/store/store.h"

/*
 * One job runs at a time; another is refused with -EBUSY. A job gives way to the filesystem, can
 * be stopped at any point, and finishes when it is run again. It returns 0 once it has done all
 * that can be done, which store_health() then describes, or -EINTR if it was stopped.
 */
struct job {
	uint64_t rate; /* bytes a second, or 0 for no limit */
	void (*say)(void *context, const char *line);
	bool (*progress)(void *context, uint64_t done, uint64_t total); /* false stops the job */
	void *context;
	struct why why;

	/* The store's. */
	struct store *store;
	const char *name;
	uint64_t done, total, paced;
	int64_t began, stepped;
	bool background; /* the pool's own */
	bool urgent;     /* a writer is waiting for it */
};

#define JOB_CONFLICT "cannot start %s while %s is running; wait for it, or stop it"

int store_scrub(struct store *store, struct job *job);
int store_repair(struct store *store, struct job *job);
int store_rebalance(struct store *store, struct job *job);

/* Paths are absolute. A member may also be named by its UUID. */
int store_add(struct store *store, struct job *job, char *const directories[], unsigned count);
int store_remove(struct store *store, struct job *job, const char *member);
int store_replace(struct store *store, struct job *job, const char *member, const char *directory);

/* Makes every job, now and later, return -EINTR. */
void store_stop_jobs(struct store *store);

/* The policy that an inode has or inherits, and the path that it is set on. */
int store_policy(struct store *store, int64_t inode, struct policy *policy, char source[PATH_MAX]);

/* Gives an inode a policy of its own, or with NULL takes it away. */
int store_set_policy(struct store *store, int64_t inode, const struct policy *policy,
		     struct why *why);

enum member_state {
	MEMBER_ONLINE,
	MEMBER_SLOW,      /* reads and writes go around it */
	MEMBER_READ_ONLY, /* a write failed; it is only read until a repair */
	MEMBER_MISSING,
	MEMBER_STATES,
};

const char *member_state_name(enum member_state state);

struct member_health {
	char path[PATH_MAX];
	uint8_t id[16];
	enum member_state state;
	const char *cause; /* of a state other than online, as in "PATH has no label" */
	bool leaving;
	int successor; /* an index in struct health, or NO_MEMBER */
	uint64_t used, free, size, device;
	uint64_t damaged_fragments;
	struct tally_row errors;
};

#define MAX_POLICIES 64

struct policy_health {
	struct policy policy;
	uint64_t live, stored, segments;
};

enum verdict {
	POOL_HEALTHY,
	POOL_DEGRADED, /* all can be read, and something needs repair or replacing */
	POOL_DATA_LOST,
};

struct health {
	uint8_t id[16];
	enum verdict verdict;
	unsigned tolerance;    /* how many more members may be lost right now, whichever they are */
	struct policy policy;  /* the root's */
	const char *read_only; /* why a mount could not write, or NULL */
	const char *doubt;     /* why the metadata may not be the newest, or NULL */
	const char *commit_error;
	uint64_t files, size, free;
	uint64_t lost_segments, damaged_fragments;
	bool below_policy; /* some data has fewer parity fragments than any policy asks for */

	unsigned member_count, policy_count;
	struct member_health members[MAX_MEMBERS];
	struct policy_health policies[MAX_POLICIES];

	const char *job; /* or NULL */
	uint64_t job_done, job_total;
	struct scan_row last_scrub;
};

/* Probes the members and describes the pool. struct health is too large for a stack. */
int store_health(struct store *store, struct health *health);

/* The first run past `after`, by id, and its segment; -ENOENT at the end. */
int store_next_run(struct store *store, int64_t after, struct run_row *run,
		   struct segment_row *segment);

#endif
