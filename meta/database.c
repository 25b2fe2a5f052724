/* The database file: making, opening, saving and closing it. */
#include "meta/internal.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define APPLICATION_ID 0x4c41434e /* "LACN" */

/*
 * One connection owns the file, so nothing is ever busy and no reader can pin the WAL. With
 * cache_spill off only COMMIT writes, which leaves a full disk one place to show itself.
 */
/* clang-format off */
static const char settings_sql[] =
	"PRAGMA locking_mode = EXCLUSIVE;"
	"PRAGMA page_size = " TEXT_OF(PAGE_BYTES) ";"
	"PRAGMA journal_mode = WAL;"
	"PRAGMA synchronous = NORMAL;"
	"PRAGMA journal_size_limit = 8388608;"
	"PRAGMA cache_size = -65536;"
	"PRAGMA cache_spill = OFF;"
	"PRAGMA secure_delete = OFF;"
	"PRAGMA temp_store = MEMORY;"
	"PRAGMA trusted_schema = OFF;"
	"BEGIN";

static const char identity_sql[] =
	"PRAGMA application_id = " TEXT_OF(APPLICATION_ID) ";"
	"PRAGMA user_version = " TEXT_OF(SCHEMA_VERSION) ";"
	"COMMIT; BEGIN";
/* clang-format on */

struct sibling {
	char path[PATH_MAX + 16];
};

static struct sibling sibling(const char *path, const char *suffix)
{
	struct sibling file;

	snprintf(file.path, sizeof(file.path), "%s%s", path, suffix);
	return file;
}

/* A number that changes whenever anything writes to the file or replaces it; 0 if unknown. */
static uint64_t fingerprint(const char *path)
{
	struct stat file;

	if (stat(path, &file) < 0 || access(sibling(path, "-wal").path, F_OK) == 0)
		return 0;

	int64_t facts[] = { (int64_t)file.st_ino, file.st_size, file.st_ctim.tv_sec,
			    file.st_ctim.tv_nsec };
	return checksum(facts, sizeof(facts), 0);
}

/* Failing to leave the mark only costs the next opening a check. */
static void mark_clean(const char *path)
{
	uint64_t mark = fingerprint(path);
	int fd = open(sibling(path, "-clean").path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);

	if (fd < 0)
		return;
	if (write(fd, &mark, sizeof(mark)) != sizeof(mark))
		unlink(sibling(path, "-clean").path);
	close(fd);
}

static bool take_clean_mark(const char *path)
{
	int fd = open(sibling(path, "-clean").path, O_RDONLY | O_CLOEXEC);
	uint64_t mark;

	if (fd < 0)
		return false;

	bool clean = read(fd, &mark, sizeof(mark)) == sizeof(mark) && mark != 0 &&
		     mark == fingerprint(path);
	close(fd);
	return unlink(sibling(path, "-clean").path) == 0 && clean;
}

static int last_errno(const struct meta *meta)
{
	int system = sqlite3_system_errno(meta->db);

	switch (sqlite3_errcode(meta->db) & 0xff) {
	case SQLITE_NOMEM:
		return -ENOMEM;
	case SQLITE_FULL:
		return -ENOSPC;
	case SQLITE_BUSY:
		return -EBUSY;
	case SQLITE_READONLY:
		return -EROFS;
	case SQLITE_CANTOPEN:
		return system ? -system : -EACCES;
	case SQLITE_IOERR:
		return system == ENOSPC || system == EDQUOT ? -ENOSPC : -EBADMSG;
	default:
		return -EBADMSG;
	}
}

static int execute(struct meta *meta, const char *sql)
{
	return sqlite3_exec(meta->db, sql, NULL, NULL, NULL) == SQLITE_OK ? 0 : last_errno(meta);
}

static int connect_to(struct meta *meta, const char *path)
{
	const char *vfs = pages_vfs();
	int reserved = CHECKSUM_SIZE;

	meta->path = strdup(path);
	if (!meta->path || !vfs)
		return -ENOMEM;
	if (sqlite3_open_v2(path, &meta->db, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, vfs) !=
	    SQLITE_OK)
		return last_errno(meta);
	if (sqlite3_file_control(meta->db, "main", SQLITE_FCNTL_RESERVE_BYTES, &reserved) !=
	    SQLITE_OK)
		return -ENOTSUP;
	return execute(meta, settings_sql);
}

static int ask(struct meta *meta, const char *sql, int64_t *answer)
{
	sqlite3_stmt *statement = statement_for(meta, sql);
	int rc = statement_step(meta, statement);

	if (rc == 0)
		*answer = sqlite3_column_int64(statement, 0);
	statement_end(statement);
	return rc == 0 ? 0 : last_errno(meta);
}

static int check(struct meta *meta, bool clean)
{
	int64_t application = 0, version = 0, sound = clean;
	int rc = ask(meta, "PRAGMA application_id", &application);

	if (rc == 0)
		rc = ask(meta, "PRAGMA user_version", &version);
	if (rc < 0)
		return rc;
	if (application == APPLICATION_ID && version > SCHEMA_VERSION)
		return -EPROTONOSUPPORT;
	if (application != APPLICATION_ID || version != SCHEMA_VERSION)
		return -EBADMSG;
	if (!clean)
		rc = ask(meta, "SELECT integrity_check = 'ok' FROM pragma_integrity_check", &sound);
	if (rc < 0)
		return rc;
	return sound && changes_load_counters(meta) == 0 ? 0 : -EBADMSG;
}

static int finish_opening(struct meta **out, struct meta *meta, int rc)
{
	if (rc < 0) {
		meta_fail(meta, "not opened");
		meta_close(meta);
		meta = NULL;
	}
	*out = meta;
	return rc;
}

int meta_open(struct meta **out, const char *path)
{
	bool clean = take_clean_mark(path);
	struct meta *meta = calloc(1, sizeof(*meta));

	if (!meta)
		return -ENOMEM;

	int rc = connect_to(meta, path);
	if (rc == 0)
		rc = check(meta, clean);
	return finish_opening(out, meta, rc);
}

int meta_create(struct meta **out, const char *path)
{
	meta_unlink(path);

	/* Made here for its mode, which SQLite then gives to the WAL. */
	int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	if (fd < 0)
		return -errno;
	close(fd);

	struct meta *meta = calloc(1, sizeof(*meta));
	if (!meta)
		return -ENOMEM;

	int rc = connect_to(meta, path);
	if (rc == 0)
		rc = execute(meta, schema_sql);
	if (rc == 0)
		rc = execute(meta, identity_sql);
	return finish_opening(out, meta, rc);
}

void meta_close(struct meta *meta)
{
	if (!meta)
		return;
	for (int i = 0; i < STATEMENT_SLOTS; i++)
		sqlite3_finalize(meta->statements[i].statement);
	if (sqlite3_close(meta->db) == SQLITE_OK && !meta_error(meta))
		mark_clean(meta->path);
	free(meta->changes);
	free(meta->path);
	free(meta);
}

/* The file goes before its WAL, as alone it could pass for a whole database. */
void meta_unlink(const char *path)
{
	unlink(path);
	unlink(sibling(path, "-wal").path);
	unlink(sibling(path, "-clean").path);
}

int meta_rename(const char *from, const char *to)
{
	bool clean = take_clean_mark(from);

	meta_unlink(to);
	if (rename(sibling(from, "-wal").path, sibling(to, "-wal").path) < 0 && errno != ENOENT)
		return -errno;
	if (rename(from, to) < 0)
		return -errno;
	if (clean)
		mark_clean(to);
	return 0;
}

bool meta_unsaved(const struct meta *meta)
{
	return meta->unsaved;
}

int meta_save(struct meta *meta, const struct head *head)
{
	if (meta_unlogged(meta) > 0)
		meta_fail(meta, "a save would put the database ahead of the journal");
	if (head)
		meta_put(meta, TABLE_HEAD, head);
	if (meta_error(meta))
		return -EIO;

	meta_dump_rewind(meta);
	int rc = execute(meta, "COMMIT");
	if (rc == 0) {
		meta->size = meta->logged = 0;
		meta->unsaved = false;
	} else if (rc != -ENOSPC) {
		return meta_fail_sqlite(meta);
	}

	/* After a failed COMMIT the transaction may or may not still stand. */
	if (sqlite3_get_autocommit(meta->db)) {
		if (execute(meta, "BEGIN") < 0)
			return meta_fail_sqlite(meta);
		if (changes_redo(meta) < 0)
			return -EIO;
	}
	return rc;
}
