/*
 * Taking over the database of an earlier release. The journal could give most of its rows too, but
 * not what only this machine has observed, nor the proof that absent members hold a later commit.
 *
 * Tables keep their names and columns their order, so each row is read as the present structure,
 * with defaults for the columns that it lacks.
 */
#include "meta/internal.h"

#include <errno.h>

#define ROWS_IN_A_SAVE 20000

static bool has_table(struct meta *meta, enum table table)
{
	sqlite3_stmt *statement = statement_for(meta, "SELECT 1 FROM sqlite_schema WHERE name = ?");

	if (statement &&
	    sqlite3_bind_text(statement, 1, tables[table].name, -1, SQLITE_STATIC) != SQLITE_OK)
		meta_fail_sqlite(meta);

	int rc = statement_step(meta, statement);
	statement_end(statement);
	return rc == 0;
}

static void copy_table(struct meta *from, struct meta *to, enum table table)
{
	sqlite3_stmt *scan = statement_for(from, tables[table].scan);

	for (int64_t rows = 1;
	     !meta_error(to) && statement_read(from, scan, table, &from->scratch) == 0; rows++) {
		statement_write(to, table, &from->scratch, true);
		if (rows % ROWS_IN_A_SAVE == 0)
			meta_save(to, NULL);
	}
	statement_end(scan);
}

int convert_rows(struct meta *from, struct meta *to)
{
	/* The census is counted anew as the segments are written. */
	for (enum table table = TABLE_COUNTER; table < TABLE_END; table++)
		if (table != TABLE_CENSUS && has_table(from, table))
			copy_table(from, to, table);
	if (meta_error(from))
		return -EBADMSG;
	if (features_load(to) < 0 || meta_save(to, NULL) == -EIO)
		return -EIO;
	return changes_load_counters(to);
}
