/* The open epoch, and the commit that is under way. */
#ifndef LACUNA_TXN_INTERNAL_H
#define LACUNA_TXN_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/journal/journal.h"
#include "fusefs/segment/damage.h"
#include "fusefs/txn/txn.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* What an epoch may hold. It decides how soon the epoch is committed, and who would miss it. */
enum contents {
	HOLDS_LAZY = 1,    /* changes whose loss would be no error */
	HOLDS_NOTES = 2,   /* rows that are worth a commit, though nobody waits for one */
	HOLDS_CARRIED = 4, /* bytes that are safe in the journal, and still need a segment */
	HOLDS_POOLS = 8,   /* changes by the pool */
	HOLDS_USERS = 16,  /* changes by users */
	HOLDS_ORDER = 32,  /* changes that no later write may overtake: all but writes */
};

struct epoch {
	uint64_t number;
	unsigned contents;
	int64_t due_at; /* when the clock is to commit it, if it has any contents */
};

enum commit_state {
	COMMIT_NONE,
	COMMIT_PREPARING,
	COMMIT_CLOSING,
	COMMIT_SYNCING,
	COMMIT_SYNCING_ALONE,
	COMMIT_AHEAD,
};

/* A fragment file to delete, once the epoch that dropped it is durable. */
struct deletion {
	struct deletion *next;
	struct member *member;
	int64_t segment;
	unsigned index;
	uint64_t epoch;
};

struct txns {
	struct env *env;
	struct members *members;
	struct journal *journal;
	struct meta *meta;
	struct segments *segments;
	struct space *space;
	struct txn_data data;

	enum commit_state state;
	unsigned queued; /* threads that wait for their turn to commit */
	struct epoch open;
	unsigned closed_contents; /* of the epochs that are closed and not yet durable */
	uint64_t durable;         /* the last epoch that is durable */
	uint64_t placed;          /* the last durable epoch that left no byte in memory */
	int error;                /* of the last commit; -ENXIO as for txn_data.close */
	bool below_quorum;        /* users' changes are durable on fewer members than a quorum */
	struct deletion *deletions;

	bool stopping;
	struct pool_activity activity;
	const char *logged_refusal;
	int logged_error;
};

/* begin.c */
void epoch_add(struct epoch *epoch, enum contents contents);

#endif
