/* The database: making, opening, saving and closing it. */
#include "meta/internal.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* XFS refuses writes while it still shows nearly this much as free. */
#define NO_ROOM (256 << 10)

#define APPLICATION_ID 0x4c41434e /* "LACN" */

/*
 * The file's user_version. The first release refuses a higher one than its own, and rebuilds a
 * lower one, so it can go on using a pool that this release has only read.
 */
#define VERSION_NOT_UPGRADED 0
#define VERSION_FIRST_RELEASE 1
#define VERSION_UPGRADED 2

#define WAL_CHECKPOINT_BYTES (4 << 20)

/* Up to this size, checking all of a database takes no time that anyone would notice. */
#define ALWAYS_CHECKED_BYTES (4 << 20)

/*
 * One connection owns the file, so nothing is ever busy and no reader can pin the WAL. With
 * cache_spill off only COMMIT writes. SQLite's automatic checkpoints would hide their errors.
 */
/* clang-format off */
static const char settings_sql[] =
	"PRAGMA synchronous = NORMAL;"
	"PRAGMA wal_autocheckpoint = 0;"
	"PRAGMA cache_size = -65536;"
	"PRAGMA cache_spill = OFF;"
	"PRAGMA secure_delete = OFF;"
	"PRAGMA temp_store = MEMORY;"
	"PRAGMA trusted_schema = OFF";

/* The change to WAL is itself a transaction, which must not ask for a rollback journal. */
static const char format_sql[] =
	"PRAGMA page_size = " TEXT_OF(PAGE_BYTES) ";"
	"PRAGMA journal_mode = MEMORY;"
	"PRAGMA journal_mode = WAL;"
	"BEGIN";

static const char identity_sql[] =
	"PRAGMA application_id = " TEXT_OF(APPLICATION_ID) ";"
	"PRAGMA user_version = " TEXT_OF(VERSION_NOT_UPGRADED) ";"
	"CREATE TABLE schema AS SELECT %lld AS sum;"
	"COMMIT";
/* clang-format on */

static int last_errno(const struct meta *meta)
{
	switch (sqlite3_errcode(meta->db) & 0xff) {
	case SQLITE_NOMEM:
		return -ENOMEM;
	case SQLITE_FULL:
		return -ENOSPC;
	case SQLITE_IOERR:
		return meta->files.error ? meta->files.error : -EIO;
	default:
		return -EBADMSG;
	}
}

static int execute(struct meta *meta, const char *sql)
{
	return sqlite3_exec(meta->db, sql, NULL, NULL, NULL) == SQLITE_OK ? 0 : last_errno(meta);
}

static int connect_to_files(struct meta *meta)
{
	int rc = vfs_register(&meta->files);

	if (rc < 0)
		return rc;
	if (sqlite3_open_v2("pool", &meta->db,
			    SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX | SQLITE_OPEN_PRIVATECACHE,
			    meta->files.vfs_name) != SQLITE_OK)
		return last_errno(meta);
	if (sqlite3_set_authorizer(meta->db, statement_note_access, meta) != SQLITE_OK)
		return last_errno(meta);

	/* Set before the first read, this keeps the WAL's index out of shared memory. */
	return execute(meta, "PRAGMA locking_mode = EXCLUSIVE");
}

/*
 * Copying the WAL into the main file takes room before it gives any back, so it is
 * not left late.
 */
static bool checkpoint_due(const struct meta *meta)
{
	return meta->files.wal.size >= min_u64(WAL_CHECKPOINT_BYTES, files_room(&meta->files));
}

/* Follows a commit, in memory. The files then have something to write. */
static int begin_next_transaction(struct meta *meta, bool checkpoint)
{
	int rc = checkpoint ? execute(meta, "PRAGMA wal_checkpoint(TRUNCATE)") : 0;

	return rc < 0 ? rc : execute(meta, "BEGIN");
}

int meta_write(struct meta *meta)
{
	return files_write(&meta->files);
}

int meta_end_save(struct meta *meta, int written)
{
	meta->full = written == -ENOSPC;
	if (written == 0)
		pages_forget_waiting(&meta->files.pages);
	return written == 0 || meta->full ? written : meta_fail(meta, strerror(-written));
}

static int ask(struct meta *meta, const char *sql, int64_t *answer)
{
	sqlite3_stmt *statement = statement_for(meta, sql);
	int rc = statement_step(meta, statement);

	if (rc == 0)
		*answer = sqlite3_column_int64(statement, 0);
	else
		rc = last_errno(meta);
	statement_end(statement);
	return rc;
}

static int64_t schema_sum(void)
{
	return (int64_t)(checksum(schema_sql, strlen(schema_sql), 0) >> 1);
}

static int check_identity(struct meta *meta)
{
	int64_t application = 0, sum = 0;
	int rc = ask(meta, "PRAGMA application_id", &application);

	if (rc == 0)
		rc = ask(meta, "PRAGMA user_version", &meta->version);
	if (rc < 0 || application != APPLICATION_ID)
		return rc < 0 ? rc : -EBADMSG;
	if (meta->version > VERSION_UPGRADED)
		return -EPROTONOSUPPORT;
	meta->other_schema = meta->version == VERSION_FIRST_RELEASE;
	if (meta->other_schema)
		return 0;
	rc = ask(meta, "SELECT sum FROM schema", &sum);
	if (rc < 0)
		return rc;

	/* A release passes over the rows of a feature that it lacks, so its file may lack them. */
	meta->other_schema = sum != schema_sum();
	if (meta->other_schema)
		return features_beyond_format_2(meta) ? -EBADMSG : 0;
	return features_load(meta) < 0 ? -EBADMSG : 0;
}

/* A crash tears nothing that the WAL does not mend, and each page is checked when it is read. */
static bool trusted(const struct meta *meta)
{
	return meta->files.clean ||
	       (meta->files.crashed && meta->files.pages.size > ALWAYS_CHECKED_BYTES);
}

static int check(struct meta *meta)
{
	int64_t sound = trusted(meta);
	int rc = check_identity(meta);

	if (rc == 0 && !sound)
		rc = ask(meta, "SELECT integrity_check = 'ok' FROM pragma_integrity_check", &sound);
	if (rc < 0)
		return rc;
	return sound && (meta->other_schema || changes_load_counters(meta) == 0) ? 0 : -EBADMSG;
}

static int format(struct meta *meta)
{
	char sql[sizeof(identity_sql) + 20];
	int reserved = CHECKSUM_SIZE;

	if (sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved) !=
	    SQLITE_OK)
		return -ENOTSUP;

	int rc = execute(meta, format_sql);
	if (rc == 0)
		rc = execute(meta, schema_sql);
	snprintf(sql, sizeof(sql), identity_sql, (long long)schema_sum());
	return rc < 0 ? rc : execute(meta, sql);
}

enum opening {
	OPEN_NEW,
	OPEN_CHECKED,
	OPEN_UNCHECKED,
};

static int start(struct meta **out, const char *path, enum opening opening)
{
	struct meta *meta = *out = calloc(1, sizeof(*meta));
	bool create = opening == OPEN_NEW;

	if (!meta)
		return -ENOMEM;

	int rc = create ? files_create(&meta->files, path) : files_open(&meta->files, path);
	if (rc == 0)
		rc = connect_to_files(meta);
	if (rc == 0)
		rc = execute(meta, settings_sql);
	if (rc == 0 && opening == OPEN_UNCHECKED)
		return 0;
	if (rc == 0)
		rc = create ? format(meta) : check(meta);
	if (rc == 0)
		rc = begin_next_transaction(meta, !create);
	if (rc == 0 && meta_end_save(meta, rc = meta_write(meta)) == -ENOSPC)
		rc = 0;
	if (rc == 0)
		files_mark_in_use(&meta->files);
	if (rc < 0) {
		meta_fail(meta, "not opened");
		meta_close(meta);
		*out = NULL;
	}
	return rc;
}

int meta_create(struct meta **out, const char *path)
{
	return start(out, path, OPEN_NEW);
}

/* Closes `old`. Its file stays as it is until the new one is whole. */
static int convert(struct meta **out, struct meta *old, const char *path)
{
	char draft[PATH_MAX + sizeof(".new")];

	snprintf(draft, sizeof(draft), "%s.new", path);

	int rc = meta_create(out, draft);
	if (rc == 0)
		rc = convert_rows(old, *out);
	meta_close(old);
	if (rc == 0)
		rc = meta_move(*out, path);
	if (rc < 0) {
		meta_close(*out);
		meta_unlink(draft);
		*out = NULL;
	}
	return rc;
}

int meta_open(struct meta **out, const char *path)
{
	int rc = start(out, path, OPEN_CHECKED);

	return rc == 0 && (*out)->other_schema ? convert(out, *out, path) : rc;
}

int meta_open_damaged(struct meta **out, const char *path)
{
	return start(out, path, OPEN_UNCHECKED);
}

void meta_close(struct meta *meta)
{
	if (!meta)
		return;
	for (int i = 0; i < STATEMENT_SLOTS; i++)
		sqlite3_finalize(meta->statements[i].statement);

	bool sound = sqlite3_close(meta->db) == SQLITE_OK && !meta_error(meta);
	vfs_unregister(&meta->files);
	files_close(&meta->files, sound);
	changes_forget_undo(meta);
	free(meta->changes);
	free(meta);
}

int meta_move(struct meta *meta, const char *path)
{
	int rc = meta_error(meta) ? -EIO : files_move(&meta->files, path);

	if (rc < 0)
		meta_fail(meta, strerror(-rc));
	else
		files_mark_in_use(&meta->files);
	return rc;
}

bool meta_unsaved(const struct meta *meta)
{
	return meta->unsaved || meta->full;
}

bool meta_full(const struct meta *meta)
{
	return meta->full || files_room(&meta->files) < NO_ROOM;
}

static int commit_tables(struct meta *meta, const struct head *head)
{
	if (head)
		meta_put(meta, TABLE_HEAD, head);
	recent_write(meta, TABLE_INODE);
	recent_write(meta, TABLE_EXTENT);
	recent_seal_changes(meta);
	if (meta->upgraded && meta->version != VERSION_UPGRADED &&
	    execute(meta, "PRAGMA user_version = " TEXT_OF(VERSION_UPGRADED)) < 0)
		meta_fail_sqlite(meta);
	meta->version = meta->upgraded ? VERSION_UPGRADED : meta->version;
	if (meta_error(meta))
		return -EIO;
	meta->size -= meta->logged;
	if (meta->size > 0)
		memmove(meta->changes, meta->changes + meta->logged, meta->size);
	meta->logged = 0;

	/* While one commit waits for room, the next stays open, and so holds each page once. */
	if (meta->full)
		return 0;

	int rc = execute(meta, "COMMIT");
	if (rc == 0)
		rc = begin_next_transaction(meta, checkpoint_due(meta));
	if (rc < 0)
		return rc == -EBADMSG ? meta_fail_sqlite(meta) : meta_fail(meta, strerror(-rc));
	meta->unsaved = false;
	return 0;
}

int meta_begin_save(struct meta *meta, const struct head *head)
{
	if (meta_unlogged(meta) > 0 && !meta_only_provisional(meta))
		meta_fail(meta, "a save would put the database ahead of the journal");
	changes_undo(meta);

	int rc = commit_tables(meta, head);
	changes_redo(meta);
	return rc < 0 ? rc : meta_error(meta);
}

/* The first round may only finish a save that was waiting for room. */
int meta_save(struct meta *meta, const struct head *head)
{
	int rc;

	do {
		rc = meta_begin_save(meta, head);
		if (rc == 0)
			rc = meta_end_save(meta, meta_write(meta));
	} while (rc == 0 && meta->unsaved);
	return rc;
}
