/*
 * A pool's life: what has been done to it, and the checks that must hold after every step.
 *
 * Each file has a name in the root, and perhaps in the directories. Its bytes follow from its
 * tag, so the model need only know whether it was acknowledged, and what parity it is owed.
 */
#ifndef LACUNA_TESTS_LIFE_H
#define LACUNA_TESTS_LIFE_H

#include "tests/unit/pool/rig.h"

#define LIFE_FILES 24
#define LIFE_DIRECTORIES 3 /* the root is the first */

struct life_file {
	char name[16];
	int64_t inode;
	uint64_t tag; /* its number, or that of the file that it is a clone of */
	size_t size;
	bool acknowledged;
	int64_t owed; /* the m that it was written with, or what its policy has been lowered to */
};

struct life {
	struct rig *rig;
	uint64_t seed, random;
	int64_t directories[LIFE_DIRECTORIES];
	struct life_file files[LIFE_FILES];
	unsigned file_count;

	/* The snapshot that was last taken, and its files. Once it may be gone, none is
	 * acknowledged. */
	struct snapshot_row snapshot;
	struct life_file kept[LIFE_FILES];

	enum sim_state states[SIM_DISKS];
	unsigned disk_count; /* that have been used so far */
	uint64_t rotten;     /* disks that may hold rot, which only a scrub can see */
	unsigned job_steps;  /* of the job that is running */
	bool failed;
	char story[8192]; /* the steps so far */
};

/* Adds to the story. life_fail() prints it, with the seed. */
void life_note(struct life *life, const char *format, ...) __attribute__((format(printf, 2, 3)));
void life_fail(struct life *life, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* The greatest m among the directories in which the file has a name. */
int64_t life_wanted(struct life *life, const struct life_file *file);

/* The pool's health. A pool that has stopped is opened again first, as its message advises. */
const struct health *life_health(struct life *life);
void life_reopen(struct life *life);

/* From the first to the second, all damage that any read meets must be healed or be in the status.
 */
void life_watch_reads(void);
void life_check_reads(struct life *life);

/* Holds the pool to all that its status claims, on copies. */
void life_check(struct life *life);

/* Types what status advises, until it is healthy. All faults have ended. */
void life_follow_advice(struct life *life);

#endif
