/*
 * Changes as the journal stores them.
 *
 * A change is one byte, twice the table's number plus one for a deletion, and then the row's
 * columns (for a deletion, its key). An integer is a zigzag varint; bytes follow a varint count.
 * A checkpoint is every row as a change, so one small parser reads both.
 */
#include "meta/internal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static uint8_t *write_varint(uint8_t *out, uint64_t value)
{
	for (; value >= 0x80; value >>= 7)
		*out++ = (uint8_t)(value | 0x80);
	*out++ = (uint8_t)value;
	return out;
}

static bool read_varint(const uint8_t **at, const uint8_t *end, uint64_t *value)
{
	*value = 0;
	for (unsigned shift = 0; shift < 64 && *at < end; shift += 7) {
		uint8_t byte = *(*at)++;

		*value |= (uint64_t)(byte & 0x7f) << shift;
		if (byte < 0x80)
			return true;
	}
	return false;
}

static bool has_column(enum table table, int i, bool put)
{
	return put ? tables[table].columns[i].type != COLUMN_END : i < tables[table].keys;
}

/* Writes at most META_MAX_CHANGE bytes, and returns how many. */
static size_t encode(uint8_t *start, enum table table, const void *row, bool put)
{
	uint8_t *out = start;

	*out++ = (uint8_t)(2 * table + !put);
	for (int i = 0; has_column(table, i, put); i++) {
		const struct column *column = &tables[table].columns[i];

		if (column->type == COLUMN_INTEGER) {
			uint64_t value = (uint64_t)column_integer(column, row);

			out = write_varint(out, value << 1 ^ -(value >> 63));
		} else {
			size_t size;
			const void *bytes = column_bytes(column, row, &size);

			out = mempcpy(write_varint(out, size), bytes, size);
		}
	}
	return (size_t)(out - start);
}

static bool decode(const uint8_t **at, const uint8_t *end, enum table table, void *row, bool put)
{
	for (int i = 0; has_column(table, i, put); i++) {
		const struct column *column = &tables[table].columns[i];
		uint64_t value;

		if (!read_varint(at, end, &value))
			return false;
		if (column->type == COLUMN_INTEGER) {
			if (!column_set_integer(column, row, (int64_t)(value >> 1 ^ -(value & 1))))
				return false;
			continue;
		}
		if (value > (uint64_t)(end - *at) || !column_set_bytes(column, row, *at, value))
			return false;
		*at += value;
	}
	return true;
}

static int make_room(struct meta *meta, size_t size)
{
	if (meta->capacity - meta->size >= size)
		return meta_error(meta);

	size_t capacity = meta->size + meta->size / 2 + 2 * size;
	uint8_t *changes = realloc(meta->changes, capacity);
	if (!changes)
		return meta_fail(meta, "out of memory");
	meta->changes = changes;
	meta->capacity = capacity;
	return meta_error(meta);
}

static void change(struct meta *meta, enum table table, const void *row, bool put)
{
	statement_write(meta, table, row, put);
	if (table <= TABLE_LAST_JOURNALED && make_room(meta, META_MAX_CHANGE) == 0)
		meta->size += encode(meta->changes + meta->size, table, row, put);
}

void meta_put(struct meta *meta, enum table table, const void *row)
{
	change(meta, table, row, true);
}

void meta_delete(struct meta *meta, enum table table, const void *row)
{
	change(meta, table, row, false);
}

int64_t meta_count(struct meta *meta, enum counter counter, int64_t step)
{
	if (step != 0)
		meta->changed_counters |= 1U << counter;
	return meta->counters[counter] += step;
}

int changes_load_counters(struct meta *meta)
{
	for (int id = 0; id < COUNTER_END; id++) {
		struct counter_row row = { .id = id };

		meta->counters[id] = meta_get(meta, TABLE_COUNTER, &row) == 0 ? row.value : 0;
	}
	return meta_error(meta);
}

size_t meta_unlogged(const struct meta *meta)
{
	return meta->size - meta->logged;
}

size_t meta_retained(const struct meta *meta)
{
	return meta->size;
}

int meta_flush(struct meta *meta)
{
	for (int id = 0; id < COUNTER_END; id++)
		if (meta->changed_counters & 1U << id)
			meta_put(meta, TABLE_COUNTER,
				 &(struct counter_row){ id, meta->counters[id] });
	meta->changed_counters = 0;
	return make_room(meta, 1);
}

const uint8_t *meta_unlogged_changes(const struct meta *meta)
{
	return meta->changes + meta->logged;
}

void meta_mark_logged(struct meta *meta, size_t size)
{
	meta->logged += size;
}

static int execute(struct meta *meta, const uint8_t *at, const uint8_t *end)
{
	union any_row *row = &meta->scratch;

	while (at < end && !meta_error(meta)) {
		enum table table = *at / 2;
		bool put = *at++ % 2 == 0;

		if (table < TABLE_COUNTER || table > TABLE_LAST_JOURNALED ||
		    !decode(&at, end, table, row, put))
			return meta_fail(meta, "the journal holds a malformed change");
		statement_write(meta, table, row, put);
	}
	return meta_error(meta);
}

int meta_apply(struct meta *meta, const uint8_t *changes, size_t size)
{
	if (size == 0)
		return meta_error(meta);
	if (execute(meta, changes, changes + size) < 0 || make_room(meta, size) < 0)
		return -EIO;
	memcpy(meta->changes + meta->size, changes, size);
	meta->logged = meta->size += size;
	return changes_load_counters(meta);
}

void meta_dump_rewind(struct meta *meta)
{
	if (meta->dumping >= TABLE_COUNTER && meta->dumping <= TABLE_LAST_JOURNALED)
		statement_end(statement_for(meta, tables[meta->dumping].scan));
	meta->dumping = TABLE_COUNTER;
}

long meta_dump(struct meta *meta, uint8_t *out, size_t capacity, bool *last)
{
	size_t size = 0;

	while (meta->dumping <= TABLE_LAST_JOURNALED && capacity - size >= META_MAX_CHANGE) {
		sqlite3_stmt *scan = statement_for(meta, tables[meta->dumping].scan);
		int rc = statement_read(meta, scan, meta->dumping, &meta->scratch);

		if (rc == 0) {
			size += encode(out + size, meta->dumping, &meta->scratch, true);
			continue;
		}
		statement_end(scan);
		if (rc != -ENOENT)
			return rc;
		meta->dumping++;
	}
	*last = meta->dumping > TABLE_LAST_JOURNALED;
	return (long)size;
}
