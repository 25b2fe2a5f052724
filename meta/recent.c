/*
 * The rows that change again and again: a file's inode, and its last extent.
 *
 * A program that appends 4 KiB at a time changes both with every write. So a few of each are kept
 * here, and a changed one is dirty until SQLite has to have it: when another file takes its slot,
 * when a query is about to read its table, or at a save. statement_for() learns from SQLite which
 * tables a query reads, so no query can miss a dirty row.
 *
 * The journal's copy of a change is never put off. But within an epoch only a row's last version
 * matters, so each slot remembers where its change lies, for the next to take that place.
 */
#include "meta/internal.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <string.h>

_Static_assert(RECENT_INODES <= 64, "a word has a bit for each slot");

/* As the offset of a file's last extent: the file has none. */
#define NO_EXTENTS (-1)

static unsigned slot_of(int64_t inode)
{
	return (unsigned)((uint64_t)inode % RECENT_INODES);
}

static struct recent_table *state_of(struct meta *meta, enum table table)
{
	return table == TABLE_INODE ? &meta->recent.inode_table : &meta->recent.extent_table;
}

static void write_slot(struct meta *meta, enum table table, unsigned slot)
{
	struct recent_table *state = state_of(meta, table);
	struct recent *recent = &meta->recent;

	if (!(state->dirty >> slot & 1))
		return;
	state->dirty &= ~(1ULL << slot);
	statement_store(meta, table,
			table == TABLE_INODE ? (const void *)&recent->inodes[slot]
					     : &recent->last_extents[slot],
			true);
}

/* Readies a slot for another row. */
static void vacate(struct meta *meta, enum table table, unsigned slot)
{
	write_slot(meta, table, slot);
	state_of(meta, table)->changes[slot] = (struct change_place){ 0 };
}

void recent_write(struct meta *meta, enum table table)
{
	for (const uint64_t *dirty = &state_of(meta, table)->dirty; *dirty;)
		write_slot(meta, table, (unsigned)__builtin_ctzll(*dirty));
}

/* A row that is deleted need not reach SQLite first, but an earlier version may be there. */
static void delete_held(struct meta *meta, enum table table, unsigned slot, const void *row)
{
	state_of(meta, table)->dirty &= ~(1ULL << slot);
	vacate(meta, table, slot);
	statement_store(meta, table, row, false);
}

static void hold_inode(struct meta *meta, const struct inode *inode)
{
	struct inode *held = &meta->recent.inodes[slot_of(inode->id)];

	*held = *inode;
	held->life.died = held->preallocated = 0;
}

void recent_remember(struct meta *meta, const struct inode *inode)
{
	vacate(meta, TABLE_INODE, slot_of(inode->id));
	hold_inode(meta, inode);
}

static void change_inode(struct meta *meta, const struct inode *inode, bool put)
{
	unsigned slot = slot_of(inode->id);

	if (meta->recent.inodes[slot].id != inode->id)
		vacate(meta, TABLE_INODE, slot);
	if (put) {
		hold_inode(meta, inode);
		meta->recent.inode_table.dirty |= 1ULL << slot;
	} else {
		delete_held(meta, TABLE_INODE, slot, inode);
		meta->recent.inodes[slot].id = 0;
	}
}

static void change_extent(struct meta *meta, const struct extent *extent, bool put)
{
	unsigned slot = slot_of(extent->inode);
	struct extent *last = &meta->recent.last_extents[slot];

	if (last->inode != extent->inode || extent->offset < last->offset ||
	    (!put && extent->offset > last->offset)) {
		statement_store(meta, TABLE_EXTENT, extent, put);
	} else if (put) {
		if (extent->offset > last->offset)
			vacate(meta, TABLE_EXTENT, slot);
		*last = *extent;
		last->life.died = 0;
		meta->recent.extent_table.dirty |= 1ULL << slot;
	} else {
		delete_held(meta, TABLE_EXTENT, slot, extent);
		last->inode = 0;
	}
}

void recent_change(struct meta *meta, enum table table, const void *row, bool put)
{
	if (table == TABLE_INODE)
		change_inode(meta, row, put);
	else if (table == TABLE_EXTENT)
		change_extent(meta, row, put);
	else
		statement_store(meta, table, row, put);
}

static bool holds(const struct meta *meta, enum table table, const void *row)
{
	const struct inode *inode = row;
	const struct extent *extent = row;

	if (table == TABLE_INODE)
		return inode->id != 0 && meta->recent.inodes[slot_of(inode->id)].id == inode->id;
	if (table != TABLE_EXTENT || extent->inode == 0 || extent->offset == NO_EXTENTS)
		return false;

	const struct extent *last = &meta->recent.last_extents[slot_of(extent->inode)];
	return last->inode == extent->inode && last->offset == extent->offset;
}

int recent_get(struct meta *meta, enum table table, void *row)
{
	if (!holds(meta, table, row)) {
		int rc = statement_fetch(meta, tables[table].get, table, row);

		if (rc == 0 && table == TABLE_INODE)
			recent_remember(meta, row);
		return rc;
	}

	unsigned slot = slot_of(*(const int64_t *)row);
	if (table == TABLE_INODE)
		*(struct inode *)row = meta->recent.inodes[slot];
	else
		*(struct extent *)row = meta->recent.last_extents[slot];
	return meta_error(meta);
}

static const struct extent *last_extent_of(struct meta *meta, int64_t inode)
{
	struct extent *last = &meta->recent.last_extents[slot_of(inode)];

	if (last->inode == inode)
		return last;
	vacate(meta, TABLE_EXTENT, slot_of(inode));
	last->inode = inode;
	if (statement_fetch(meta, "SELECT * FROM extent WHERE inode = ? ORDER BY offset DESC",
			    TABLE_EXTENT, last) < 0)
		*last = (struct extent){ .inode = inode, .offset = NO_EXTENTS };
	return last;
}

/* Only the last extent can be dirty, so SQLite has all that lie before it. */
int meta_any_extent_before(struct meta *meta, int64_t inode, int64_t end, struct extent *extent)
{
	*extent = *last_extent_of(meta, inode);
	if (meta_error(meta))
		return -EIO;
	if (extent->offset < end)
		return extent->offset == NO_EXTENTS ? -ENOENT : 0;
	extent->offset = end;
	return statement_fetch(
		meta, "SELECT * FROM extent WHERE inode = ? AND offset < ? ORDER BY offset DESC",
		TABLE_EXTENT, extent);
}

struct change_place *recent_change_place(struct meta *meta, enum table table, const void *row)
{
	return holds(meta, table, row)
		       ? &state_of(meta, table)->changes[slot_of(*(const int64_t *)row)]
		       : NULL;
}

void recent_seal_changes(struct meta *meta)
{
	struct recent *recent = &meta->recent;

	memset(recent->inode_table.changes, 0, sizeof(recent->inode_table.changes));
	memset(recent->extent_table.changes, 0, sizeof(recent->extent_table.changes));
}
