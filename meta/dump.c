/* Walking all journaled rows, for a checkpoint. Only a key is kept between two calls. */
#include "meta/internal.h"

#include <errno.h>
#include <stdlib.h>

struct dump {
	int place; /* in the order of tables */
	bool begun;
	union any_row last; /* the row of that table that was dumped last */
};

struct dump *meta_dump_new(void)
{
	return calloc(1, sizeof(struct dump));
}

/* Features come first, as they tell a reader whether it can understand the rest. */
static enum table table_at(int place)
{
	if (place == 0)
		return TABLE_FEATURE;
	return place < TABLE_FEATURE ? place : place + 1;
}

static void append_key(sqlite3_str *sql, sqlite3_stmt *scan, int keys, bool as_parameters)
{
	for (int i = 0; i < keys; i++)
		sqlite3_str_appendf(sql, as_parameters ? "%s?" : "%s\"%w\"", i ? "," : "",
				    sqlite3_column_name(scan, i));
}

/* Selects the rows that are still to come, in order of key. Returns NULL if the handle fails. */
static sqlite3_stmt *select_rest(struct meta *meta, const struct dump *dump)
{
	const struct table_spec *spec = &tables[table_at(dump->place)];
	sqlite3_stmt *scan = statement_for(meta, spec->scan), *rest = NULL;

	if (!scan)
		return NULL;

	sqlite3_str *sql = sqlite3_str_new(meta->db);
	sqlite3_str_appendall(sql, spec->scan);
	if (dump->begun) {
		sqlite3_str_appendall(sql, " WHERE (");
		append_key(sql, scan, spec->keys, false);
		sqlite3_str_appendall(sql, ") > (");
		append_key(sql, scan, spec->keys, true);
		sqlite3_str_appendall(sql, ")");
	}
	sqlite3_str_appendall(sql, " ORDER BY ");
	append_key(sql, scan, spec->keys, false);

	char *text = sqlite3_str_finish(sql);
	if (!text)
		meta_fail(meta, "out of memory");
	else if (sqlite3_prepare_v2(meta->db, text, -1, &rest, NULL) != SQLITE_OK)
		meta_fail_sqlite(meta);
	sqlite3_free(text);
	statement_bind(meta, rest, table_at(dump->place), &dump->last);
	return rest;
}

long meta_dump(struct meta *meta, struct dump *dump, uint8_t *out, size_t enough, bool *last)
{
	size_t size = 0;

	while (dump->place < TABLE_LAST_JOURNALED && size < enough) {
		enum table table = table_at(dump->place);
		sqlite3_stmt *rest = select_rest(meta, dump);
		int rc = 0;

		while (size < enough &&
		       (rc = statement_read(meta, rest, table, &meta->scratch)) == 0)
			size += change_encode(out + size, table, &meta->scratch, true);
		sqlite3_finalize(rest);
		if (rc == -EIO)
			return rc;
		dump->begun = rc == 0;
		if (dump->begun)
			dump->last = meta->scratch;
		else
			dump->place++;
	}
	*last = dump->place == TABLE_LAST_JOURNALED;
	return (long)size;
}
