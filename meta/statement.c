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

sqlite3_stmt *statement_for(struct meta *meta, const char *sql)
{
	size_t slot = (uintptr_t)sql % STATEMENT_SLOTS;

	if (meta_error(meta))
		return NULL;

	/* The slots outnumber the statements in meta/, so this ends. */
	while (meta->statements[slot].sql && meta->statements[slot].sql != sql)
		slot = (slot + 1) % STATEMENT_SLOTS;
	if (!meta->statements[slot].sql) {
		if (sqlite3_prepare_v3(meta->db, sql, -1, SQLITE_PREPARE_PERSISTENT,
				       &meta->statements[slot].statement, NULL) != SQLITE_OK) {
			meta_fail_sqlite(meta);
			return NULL;
		}
		meta->statements[slot].sql = sql;
	}
	return meta->statements[slot].statement;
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
	sqlite3_stmt *statement = statement_for(meta, sql);

	return statement_bind(meta, statement, table, row) == 0 ? statement : NULL;
}

int statement_get(struct meta *meta, const char *sql, enum table table, void *row)
{
	sqlite3_stmt *statement = bound(meta, sql, table, row);
	int rc = statement_read(meta, statement, table, row);

	statement_end(statement);
	return rc;
}

static struct inode *recent_slot(struct meta *meta, const struct inode *inode)
{
	return &meta->recent[(uint64_t)inode->id % RECENT_INODES];
}

void statement_remember(struct meta *meta, const struct inode *inode, bool exists)
{
	struct inode *slot = recent_slot(meta, inode);

	*slot = exists ? *inode : (struct inode){ 0 };
	slot->life.died = slot->preallocated = 0;
}

static int get_inode(struct meta *meta, struct inode *inode)
{
	if (inode->id != 0 && recent_slot(meta, inode)->id == inode->id) {
		*inode = *recent_slot(meta, inode);
		return meta_error(meta);
	}

	int rc = statement_get(meta, tables[TABLE_INODE].get, TABLE_INODE, inode);
	statement_remember(meta, inode, rc == 0);
	return rc;
}

int meta_get(struct meta *meta, enum table table, void *row)
{
	if (tables[table].past && in_snapshot(*(int64_t *)row))
		return view_get(meta, table, row);
	return table == TABLE_INODE ? get_inode(meta, row)
				    : statement_get(meta, tables[table].get, table, row);
}

void statement_write(struct meta *meta, enum table table, const void *row, bool put)
{
	bool counted = table == TABLE_SEGMENT || table == TABLE_DAMAGE;

	if (counted)
		census_count(meta, column_integer(tables[table].columns, row), -1);

	sqlite3_stmt *statement =
		bound(meta, put ? tables[table].put : tables[table].delete, table, row);
	statement_step(meta, statement);
	statement_end(statement);
	if (table == TABLE_INODE)
		statement_remember(meta, row, put);
	if (table == TABLE_POLICY)
		meta->policies = (struct policy_cache){ 0 };
	meta->unsaved = true;
	meta->no_tombstones &= table != TABLE_TOMBSTONE;

	if (counted)
		census_count(meta, column_integer(tables[table].columns, row), 1);
}
