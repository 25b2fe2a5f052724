#include "tools/rescue/ledger.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/container/database.h"
#include "tools/rescue/encoding.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdlib.h>
#include <unistd.h>

#define SYSMETA "X-Container-Sysmeta-"

/* Its containers are the expirer's queue, and their rows are called TIME-ACCOUNT/CONTAINER/NAME. */
#define EXPIRER_ACCOUNT "/.expiring_objects/"

/* Swift empties the file once it has 128 KiB. */
#define MAX_PENDING_SIZE (16 << 20)

/* The first letter of a value in the table of facts. */
enum fact {
	FACT_ARCHIVE = 'A', /* and the container's name */
	FACT_EXPIRY = 'E',  /* of an object: the ticks when it was set, and X-Delete-At or 0 */
	FACT_NEWEST = 'N',  /* and the ticks */
	FACT_VERSIONED = 'V',
	FACT_WHOLE = 'W', /* a copy of this very database was read */
};

/* The first letter of a value in the table of rows. The time, the last POST and the size follow. */
#define ROW_STORED 'S'
#define ROW_DELETED 'D'

/* The fields of an update in a .pending file, as make_tuple_for_pickle() orders them. */
enum update_field {
	UPDATE_NAME,
	UPDATE_TIME,
	UPDATE_SIZE,
	UPDATE_TYPE,
	UPDATE_ETAG,
	UPDATE_DELETED,
	UPDATE_POLICY,
	UPDATE_TYPE_TIME,
	UPDATE_POST_TIME,
	UPDATE_FIELDS,
};

/* One database, as it is read. */
struct copy {
	struct ledger *ledger;
	char own[MAX_NAME], root[MAX_NAME]; /* /ACCOUNT/CONTAINER; they differ for a shard */
	uint64_t newest;
};

void ledger_init(struct ledger *ledger)
{
	*ledger = (struct ledger){ .lock = PTHREAD_MUTEX_INITIALIZER };
}

void ledger_free(struct ledger *ledger)
{
	table_free(&ledger->rows);
	table_free(&ledger->facts);
	table_free(&ledger->shards);
}

static int add(struct copy *copy, struct table *table, const char *key, const char *value)
{
	pthread_mutex_lock(&copy->ledger->lock);

	int rc = cli_interrupted() ? -EINTR : table_add(table, key, value);
	pthread_mutex_unlock(&copy->ledger->lock);
	return rc == -EINVAL ? -EBADMSG : rc;
}

/* Writes START/PART into MAX_NAME bytes. `start` may be `out`. False if it may not fit. */
static bool join(char *out, const char *start, struct column part)
{
	size_t length = strlen(start);

	if (part.size == 0 || length + 2 * part.size + 2 > MAX_NAME)
		return false;
	memmove(out, start, length + 1);
	out[length] = '/';
	name_from_bytes(out + length + 1, part.text, part.size);
	return true;
}

/* Each of a container's headers is stored as [value, time]. NULL if it is absent or empty. */
static const char *header(const json_t *metadata, const char *key)
{
	const char *value = json_string_value(json_array_get(json_object_get(metadata, key), 0));

	return value && *value && strlen(value) < MAX_NAME / 2 ? value : NULL;
}

static int take_headers(struct copy *copy, const json_t *metadata)
{
	const char *quoted_root = header(metadata, SYSMETA "Shard-Quoted-Root");
	const char *root = header(metadata, SYSMETA "Shard-Root");
	const char *archive = header(metadata, SYSMETA "Versions-Location");
	struct table *facts = &copy->ledger->facts;
	char fact[MAX_NAME] = { FACT_VERSIONED };
	int rc = 0;

	snprintf(copy->root, sizeof(copy->root), "/%s", root ? root : copy->own + 1);
	if (quoted_root)
		unquote(copy->root + 1, quoted_root);
	if (header(metadata, SYSMETA "Versions-Container"))
		rc = add(copy, facts, copy->own, fact);
	if (rc == 0 && archive) {
		fact[0] = FACT_ARCHIVE;
		unquote(fact + 1, archive);
		rc = add(copy, facts, copy->own, fact);
	}
	return rc;
}

static int take_container(void *context, struct column account, struct column container,
			  struct column metadata_json)
{
	struct copy *copy = context;

	if (!join(copy->own, "", account) || !join(copy->own, copy->own, container))
		return -EBADMSG;

	json_t *metadata =
		json_loads(metadata_json.size ? metadata_json.text : "{}", JSON_ALLOW_NUL, NULL);
	int rc = metadata ? take_headers(copy, metadata) : -EBADMSG;
	json_decref(metadata);
	return rc;
}

static int take_shard(void *context, struct column path)
{
	struct copy *copy = context;
	char shard[MAX_NAME];

	if (!join(shard, "", path))
		return -EBADMSG;
	if (strcmp(copy->own, copy->root) != 0 || strcmp(shard, copy->own) == 0)
		return 0;
	return add(copy, &copy->ledger->shards, copy->own, shard);
}

/*
 * A task has the time of the PUT or POST that set it. One that was deleted before it was due has
 * the time of the request that called it off. One that the expirer deleted has neither, and is no
 * help.
 */
static int add_expiry(struct copy *copy, const struct container_row *row, struct timestamp time)
{
	char task[MAX_NAME], fact[48];

	if (!join(task, "", row->name))
		return -EBADMSG;

	uint64_t due = strtoull(task + 1, NULL, 10);
	char *name = strchr(task, '-');
	if (!name || (row->deleted && time.ticks / TICKS_PER_SECOND >= due))
		return 0;
	*name = '/';
	snprintf(fact, sizeof(fact), "%c%" PRIu64 " %" PRIu64, FACT_EXPIRY, time.ticks,
		 row->deleted ? 0 : due);
	return add(copy, &copy->ledger->facts, name, fact);
}

/* The rows of Swift's own accounts are queues, and are no objects. */
static int add_row(struct copy *copy, const struct container_row *row, struct timestamp time,
		   uint64_t posted)
{
	/* The whole size of a static large object is a parameter of its content type. */
	const char *whole = strstr(row->content_type, "swift_bytes=");
	uint64_t size = whole ? strtoull(strchr(whole, '=') + 1, NULL, 10) : (uint64_t)row->size;
	char name[MAX_NAME], value[96];

	if (has_prefix(copy->root, EXPIRER_ACCOUNT))
		return add_expiry(copy, row, time);
	if (has_prefix(copy->root, "/."))
		return 0;
	if (!join(name, copy->root, row->name))
		return -EBADMSG;
	copy->newest = max_u64(copy->newest, max_u64(time.ticks, posted));
	snprintf(value, sizeof(value), "%c%s %" PRIu64 " %" PRIu64,
		 row->deleted ? ROW_DELETED : ROW_STORED, timestamp_text(time).text, posted,
		 min_u64(size, INT64_MAX));
	return add(copy, &copy->ledger->rows, name, value);
}

/* created_at is TIME[+-DELTA[+-DELTA]]: the data's time, the content type's, and the last POST's.
 */
static int take_row(void *context, const struct container_row *row)
{
	struct timestamp time;
	const char *rest = timestamp_parse(row->created_at, &time);
	uint64_t posted = time.ticks;

	for (int i = 0; i < 2 && rest && (*rest == '+' || *rest == '-'); i++) {
		char *end;

		posted += (uint64_t)strtoll(rest, &end, 16);
		rest = end;
	}
	return rest && !*rest ? add_row(context, row, time, posted) : -EBADMSG;
}

static int take_fields(struct copy *copy, char *const fields[])
{
	struct timestamp time, posted = { 0 };

	for (int i = 0; i <= UPDATE_DELETED; i++)
		if (!fields[i])
			return -EBADMSG;
	if (!timestamp_parse(fields[UPDATE_TIME], &time) ||
	    (fields[UPDATE_POST_TIME] && !timestamp_parse(fields[UPDATE_POST_TIME], &posted)))
		return -EBADMSG;

	struct container_row row = {
		.name = { fields[UPDATE_NAME], strlen(fields[UPDATE_NAME]) },
		.content_type = fields[UPDATE_TYPE],
		.size = strtoll(fields[UPDATE_SIZE], NULL, 10),
		.deleted = strcmp(fields[UPDATE_DELETED], "0") != 0,
	};
	return add_row(copy, &row, time, posted.ticks);
}

/* An update is a pickled tuple in base64, which is decoded in place. */
static int take_update(struct copy *copy, char *text)
{
	char *fields[UPDATE_FIELDS];

	ssize_t size = base64_decode(text, strlen(text), (uint8_t *)text, strlen(text));
	if (size < 0)
		return -EBADMSG;

	int rc = pickle_load_tuple((uint8_t *)text, (size_t)size, fields, UPDATE_FIELDS);
	if (rc == 0)
		rc = take_fields(copy, fields);
	for (int i = 0; i < UPDATE_FIELDS; i++)
		free(fields[i]);
	return rc;
}

/* Like Swift, this goes on after an update that is damaged. */
static int take_updates(struct copy *copy, int fd)
{
	struct stat status;
	int rc = 0;

	if (fstat(fd, &status) < 0 || status.st_size > MAX_PENDING_SIZE)
		return -EBADMSG;

	char *text = calloc((size_t)status.st_size + 1, 1), *rest = text;
	if (!text)
		return -ENOMEM;
	if (read_fully(fd, text, (size_t)status.st_size) != status.st_size ||
	    strlen(text) != (size_t)status.st_size)
		rc = -EBADMSG;
	for (char *update; (rc == 0 || rc == -EBADMSG) && (update = strsep(&rest, ":"));) {
		int taken = *update ? take_update(copy, update) : 0;

		rc = taken ? taken : rc;
	}
	free(text);
	return rc;
}

static int open_failure(void)
{
	return errno == EMFILE || errno == ENFILE || errno == ENOMEM ? -errno : -EBADMSG;
}

/* A database is HASH.db, or HASH_EPOCH.db once it is sharded. Both have HASH.db.pending. */
static int take_pending(struct copy *copy, const char *database)
{
	const char *name = basename(database);
	char path[PATH_MAX + sizeof(".db.pending")];

	snprintf(path, sizeof(path), "%.*s.db.pending",
		 (int)((size_t)(name - database) + strcspn(name, "_.")), database);

	int fd = open_untouched(path, O_NONBLOCK);
	if (fd < 0)
		return errno == ENOENT ? 0 : open_failure();

	int rc = take_updates(copy, fd);
	close(fd);
	return rc;
}

int ledger_add(struct ledger *ledger, const char *path)
{
	static const struct container_visitor visitor = { take_container, take_shard, take_row };
	struct copy copy = { .ledger = ledger };
	char newest[24];

	int fd = open_untouched(path, O_NONBLOCK);
	if (fd < 0)
		return open_failure();

	int rc = container_database_read(fd, &visitor, &copy);
	close(fd);
	if (rc == 0)
		rc = take_pending(&copy, path);
	snprintf(newest, sizeof(newest), "%c%" PRIu64, FACT_NEWEST, copy.newest);
	if (rc == 0)
		rc = add(&copy, &ledger->facts, copy.root, newest);
	return rc ? rc : add(&copy, &ledger->facts, copy.own, (char[]){ FACT_WHOLE, '\0' });
}

int ledger_sort(struct ledger *ledger)
{
	int rc = table_sort(&ledger->rows);

	if (rc == 0)
		rc = table_sort(&ledger->facts);
	return rc ? rc : table_sort(&ledger->shards);
}

void ledger_merge_row(const char *value, struct listed *listed)
{
	struct timestamp time;
	char *rest;
	uint64_t posted = strtoull(timestamp_parse(value + 1, &time), &rest, 10);

	if (*value == ROW_DELETED) {
		if (timestamp_compare(time, listed->deleted) > 0)
			listed->deleted = time;
		return;
	}
	if (posted > time.ticks)
		listed->posted = max_u64(listed->posted, posted);
	if (timestamp_compare(time, listed->stored) > 0) {
		listed->stored = time;
		listed->size = strtoull(rest, NULL, 10);
	}
}

int ledger_expiry(const struct ledger *ledger, const char *name, uint64_t since, uint64_t *due)
{
	struct cursor cursor;

	*due = 0;

	int rc = table_seek(&ledger->facts, &cursor, name);
	for (; rc == 0 && cursor_is_at(&cursor, name); rc = cursor_next(&cursor)) {
		char *rest;
		uint64_t set = strtoull(cursor.value + 1, &rest, 10);

		if (*cursor.value != FACT_EXPIRY || set < since)
			continue;

		/* A request that moves the time calls off one task and sets another at once. */
		*due = max_u64(set == since ? *due : 0, strtoull(rest, NULL, 10));
		since = set;
	}
	return rc;
}

static int read_facts(const struct ledger *ledger, const char *key, struct container *container)
{
	struct cursor cursor;

	*container = (struct container){ .listed = false };

	int rc = table_seek(&ledger->facts, &cursor, key);
	for (; rc == 0 && cursor_is_at(&cursor, key); rc = cursor_next(&cursor)) {
		const char *rest = cursor.value + 1;

		container->listed |= *cursor.value == FACT_WHOLE;
		container->versioned |= *cursor.value == FACT_VERSIONED;
		if (*cursor.value == FACT_NEWEST)
			container->newest = max_u64(container->newest, strtoull(rest, NULL, 10));
		if (*cursor.value == FACT_ARCHIVE)
			snprintf(container->archive, sizeof(container->archive), "%.*s",
				 (int)strcspn(rest, "/"), rest);
	}
	return rc;
}

int ledger_describe(const struct ledger *ledger, const char *name, struct container *container)
{
	struct container shard;
	struct cursor cursor;
	char key[MAX_NAME];

	snprintf(key, sizeof(key), "%.*s", (int)container_length(name), name);

	int rc = read_facts(ledger, key, container);
	if (rc == 0)
		rc = table_seek(&ledger->shards, &cursor, key);
	while (rc == 0 && container->listed && cursor_is_at(&cursor, key)) {
		rc = read_facts(ledger, cursor.value, &shard);
		container->listed = shard.listed;
		rc = rc ? rc : cursor_next(&cursor);
	}
	return rc;
}
