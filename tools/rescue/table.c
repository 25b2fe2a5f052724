#include "tools/rescue/table.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/files/array.h"
#include "tools/files/input.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* A test makes this small, to have several rounds of merging. */
#ifndef TABLE_BATCH_SIZE
#define TABLE_BATCH_SIZE (4U << 20)
#endif
#define FAN_IN 32

static const char *value_of(const char *row)
{
	return row + strlen(row) + 1;
}

static size_t row_size(const char *row)
{
	return strlen(row) + strlen(value_of(row)) + 3;
}

static int compare_rows(const char *a, const char *b)
{
	int order = strcmp(a, b);

	return order ? order : strcmp(value_of(a), value_of(b));
}

static int by_row(const void *left, const void *right)
{
	return compare_rows(*(const char *const *)left, *(const char *const *)right);
}

static int put_row(struct table *table, const char *row)
{
	if (!table->file) {
		int fd = scratch_open();
		if (fd < 0)
			return fd;
		table->file = fdopen(fd, "w");
		if (!table->file) {
			close(fd);
			return -ENOMEM;
		}
	}
	return fwrite(row, row_size(row), 1, table->file) == 1 ? 0 : -errno;
}

static int end_batch(struct table *table)
{
	uint64_t *ends = array_extend(table->ends, table->batches, sizeof(*ends));
	if (!ends)
		return -ENOMEM;
	table->ends = ends;

	off_t end = fflush(table->file) == 0 ? ftello(table->file) : -1;
	if (end < 0)
		return -errno;
	ends[table->batches++] = (uint64_t)end;
	return 0;
}

static int spill(struct table *table)
{
	const char *row = table->buffer;
	int rc = 0;

	const char **rows = calloc(table->rows, sizeof(*rows));
	if (!rows)
		return -ENOMEM;
	for (size_t i = 0; i < table->rows; row += row_size(row))
		rows[i++] = row;
	qsort(rows, table->rows, sizeof(*rows), by_row);
	for (size_t i = 0; i < table->rows && rc == 0; i++)
		rc = put_row(table, rows[i]);
	free(rows);
	table->used = table->rows = 0;
	return rc ? rc : end_batch(table);
}

int table_add(struct table *table, const char *key, const char *value)
{
	size_t length = strlen(key) + strlen(value);

	if (!*key || !*value || length > TABLE_MAX_LENGTH)
		return -EINVAL;
	if (!table->buffer && !(table->buffer = malloc(TABLE_BATCH_SIZE + TABLE_MAX_LENGTH + 3)))
		return -ENOMEM;

	stpcpy(stpcpy(table->buffer + table->used, key) + 1, value)[1] = '\0';
	table->used += length + 3;
	table->rows++;
	return table->used < TABLE_BATCH_SIZE ? 0 : spill(table);
}

/* Takes the bytes up to the next end of a row. Sets *row to NULL if there are none. */
static int take(struct cursor *cursor, const char **row)
{
	for (;;) {
		char *start = cursor->buffer + cursor->at;
		size_t held = cursor->size - cursor->at;
		const char *end = memmem(start, held, "\0", 2);

		*row = end ? start : NULL;
		if (end)
			cursor->at = (size_t)(end + 2 - cursor->buffer);
		if (end || cursor->offset == cursor->end)
			return 0;

		/* A search looks at many places, and needs one row from each. */
		size_t room = cursor->size ? sizeof(cursor->buffer) - held : 1024;
		memmove(cursor->buffer, start, held);
		ssize_t got =
			pread(cursor->fd, cursor->buffer + held,
			      min_u64(room, cursor->end - cursor->offset), (off_t)cursor->offset);
		if (got <= 0)
			return got < 0 ? -errno : -EIO;
		cursor->offset += (uint64_t)got;
		cursor->at = 0;
		cursor->size = held + (size_t)got;
	}
}

int cursor_next(struct cursor *cursor)
{
	int rc = take(cursor, &cursor->key);

	cursor->value = cursor->key ? value_of(cursor->key) : NULL;
	return rc;
}

/* Moves to the first row that begins at or after `from`. */
static int cursor_open(struct cursor *cursor, const struct table *table, uint64_t from, uint64_t to)
{
	const char *partial;

	cursor->fd = table->file ? fileno(table->file) : -1;
	cursor->offset = from > 2 ? from - 2 : 0;
	cursor->end = to;
	cursor->at = cursor->size = 0;

	int rc = from > 0 ? take(cursor, &partial) : 0;
	return rc ? rc : cursor_next(cursor);
}

static int merge(const struct table *from, size_t first, struct cursor cursors[], struct table *to)
{
	size_t count = min_u64(from->batches - first, FAN_IN);
	int rc = 0;

	for (size_t i = 0; i < count && rc == 0; i++)
		rc = cursor_open(&cursors[i], from, first + i ? from->ends[first + i - 1] : 0,
				 from->ends[first + i]);
	while (rc == 0) {
		struct cursor *least = NULL;

		for (size_t i = 0; i < count; i++)
			if (cursors[i].key &&
			    (!least || compare_rows(cursors[i].key, least->key) < 0))
				least = &cursors[i];
		if (!least)
			return end_batch(to);
		rc = cli_interrupted() ? -EINTR : put_row(to, least->key);
		if (rc == 0)
			rc = cursor_next(least);
	}
	return rc;
}

int table_sort(struct table *table)
{
	int rc = table->rows ? spill(table) : 0;

	free(table->buffer);
	table->buffer = NULL;

	struct cursor *cursors = calloc(FAN_IN, sizeof(*cursors));
	if (!cursors)
		return -ENOMEM;
	while (rc == 0 && table->batches > 1) {
		struct table from = *table;

		memset(table, 0, sizeof(*table));
		for (size_t first = 0; first < from.batches && rc == 0; first += FAN_IN)
			rc = merge(&from, first, cursors, table);
		table_free(&from);
	}
	free(cursors);
	return rc;
}

void table_free(struct table *table)
{
	if (table->file)
		fclose(table->file);
	free(table->ends);
	free(table->buffer);
	*table = (struct table){ 0 };
}

int table_seek(const struct table *table, struct cursor *cursor, const char *key)
{
	uint64_t end = table->batches ? table->ends[0] : 0, low = 0, high = end;
	int rc = 0;

	/* The row after `low` is too early, unless that is the first. The last few are read. */
	while (rc == 0 && high - low > 1024) {
		uint64_t middle = low + (high - low) / 2;

		rc = cursor_open(cursor, table, middle, end);
		if (rc == 0 && cursor->key && strcmp(cursor->key, key) < 0)
			low = middle;
		else
			high = middle;
	}
	if (rc == 0)
		rc = cursor_open(cursor, table, low, end);
	while (rc == 0 && cursor->key && strcmp(cursor->key, key) < 0)
		rc = cursor_next(cursor);
	return rc;
}
