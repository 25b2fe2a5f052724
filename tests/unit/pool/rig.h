/* A pool on simulated disks, with its filesystem open, and short ways to use it. */
#ifndef LACUNA_TESTS_RIG_H
#define LACUNA_TESTS_RIG_H

#include "fusefs/fs/fs.h"
#include "fusefs/member/label.h"
#include "fusefs/pool/health.h"
#include "fusefs/pool/snapshots.h"
#include "tests/unit/pool/sim.h"
#include "tests/unit/unit.h"

#include <errno.h>
#include <lacuna/code.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define RIG_DISK_SIZE (32 * MIB)

struct rig {
	char base[64], directory[96], database[128];
	char *disks[SIM_DISKS];
	struct env_options options;
	struct pool *pool;
	struct fs *fs;
	struct why why;
	struct job job;
	char said[16384]; /* by jobs, since the pool was opened */
	struct health health;
	uint64_t random;
	void *owner; /* the test's own, for the job's callbacks */
};

/* Where real files go. From now on their size is limited, whatever the directory allows. */
const char *rig_scratch(void);

/* Makes a pool on the first `members` disks, and opens it. */
struct rig *rig_new(unsigned members, enum lacuna_code code, unsigned k, unsigned m);

/* Copies a stored pool to the first `members` disks, and leaves it closed. */
struct rig *rig_from_sample(const char *archive, unsigned members);
void rig_free(struct rig *rig);

/* Return what the pool does. rig_recover() names every disk, after losing the pool directory. */
int rig_open(struct rig *rig);
int rig_recover(struct rig *rig);
int rig_close(struct rig *rig);
void rig_reopen(struct rig *rig);

/* Runs a job of a kind on some paths, as in RIG_RUN(rig, remove, rig->disks[0]). */
#define RIG_RUN(rig, kind, ...)                                                                    \
	rig_run(rig, &kind##_job, (const char *[]){ NULL, ##__VA_ARGS__, NULL } + 1)
int rig_run(struct rig *rig, const struct job_kind *kind, const char *paths[]);

const struct health *rig_health(struct rig *rig);
unsigned rig_disk_of(const char *path);
uint64_t rig_used(unsigned disks);

/* For real files, such as the database and the pool directory. */
void rig_copy(const char *from, const char *to);
void rig_remove_tree(const char *path);

/* A file in the root, made if need be. Returns its inode or -errno. */
int64_t rig_file(struct rig *rig, const char *name);

/* A file's bytes are a function of a tag and their offset, so checking them needs no copy. */
void rig_pattern(uint64_t tag, size_t offset, uint8_t *bytes, size_t size);
int rig_write(struct rig *rig, const char *name, uint64_t tag, size_t offset, size_t size);

/* Commits, and unlike a small sync leaves no data in the journal. */
int rig_commit(struct rig *rig);

/* As fs_read(), into one buffer. */
ssize_t rig_read(struct fs *fs, int64_t id, int64_t offset, void *bytes, size_t size);

/* 0, -errno from a read, or -EILSEQ for a wrong size or wrong bytes. */
int rig_verify(struct rig *rig, const char *name, uint64_t tag, size_t size);
int rig_verify_in(struct rig *rig, int64_t parent, const char *name, uint64_t tag, size_t size);

/* A hash of the whole tree: names, attributes, xattrs and contents. Returns 0 or -errno. */
int rig_digest_of(struct rig *rig, int64_t snapshot, uint64_t *digest);

/* That of the present, plus RIG_SNAPSHOT_WEIGHT times that of each snapshot. */
#define RIG_SNAPSHOT_WEIGHT 3
int rig_digest(struct rig *rig, uint64_t *digest);

/* As pool_roll_back(), with the filesystem closed meanwhile. */
int rig_roll_back(struct rig *rig, const char *name);

#endif
