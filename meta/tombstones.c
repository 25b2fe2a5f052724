#include "meta/internal.h"
#include "meta/queries.h"

#include <errno.h>

int meta_any_tombstone(struct meta *meta, struct tombstone *tombstone)
{
	int rc = first_row(meta, TABLE_TOMBSTONE, tombstone, "SELECT * FROM tombstone",
			   PARAMETERS(0));

	meta->no_tombstones = rc == -ENOENT;
	return rc;
}

int meta_tombstone_from(struct meta *meta, int64_t inode, int64_t offset,
			struct tombstone *tombstone)
{
	if (meta->no_tombstones)
		return -ENOENT;

	int rc = first_row(
		meta, TABLE_TOMBSTONE, tombstone,
		"SELECT * FROM tombstone WHERE inode = ? AND offset <= ? ORDER BY offset DESC",
		PARAMETERS(inode, offset));
	if (rc == -EIO || (rc == 0 && tombstone->end > offset))
		return rc;
	return first_row(meta, TABLE_TOMBSTONE, tombstone,
			 "SELECT * FROM tombstone WHERE inode = ? AND offset > ? ORDER BY offset",
			 PARAMETERS(inode, offset));
}

int meta_tombstone_of(struct meta *meta, const struct extent *extent, struct tombstone *tombstone)
{
	int rc = meta_tombstone_from(meta, bare_inode(extent->inode), extent->offset, tombstone);

	return rc == 0 && tombstone->offset > extent->offset ? -ENOENT : rc;
}

void meta_bury(struct meta *meta, int64_t inode, int64_t offset, int64_t end)
{
	for (struct tombstone older; offset < end; offset = older.end) {
		if (meta_tombstone_from(meta, inode, offset, &older) < 0 || older.offset > end)
			older = (struct tombstone){ .offset = end, .end = end };
		if (older.offset > offset)
			meta_put(meta, TABLE_TOMBSTONE,
				 &(struct tombstone){ inode, offset, older.offset,
						      meta->newest.id });
	}
}

int meta_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
		       struct extent *extent)
{
	for (struct tombstone over; offset < end; offset = over.end) {
		int rc = meta_any_extent_within(meta, inode, offset, end, extent);
		if (rc < 0)
			return rc;

		rc = meta_tombstone_of(meta, extent, &over);
		if (rc < 0 || (in_snapshot(inode) && snapshot_of(inode) <= over.died))
			return meta_error(meta);
		if (over.end <= offset)
			return meta_fail(meta, "an extent reaches out of its tombstone");
	}
	return -ENOENT;
}

int meta_extent_from(struct meta *meta, int64_t inode, int64_t offset, struct extent *extent)
{
	return meta_extent_within(meta, inode, offset, INT64_MAX, extent);
}

int meta_run_in_use(struct meta *meta, int64_t run)
{
	sqlite3_stmt *statement = query(meta,
					"SELECT 1 FROM extent WHERE run = ?1 UNION ALL"
					" SELECT 1 FROM past_extent WHERE run = ?1",
					&run);
	int rc = statement_step(meta, statement);

	statement_end(statement);
	return rc;
}

int meta_any_recount(struct meta *meta, struct recount_row *recount)
{
	return first_row(meta, TABLE_RECOUNT, recount, "SELECT * FROM recount", PARAMETERS(0));
}
