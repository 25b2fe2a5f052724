#include "meta/queries.h"

#include "meta/internal.h"

#include <errno.h>
#include <string.h>

sqlite3_stmt *query(struct meta *meta, const char *sql, const int64_t parameters[])
{
	sqlite3_stmt *statement = statement_for(meta, sql);
	int count = statement ? sqlite3_bind_parameter_count(statement) : 0;

	for (int i = 0; i < count; i++)
		/* NOLINTNEXTLINE(*.CallAndMessage): the caller gives one for each in the SQL */
		if (sqlite3_bind_int64(statement, i + 1, parameters[i]) != SQLITE_OK)
			meta_fail_sqlite(meta);
	return statement;
}

int first_row(struct meta *meta, enum table table, void *row, const char *sql,
	      const int64_t parameters[])
{
	sqlite3_stmt *statement = query(meta, sql, parameters);
	int rc = statement_read(meta, statement, table, row);

	statement_end(statement);
	return rc;
}

/* The name is copied, as the row that is found may overwrite it. */
void bind_name(struct meta *meta, sqlite3_stmt *statement, int parameter, const char *name)
{
	if (statement && sqlite3_bind_blob64(statement, parameter, name, strlen(name),
					     SQLITE_TRANSIENT) != SQLITE_OK)
		meta_fail_sqlite(meta);
}

static int sum(struct meta *meta, int64_t *total, const char *sql, int64_t key)
{
	sqlite3_stmt *statement = query(meta, sql, &key);
	int rc = statement_step(meta, statement);

	if (rc == 0 && sqlite3_column_type(statement, 0) == SQLITE_NULL)
		rc = -ENOENT;
	*total = rc == 0 ? sqlite3_column_int64(statement, 0) : 0;
	statement_end(statement);
	return rc;
}

int meta_next_entry(struct meta *meta, int64_t parent, int64_t cookie, struct entry *entry)
{
	if (in_snapshot(parent))
		return view_next_entry(meta, parent, cookie, entry);
	return first_row(meta, TABLE_ENTRY, entry,
			 "SELECT * FROM entry INDEXED BY entry_by_cookie"
			 " WHERE parent = ? AND cookie > ? ORDER BY cookie",
			 PARAMETERS(parent, cookie));
}

int meta_try_next_name(struct meta *meta, struct entry *entry)
{
	if (in_snapshot(entry->inode))
		return view_next_name(meta, entry);

	sqlite3_stmt *statement =
		query(meta,
		      "SELECT * FROM entry INDEXED BY entry_by_inode"
		      " WHERE inode = ? AND (parent, name) > (?, ?) ORDER BY parent, name",
		      PARAMETERS(entry->inode, entry->parent, 0));
	bind_name(meta, statement, 3, entry->name);

	int rc = statement_read(meta, statement, TABLE_ENTRY, entry);
	statement_end(statement);
	return rc;
}

int meta_next_name(struct meta *meta, struct entry *entry)
{
	int rc;

	while ((rc = meta_try_next_name(meta, entry)) == -EAGAIN)
		continue;
	return rc;
}

int meta_entry_of(struct meta *meta, int64_t inode, struct entry *entry)
{
	*entry = (struct entry){ .inode = inode };
	return meta_next_name(meta, entry);
}

int meta_next_orphan(struct meta *meta, int64_t after, struct inode *inode)
{
	return first_row(meta, TABLE_INODE, inode,
			 "SELECT * FROM inode INDEXED BY orphan"
			 " WHERE links = 0 AND id > ? ORDER BY id",
			 &after);
}

int meta_next_xattr(struct meta *meta, struct xattr_row *xattr)
{
	if (in_snapshot(xattr->inode))
		return view_next_xattr(meta, xattr);

	sqlite3_stmt *statement =
		query(meta, "SELECT * FROM xattr WHERE inode = ? AND name > ? ORDER BY name",
		      PARAMETERS(xattr->inode, 0));
	bind_name(meta, statement, 2, xattr->name);

	int rc = statement_read(meta, statement, TABLE_XATTR, xattr);
	statement_end(statement);
	return rc;
}

int meta_xattr_names_size(struct meta *meta, int64_t inode, int64_t *size)
{
	return sum(meta, size,
		   "SELECT total(length(name) + 1) FROM xattr WHERE inode = ?"
		   " AND name NOT IN (CAST('" ACL_ACCESS "' AS BLOB), CAST('" ACL_DEFAULT
		   "' AS BLOB))",
		   inode);
}

int meta_any_extent_within(struct meta *meta, int64_t inode, int64_t offset, int64_t end,
			   struct extent *extent)
{
	if (in_snapshot(inode))
		return view_extent_within(meta, inode, offset, end, extent);

	int rc = first_row(
		meta, TABLE_EXTENT, extent,
		"SELECT * FROM extent WHERE inode = ? AND offset <= ? ORDER BY offset DESC",
		PARAMETERS(inode, offset));

	if (rc == -EIO || (rc == 0 && extent->offset + extent->length > offset))
		return rc;
	return first_row(meta, TABLE_EXTENT, extent,
			 "SELECT * FROM extent WHERE inode = ? AND offset > ? AND offset < ?"
			 " ORDER BY offset",
			 PARAMETERS(inode, offset, end));
}

int meta_preallocation_from(struct meta *meta, int64_t inode, int64_t offset,
			    struct preallocation *range)
{
	int rc = first_row(
		meta, TABLE_PREALLOCATION, range,
		"SELECT * FROM preallocation WHERE inode = ? AND offset <= ? ORDER BY offset DESC",
		PARAMETERS(inode, offset));

	if (rc == -EIO || (rc == 0 && range->offset + range->length > offset))
		return rc;
	return first_row(
		meta, TABLE_PREALLOCATION, range,
		"SELECT * FROM preallocation WHERE inode = ? AND offset > ? ORDER BY offset",
		PARAMETERS(inode, offset));
}

int meta_next_preallocation(struct meta *meta, struct preallocation *range)
{
	return first_row(meta, TABLE_PREALLOCATION, range,
			 "SELECT * FROM preallocation WHERE (inode, offset) > (?, ?)"
			 " ORDER BY inode, offset",
			 PARAMETERS(range->inode, range->offset));
}

int meta_next_extent(struct meta *meta, struct extent *extent)
{
	return first_row(
		meta, TABLE_EXTENT, extent,
		"SELECT * FROM extent WHERE (inode, offset) >= (?, ?) ORDER BY inode, offset",
		PARAMETERS(extent->inode, extent->offset));
}

int meta_next_run(struct meta *meta, int64_t after, struct run_row *run)
{
	return first_row(meta, TABLE_RUN, run, "SELECT * FROM run WHERE id > ? ORDER BY id",
			 &after);
}

int meta_carried_from(struct meta *meta, int64_t run, int64_t skip, struct carried_row *carried)
{
	return first_row(meta, TABLE_CARRIED, carried,
			 "SELECT * FROM carried WHERE (run, skip) >= (?, ?) ORDER BY run, skip",
			 PARAMETERS(run, skip));
}

int meta_first_intent(struct meta *meta, struct intent_row *intent)
{
	return first_row(meta, TABLE_INTENT, intent, "SELECT * FROM intent ORDER BY sequence",
			 NULL);
}

int meta_run_from(struct meta *meta, int64_t segment, int64_t position, struct run_row *run)
{
	return first_row(meta, TABLE_RUN, run,
			 "SELECT * FROM run WHERE segment = ? AND position >= ? ORDER BY position",
			 PARAMETERS(segment, position));
}

int meta_segment_live(struct meta *meta, int64_t segment, int64_t *live)
{
	return sum(meta, live, "SELECT sum(live) FROM run WHERE segment = ?", segment);
}

int meta_next_segment(struct meta *meta, int64_t after, struct segment_row *segment)
{
	return first_row(meta, TABLE_SEGMENT, segment,
			 "SELECT * FROM segment WHERE id > ? ORDER BY id", &after);
}

int meta_next_sparse_segment(struct meta *meta, int percent, struct sparse_cursor *cursor,
			     struct segment_row *segment)
{
	/* clang-format off */
	int rc = first_row(meta, TABLE_SEGMENT, segment,
			   "SELECT * FROM segment INDEXED BY sparse WHERE " SPARSE_SQL
			   " AND " PERCENT_LIVE_SQL " = ? AND id > ? ORDER BY id",
			   PARAMETERS(cursor->percent, cursor->id));
	if (rc == -ENOENT)
		rc = first_row(meta, TABLE_SEGMENT, segment,
			       "SELECT * FROM segment INDEXED BY sparse WHERE " SPARSE_SQL
			       " AND " PERCENT_LIVE_SQL " > ? ORDER BY " PERCENT_LIVE_SQL ", id",
			       &cursor->percent);
	/* clang-format on */
	if (rc < 0)
		return rc;
	*cursor = (struct sparse_cursor){ (int64_t)((__int128)segment->live * 100 /
						    ((__int128)segment->size * segment->policy.k)),
					  segment->id };
	return cursor->percent < percent ? 0 : -ENOENT;
}

int meta_generation_before(struct meta *meta, int64_t number, struct generation_row *generation)
{
	return first_row(meta, TABLE_GENERATION, generation,
			 "SELECT * FROM generation WHERE number < ? ORDER BY number DESC", &number);
}

int meta_spare_at(struct meta *meta, int64_t index, struct spare_row *spare)
{
	return first_row(meta, TABLE_SPARE, spare,
			 "SELECT * FROM spare ORDER BY path DESC LIMIT 1 OFFSET ?", &index);
}

int meta_first_abandoned(struct meta *meta, struct abandoned_row *abandoned)
{
	return first_row(meta, TABLE_ABANDONED, abandoned, "SELECT * FROM abandoned",
			 PARAMETERS(0));
}

int meta_next_damage(struct meta *meta, int64_t after, struct damage_row *damage)
{
	return first_row(meta, TABLE_DAMAGE, damage,
			 "SELECT * FROM damage WHERE segment > ? ORDER BY segment", &after);
}

int meta_job_at(struct meta *meta, int64_t index, struct job_row *job)
{
	return first_row(meta, TABLE_JOB, job, "SELECT * FROM job ORDER BY name LIMIT 1 OFFSET ?",
			 &index);
}

int meta_next_unjournaled_damage(struct meta *meta, int64_t after, int64_t *segment)
{
	struct damage_row row;
	int rc = first_row(meta, TABLE_DAMAGE, &row,
			   "SELECT * FROM damage WHERE segment > ?1 AND (fragments, gone, lost)"
			   " IS NOT (SELECT fragments, gone, lost FROM loss"
			   "  WHERE segment = damage.segment) ORDER BY segment",
			   &after);

	if (rc == 0)
		*segment = row.segment;
	return rc;
}

int meta_next_ended_damage(struct meta *meta, int64_t after, int64_t *segment)
{
	struct damage_row row;
	int rc = first_row(meta, TABLE_JOURNALED_DAMAGE, &row,
			   "SELECT * FROM loss WHERE segment > ? AND NOT EXISTS"
			   " (SELECT 1 FROM damage WHERE segment = loss.segment) ORDER BY segment",
			   &after);

	if (rc == 0)
		*segment = row.segment;
	return rc;
}

int meta_path_of(struct meta *meta, int64_t inode, char path[PATH_MAX])
{
	char *start = path + PATH_MAX - 1;
	struct entry entry;

	*start = '\0';
	for (; inode != ROOT_INODE; inode = entry.parent) {
		int rc = meta_entry_of(meta, inode, &entry);
		if (rc < 0)
			return rc;

		size_t size = strlen(entry.name);
		if ((size_t)(start - path) < size + sizeof(".../")) {
			start = memset(start - 3, '.', 3);
			break;
		}
		start = memcpy(start - size, entry.name, size);
		*--start = '/';
	}
	if (!*start)
		*--start = '/';
	memmove(path, start, strlen(start) + 1);
	return 0;
}
