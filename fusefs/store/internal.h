/* The state of an open store, and what its files offer one another. */
#ifndef LACUNA_STORE_INTERNAL_H
#define LACUNA_STORE_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/common/map.h"
#include "fusefs/common/text.h"
#include "fusefs/store/admin.h"
#include "fusefs/store/gather.h"
#include "fusefs/store/journal.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

/* Who is writing. Compaction may use the space that is held back for it. */
enum purse {
	PURSE_USERS,
	PURSE_RESERVE,
};

/* A run that is still in memory. Extents refer to it already, and reads find it here. */
struct buffer {
	struct buffer *next;
	int64_t run;
	struct policy policy;
	enum purse purse;
	bool sealed;
	uint32_t length, capacity;
	uint8_t bytes[];
};

/* A segment that is taking runs, or has some that are not yet synced. */
struct open_segment {
	struct open_segment *next;
	struct segment_row row;
	unsigned faults;         /* of its members, summed, when it was opened */
	struct policy wanted;    /* the row's may be narrower */
	int64_t synced, syncing; /* bytes of each fragment */
	bool closed, busy;
	bool suspect; /* the runs past `synced` must be written again */
};

/* A fragment file to delete, once the commit that dropped it is durable. */
struct doomed {
	struct doomed *next;
	struct member *member;
	int64_t segment;
	unsigned index;
	uint64_t snapshot;
};

struct known_stripe {
	struct known_stripe *next;
	struct policy policy;
	struct lacuna_stripe *stripe;
};

struct store {
	struct store_options options;
	const struct disk *disk;
	char *path;
	int lock_file;
	uint8_t id[16];
	_Atomic(struct known_stripe *) stripes;

	pthread_mutex_t lock;
	pthread_cond_t changed; /* a commit, a run or a job has moved on */
	struct meta *meta;
	struct member *members[MAX_MEMBERS]; /* by number */
	struct member *owned;                /* those, and any that have left: all freed at close */
	struct journal journal;
	const char *doubt;
	unsigned strongest; /* the greatest m of any policy or segment */
	bool stopping, upkeep_stopped, jobs_stopped;

	/* Writing. */
	struct buffer *buffers; /* oldest first */
	struct open_segment *open_segments;
	pthread_cond_t sealed;
	int write_error; /* the oldest sealed buffer found no place; a commit tries again */

	int64_t measured_at;

	/* Committing. A snapshot is the set of changes that one attempt to commit takes. */
	bool committing;
	bool frozen; /* no change may begin */
	uint64_t snapshots, durable;
	uint64_t owed; /* the snapshot that holds the last change that anyone would miss */
	int64_t dirty_since, committed_at, saved_at;
	int commit_error;
	bool rolls_asked, seal_asked; /* by a thread other than the one that commits */
	bool database_full, cramped;
	struct map touched_runs, touched_segments; /* whose live bytes need counting again */
	struct doomed *doomed;
	uint64_t moves; /* times that fragments were deleted, which a failed read must rule out */

	/* Upkeep. */
	struct job *job;
	pthread_mutex_t compacting; /* taken before the lock */
	struct member *draining;
	struct map to_heal;
	uint64_t compacted_at; /* the durable snapshot at the last pass */
	uint64_t churn; /* writes and deletions so far; then, as of each kind of compaction */
	uint64_t churn_busy, churn_idle, churn_reclaimed;
	_Atomic int64_t used_at, changed_at; /* by the filesystem */
	const char *announced;
	int announced_error;
	pthread_t threads[3]; /* the placer; then, in the background, the clock and the janitor */
	unsigned thread_count;
	pthread_cond_t tick;
};

static inline bool policy_equal(const struct policy *a, const struct policy *b)
{
	return a->code == b->code && a->k == b->k && a->m == b->m;
}

/* Unless a function says otherwise, its caller holds the lock. */

/* store.c. These need no lock. */
void store_log(const struct store *store, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
int store_stripe(struct store *store, const struct policy *policy, struct lacuna_stripe **stripe);
int64_t random_id(void);

/* pooldir.c. These need no lock. */
#define LOCK_NAME "lock"
struct pooldir_path {
	char text[PATH_MAX + 32];
};
struct pooldir_path pooldir_file(const struct store *store, const char *name);
int pooldir_make(const char *path, bool *made, struct why *why);
void pooldir_unmake(struct store *store, const char *path, bool made);
int pooldir_claim(struct store *store, const char *path, struct why *why);

/* open.c. These need no lock. */
struct store *store_new(const struct store_options *options);
int store_load(struct store *store, bool distrust_database, struct why *why);
int store_start(struct store *store, struct why *why);
void store_free(struct store *store);

/* roster.c: the pool directory's list of member paths. Unlocked. */
int roster_read_id(const char *path, uint8_t id[16], struct why *why);
int roster_read(struct store *store, struct why *why);
int roster_write(struct store *store, const struct member *joining, struct why *why);

/* members.c */
/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `each` */
#define FOR_MEMBERS(store, each)                                                                   \
	for (struct member *each = members_next(store, NULL); (each);                              \
	     (each) = members_next(store, each))
/* NOLINTEND(bugprone-macro-parentheses) */
struct member *members_next(const struct store *store, const struct member *after);
struct member *members_enrol(struct store *store, const char *path, const uint8_t id[16]);
int members_look_at(struct store *store, const char *path);
int members_seat(struct store *store, struct member *member);
bool members_suffice(const struct store *store, unsigned count);
struct tally_row member_tally(const struct member *member);
bool member_usable(const struct member *member);
enum member_state member_state(struct member *member, const char **cause);
const char *members_read_only(const struct store *store);
unsigned members_for_journal(const struct store *store, struct member *chosen[MAX_MEMBERS]);
unsigned members_for_data(const struct store *store, unsigned m,
			  struct member *chosen[MAX_MEMBERS]);
void members_probe(struct store *store, int64_t patience_ms);               /* unlocked */
int members_vet(struct store *store, int64_t patience_ms, struct why *why); /* unlocked */
void members_refresh(struct store *store); /* unlocked: probes, vets, logs */
void members_save_tallies(struct store *store);

/* enlist.c. Unlocked, but for enlist_seat(). */
struct paths {
	char *path[MAX_MEMBERS];
	unsigned count;
};
int paths_resolve(struct paths *paths, char *const directories[], unsigned count, struct why *why);
void paths_free(struct paths *paths);
int enlist_read_label(const struct store *store, const char *path, struct label *label);
struct member *enlist_find(struct store *store, const uint8_t id[16]);
int enlist_check(struct store *store, const char *path, struct why *why);
int enlist(struct store *store, const char *path, struct member **member, struct why *why);
int enlist_seat(struct store *store, struct member *member);
int enlist_erase(const struct store *store, const char *path);

/* space.c */
uint64_t space_fragment_limit(const struct store *store);
uint64_t space_free(const struct store *store, const struct member *member);
uint64_t space_spare(const struct store *store, const struct member *member, enum purse purse);
double space_fill(const struct store *store, const struct member *member, int64_t more);
uint64_t space_depth(const uint64_t sizes[], unsigned count, unsigned width);
uint64_t space_payload(struct store *store, const struct policy *policy, uint64_t fragment_size);
uint64_t space_room(struct store *store, const struct policy *policy, enum purse purse);
struct policy space_narrow(const struct policy *wanted, int64_t width);
struct policy space_shape(const struct store *store, const struct policy *wanted);
int space_place(const struct store *store, uint64_t size, struct segment_row *segment);
int space_usable(struct store *store, uint64_t *size, uint64_t *free);
bool space_cramped(const struct store *store);
void space_drop_ballast(struct store *store); /* lets the lock go */
void space_keep_ballast(struct store *store); /* unlocked */

/* segment.c */
void segment_put(struct store *store, const struct segment_row *segment);
void segment_delete(struct store *store, const struct segment_row *segment);
struct member *segment_member(const struct store *store, const struct segment_row *segment,
			      unsigned index);
struct file_name segment_name(int64_t segment, unsigned index);
int segment_run_layout_in(struct store *store, const struct segment_row *segment,
			  const struct run_row *run, struct layout *layout);
int segment_run_layout(struct store *store, const struct run_row *run, struct layout *layout);
bool segment_parse_name(const char *name, int64_t *segment, unsigned *index, bool *draft);
uint64_t segment_members(const struct segment_row *segment);
uint64_t segment_absent(const struct store *store, const struct segment_row *segment);
int segment_margin(struct store *store, const struct segment_row *segment);
struct damage_row segment_damage(struct store *store, int64_t segment);
void segment_set_damage(struct store *store, const struct damage_row *damage);
void segments_count(struct store *store);

/* reap.c */
int segment_claims(struct store *store, const struct member *member, int64_t id, unsigned index);
void segments_touch(struct store *store, struct map *touched, int64_t id);
int segments_account(struct store *store);
void segment_doom(struct store *store, struct member *member, int64_t segment, unsigned index);
void segments_reap(struct store *store); /* unlocked */

/* extent.c. Returns the change in the file's stored bytes. */
int64_t extent_assign(struct store *store, const struct extent *extent);

/* writer.c */
#define WAITED 1 /* the lock was let go: look at everything again, and ask again */
int writer_await(struct store *store, const struct policy *policy, size_t size, enum purse purse);
int64_t writer_append(struct store *store, const struct policy *policy, enum purse purse,
		      int64_t inode, int64_t offset, const uint8_t *bytes, size_t size);
struct buffer *writer_open_buffer(struct store *store, const struct policy *policy, int64_t run,
				  uint32_t capacity);
const struct buffer *writer_find(const struct store *store, int64_t run);
int writer_flush(struct store *store); /* lets the lock go */

/* placer.c */
void *placer_run(void *argument);
struct open_segment *placer_find(const struct store *store, int64_t segment);
unsigned placer_faults(const struct store *store, const struct segment_row *segment);

/* commit.c */
#define COMMIT_BYTES (1 << 20)                /* of changes, after which a commit is due */
int commit_await_thaw(struct store *store);   /* 0, WAITED or -errno */
int commit_begin_change(struct store *store); /* waits it out */
int commit_begin_trifle(struct store *store); /* one whose loss is no error; never waits */
int commit_and_reap(struct store *store);     /* unlocked */
int commit_seal(struct store *store);         /* unlocked */
int commit_save(struct store *store);

/* read.c. Lets the lock go. The caller frees the gather, which after -EIO holds what it can. */
int read_run(struct store *store, const struct run_row *run, struct layout *layout,
	     struct gather *gather);

/* compact.c. Unlocked. */
enum rewrite {
	REWRITE_ALL,
	REWRITE_OFF_POLICY,
};
int compact_rewrite(struct job *job, int64_t segment, enum rewrite what, enum purse purse);
int compact_waste(struct job *job, int percent);
void compact_reclaim(struct store *store, int64_t inode, size_t size);

/* job.c. Unlocked. */
void job_init(struct store *store, struct job *job, const char *name);
int job_begin(struct store *store, struct job *job, const char *name);
int job_require_writable(struct job *job);
void job_plan(struct job *job, uint64_t done, uint64_t total);
int job_step(struct job *job, uint64_t bytes);
int job_next_segment(struct job *job, struct segment_row *segment);
void job_say(struct job *job, const char *format, ...) __attribute__((format(printf, 2, 3)));
int job_end(struct job *job, int rc);

/* scrub.c. Unlocked. */
int scrub_segment(struct job *job, int64_t segment); /* damaged fragments, or -errno */
int scrub_all(struct job *job, enum scan id);

/* rebuild.c */
struct member *rebuild_target(struct store *store, const struct segment_row *segment,
			      uint64_t taken, const struct member *source);
int rebuild_fragments(struct job *job, int64_t segment,
		      struct member *const targets[]); /* unlocked */

/* repair.c. Unlocked. */
struct mender {
	uint64_t (*fragments)(struct store *store, const struct segment_row *segment); /* locked */
	int (*mend)(struct job *job, int64_t segment);
};
int repair_by_margin(struct job *job, const struct mender *mender);
int repair_segment(struct job *job, int64_t id);
int repair_salvage(struct job *job, int64_t segment);
int repair_journal(struct store *store, bool in_any_case); /* rolls twice, if it is damaged */

/* sweep.c */
bool sweep_may_collect(const struct store *store);
int sweep_members(struct store *store); /* unlocked */

/* policy.c. Needs no lock. */
int policy_check(const struct policy *policy, unsigned members, struct why *why);

/* upkeep.c */
void *upkeep_run_clock(void *argument);
void *upkeep_run_janitor(void *argument);

#endif
