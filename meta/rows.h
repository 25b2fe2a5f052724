/*
 * The rows of the pool's metadata, as C structures. Each lists its key first.
 *
 * Integers are all int64_t, as in SQLite. schema.c gives each its range, which is checked
 * whenever a row is put, read, or arrives from the journal.
 *
 * To add a column, put it last in its structure, and last in its SQL and its list in schema.c. Rows
 * from before then read as 0 or empty there, so its range must allow that. To add a table, give it
 * the next number, a structure, a place in union any_row, and its SQL and list. Its key is its
 * first columns, and no other index may be unique: a checkpoint is written while rows change, so
 * putting one row must never disturb another. What is added after a release also needs a feature.
 */
#ifndef LACUNA_META_ROWS_H
#define LACUNA_META_ROWS_H

#include <linux/limits.h>
#include <stdbool.h>
#include <stdint.h>

#define ROOT_INODE 1
#define MAX_MEMBERS 64
#define MAX_SPARES 16
#define MAX_FILE_SIZE (INT64_MAX / 2)
#define MAX_EXTENT (16 << 20)
#define FIRST_COOKIE 3 /* after those of "." and ".." */

/* A snapshot's id and an inode's fit one number together; see snapshots.h. */
#define INODE_BITS 41
#define MAX_INODE ((INT64_C(1) << INODE_BITS) - 1)
#define MAX_SNAPSHOT (INT64_MAX >> INODE_BITS)

/* The journal records these numbers. */
enum table {
	TABLE_COUNTER = 1,
	TABLE_MEMBER = 2,
	TABLE_SEGMENT = 3,
	TABLE_RUN = 4,
	TABLE_POLICY = 5,
	TABLE_INODE = 6,
	TABLE_ENTRY = 7,
	TABLE_EXTENT = 8,
	TABLE_SYMLINK = 9,
	TABLE_XATTR = 10,
	TABLE_ABANDONED = 11,
	TABLE_FEATURE = 12,
	TABLE_GENERATION = 13,
	TABLE_PREALLOCATION = 14,
	TABLE_SNAPSHOT = 15,
	TABLE_HELD = 16,

	/* Rows that only snapshots have, in the structures and the order of tables 5 to 10. */
	TABLE_PAST_POLICY = 17,
	TABLE_PAST_INODE = 18,
	TABLE_PAST_ENTRY = 19,
	TABLE_PAST_EXTENT = 20,
	TABLE_PAST_SYMLINK = 21,
	TABLE_PAST_XATTR = 22,

	TABLE_SPARE = 23,
	TABLE_TOMBSTONE = 24,
	TABLE_RECOUNT = 25,
	TABLE_JOURNALED_DAMAGE = 26, /* a copy of the damage table, as of the last commit */
	TABLE_CARRIED = 27,
	TABLE_DELETED = 28,
	TABLE_INTENT = 29,
	TABLE_LAST_JOURNALED = TABLE_INTENT,

	/* What this machine has observed. These rows are only in the database. */
	TABLE_HEAD,
	TABLE_DAMAGE,
	TABLE_ERRORS,
	TABLE_SCAN,
	TABLE_CHECKED,
	TABLE_JOB,
	TABLE_CENSUS,
	TABLE_END,
};

enum counter {
	COUNTER_INODE,    /* the last inode number; none is used twice */
	COUNTER_COOKIE,   /* the last position given to a directory entry */
	COUNTER_RUN,      /* the last run id */
	COUNTER_FILES,    /* inodes that exist */
	COUNTER_SNAPSHOT, /* the last snapshot's id; none is used twice */
	COUNTER_HELD,     /* the sum of the held table */
	COUNTER_ROLLBACK, /* the snapshot that an unfinished rollback goes to, or 0 */
	COUNTER_AUDITED, /* 1 while all data is known to have the parity that its policy asks for */
	COUNTER_INHERITANCE, /* the epoch in which a struct inheritance is valid */
	COUNTER_END,
};

struct counter_row {
	int64_t id;
	int64_t value;
};

#define NO_MEMBER (-1)

struct member_row {
	int64_t number;
	uint8_t id[16];
	char path[PATH_MAX]; /* where it was last seen: a hint, never its identity */
	int64_t leaving;     /* being drained, by remove or replace */
	int64_t successor;   /* the member that replaces it, or NO_MEMBER */

	/* The newest generation of the journal that this history may have written to it. */
	int64_t generation;
	int64_t generation_id;
};

/* A labelled directory that holds nothing, until a member fails. */
struct spare_row {
	uint8_t id[16];
	char path[PATH_MAX];
};

/* A generation that was cut short. An absent member may hold its marker, and has not diverged. */
struct abandoned_row {
	int64_t id;
};

/* Something that the pool uses, and that a release must know in order to write to it. */
struct feature_row {
	char name[64];
	int64_t readable; /* a release that lacks it can still read the pool */
};

/* A generation of the journal that is kept. */
struct generation_row {
	int64_t number, id;
	int64_t k, m;
	int64_t has_checkpoint; /* one that is whole and durable */
	int64_t log_size;       /* as far as it is needed; 0 in the current generation */
	int64_t width;
	uint8_t members[MAX_MEMBERS]; /* by fragment index; MAX_MEMBERS for one that has left */
};

struct policy {
	int64_t code, k, m;
};

struct segment_row {
	int64_t id; /* random, so that a fragment from before a crash never matches a new segment */
	struct policy policy;
	int64_t size; /* of each fragment file */
	int64_t live; /* bytes that extents refer to, each counted once */
	int64_t width;
	uint8_t members[MAX_MEMBERS]; /* by fragment index */
};

struct run_row {
	int64_t id;
	int64_t segment;
	int64_t position; /* in each fragment file */
	int64_t length;
	int64_t live;
	int64_t oti_size;
	uint8_t oti[24];
	int64_t frames; /* 1 if it is laid out in frames, and 0 if as the first releases did */
};

/* The live bytes of a run that only snapshots refer to. Most runs have none, and no such row. */
struct held_row {
	int64_t run;
	int64_t bytes;
};

/* The snapshots that have a row: those after `born`, up to `died`. meta_put() sets this. */
struct lifespan {
	int64_t born;
	int64_t died; /* 0 in the present's tables, of which it is no column */
};

#define MAX_CARRIED_ROW 16384

/* Bytes of a run that is not in a segment yet, and so has no row of its own. */
struct carried_row {
	int64_t run, skip;
	struct policy policy;
	int64_t size;
	uint8_t bytes[MAX_CARRIED_ROW];
};

struct policy_row {
	int64_t inode;
	struct policy policy;
	struct lifespan life;
};

struct instant {
	int64_t seconds, nanoseconds;
};

/* A write that was made durable ahead of its commit. They are applied in order of sequence. */
struct intent_row {
	int64_t sequence;
	int64_t inode, offset;
	struct instant mtime;
	int64_t size;
	uint8_t bytes[MAX_CARRIED_ROW];
};

static inline bool same_instant(struct instant a, struct instant b)
{
	return a.seconds == b.seconds && a.nanoseconds == b.nanoseconds;
}

struct snapshot_row {
	int64_t id;
	char name[NAME_MAX + 1]; /* empty once it is deleted, until its rows are gone */
	struct instant taken;
	int64_t last_inode;  /* it has none with a greater number */
	int64_t next_cookie; /* its entries all have lower cookies; 0 if that is not known */
};

/* An inode's note of what it inherits from the directories above it; see policies.h. */
struct inheritance {
	int64_t epoch;
	int64_t policy; /* the inode that this is set on, or 0 if there is no note */
};

struct inode {
	int64_t id;
	int64_t mode, uid, gid;
	int64_t links; /* 0 while only open files keep it */
	int64_t device;
	int64_t size;
	int64_t stored; /* the size less its holes, and any buried extents */
	struct instant atime, mtime, ctime;
	struct instant btime; /* all zeros if it is not known */
	int64_t flags;        /* as for FS_IOC_GETFLAGS */
	struct lifespan life;
	struct inheritance inherited;

	int64_t preallocated; /* no column: the filesystem fills in the sum of its ranges */
};

/* A range of a file for which space has been set aside. A file's ranges never overlap. */
struct preallocation {
	int64_t inode, offset;
	int64_t length;
};

struct entry {
	int64_t parent;
	char name[NAME_MAX + 1];
	int64_t inode;
	int64_t cookie; /* its place in readdir, which no other change moves */
	int64_t type;   /* a DT_ value */
	struct lifespan life;
};

/* `length` bytes of a file, found `skip` bytes into a run. Extents may share a run's bytes. */
struct extent {
	int64_t inode, offset;
	int64_t length, run, skip;
	struct lifespan life;
};

/* A range of a file whose extents are dead; see tombstones.h. */
struct tombstone {
	int64_t inode, offset;
	int64_t end;
	int64_t died; /* the newest snapshot that there was then, or 0 */
};

/* A run that has lost extents since its live bytes were counted. */
struct recount_row {
	int64_t run;
};

struct symlink_row {
	int64_t inode;
	char target[PATH_MAX];
	struct lifespan life;
};

#define ACL_ACCESS "system.posix_acl_access"
#define ACL_DEFAULT "system.posix_acl_default"

struct xattr_row {
	int64_t inode;
	char name[XATTR_NAME_MAX + 1];
	int64_t size;
	uint8_t value[XATTR_SIZE_MAX];
	struct lifespan life;
};

/* Who could use an inode when it lost its last name, if some snapshot of it says otherwise. */
struct deleted_row {
	int64_t inode;
	int64_t parent; /* of that name, or 0 if it is not known */
	int64_t mode, uid, gid;
	int64_t acl_size;
	uint8_t acl[XATTR_SIZE_MAX];
};

/* The commit that the database stands at, and where the journal holds it. One row. */
struct head {
	int64_t key;
	uint8_t pool[16];
	int64_t generation, generation_id;
	int64_t commit, hash;
	int64_t start, end; /* of that commit's record in the generation's log */
};

/* The journal's damage is kept under this segment id, by member number instead of index. */
#define JOURNAL_SEGMENT 0

struct damage_row {
	int64_t segment;
	int64_t fragments; /* a bit for each index */
	int64_t gone;      /* those of them whose files are missing altogether */
	int64_t lost;      /* some live byte cannot be decoded */
};

/* The segments that are alike but for their ids, sizes and order of members. See census.c. */
struct census_row {
	struct policy policy;
	int64_t width;
	uint8_t members[MAX_MEMBERS];
	int64_t fragments, gone, lost; /* as in their damage, by place in `members` */
	int64_t segments, size, live;  /* their count, and sums */
};

struct errors_row {
	int64_t member;
	int64_t read_errors, write_errors, checksum_errors;
};

enum scan {
	SCAN_SCRUB,
	SCAN_REPAIR,
	SCAN_OWED, /* no scan: this row exists from the loss of the database to the next whole one
		    */
};

struct scan_row {
	int64_t id;
	int64_t cursor;   /* when an unfinished pass began, in microseconds, or 0 */
	int64_t finished; /* when the last whole scan ended, or 0 */
	int64_t faults;   /* fragments that it found damaged */
};

/* What a pass of a scan has checked of a segment, so that one which is resumed skips no more. */
struct checked_row {
	int64_t segment;
	int64_t pass;      /* its scan's cursor */
	int64_t size;      /* of the segment then */
	int64_t fragments; /* a bit for each index that was read */
};

/* A job that was begun and has not ended, so that the next mount can take it up. */
struct job_row {
	char name[32];
	int64_t rate;    /* the limit that it was given, in bytes a second, or 0 */
	int64_t members; /* a bit for each member, by number, that the job is about */
};

#endif
