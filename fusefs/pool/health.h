/* Describing a pool: is the data safe, how many more members may go, and what needs doing. */
#ifndef LACUNA_POOL_HEALTH_H
#define LACUNA_POOL_HEALTH_H

#include "fusefs/pool/pool.h"

struct member_health {
	char path[PATH_MAX];
	uint8_t id[16];
	enum member_status state;
	const char *cause; /* of a state other than online, as in "PATH has no label" */
	bool leaving;
	bool open_to_others; /* other users can read its fragments */
	bool moved;          /* it is missing from its own path, and lies at another member's */
	bool unchecked;      /* it did not answer, now or in the last scrub */
	int successor;       /* an index in struct health, or NO_MEMBER */
	uint64_t used, free, size, device;
	uint64_t damaged_fragments;
	struct errors_row errors;
	struct traffic traffic[TRAFFIC_KINDS];
};

#define MAX_POLICIES 64

struct policy_health {
	struct policy policy;
	uint64_t live, stored, segments;
};

struct snapshots_health {
	uint64_t count;
	uint64_t held; /* bytes of data that only they refer to */

	bool rolling_back;

	/* If snapshots are what fills the pool, the name of one to delete; otherwise empty. */
	char costly[NAME_MAX + 1];
};

enum verdict {
	POOL_HEALTHY,
	POOL_DEGRADED, /* all can be read, and something needs repair or replacing */
	POOL_DATA_LOST,
};

struct health {
	uint8_t id[16];
	enum verdict verdict;
	bool unavailable;      /* data cannot be read, but only because members are missing */
	unsigned tolerance;    /* how many more devices may be lost right now, whichever they are */
	bool one_device;       /* one device holds all members, so tolerance counts members */
	struct policy policy;  /* the root's */
	const char *read_only; /* why a mount could not write, or NULL */
	const char *doubt;     /* why the metadata may not be the newest, or NULL */
	const char *commit_error;
	uint64_t files, size, free, stranded;
	uint64_t lost_segments, damaged_fragments;
	bool below_policy;   /* data or metadata has less parity than its policy */
	bool directory_full; /* the pool directory's disk is full */
	int64_t strongest;   /* the greatest m of any policy */
	unsigned widest;     /* and the greatest k+m */

	unsigned member_count, spare_count, policy_count;
	struct member_health members[MAX_MEMBERS], spares[MAX_SPARES];
	struct policy_health policies[MAX_POLICIES];

	const char *job; /* or NULL */
	uint64_t job_done, job_total, job_speed;
	const char *unfinished_job; /* that waits to be resumed while none runs, or NULL */
	struct scan_row last_scrub;
	bool scrub_owed; /* the database was lost, perhaps with damage that only it knew of */
	struct snapshots_health snapshots;
};

/*
 * Describes the pool. With `wake`, it first checks that each device answers; otherwise it uses only
 * what can be known while disks sleep. -EIO means that the pool has stopped. struct health is too
 * large for a stack.
 */
int pool_health(struct pool *pool, bool wake, struct health *health);

/* The first run past `after`, by id, and its segment; -ENOENT at the end. */
int pool_next_run(struct pool *pool, int64_t after, struct run_row *run,
		  struct segment_row *segment);

#endif
