/*
 * The schema, and how each table's columns map to its structure in rows.h.
 *
 * The order of a journaled table's columns is part of the journal's format. The SQL around them
 * is not: a database that was made by other SQL is converted, or rebuilt from the journal.
 * convert.c finds an earlier release's tables by name, so "loss" and "tally" keep theirs.
 */
#include "meta/internal.h"

/* The columns that a table of the present shares with its past one. */
#define POLICY_SQL "inode INTEGER, code INT, k INT, m INT, born INT"
#define INODE_SQL                                                                                  \
	"id INTEGER, mode INT, uid INT, gid INT, links INT, device INT, size INT, stored INT,"     \
	" atime INT, atime_ns INT, mtime INT, mtime_ns INT, ctime INT, ctime_ns INT,"              \
	" btime INT, btime_ns INT, flags INT, born INT, epoch INT, policy INT"
#define ENTRY_SQL "parent INT, name BLOB, inode INT, cookie INT, type INT, born INT"
#define EXTENT_SQL "inode INT, offset INT, length INT, run INT, skip INT, born INT"
#define SYMLINK_SQL "inode INTEGER, target BLOB, born INT"
#define XATTR_SQL "inode INT, name BLOB, value BLOB, born INT"

/* clang-format off */
#define PAST_SQL(name, columns, key) \
	"CREATE TABLE past_" name " (died INT, " columns "," \
	"  PRIMARY KEY (died, " key ")) STRICT, WITHOUT ROWID;" \
	"CREATE INDEX past_" name "_by_key ON past_" name " (" key ", died, born);"

const char schema_sql[] =
	"CREATE TABLE counter (id INTEGER PRIMARY KEY, value INT) STRICT;"
	"CREATE TABLE member (number INTEGER PRIMARY KEY, id BLOB, path BLOB, leaving INT,"
	"  successor INT, generation INT, generation_id INT) STRICT;"
	"CREATE TABLE segment (id INTEGER PRIMARY KEY, code INT, k INT, m INT, size INT,"
	"  live INT, members BLOB) STRICT;"
	"CREATE INDEX sparse ON segment (" PERCENT_LIVE_SQL ") WHERE " SPARSE_SQL ";"
	"CREATE TABLE run (id INTEGER PRIMARY KEY, segment INT, position INT, length INT,"
	"  live INT, oti BLOB, frames INT) STRICT;"
	"CREATE INDEX run_by_segment ON run (segment, position, live);"
	"CREATE TABLE policy (" POLICY_SQL ", PRIMARY KEY (inode)) STRICT;"

	"CREATE TABLE inode (" INODE_SQL ", PRIMARY KEY (id)) STRICT;"
	"CREATE INDEX orphan ON inode (id) WHERE links = 0;"
	"CREATE TABLE entry (" ENTRY_SQL ", PRIMARY KEY (parent, name)) STRICT, WITHOUT ROWID;"
	"CREATE INDEX entry_by_cookie ON entry (parent, cookie);"
	"CREATE INDEX entry_by_inode ON entry (inode);"
	"CREATE TABLE extent (" EXTENT_SQL ", PRIMARY KEY (inode, offset)) STRICT, WITHOUT ROWID;"
	"CREATE INDEX extent_by_run ON extent (run, skip, length, born);"
	"CREATE TABLE symlink (" SYMLINK_SQL ", PRIMARY KEY (inode)) STRICT;"
	"CREATE TABLE xattr (" XATTR_SQL ", PRIMARY KEY (inode, name)) STRICT, WITHOUT ROWID;"
	"CREATE TABLE spare (id BLOB PRIMARY KEY, path BLOB) STRICT, WITHOUT ROWID;"
	"CREATE TABLE tombstone (inode INT, offset INT, end INT, died INT,"
	"  PRIMARY KEY (inode, offset)) STRICT, WITHOUT ROWID;"
	"CREATE TABLE recount (run INTEGER PRIMARY KEY) STRICT;"
	"CREATE TABLE abandoned (id INTEGER PRIMARY KEY) STRICT;"
	"CREATE TABLE feature (name BLOB PRIMARY KEY, readable INT) STRICT, WITHOUT ROWID;"
	"CREATE TABLE generation (number INTEGER PRIMARY KEY, id INT, k INT, m INT,"
	"  has_checkpoint INT, log_size INT, members BLOB) STRICT;"
	"CREATE TABLE preallocation (inode INT, offset INT, length INT,"
	"  PRIMARY KEY (inode, offset)) STRICT, WITHOUT ROWID;"

	"CREATE TABLE snapshot (id INTEGER PRIMARY KEY, name BLOB, taken INT, taken_ns INT,"
	"  last_inode INT, next_cookie INT) STRICT;"
	"CREATE INDEX snapshot_by_name ON snapshot (name);"
	"CREATE TABLE carried (run INT, skip INT, code INT, k INT, m INT, bytes BLOB,"
	"  PRIMARY KEY (run, skip)) STRICT;"
	"CREATE TABLE intent (sequence INTEGER PRIMARY KEY, inode INT, offset INT, mtime INT,"
	"  mtime_ns INT, bytes BLOB) STRICT;"
	"CREATE TABLE deleted (inode INTEGER PRIMARY KEY, parent INT, mode INT, uid INT, gid INT,"
	"  acl BLOB) STRICT;"
	"CREATE TABLE held (run INTEGER PRIMARY KEY, bytes INT) STRICT;"
	PAST_SQL("policy", POLICY_SQL, "inode")
	PAST_SQL("inode", INODE_SQL, "id")
	PAST_SQL("entry", ENTRY_SQL, "parent, name")
	"CREATE INDEX past_entry_by_cookie ON past_entry (parent, cookie);"
	"CREATE INDEX past_entry_by_inode ON past_entry (inode, parent, name);"
	PAST_SQL("extent", EXTENT_SQL, "inode, offset")
	"CREATE INDEX past_extent_by_run ON past_extent (run, skip, length, born);"
	PAST_SQL("symlink", SYMLINK_SQL, "inode")
	PAST_SQL("xattr", XATTR_SQL, "inode, name")
	"CREATE TABLE loss (segment INTEGER PRIMARY KEY, fragments INT, gone INT,"
	"  lost INT) STRICT;"

	"CREATE TABLE head (key INTEGER PRIMARY KEY, pool BLOB, generation INT,"
	"  generation_id INT, number INT, hash INT, start INT, end INT) STRICT;"
	"CREATE TABLE damage (segment INTEGER PRIMARY KEY, fragments INT, gone INT,"
	"  lost INT) STRICT;"
	"CREATE TABLE census (code INT, k INT, m INT, members BLOB, fragments INT, gone INT,"
	"  lost INT, segments INT, size INT, live INT,"
	"  PRIMARY KEY (code, k, m, members, fragments, gone, lost)) STRICT, WITHOUT ROWID;"
	"CREATE TABLE job (name BLOB PRIMARY KEY, rate INT, members INT) STRICT, WITHOUT ROWID;"
	"CREATE TABLE tally (member INTEGER PRIMARY KEY, read_errors INT, write_errors INT,"
	"  checksum_errors INT) STRICT;"
	"CREATE TABLE scan (id INTEGER PRIMARY KEY, cursor INT, finished INT, faults INT) STRICT;"
	"CREATE TABLE checked (segment INTEGER PRIMARY KEY, pass INT, size INT,"
	"  fragments INT) STRICT;";

/* Sums of a few of these cannot overflow. */
#define LARGE (INT64_MAX / 4)
#define MAX_RUN MAX_EXTENT

#define STATEMENTS(table, key, values) \
	.name = (table), "SELECT * FROM " table " WHERE " key, \
	"REPLACE INTO " table " VALUES (" values ")", \
	"DELETE FROM " table " WHERE " key, "SELECT * FROM " table

#define RANGE(row, field, min, max) { COLUMN_INTEGER, offsetof(struct row, field), min, max }
#define ANY(row, field) RANGE(row, field, INT64_MIN, INT64_MAX)
#define KEY(row, field) RANGE(row, field, 1, INT64_MAX)
#define COUNT(row, field) RANGE(row, field, 0, LARGE)
#define WORD(row, field) RANGE(row, field, 0, UINT32_MAX)
#define BLOB(type, row, field, min, max) { type, offsetof(struct row, field), min, max }
#define POLICY(row) \
	RANGE(row, policy.code, 1, 255), RANGE(row, policy.k, 1, MAX_MEMBERS), \
	RANGE(row, policy.m, 1, MAX_MEMBERS)

#define BORN(row) RANGE(row, life.born, 0, MAX_SNAPSHOT)

#define POLICY_COLUMNS \
	KEY(policy_row, inode), \
	POLICY(policy_row), \
	BORN(policy_row)
#define INODE_COLUMNS \
	KEY(inode, id), \
	RANGE(inode, mode, 0, UINT16_MAX), \
	WORD(inode, uid), \
	WORD(inode, gid), \
	WORD(inode, links), \
	ANY(inode, device), \
	RANGE(inode, size, 0, MAX_FILE_SIZE), \
	RANGE(inode, stored, 0, MAX_FILE_SIZE), \
	ANY(inode, atime.seconds), RANGE(inode, atime.nanoseconds, 0, 999999999), \
	ANY(inode, mtime.seconds), RANGE(inode, mtime.nanoseconds, 0, 999999999), \
	ANY(inode, ctime.seconds), RANGE(inode, ctime.nanoseconds, 0, 999999999), \
	ANY(inode, btime.seconds), RANGE(inode, btime.nanoseconds, 0, 999999999), \
	WORD(inode, flags), \
	BORN(inode), \
	COUNT(inode, inherited.epoch), \
	RANGE(inode, inherited.policy, 0, MAX_INODE)
#define ENTRY_COLUMNS \
	KEY(entry, parent), \
	BLOB(COLUMN_NAME, entry, name, 1, NAME_MAX), \
	RANGE(entry, inode, ROOT_INODE + 1, INT64_MAX), \
	RANGE(entry, cookie, 1, LARGE), \
	RANGE(entry, type, 0, 15), \
	BORN(entry)
#define EXTENT_COLUMNS \
	KEY(extent, inode), \
	RANGE(extent, offset, 0, MAX_FILE_SIZE), \
	RANGE(extent, length, 1, MAX_RUN), \
	KEY(extent, run), \
	RANGE(extent, skip, 0, MAX_RUN), \
	BORN(extent)
#define SYMLINK_COLUMNS \
	KEY(symlink_row, inode), \
	BLOB(COLUMN_STRING, symlink_row, target, 1, PATH_MAX - 1), \
	BORN(symlink_row)
#define XATTR_COLUMNS \
	KEY(xattr_row, inode), \
	BLOB(COLUMN_STRING, xattr_row, name, 1, XATTR_NAME_MAX), \
	BLOB(COLUMN_BYTES, xattr_row, value, 0, XATTR_SIZE_MAX), \
	BORN(xattr_row)

/* A table of the present, and its past one, whose key begins with the end of the row's life. */
#define VERSIONED(TABLE, row, name, key, values, keys) \
	[TABLE_##TABLE] = { STATEMENTS(name, key, values), keys, { TABLE##_COLUMNS }, \
		.past = TABLE_PAST_##TABLE, \
		.size = sizeof(struct row), \
		.life = offsetof(struct row, life), \
		.get_past = "SELECT * FROM past_" name " INDEXED BY past_" name "_by_key" \
			" WHERE died >= ? AND " key " ORDER BY died" }, \
	[TABLE_PAST_##TABLE] = { STATEMENTS("past_" name, "died = ? AND " key, "?," values), \
		1 + (keys), { RANGE(row, life.died, 0, MAX_SNAPSHOT), TABLE##_COLUMNS } }

const struct table_spec tables[TABLE_END] = {
	[TABLE_COUNTER] = { STATEMENTS("counter", "id = ?", "?,?"), 1, {
		RANGE(counter_row, id, 0, COUNTER_END - 1),
		COUNT(counter_row, value),
	} },
	[TABLE_MEMBER] = { STATEMENTS("member", "number = ?", "?,?,?,?,?,?,?"), 1, {
		RANGE(member_row, number, 0, MAX_MEMBERS - 1),
		BLOB(COLUMN_ID, member_row, id, 16, 16),
		BLOB(COLUMN_STRING, member_row, path, 1, PATH_MAX - 1),
		RANGE(member_row, leaving, 0, 1),
		RANGE(member_row, successor, NO_MEMBER, MAX_MEMBERS - 1),
		COUNT(member_row, generation),
		ANY(member_row, generation_id),
	} },
	[TABLE_SPARE] = { STATEMENTS("spare", "id = ?", "?,?"), 1, {
		BLOB(COLUMN_ID, spare_row, id, 16, 16),
		BLOB(COLUMN_STRING, spare_row, path, 1, PATH_MAX - 1),
	} },
	[TABLE_SEGMENT] = { STATEMENTS("segment", "id = ?", "?,?,?,?,?,?,?"), 1, {
		KEY(segment_row, id),
		POLICY(segment_row),
		RANGE(segment_row, size, 0, 1LL << 40),
		RANGE(segment_row, live, 0, 1LL << 52),
		BLOB(COLUMN_BYTES, segment_row, members, 2, MAX_MEMBERS),
	} },
	[TABLE_RUN] = { STATEMENTS("run", "id = ?", "?,?,?,?,?,?,?"), 1, {
		KEY(run_row, id),
		KEY(run_row, segment),
		RANGE(run_row, position, 0, 1LL << 40),
		RANGE(run_row, length, 1, MAX_RUN),
		RANGE(run_row, live, 0, 1LL << 52),
		BLOB(COLUMN_BYTES, run_row, oti, 0, 24),
		RANGE(run_row, frames, 0, 1),
	} },
	VERSIONED(POLICY, policy_row, "policy", "inode = ?", "?,?,?,?,?", 1),
	VERSIONED(INODE, inode, "inode", "id = ?", "?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?", 1),
	VERSIONED(ENTRY, entry, "entry", "parent = ? AND name = ?", "?,?,?,?,?,?", 2),
	VERSIONED(EXTENT, extent, "extent", "inode = ? AND offset = ?", "?,?,?,?,?,?", 2),
	VERSIONED(SYMLINK, symlink_row, "symlink", "inode = ?", "?,?,?", 1),
	VERSIONED(XATTR, xattr_row, "xattr", "inode = ? AND name = ?", "?,?,?,?", 2),
	[TABLE_TOMBSTONE] = { STATEMENTS("tombstone", "inode = ? AND offset = ?", "?,?,?,?"), 2, {
		RANGE(tombstone, inode, 1, MAX_INODE),
		RANGE(tombstone, offset, 0, MAX_FILE_SIZE),
		RANGE(tombstone, end, 1, MAX_FILE_SIZE),
		RANGE(tombstone, died, 0, MAX_SNAPSHOT),
	} },
	[TABLE_RECOUNT] = { STATEMENTS("recount", "run = ?", "?"), 1, {
		KEY(recount_row, run),
	} },
	[TABLE_ABANDONED] = { STATEMENTS("abandoned", "id = ?", "?"), 1, {
		KEY(abandoned_row, id),
	} },
	[TABLE_FEATURE] = { STATEMENTS("feature", "name = ?", "?,?"), 1, {
		BLOB(COLUMN_STRING, feature_row, name, 1, 63),
		RANGE(feature_row, readable, 0, 1),
	} },
	[TABLE_GENERATION] = { STATEMENTS("generation", "number = ?", "?,?,?,?,?,?,?"), 1, {
		KEY(generation_row, number),
		KEY(generation_row, id),
		RANGE(generation_row, k, 1, MAX_MEMBERS),
		RANGE(generation_row, m, 0, MAX_MEMBERS),
		RANGE(generation_row, has_checkpoint, 0, 1),
		RANGE(generation_row, log_size, 0, 1LL << 52),
		BLOB(COLUMN_BYTES, generation_row, members, 2, MAX_MEMBERS),
	} },
	[TABLE_PREALLOCATION] = { STATEMENTS("preallocation", "inode = ? AND offset = ?", "?,?,?"), 2, {
		KEY(preallocation, inode),
		RANGE(preallocation, offset, 0, MAX_FILE_SIZE),
		RANGE(preallocation, length, 1, MAX_FILE_SIZE),
	} },
	[TABLE_SNAPSHOT] = { STATEMENTS("snapshot", "id = ?", "?,?,?,?,?,?"), 1, {
		RANGE(snapshot_row, id, 1, MAX_SNAPSHOT),
		BLOB(COLUMN_NAME, snapshot_row, name, 0, NAME_MAX),
		ANY(snapshot_row, taken.seconds),
		RANGE(snapshot_row, taken.nanoseconds, 0, 999999999),
		COUNT(snapshot_row, last_inode),
		COUNT(snapshot_row, next_cookie),
	} },
	[TABLE_DELETED] = { STATEMENTS("deleted", "inode = ?", "?,?,?,?,?,?"), 1, {
		RANGE(deleted_row, inode, 1, MAX_INODE),
		RANGE(deleted_row, parent, 0, MAX_INODE),
		RANGE(deleted_row, mode, 0, UINT16_MAX),
		WORD(deleted_row, uid),
		WORD(deleted_row, gid),
		BLOB(COLUMN_BYTES, deleted_row, acl, 0, XATTR_SIZE_MAX),
	} },
	[TABLE_CARRIED] = { STATEMENTS("carried", "run = ? AND skip = ?", "?,?,?,?,?,?"), 2, {
		RANGE(carried_row, run, 1, LARGE),
		RANGE(carried_row, skip, 0, MAX_RUN),
		POLICY(carried_row),
		BLOB(COLUMN_BYTES, carried_row, bytes, 1, MAX_CARRIED_ROW),
	} },
	[TABLE_INTENT] = { STATEMENTS("intent", "sequence = ?", "?,?,?,?,?,?"), 1, {
		KEY(intent_row, sequence),
		RANGE(intent_row, inode, 1, MAX_INODE),
		RANGE(intent_row, offset, 0, MAX_FILE_SIZE),
		ANY(intent_row, mtime.seconds),
		RANGE(intent_row, mtime.nanoseconds, 0, 999999999),
		BLOB(COLUMN_BYTES, intent_row, bytes, 1, MAX_CARRIED_ROW),
	} },
	[TABLE_HELD] = { STATEMENTS("held", "run = ?", "?,?"), 1, {
		KEY(held_row, run),
		RANGE(held_row, bytes, 1, 2 * (int64_t)MAX_RUN),
	} },
	[TABLE_JOURNALED_DAMAGE] = { STATEMENTS("loss", "segment = ?", "?,?,?,?"), 1, {
		RANGE(damage_row, segment, JOURNAL_SEGMENT, INT64_MAX),
		ANY(damage_row, fragments),
		ANY(damage_row, gone),
		RANGE(damage_row, lost, 0, 1),
	} },

	[TABLE_HEAD] = { STATEMENTS("head", "key = ?", "?,?,?,?,?,?,?,?"), 1, {
		RANGE(head, key, 0, 0),
		BLOB(COLUMN_ID, head, pool, 16, 16),
		COUNT(head, generation),
		ANY(head, generation_id),
		COUNT(head, commit),
		ANY(head, hash),
		COUNT(head, start),
		COUNT(head, end),
	} },
	[TABLE_DAMAGE] = { STATEMENTS("damage", "segment = ?", "?,?,?,?"), 1, {
		ANY(damage_row, segment),
		ANY(damage_row, fragments),
		ANY(damage_row, gone),
		ANY(damage_row, lost),
	} },
	[TABLE_CENSUS] = { STATEMENTS("census", "(code, k, m, members, fragments, gone, lost)"
				      " = (?,?,?,?,?,?,?)", "?,?,?,?,?,?,?,?,?,?"), 7, {
		POLICY(census_row),
		BLOB(COLUMN_BYTES, census_row, members, 2, MAX_MEMBERS),
		ANY(census_row, fragments),
		ANY(census_row, gone),
		RANGE(census_row, lost, 0, 1),
		KEY(census_row, segments),
		COUNT(census_row, size),
		COUNT(census_row, live),
	} },
	[TABLE_ERRORS] = { STATEMENTS("tally", "member = ?", "?,?,?,?"), 1, {
		ANY(errors_row, member),
		COUNT(errors_row, read_errors),
		COUNT(errors_row, write_errors),
		COUNT(errors_row, checksum_errors),
	} },
	[TABLE_SCAN] = { STATEMENTS("scan", "id = ?", "?,?,?,?"), 1, {
		ANY(scan_row, id),
		ANY(scan_row, cursor),
		COUNT(scan_row, finished),
		COUNT(scan_row, faults),
	} },
	[TABLE_JOB] = { STATEMENTS("job", "name = ?", "?,?,?"), 1, {
		BLOB(COLUMN_STRING, job_row, name, 1, 31),
		COUNT(job_row, rate),
		ANY(job_row, members),
	} },
	[TABLE_CHECKED] = { STATEMENTS("checked", "segment = ?", "?,?,?,?"), 1, {
		KEY(checked_row, segment),
		ANY(checked_row, pass),
		COUNT(checked_row, size),
		ANY(checked_row, fragments),
	} },
};
/* clang-format on */
