/*
 * Reading a snapshot: its rows are those of the present and the past tables whose lives cover it.
 *
 * A walk merges the two tables in order, and only then asks for a row's life. If each table were
 * asked for its next row that fits, one of them could be read to its end at every step.
 */
#include "meta/internal.h"
#include "meta/queries.h"

#include <dirent.h>
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* A walk passes over about so many rows of other times before it lets its caller pause. */
#define ROWS_IN_A_STEP 1024

static int check_kept(struct meta *meta, int64_t inode)
{
	struct snapshot_row snapshot;

	return meta_snapshot(meta, snapshot_of(inode), &snapshot);
}

static void number_in(int64_t snapshot, enum table table, void *row)
{
	*(int64_t *)row = inode_in(snapshot, *(int64_t *)row);
	if (table == TABLE_ENTRY)
		((struct entry *)row)->inode = inode_in(snapshot, ((struct entry *)row)->inode);
}

/* Ends a statement whose rows are laid out as past ones, at the first in the inode's snapshot. */
static int first_seen(struct meta *meta, int64_t inode, enum table table, void *row,
		      sqlite3_stmt *statement)
{
	int rc = check_kept(meta, inode);

	while (rc == 0 && (rc = statement_read(meta, statement, tables[table].past, row)) == 0 &&
	       !life_covers(*life_of(table, row), snapshot_of(inode)))
		continue;
	statement_end(statement);
	if (rc == 0)
		number_in(snapshot_of(inode), table, row);
	return rc;
}

/* Whether the first past row to die since the snapshot is in it; or else the present one. */
static int get_version(struct meta *meta, int64_t snapshot, enum table table, void *row)
{
	struct lifespan *life = life_of(table, row);

	*(int64_t *)row = bare_inode(*(int64_t *)row);
	life->died = snapshot;

	int rc = statement_get(meta, tables[table].get_past, tables[table].past, row);
	if (rc == -ENOENT)
		rc = statement_get(meta, tables[table].get, table, row);
	if (rc == 0 && life->born >= snapshot)
		rc = -ENOENT;
	if (rc == 0)
		number_in(snapshot, table, row);
	return rc;
}

static int entry_for(const struct snapshot_row *snapshot, int rc, struct entry *entry)
{
	if (rc < 0)
		return rc;
	*entry = (struct entry){ .parent = SNAPSHOTS_DIRECTORY,
				 .inode = inode_in(snapshot->id, ROOT_INODE),
				 .cookie = FIRST_COOKIE + snapshot->id,
				 .type = DT_DIR };
	memcpy(entry->name, snapshot->name, sizeof(entry->name));
	return 0;
}

/* One link tells find and its kin that the subdirectories are not counted. */
static int get_directory(struct meta *meta, struct inode *inode)
{
	struct inode root = { .id = ROOT_INODE };
	int rc = statement_get(meta, tables[TABLE_INODE].get, TABLE_INODE, &root);

	*inode = (struct inode){ .id = SNAPSHOTS_DIRECTORY,
				 .mode = S_IFDIR | 0755,
				 .uid = root.uid,
				 .gid = root.gid,
				 .links = 1 };
	inode->atime = inode->mtime = inode->ctime = meta->newest.taken;
	return rc;
}

int view_get(struct meta *meta, enum table table, void *row)
{
	int64_t inode = *(int64_t *)row;
	struct snapshot_row snapshot;

	if (inode == SNAPSHOTS_DIRECTORY && table == TABLE_INODE)
		return get_directory(meta, row);
	if (inode == SNAPSHOTS_DIRECTORY && table == TABLE_ENTRY)
		return entry_for(&snapshot,
				 meta_snapshot_named(meta, ((struct entry *)row)->name, &snapshot),
				 row);

	int rc = check_kept(meta, inode);
	if (rc == 0)
		rc = get_version(meta, snapshot_of(inode), table, row);
	*(int64_t *)row = inode;
	return rc;
}

/*
 * As first_seen(), but may stop early with -EAGAIN and the last entry that it passed over. It does
 * not stop among the rows for one name, as the caller will go on from after that name.
 */
static int first_entry_seen(struct meta *meta, int64_t snapshot, struct entry *entry,
			    sqlite3_stmt *statement)
{
	struct entry last = { 0 };
	int rc;

	for (int passed = 0; (rc = statement_read(meta, statement, TABLE_PAST_ENTRY, entry)) == 0 &&
			     !life_covers(entry->life, snapshot);
	     passed++) {
		if (passed >= ROWS_IN_A_STEP &&
		    (entry->parent != last.parent || strcmp(entry->name, last.name) != 0)) {
			*entry = last;
			rc = -EAGAIN;
			break;
		}
		last = *entry;
	}
	statement_end(statement);
	if (rc == 0 || rc == -EAGAIN)
		number_in(snapshot, TABLE_ENTRY, entry);
	return rc;
}

int view_next_entry(struct meta *meta, int64_t parent, int64_t cookie, struct entry *entry)
{
	struct snapshot_row snapshot;

	if (parent == SNAPSHOTS_DIRECTORY)
		return entry_for(
			&snapshot,
			meta_next_snapshot(meta, cookie < 0 ? 0 : cookie - FIRST_COOKIE, &snapshot),
			entry);

	int rc = meta_snapshot(meta, snapshot_of(parent), &snapshot);
	if (rc < 0)
		return rc;
	return first_entry_seen(
		meta, snapshot.id, entry,
		query(meta,
		      "SELECT 0, * FROM entry INDEXED BY entry_by_cookie"
		      " WHERE parent = ?1 AND cookie > ?2 AND cookie < ?3 UNION ALL"
		      " SELECT * FROM past_entry INDEXED BY past_entry_by_cookie"
		      " WHERE parent = ?1 AND cookie > ?2 AND cookie < ?3 ORDER BY cookie",
		      PARAMETERS(bare_inode(parent), cookie,
				 snapshot.next_cookie ? snapshot.next_cookie : INT64_MAX)));
}

/* The directory of snapshots, and each one's root, has a single name that no table holds. */
static int sole_name(struct meta *meta, struct entry *entry)
{
	struct snapshot_row snapshot;

	if (entry->parent > ROOT_INODE || entry->name[0])
		return -ENOENT;
	if (entry->inode != SNAPSHOTS_DIRECTORY)
		return entry_for(&snapshot,
				 meta_snapshot(meta, snapshot_of(entry->inode), &snapshot), entry);
	*entry = (struct entry){ ROOT_INODE, SNAPSHOTS_NAME, SNAPSHOTS_DIRECTORY, .type = DT_DIR };
	return 0;
}

int view_next_name(struct meta *meta, struct entry *entry)
{
	if (bare_inode(entry->inode) <= ROOT_INODE)
		return sole_name(meta, entry);

	int rc = check_kept(meta, entry->inode);
	if (rc < 0)
		return rc;

	sqlite3_stmt *statement =
		query(meta,
		      "SELECT 0, * FROM entry INDEXED BY entry_by_inode"
		      " WHERE inode = ?1 AND (parent, name) > (?2, ?3) UNION ALL"
		      " SELECT * FROM past_entry INDEXED BY past_entry_by_inode"
		      " WHERE inode = ?1 AND (parent, name) > (?2, ?3) ORDER BY parent, name",
		      PARAMETERS(bare_inode(entry->inode), bare_inode(entry->parent), 0));
	bind_name(meta, statement, 3, entry->name);
	return first_entry_seen(meta, snapshot_of(entry->inode), entry, statement);
}

int view_next_xattr(struct meta *meta, struct xattr_row *xattr)
{
	sqlite3_stmt *statement =
		query(meta,
		      "SELECT 0, * FROM xattr WHERE inode = ?1 AND name > ?2 UNION ALL"
		      " SELECT * FROM past_xattr INDEXED BY past_xattr_by_key"
		      " WHERE inode = ?1 AND name > ?2 ORDER BY name",
		      PARAMETERS(bare_inode(xattr->inode), 0));

	bind_name(meta, statement, 2, xattr->name);
	return first_seen(meta, xattr->inode, TABLE_XATTR, xattr, statement);
}

/*
 * A snapshot's extents do not overlap, so only the last to begin can hold the byte. The nearest
 * past ones are tried first, as the present may have cut that one's range into thousands.
 */
static int extent_holding(struct meta *meta, int64_t inode, int64_t offset, struct extent *extent)
{
	const int64_t *parameters = PARAMETERS(bare_inode(inode), offset, offset - MAX_EXTENT);

	int rc = first_seen(meta, inode, TABLE_EXTENT, extent,
			    query(meta,
				  "SELECT * FROM past_extent INDEXED BY past_extent_by_key"
				  " WHERE inode = ? AND offset <= ? ORDER BY offset DESC LIMIT 16",
				  parameters));
	if (rc == -ENOENT || (rc == 0 && extent->offset + extent->length <= offset))
		rc = first_seen(meta, inode, TABLE_EXTENT, extent,
				query(meta,
				      "SELECT 0, * FROM extent"
				      " WHERE inode = ?1 AND offset <= ?2 AND offset > ?3 UNION ALL"
				      " SELECT * FROM past_extent INDEXED BY past_extent_by_key"
				      " WHERE inode = ?1 AND offset <= ?2 AND offset > ?3"
				      " ORDER BY offset DESC",
				      parameters));
	return rc == 0 && extent->offset + extent->length <= offset ? -ENOENT : rc;
}

int view_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
		       struct extent *extent)
{
	int rc = extent_holding(meta, inode, offset, extent);

	if (rc != -ENOENT)
		return rc;
	return first_seen(meta, inode, TABLE_EXTENT, extent,
			  query(meta,
				"SELECT 0, * FROM extent"
				" WHERE inode = ?1 AND offset > ?2 AND offset < ?3 UNION ALL"
				" SELECT * FROM past_extent INDEXED BY past_extent_by_key"
				" WHERE inode = ?1 AND offset > ?2 AND offset < ?3 ORDER BY offset",
				PARAMETERS(bare_inode(inode), offset, end)));
}

int64_t meta_extent_horizon(struct meta *meta, int64_t inode, int64_t offset)
{
	if (!in_snapshot(inode))
		return INT64_MAX;

	sqlite3_stmt *statement =
		query(meta,
		      "SELECT offset FROM extent WHERE inode = ?1 AND offset > ?2 UNION ALL"
		      " SELECT offset FROM past_extent INDEXED BY past_extent_by_key"
		      " WHERE inode = ?1 AND offset > ?2 ORDER BY offset LIMIT 1 OFFSET ?3",
		      PARAMETERS(bare_inode(inode), offset, ROWS_IN_A_STEP));
	int64_t horizon = statement_step(meta, statement) == 0 ? sqlite3_column_int64(statement, 0)
							       : INT64_MAX;

	statement_end(statement);
	return horizon;
}
