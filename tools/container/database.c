#include "tools/container/database.h"

#include "plugin/common/bytes.h"
#include "tools/container/internal.h"

#include <errno.h>
#include <md5.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

/* Of one row or statement. Swift's limits on names and metadata come to a few KiB. */
#define MAX_LENGTH (1 << 20)

#define NO_CHECKSUM "00000000000000000000000000000000"

struct reading {
	sqlite3 *db;
	const struct container_visitor *visitor;
	void *context;
	uint64_t file_size;
	uint64_t allowance; /* bytes that the query in hand may still return */
	uint8_t checksum[MD5_DIGEST_LENGTH];
	bool described;
};

static int error_of(int code)
{
	return code == SQLITE_OK || code == SQLITE_DONE ? 0
	       : code == SQLITE_NOMEM                   ? -ENOMEM
							: -EBADMSG;
}

static int confine(sqlite3 *db)
{
	static const struct {
		int option, value;
	} settings[] = {
		{ SQLITE_DBCONFIG_DEFENSIVE, 1 },   { SQLITE_DBCONFIG_TRUSTED_SCHEMA, 0 },
		{ SQLITE_DBCONFIG_ENABLE_VIEW, 0 }, { SQLITE_DBCONFIG_ENABLE_TRIGGER, 0 },
		{ SQLITE_DBCONFIG_DQS_DML, 0 },
	};
	int code = sqlite3_drop_modules(db, NULL);

	sqlite3_limit(db, SQLITE_LIMIT_LENGTH, MAX_LENGTH);
	sqlite3_limit(db, SQLITE_LIMIT_SQL_LENGTH, MAX_LENGTH);
	for (size_t i = 0; i < ARRAY_SIZE(settings) && code == SQLITE_OK; i++)
		code = sqlite3_db_config(db, settings[i].option, settings[i].value, NULL);
	return code == SQLITE_OK ? sqlite3_exec(db, "PRAGMA cell_size_check = ON", NULL, NULL, NULL)
				 : code;
}

static struct column column(sqlite3_stmt *row, int index)
{
	const char *text = (const char *)sqlite3_column_text(row, index);

	return (struct column){ text ? text : "",
				text ? (size_t)sqlite3_column_bytes(row, index) : 0 };
}

/* Damaged pages can lead to the same rows again and again, but sound ones fit in their file. */
static bool charge(struct reading *reading, sqlite3_stmt *row)
{
	uint64_t size = 4;

	for (int i = 0; i < sqlite3_column_count(row); i++)
		if (sqlite3_column_type(row, i) != SQLITE_INTEGER)
			size += column(row, i).size;
	if (size > reading->allowance)
		return false;
	reading->allowance -= size;
	return true;
}

/* Each step of a query must give a row, so that charge() bounds its work: none has a WHERE. */
static int query(struct reading *reading, const char *sql,
		 int (*take)(struct reading *reading, sqlite3_stmt *row))
{
	sqlite3_stmt *row;
	int code = sqlite3_prepare_v2(reading->db, sql, -1, &row, NULL), rc = error_of(code);

	reading->allowance = reading->file_size;
	while (rc == 0 && (code = sqlite3_step(row)) == SQLITE_ROW)
		rc = charge(reading, row) ? take(reading, row) : -EBADMSG;
	sqlite3_finalize(row);
	return rc ? rc : error_of(code);
}

/* A generated column would run the file's own code for each row. Swift has none. */
static int refuse_generated(struct reading *reading, sqlite3_stmt *row)
{
	(void)reading;
	return sqlite3_column_int(row, 6) == 0 ? 0 : -EBADMSG; /* "hidden" */
}

static int query_table(struct reading *reading, const char *columns, const char *table,
		       int (*take)(struct reading *reading, sqlite3_stmt *row))
{
	char sql[128];

	snprintf(sql, sizeof(sql), "PRAGMA table_xinfo(%s)", table);

	int rc = query(reading, sql, refuse_generated);
	snprintf(sql, sizeof(sql), "SELECT %s FROM %s NOT INDEXED", columns, table);
	return rc ? rc : query(reading, sql, take);
}

static bool has_table(const struct reading *reading, const char *table)
{
	return sqlite3_table_column_metadata(reading->db, NULL, table, NULL, NULL, NULL, NULL, NULL,
					     NULL) == SQLITE_OK;
}

/* As chexor() in swift/common/db.py. */
static int sum_row(struct reading *reading, sqlite3_stmt *row)
{
	struct column name = column(row, 0), time = column(row, 1);
	uint8_t digest[MD5_DIGEST_LENGTH];
	MD5_CTX md5;

	MD5Init(&md5);
	MD5Update(&md5, (const uint8_t *)name.text, name.size);
	MD5Update(&md5, (const uint8_t *)"-", 1);
	MD5Update(&md5, (const uint8_t *)time.text, time.size);
	MD5Final(digest, &md5);
	for (size_t i = 0; i < sizeof(digest); i++)
		reading->checksum[i] ^= digest[i];
	return 0;
}

static int take_container(struct reading *reading, sqlite3_stmt *row)
{
	const char *recorded = column(row, 3).text;
	char computed[MD5_DIGEST_STRING_LENGTH];

	for (size_t i = 0; i < sizeof(reading->checksum); i++)
		snprintf(computed + 2 * i, 3, "%02x", reading->checksum[i]);
	if (reading->described ||
	    (strcmp(recorded, computed) != 0 && strcmp(recorded, NO_CHECKSUM) != 0))
		return -EBADMSG;
	reading->described = true;
	return reading->visitor->container(reading->context, column(row, 0), column(row, 1),
					   column(row, 2));
}

static int take_shard(struct reading *reading, sqlite3_stmt *row)
{
	return sqlite3_column_int(row, 1)
		       ? 0
		       : reading->visitor->shard(reading->context, column(row, 0));
}

static int take_object(struct reading *reading, sqlite3_stmt *row)
{
	struct container_row object = {
		.name = column(row, 0),
		.created_at = column(row, 1).text,
		.content_type = column(row, 2).text,
		.size = sqlite3_column_int64(row, 3),
		.deleted = sqlite3_column_int(row, 4),
	};

	return reading->visitor->row(reading->context, &object);
}

static int read_tables(struct reading *reading)
{
	int rc = query_table(reading, "name, created_at", "object", sum_row);

	/* Before storage policies the table was container_stat, which is now a view of it. */
	if (rc == 0)
		rc = query_table(reading, "account, container, metadata, hash",
				 has_table(reading, "container_info") ? "container_info"
								      : "container_stat",
				 take_container);
	if (rc == 0 && !reading->described)
		rc = -EBADMSG;
	if (rc == 0 && has_table(reading, "shard_range"))
		rc = query_table(reading, "name, deleted", "shard_range", take_shard);
	if (rc == 0)
		rc = query_table(reading, "name, created_at, content_type, size, deleted", "object",
				 take_object);
	return rc;
}

int container_database_read(int fd, const struct container_visitor *visitor, void *context)
{
	struct reading reading = { .visitor = visitor, .context = context };
	struct stat status;

	if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode))
		return -EBADMSG;
	reading.file_size = (uint64_t)status.st_size;

	int rc = error_of(open_descriptor(fd, &reading.db));
	if (rc == 0)
		rc = error_of(confine(reading.db));
	if (rc == 0)
		rc = read_tables(&reading);
	sqlite3_close(reading.db);
	return rc;
}
