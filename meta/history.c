/* The past tables: rows come to them when the present changes, and go when snapshots do. */
#include "meta/internal.h"

#include <errno.h>
#include <string.h>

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
		}
	}
	meta_delete(meta, TABLE_SNAPSHOT, &(struct snapshot_row){ .id = id });
}
