/* Finding snapshots, and the rows by which they differ. */
#include "meta/internal.h"

#include <errno.h>

int meta_snapshot(struct meta *meta, int64_t id, struct snapshot_row *snapshot)
{
	return first_row(meta, TABLE_SNAPSHOT, snapshot,
			 "SELECT * FROM snapshot WHERE id = ? AND name != x''", &id);
}

static int first_named(struct meta *meta, const char *name, struct snapshot_row *snapshot)
{
	sqlite3_stmt *statement =
		statement_for(meta, "SELECT * FROM snapshot WHERE name = ? ORDER BY id");

	bind_name(meta, statement, 1, name);

	int rc = statement_read(meta, statement, TABLE_SNAPSHOT, snapshot);
	statement_end(statement);
	return rc;
}

int meta_snapshot_named(struct meta *meta, const char *name, struct snapshot_row *snapshot)
{
	return name[0] ? first_named(meta, name, snapshot) : -ENOENT;
}

int meta_deleted_snapshot(struct meta *meta, struct snapshot_row *snapshot)
{
	return first_named(meta, "", snapshot);
}

int meta_next_snapshot(struct meta *meta, int64_t after, struct snapshot_row *snapshot)
{
	return first_row(meta, TABLE_SNAPSHOT, snapshot,
			 "SELECT * FROM snapshot WHERE id > ? AND name != x'' ORDER BY id", &after);
}

int meta_snapshot_before(struct meta *meta, int64_t before, struct snapshot_row *snapshot)
{
	return first_row(meta, TABLE_SNAPSHOT, snapshot,
			 "SELECT * FROM snapshot WHERE id < ? AND name != x'' ORDER BY id DESC",
			 &before);
}

int64_t meta_snapshot_count(struct meta *meta)
{
	sqlite3_stmt *statement =
		statement_for(meta, "SELECT count(*) FROM snapshot WHERE name > x''");
	int64_t count =
		statement_step(meta, statement) == 0 ? sqlite3_column_int64(statement, 0) : 0;

	statement_end(statement);
	return count;
}

bool meta_inode_is_kept(const struct meta *meta, const struct inode *inode)
{
	return inode->life.born < meta->newest.id;
}

/* Those that come back are copied, and so is each inode that goes. */
uint64_t meta_rollback_size(struct meta *meta, const struct snapshot_row *snapshot)
{
#define COMING_BACK(table, size)                                                                   \
	" + (SELECT total(" size ") FROM past_" table " WHERE died >= ?1 AND +born < ?1)"

	/* clang-format off */
	sqlite3_stmt *statement = query(meta,
		"SELECT (SELECT total(64) FROM inode WHERE id > ?2)"
		COMING_BACK("inode", "64")
		COMING_BACK("entry", "16 + length(name)")
		COMING_BACK("extent", "24")
		COMING_BACK("symlink", "12 + length(target)")
		COMING_BACK("xattr", "16 + length(name) + length(value)"),
		PARAMETERS(snapshot->id, snapshot->last_inode));
	/* clang-format on */
	int64_t size =
		statement_step(meta, statement) == 0 ? sqlite3_column_int64(statement, 0) : 0;

	statement_end(statement);
	return (uint64_t)size;
}

int meta_snapshot_asking(struct meta *meta, int64_t m, struct snapshot_row *snapshot)
{
	return first_row(meta, TABLE_SNAPSHOT, snapshot,
			 "SELECT snapshot.* FROM past_policy JOIN snapshot"
			 " ON id > born AND id <= died WHERE m >= ? AND name != x'' ORDER BY id",
			 &m);
}

/* It looks at a bounded number of runs, as a status must be prompt. */
int meta_costly_snapshot(struct meta *meta, struct snapshot_row *snapshot)
{
	struct extent extent;
	int rc = first_row(meta, TABLE_PAST_EXTENT, &extent,
			   "SELECT * FROM past_extent WHERE run ="
			   " (SELECT run FROM (SELECT * FROM held LIMIT ?) ORDER BY bytes DESC)"
			   " ORDER BY length DESC LIMIT 1",
			   PARAMETERS(10000));

	if (rc == 0)
		rc = meta_next_snapshot(meta, extent.life.born, snapshot);
	return rc == 0 && !life_covers(extent.life, snapshot->id) ? -ENOENT : rc;
}

int meta_next_own_extent(struct meta *meta, int64_t snapshot, struct extent *extent)
{
	struct snapshot_row before = { 0 };

	meta_snapshot_before(meta, snapshot, &before);
	return first_row(meta, TABLE_PAST_EXTENT, extent,
			 "SELECT * FROM past_extent WHERE died = ? AND (inode, offset) > (?, ?)"
			 " AND +born >= ? ORDER BY inode, offset",
			 PARAMETERS(snapshot, extent->inode, extent->offset, before.id));
}

/* Those that the older had, by the snapshot after which each first changed. */
static int next_replaced(struct meta *meta, struct changed *changed, int64_t newer)
{
	struct inode inode;
	int rc = first_row(meta, TABLE_PAST_INODE, &inode,
			   "SELECT * FROM past_inode WHERE (died, id) > (?, ?) AND died < ?"
			   " AND +born < ? ORDER BY died, id",
			   PARAMETERS(changed->died ? changed->died : changed->older,
				      changed->inode, newer, changed->older));

	if (rc == 0) {
		changed->died = inode.life.died;
		changed->inode = inode.id;
	}
	return rc;
}

static int next_made(struct meta *meta, struct changed *changed, int64_t last)
{
	struct inode inode;
	int rc = first_row(meta, TABLE_PAST_INODE, &inode,
			   "SELECT 0, * FROM inode WHERE id > ?1 AND id <= ?2 UNION ALL"
			   " SELECT * FROM past_inode INDEXED BY past_inode_by_key"
			   " WHERE id > ?1 AND id <= ?2 ORDER BY id",
			   PARAMETERS(changed->inode, last));

	if (rc == 0)
		changed->inode = inode.id;
	return rc;
}

/* Whatever changes a file or one of its names also changes its inode's row. */
int meta_next_changed(struct meta *meta, struct changed *changed)
{
	struct snapshot_row older, newer = { .id = INT64_MAX, .last_inode = MAX_INODE };

	int rc = meta_snapshot(meta, changed->older, &older);
	if (rc == 0 && changed->newer != PRESENT)
		rc = meta_snapshot(meta, changed->newer, &newer);
	if (rc < 0)
		return rc;

	if (changed->died < newer.id) {
		rc = next_replaced(meta, changed, newer.id);
		if (rc != -ENOENT)
			return rc;
		changed->died = newer.id;
		changed->inode = older.last_inode;
	}
	return next_made(meta, changed, newer.last_inode);
}
