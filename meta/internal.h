/* What the files of meta/ share. */
#ifndef LACUNA_META_INTERNAL_H
#define LACUNA_META_INTERNAL_H

#include "meta/files.h"
#include "meta/snapshots.h"
#include "meta/tombstones.h"

enum column_type {
	COLUMN_END,
	COLUMN_INTEGER, /* from min to max */
	COLUMN_STRING,  /* min to max bytes, none of them zero */
	COLUMN_NAME,    /* a string that is one component of a path */
	COLUMN_ID,      /* exactly max bytes */
	COLUMN_BYTES,   /* min to max bytes, counted by the int64_t just before them */
};

struct column {
	enum column_type type;
	size_t offset; /* in the row's structure */
	int64_t min, max;
};

#define MAX_COLUMNS 24

struct table_spec {
	const char *name, *get, *put, *delete, *scan;
	int keys; /* the first so many columns */
	struct column columns[MAX_COLUMNS + 1];

	/* For a table that snapshots have too. Its first column is an inode. */
	enum table past;
	unsigned life; /* the offset in its structure */
	size_t size;   /* of that */
	const char *get_past;
};

union any_row {
	struct counter_row counter;
	struct member_row member;
	struct spare_row spare;
	struct segment_row segment;
	struct run_row run;
	struct carried_row carried;
	struct intent_row intent;
	struct policy_row policy;
	struct inode inode;
	struct entry entry;
	struct extent extent;
	struct symlink_row symlink;
	struct xattr_row xattr;
	struct deleted_row deleted;
	struct feature_row feature;
	struct generation_row generation;
	struct preallocation preallocation;
	struct snapshot_row snapshot;
	struct held_row held;
	struct damage_row damage;
	struct tombstone tombstone;
};

#define STATEMENT_SLOTS 509
#define RECENT_INODES 61
#define RECENT_POLICIES 31

/* What is known of the policy table, until that next changes. */
struct policy_cache {
	enum {
		POLICIES_UNCOUNTED,
		POLICIES_ONE,
		POLICIES_SEVERAL
	} count;
	struct policy_row recent[RECENT_POLICIES]; /* by inode */
};

struct found_note {
	int64_t inode;
	struct inheritance note;
};

/* Some bytes of the changes that the journal lacks. With a size of 0 there are none. */
struct change_place {
	size_t at, size;
};

struct recent_table {
	uint64_t dirty; /* a bit for each slot whose row SQLite lacks */
	struct change_place changes[RECENT_INODES];
};

/* Rows that recent.c keeps in memory. A file's slot follows from its inode's number. */
struct recent {
	struct inode inodes[RECENT_INODES];
	struct extent last_extents[RECENT_INODES];
	struct recent_table inode_table, extent_table;
};

/* The change that reverses a provisional one. */
struct undo {
	struct undo *next; /* that of the change before */
	size_t size;
	uint8_t change[];
};

struct prepared {
	const char *sql;
	sqlite3_stmt *statement;
	bool reads_inodes, reads_extents;
};

struct meta {
	sqlite3 *db;
	struct files files;
	char failure[160];
	bool unsaved;
	bool no_tombstones; /* as is usual, and known since the last was put */
	bool full;          /* the last attempt to write found no room */

	int64_t version;   /* the file's user_version */
	bool other_schema; /* an earlier release made the file, which is only to be copied */
	bool upgraded;     /* the pool lists features, as none of format 1 does */
	struct feature_row unknown; /* one that this release lacks, if it has a name */

	/* Prepared statements, found by the address of their text. */
	struct prepared statements[STATEMENT_SLOTS];
	struct prepared *preparing; /* the one that SQLite is parsing, or NULL */

	struct recent recent;

	struct policy_cache policies;

	/* What searches have found, by inode. One that does not change never stores its note. */
	struct found_note found_notes[RECENT_INODES];

	unsigned listed_features; /* a bit for each that the pool is known to list */

	/* Counters change with nearly every operation, so they become rows once a commit. */
	int64_t counters[COUNTER_END];
	unsigned changed_counters;

	/* Every change since the last save. The journal holds the first `logged` bytes. */
	uint8_t *changes;
	size_t size, capacity, logged;

	bool provisional;  /* the changes that are now being made are */
	struct undo *undo; /* NULL unless the journal lacks provisional changes, and no others */

	struct snapshot_row newest; /* of the snapshots that are not deleted, or all zeros */

	union any_row scratch;
	union any_row copy; /* history.c's own, as its caller's row may be the scratch */
};

/* schema.c. The segments that may be worth compacting are indexed by how full they are. */
#define PERCENT_LIVE_SQL "live * 100 / (size * k)"
#define SPARSE_SQL "live * 100 < size * k * 97"
extern const char schema_sql[];
extern const struct table_spec tables[TABLE_END];

/* statement.c */
int meta_fail_sqlite(struct meta *meta);
sqlite3_stmt *statement_for(struct meta *meta, const char *sql);
int statement_step(struct meta *meta, sqlite3_stmt *statement); /* 0, -ENOENT or -EIO */
int statement_read(struct meta *meta, sqlite3_stmt *statement, enum table table, void *row);
void statement_end(sqlite3_stmt *statement); /* accepts NULL */
int statement_bind(struct meta *meta, sqlite3_stmt *statement, enum table table, const void *row);
int statement_get(struct meta *meta, const char *sql, enum table table, void *row);
void statement_write(struct meta *meta, enum table table, const void *row, bool put);

/* These two go straight to SQLite, whatever dirty rows recent.c holds. */
int statement_fetch(struct meta *meta, const char *sql, enum table table, void *row);
void statement_store(struct meta *meta, enum table table, const void *row, bool put);

/* SQLite's authorizer. It forbids nothing, and notes the tables that a statement reads. */
int statement_note_access(void *meta, int action, const char *table, const char *column,
			  const char *database, const char *trigger);

/* recent.c. The first two take a row of any table, and pass on to SQLite what is not held. */
int recent_get(struct meta *meta, enum table table, void *row);
void recent_change(struct meta *meta, enum table table, const void *row, bool put);

/* Holds an inode that is no change: it differs from its row in its note of a policy at most. */
void recent_remember(struct meta *meta, const struct inode *inode);

/* Gives SQLite the dirty rows of TABLE_INODE or TABLE_EXTENT. */
void recent_write(struct meta *meta, enum table table);

/* Where the row's last change lies, if the row is held; or NULL. Sealing forgets all places. */
struct change_place *recent_change_place(struct meta *meta, enum table table, const void *row);
void recent_seal_changes(struct meta *meta);

/* A column's bytes within a row; and, checking them, a row's column from bytes or an integer. */
const void *column_bytes(const struct column *column, const void *row, size_t *size);
int64_t column_integer(const struct column *column, const void *row);
bool column_set_bytes(const struct column *column, void *row, const void *bytes, size_t size);
bool column_set_integer(const struct column *column, void *row, int64_t value);

/* Whether a column of a row is within its range. */
bool column_is_valid(const struct column *column, const void *row);

/* Gives a column the value that it has in rows from before it existed. */
bool column_set_default(const struct column *column, void *row);

/* census.c. Counts a segment in, with a `sign` of 1, or out, with -1, if it exists. */
void census_count(struct meta *meta, int64_t id, int sign);

/* queries.c. A statement with integers bound to it, or NULL; and the first row that one finds. */
#define PARAMETERS(...) ((const int64_t[]){ __VA_ARGS__ })
sqlite3_stmt *query(struct meta *meta, const char *sql, const int64_t parameters[]);
int first_row(struct meta *meta, enum table table, void *row, const char *sql,
	      const int64_t parameters[]);
void bind_name(struct meta *meta, sqlite3_stmt *statement, int parameter, const char *name);

/* history.c. The first returns the row to put, which is a copy with its life set. */
const void *history_change(struct meta *meta, enum table table, const void *row);
void history_load(struct meta *meta);

static inline struct lifespan *life_of(enum table table, void *row)
{
	return (struct lifespan *)((char *)row + tables[table].life);
}

/* view.c: meta_get() and the queries, for an inode in a snapshot. */
int view_get(struct meta *meta, enum table table, void *row);
int view_next_entry(struct meta *meta, int64_t parent, int64_t cookie, struct entry *entry);
int view_next_name(struct meta *meta, struct entry *entry);
int view_next_xattr(struct meta *meta, struct xattr_row *xattr);
int view_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
		       struct extent *extent);

/* features.c. Both return 0, or fail the handle. */
int features_note(struct meta *meta, const struct feature_row *feature);
int features_load(struct meta *meta);

/* Lists any feature that a reader needs in order to understand this row. */
void features_require(struct meta *meta, enum table table, const void *row);

/* Whether the pool lists any feature but the first. */
bool features_beyond_format_2(struct meta *meta);

/* convert.c. Copies every row of an earlier release's database into an empty one. */
int convert_rows(struct meta *from, struct meta *to);

/* changes.c */
int changes_load_counters(struct meta *meta);

/* Take the provisional changes out of the tables, put them back, and make them ordinary ones. */
void changes_undo(struct meta *meta);
void changes_redo(struct meta *meta);
void changes_forget_undo(struct meta *meta);

/* Writes at most META_MAX_CHANGE bytes, and returns how many. */
size_t change_encode(uint8_t *start, enum table table, const void *row, bool put);

#endif
