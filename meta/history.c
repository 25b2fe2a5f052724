/* The past tables: rows come to them when the present changes, and go when snapshots do. */
#include "meta/internal.h"

#include <dirent.h>
#include <errno.h>
#include <string.h>
#include <sys/stat.h>

void history_load(struct meta *meta)
{
	if (meta_snapshot_before(meta, INT64_MAX, &meta->newest) < 0)
		meta->newest = (struct snapshot_row){ 0 };
}

/* A buried extent ended with its tombstone, and later snapshots never had it. */
static int64_t last_holder(struct meta *meta, enum table table, const void *row)
{
	struct snapshot_row last = { 0 };
	struct tombstone over;

	if (table != TABLE_EXTENT || meta_tombstone_of(meta, row, &over) < 0)
		return meta->newest.id;
	meta_snapshot_before(meta, over.died + 1, &last);
	return last.id;
}

/* An inode that is newer than every snapshot needs no lookup, and most that change are. */
static void keep_for_snapshots(struct meta *meta, enum table table, const void *row)
{
	struct lifespan *life = life_of(table, &meta->copy);

	if (*(const int64_t *)row > meta->newest.last_inode)
		return;
	memcpy(&meta->copy, row, tables[table].size);
	if (meta_get(meta, table, &meta->copy) < 0 || life->born >= meta->newest.id)
		return;
	life->died = last_holder(meta, table, row);
	if (life->born < life->died)
		meta_amend(meta, tables[table].past, &meta->copy, true);
}

const void *history_change(struct meta *meta, enum table table, const void *row)
{
	if (!tables[table].past)
		return row;
	if (in_snapshot(*(const int64_t *)row))
		meta_fail(meta, "a snapshot was about to be changed");

	keep_for_snapshots(meta, table, row);
	memcpy(&meta->copy, row, tables[table].size);
	*life_of(table, &meta->copy) = (struct lifespan){ .born = meta->newest.id };
	return &meta->copy;
}

void meta_note_absence(struct meta *meta, int64_t inode)
{
	struct inode last;

	if (first_row(meta, TABLE_PAST_INODE, &last,
		      "SELECT * FROM past_inode WHERE id = ? ORDER BY died DESC", &inode) == 0 &&
	    last.life.died < meta->newest.id)
		meta_amend(
			meta, TABLE_PAST_INODE,
			&(struct inode){ .id = inode, .life = { last.life.died, meta->newest.id } },
			true);
}

/* A row from an earlier deletion, which a rollback undid, counts too, as it must be replaced. */
static bool differs_from_past(struct meta *meta, const struct inode *inode, int64_t parent)
{
	sqlite3_stmt *statement = query(
		meta,
		"SELECT 1 FROM past_inode WHERE id = ?1 AND links > 0 AND ((mode, uid, gid) != "
		"(?3, ?4, ?5)"
		"  OR born < (SELECT born FROM xattr WHERE inode = ?1 AND name = CAST('" ACL_ACCESS
		"' AS BLOB)))"
		" UNION ALL SELECT 1 FROM past_xattr WHERE inode = ?1 AND name = CAST('" ACL_ACCESS
		"' AS BLOB)"
		" UNION ALL SELECT 1 FROM past_entry WHERE inode = ?1 AND parent < ?2"
		" UNION ALL SELECT 1 FROM past_entry WHERE inode = ?1 AND parent > ?2 AND ?2 != 0"
		" UNION ALL SELECT 1 FROM deleted WHERE inode = ?1",
		PARAMETERS(inode->id, parent, inode->mode, inode->uid, inode->gid));
	bool differs = statement_step(meta, statement) == 0;

	statement_end(statement);
	return differs;
}

static void take_permissions(struct meta *meta, const struct inode *inode, struct deleted_row *row)
{
	struct xattr_row *acl = &meta->scratch.xattr;

	*row = (struct deleted_row){ inode->id, 0, inode->mode, inode->uid, .gid = inode->gid };
	acl->inode = inode->id;
	memcpy(acl->name, ACL_ACCESS, sizeof(ACL_ACCESS));
	if (meta_get(meta, TABLE_XATTR, acl) == 0) {
		row->acl_size = acl->size;
		memcpy(row->acl, acl->value, (size_t)acl->size);
	}
}

void meta_note_deletion(struct meta *meta, const struct inode *inode, int64_t parent)
{
	struct deleted_row *row = &meta->copy.deleted;

	if (inode->id > meta->newest.last_inode || !differs_from_past(meta, inode, parent))
		return;
	take_permissions(meta, inode, row);
	row->parent = parent;
	meta_put(meta, TABLE_DELETED, row);
}

/* Leaves in *row no more than both allow. Returns whether that changed it. */
static bool narrow(struct deleted_row *row, const struct deleted_row *by)
{
	bool same_acl = row->acl_size == by->acl_size &&
			memcmp(row->acl, by->acl, (size_t)by->acl_size) == 0;
	bool any_acl = row->acl_size || by->acl_size, same_owner = row->uid == by->uid;

	if (same_acl && same_owner && row->gid == by->gid && row->mode == by->mode)
		return false;

	/* Users who may be in another class there get what all but its owner have. */
	int64_t common = by->acl_size ? 0 : by->mode & by->mode >> 3 & S_IRWXO;
	int64_t owner = same_owner ? by->mode & S_IRWXU : common << 6;
	int64_t rest = row->gid == by->gid ? by->mode & (S_IRWXG | S_IRWXO) : common << 3 | common;
	int64_t mode = row->mode & (~(int64_t)ACCESSPERMS | owner | (any_acl ? 0 : rest));
	bool changed = mode != row->mode || row->acl_size;

	row->mode = mode;
	row->acl_size = 0;
	return changed;
}

/* The next past row with the same directory and name, of an inode that is deleted. */
static int next_predecessor(struct meta *meta, struct entry *entry)
{
	sqlite3_stmt *statement = query(
		meta,
		"SELECT * FROM past_entry WHERE parent = ?1 AND died > ?2 AND name = ?3"
		" AND NOT EXISTS (SELECT 1 FROM inode WHERE id = past_entry.inode AND links > 0)"
		" ORDER BY died",
		PARAMETERS(entry->parent, entry->life.died, 0));

	bind_name(meta, statement, 3, entry->name);

	int rc = statement_read(meta, statement, TABLE_PAST_ENTRY, entry);
	statement_end(statement);
	return rc;
}

void meta_note_departure(struct meta *meta, const struct entry *name, const struct inode *inode)
{
	struct deleted_row *closing = &meta->copy.deleted, *row = &meta->scratch.deleted;
	int64_t open = S_ISDIR(inode->mode) ? 0555 : 0444;
	struct entry past = *name;

	past.life.died = 0;
	if (name->parent > meta->newest.last_inode || next_predecessor(meta, &past) < 0)
		return;
	take_permissions(meta, inode, closing);
	if ((inode->mode & open) == open && closing->acl_size == 0)
		return;
	do {
		if ((past.type == DT_DIR) != (name->type == DT_DIR))
			continue;
		closing->inode = row->inode = past.inode;
		if (meta_get(meta, TABLE_DELETED, row) < 0)
			meta_put(meta, TABLE_DELETED, closing);
		else if (narrow(row, closing))
			meta_put(meta, TABLE_DELETED, row);
	} while (next_predecessor(meta, &past) == 0);
}

static void forget_deletion(struct meta *meta, int64_t inode)
{
	struct deleted_row *row = &meta->scratch.deleted;

	if (first_row(meta, TABLE_DELETED, row,
		      "SELECT * FROM deleted WHERE inode = ?1"
		      " AND NOT EXISTS (SELECT 1 FROM past_inode WHERE id = ?1)",
		      &inode) == 0)
		meta_delete(meta, TABLE_DELETED, row);
}

/* Finds a row that the snapshot was the last to have. */
static int last_held_by(struct meta *meta, enum table table, int64_t id, void *row)
{
	static const char *const sql[] = {
		[TABLE_POLICY] = "SELECT * FROM past_policy WHERE died = ?",
		[TABLE_INODE] = "SELECT * FROM past_inode WHERE died = ?",
		[TABLE_ENTRY] = "SELECT * FROM past_entry WHERE died = ?",
		[TABLE_EXTENT] = "SELECT * FROM past_extent WHERE died = ?",
		[TABLE_SYMLINK] = "SELECT * FROM past_symlink WHERE died = ?",
		[TABLE_XATTR] = "SELECT * FROM past_xattr WHERE died = ?",
	};

	return first_row(meta, tables[table].past, row, sql[table], &id);
}

void meta_purge_snapshot(struct meta *meta, int64_t id, unsigned rows, meta_run_observer *observe,
			 void *context)
{
	struct snapshot_row heir = { 0 };
	union any_row *row = &meta->copy;

	meta_snapshot_before(meta, id, &heir);
	for (enum table table = TABLE_POLICY; table <= TABLE_XATTR; table++) {
		while (last_held_by(meta, table, id, row) == 0) {
			if (rows-- == 0)
				return;
			meta_amend(meta, tables[table].past, row, false);
			life_of(table, row)->died = heir.id;
			if (life_of(table, row)->born < heir.id)
				meta_amend(meta, tables[table].past, row, true);
			else if (table == TABLE_EXTENT)
				observe(context, row->extent.run);
			else if (table == TABLE_INODE)
				forget_deletion(meta, row->inode.id);
		}
	}
	meta_delete(meta, TABLE_SNAPSHOT, &(struct snapshot_row){ .id = id });
}
