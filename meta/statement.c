/* Prepared statements, and moving rows between them and their structures. */
#include "meta/internal.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

int meta_error(const struct meta *meta)
{
	return meta->failure[0] ? -EIO : 0;
}

const char *meta_failure(const struct meta *meta)
{
	return meta->failure;
}

int meta_fail(struct meta *meta, const char *cause)
{
	if (meta_error(meta))
		return -EIO;
	snprintf(meta->failure, sizeof(meta->failure), "%s", cause);
	files_distrust(&meta->files);
	return -EIO;
}

int meta_fail_sqlite(struct meta *meta)
{
	if (sqlite3_errcode(meta->db) != SQLITE_IOERR || !meta->files.error)
		return meta_fail(meta, sqlite3_errmsg(meta->db));
	return meta_fail(meta, meta->files.error == -EBADMSG
				       ? "a page fails its checksum, or cannot be read"
				       : strerror(-meta->files.error));
}

int64_t column_integer(const struct column *column, const void *row)
{
	return *(const int64_t *)((const char *)row + column->offset);
}

const void *column_bytes(const struct column *column, const void *row, size_t *size)
{
	const char *field = (const char *)row + column->offset;

	if (column->type == COLUMN_ID)
		*size = (size_t)column->max;
	else if (column->type == COLUMN_BYTES)
		*size = (size_t)((const int64_t *)field)[-1];
	else
		*size = strlen(field);
	return field;
}

bool column_is_valid(const struct column *column, const void *row)
{
	const char *field = (const char *)row + column->offset;
	int64_t value = column->max;

	if (column->type == COLUMN_INTEGER)
		value = column_integer(column, row);
	else if (column->type == COLUMN_BYTES)
		value = ((const int64_t *)field)[-1];
	else if (column->type != COLUMN_ID)
		value = (int64_t)strnlen(field, (size_t)column->max + 1);
	if (value < column->min || value > column->max)
		return false;
	return column->type != COLUMN_NAME ||
	       (!strchr(field, '/') && strcmp(field, ".") != 0 && strcmp(field, "..") != 0);
}

bool column_set_integer(const struct column *column, void *row, int64_t value)
{
	*(int64_t *)((char *)row + column->offset) = value;
	return value >= column->min && value <= column->max;
}

bool column_set_bytes(const struct column *column, void *row, const void *bytes, size_t size)
{
	char *field = (char *)row + column->offset;

	if (size < (size_t)column->min || size > (size_t)column->max || (size > 0 && !bytes))
		return false;
	if (size > 0)
		memcpy(field, bytes, size);
	if (column->type == COLUMN_BYTES)
		((int64_t *)field)[-1] = (int64_t)size;
	if (column->type != COLUMN_STRING && column->type != COLUMN_NAME)
		return true;

	field[size] = '\0';
	return strlen(field) == size && column_is_valid(column, row);
}

bool column_set_default(const struct column *column, void *row)
{
	return column->type == COLUMN_INTEGER ? column_set_integer(column, row, 0)
					      : column_set_bytes(column, row, "", 0);
}

int statement_note_access(void *meta, int action, const char *table, const char *column,
			  const char *database, const char *trigger)
{
	struct prepared *prepared = ((struct meta *)meta)->preparing;

	(void)column, (void)database, (void)trigger;
	if (prepared && action == SQLITE_READ) {
		prepared->reads_inodes |= strcmp(table, tables[TABLE_INODE].name) == 0;
		prepared->reads_extents |= strcmp(table, tables[TABLE_EXTENT].name) == 0;
	}
	return SQLITE_OK;
}

static const struct prepared *prepare(struct meta *meta, const char *sql)
{
	size_t slot = (uintptr_t)sql % STATEMENT_SLOTS;

	if (meta_error(meta))
		return NULL;

	/* The slots outnumber the statements in meta/, so this ends. */
	while (meta->statements[slot].sql && meta->statements[slot].sql != sql)
		slot = (slot + 1) % STATEMENT_SLOTS;

	struct prepared *prepared = &meta->statements[slot];
	if (prepared->sql)
		return prepared;

	meta->preparing = prepared;
	int rc = sqlite3_prepare_v3(meta->db, sql, -1, SQLITE_PREPARE_PERSISTENT,
				    &prepared->statement, NULL);
	meta->preparing = NULL;
	if (rc != SQLITE_OK) {
		meta_fail_sqlite(meta);
		return NULL;
	}
	prepared->sql = sql;
	return prepared;
}

sqlite3_stmt *statement_for(struct meta *meta, const char *sql)
{
	const struct prepared *prepared = prepare(meta, sql);

	if (prepared && prepared->reads_inodes)
		recent_write(meta, TABLE_INODE);
	if (prepared && prepared->reads_extents)
		recent_write(meta, TABLE_EXTENT);
	return prepared && !meta_error(meta) ? prepared->statement : NULL;
}

int statement_step(struct meta *meta, sqlite3_stmt *statement)
{
	if (meta_error(meta))
		return -EIO;

	int rc = sqlite3_step(statement);
	if (rc == SQLITE_ROW)
		return 0;
	return rc == SQLITE_DONE ? -ENOENT : meta_fail_sqlite(meta);
}

/* SQLite may look at a bound blob for as long as it is bound, and the rows are the caller's. */
void statement_end(sqlite3_stmt *statement)
{
	if (!statement)
		return;
	sqlite3_reset(statement);
	sqlite3_clear_bindings(statement);
}

/* Steps a statement that selects all of a table's columns, and fills `row` from them. */
int statement_read(struct meta *meta, sqlite3_stmt *statement, enum table table, void *row)
{
	const struct column *columns = tables[table].columns;
	int rc = statement_step(meta, statement);

	for (int i = 0; rc == 0 && columns[i].type != COLUMN_END; i++) {
		bool valid;

		if (i >= sqlite3_data_count(statement)) {
			valid = column_set_default(&columns[i], row);
		} else if (columns[i].type == COLUMN_INTEGER) {
			valid = column_set_integer(&columns[i], row,
						   sqlite3_column_int64(statement, i));
		} else {
			const void *bytes = sqlite3_column_blob(statement, i);
			size_t size = (size_t)sqlite3_column_bytes(statement, i);

			/* An empty value is NULL, but so is one that there was no memory for. */
			if (!bytes && sqlite3_errcode(meta->db) == SQLITE_NOMEM)
				return meta_fail_sqlite(meta);
			valid = column_set_bytes(&columns[i], row, bytes, size);
		}
		if (!valid)
			rc = meta_fail(meta, "a row holds an impossible value");
	}
	if (rc == 0 && tables[table].past)
		life_of(table, row)->died = 0;
	return rc;
}

/* Binds a row's first columns to the parameters of a statement, which may be NULL. */
int statement_bind(struct meta *meta, sqlite3_stmt *statement, enum table table, const void *row)
{
	const struct column *columns = tables[table].columns;
	int count = statement ? sqlite3_bind_parameter_count(statement) : 0;

	for (int i = 0; i < count; i++) {
		int rc;

		if (columns[i].type == COLUMN_INTEGER) {
			rc = sqlite3_bind_int64(statement, i + 1, column_integer(&columns[i], row));
		} else {
			size_t size;
			const void *bytes = column_bytes(&columns[i], row, &size);

			rc = sqlite3_bind_blob64(statement, i + 1, bytes, size, SQLITE_STATIC);
		}
		if (rc != SQLITE_OK)
			return meta_fail_sqlite(meta);
	}
	return meta_error(meta);
}

static sqlite3_stmt *bound(struct meta *meta, const char *sql, enum table table, const void *row)
{
	const struct prepared *prepared = prepare(meta, sql);

	return prepared && statement_bind(meta, prepared->statement, table, row) == 0
		       ? prepared->statement
		       : NULL;
}

int statement_fetch(struct meta *meta, const char *sql, enum table table, void *row)
{
	sqlite3_stmt *statement = bound(meta, sql, table, row);
	int rc = statement_read(meta, statement, table, row);

	statement_end(statement);
	return rc;
}

int statement_get(struct meta *meta, const char *sql, enum table table, void *row)
{
	return statement_for(meta, sql) ? statement_fetch(meta, sql, table, row) : -EIO;
}

int meta_get(struct meta *meta, enum table table, void *row)
{
	if (tables[table].past && in_snapshot(*(int64_t *)row))
		return view_get(meta, table, row);
	return recent_get(meta, table, row);
}

void statement_store(struct meta *meta, enum table table, const void *row, bool put)
{
	sqlite3_stmt *statement =
		bound(meta, put ? tables[table].put : tables[table].delete, table, row);

	statement_step(meta, statement);
	statement_end(statement);
}

void statement_write(struct meta *meta, enum table table, const void *row, bool put)
{
	bool counted = table == TABLE_SEGMENT || table == TABLE_DAMAGE;

	if (counted)
		census_count(meta, column_integer(tables[table].columns, row), -1);

	recent_change(meta, table, row, put);
	if (table == TABLE_POLICY)
		meta->policies = (struct policy_cache){ 0 };
	meta->unsaved = true;
	meta->no_tombstones &= table != TABLE_TOMBSTONE;

	if (counted)
		census_count(meta, column_integer(tables[table].columns, row), 1);
}
