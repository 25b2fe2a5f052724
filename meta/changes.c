/*
 * Changes as the journal stores them.
 *
 * A change is one byte, SIZED plus twice the table's number plus one for a deletion, then the size
 * of the rest, and then the row's columns (for a deletion, its key). An integer is a zigzag varint;
 * bytes follow a varint count. Columns that are left off the end are 0 or empty. A checkpoint is
 * every row as a change, so one small parser reads both.
 *
 * The changes of format 1 lack SIZED and the size, and have just the columns of that time.
 */
#include "meta/internal.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SIZED 0x80
#define MAX_SIZE_BYTES 3

_Static_assert(2 * TABLE_LAST_JOURNALED + 1 < SIZED, "a change's first byte names its table");

static const int format_1_columns[] = {
	[TABLE_COUNTER] = 2, [TABLE_MEMBER] = 7, [TABLE_SEGMENT] = 7,   [TABLE_RUN] = 6,
	[TABLE_POLICY] = 4,  [TABLE_INODE] = 14, [TABLE_ENTRY] = 5,     [TABLE_EXTENT] = 5,
	[TABLE_SYMLINK] = 2, [TABLE_XATTR] = 3,  [TABLE_ABANDONED] = 1,
};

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

size_t change_encode(uint8_t *start, enum table table, const void *row, bool put)
{
	uint8_t *columns = start + 1 + MAX_SIZE_BYTES, *out = columns, *end = columns;

	for (int i = 0; has_column(table, i, put); i++) {
		const struct column *column = &tables[table].columns[i];
		const uint8_t *first = out;

		if (column->type == COLUMN_INTEGER) {
			uint64_t value = (uint64_t)column_integer(column, row);

			out = write_varint(out, value << 1 ^ -(value >> 63));
		} else {
			size_t size;
			const void *bytes = column_bytes(column, row, &size);

			out = mempcpy(write_varint(out, size), bytes, size);
		}
		end = *first ? out : end;
	}

	size_t size = (size_t)(end - columns);
	*start = (uint8_t)(SIZED + 2 * table + !put);
	out = write_varint(start + 1, size);
	memmove(out, columns, size);
	return (size_t)(out - start) + size;
}

static bool decode_column(const uint8_t **at, const uint8_t *end, const struct column *column,
			  void *row)
{
	uint64_t value;

	if (!read_varint(at, end, &value))
		return false;
	if (column->type == COLUMN_INTEGER)
		return column_set_integer(column, row, (int64_t)(value >> 1 ^ -(value & 1)));
	if (value > (uint64_t)(end - *at) || !column_set_bytes(column, row, *at, value))
		return false;
	*at += value;
	return true;
}

static bool decode(const uint8_t **at, const uint8_t *end, enum table table, void *row, bool put,
		   bool sized)
{
	for (int i = 0; has_column(table, i, put); i++) {
		const struct column *column = &tables[table].columns[i];
		bool stored = sized ? *at < end : i < format_1_columns[table];

		if (!(stored ? decode_column(at, end, column, row)
			     : column_set_default(column, row)))
			return false;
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

static bool is_valid(enum table table, const void *row, bool put)
{
	for (int i = 0; has_column(table, i, put); i++)
		if (!column_is_valid(&tables[table].columns[i], row))
			return false;
	return true;
}

/* A change takes the place of the row's last one, if that is of the same epoch and the same size.
 */
static void record_change(struct meta *meta, enum table table, const void *row, bool put)
{
	struct change_place *last = recent_change_place(meta, table, row);
	struct change_place next = { meta->size,
				     change_encode(meta->changes + meta->size, table, row, put) };

	if (last && last->size == next.size && last->at >= meta->logged) {
		memcpy(meta->changes + last->at, meta->changes + next.at, next.size);
		return;
	}
	if (last)
		*last = next;
	meta->size += next.size;

	/* No row may get ahead of the feature that it needs. */
	if (table == TABLE_FEATURE)
		recent_seal_changes(meta);
}

void changes_forget_undo(struct meta *meta)
{
	for (struct undo *undo; (undo = meta->undo); free(undo))
		meta->undo = undo->next;
}

/* Encodes the change that would put a row back as it is now. Returns its size, or 0. */
static size_t encode_present(struct meta *meta, uint8_t *out, enum table table, const void *row)
{
	size_t size = change_encode(out, table, row, false);
	const uint8_t *key = out + 1, *end = out + size;
	union any_row *present = calloc(1, sizeof(*present));

	if (!present || !read_varint(&key, end, &(uint64_t){ 0 }) ||
	    !decode(&key, end, table, present, false, true))
		size = 0;
	else if (recent_get(meta, table, present) == 0)
		size = change_encode(out, table, present, true);
	free(present);
	return size;
}

static void note_undo(struct meta *meta, enum table table, const void *row)
{
	if (!meta->provisional || (!meta->undo && meta_unlogged(meta) > 0)) {
		changes_forget_undo(meta);
		return;
	}
	if (make_room(meta, META_MAX_CHANGE) < 0)
		return;

	size_t size = encode_present(meta, meta->changes + meta->size, table, row);
	struct undo *undo = size ? malloc(sizeof(*undo) + size) : NULL;
	if (!undo) {
		meta_fail(meta, "out of memory");
		return;
	}
	*undo = (struct undo){ meta->undo, size };
	memcpy(undo->change, meta->changes + meta->size, size);
	meta->undo = undo;
}

void meta_set_provisional(struct meta *meta, bool provisional)
{
	meta->provisional = provisional;
}

bool meta_only_provisional(const struct meta *meta)
{
	return meta->undo;
}

/* A change that replaying would refuse must not be journaled, or the pool could not be recovered.
 */
void meta_amend(struct meta *meta, enum table table, const void *row, bool put)
{
	if (!is_valid(table, row, put)) {
		meta_fail(meta, "a row was about to be given an impossible value");
		return;
	}
	if (put)
		features_require(meta, table, row);
	if (table <= TABLE_LAST_JOURNALED)
		note_undo(meta, table, row);
	statement_write(meta, table, row, put);
	if (table <= TABLE_LAST_JOURNALED && make_room(meta, META_MAX_CHANGE) == 0)
		record_change(meta, table, row, put);
	if (table == TABLE_SNAPSHOT)
		history_load(meta);
}

void meta_put(struct meta *meta, enum table table, const void *row)
{
	meta_amend(meta, table, history_change(meta, table, row), true);
}

void meta_delete(struct meta *meta, enum table table, const void *row)
{
	meta_amend(meta, table, history_change(meta, table, row), false);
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
	history_load(meta);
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
	recent_seal_changes(meta);
	return make_room(meta, 1);
}

const uint8_t *meta_unlogged_changes(const struct meta *meta)
{
	return meta->changes + meta->logged;
}

void meta_mark_logged(struct meta *meta, size_t size)
{
	meta->logged += size;
	changes_forget_undo(meta);
}

/*
 * What the journal says of damage is what this machine would have observed. Before the journal held
 * all damage it held only losses, and deleting one of those said nothing of the fragments.
 */
static void observe_damage(struct meta *meta, struct damage_row damage, bool put)
{
	if (!put && !meta_has_feature(meta, FEATURE_JOURNALED_DAMAGE) &&
	    meta_get(meta, TABLE_DAMAGE, &damage) == 0) {
		damage.lost = false;
		put = true;
	}
	statement_write(meta, TABLE_DAMAGE, &damage, put);
}

/* Tables and columns that are not ours are passed over only if a feature accounts for them. */
static bool execute_one(struct meta *meta, const uint8_t **at, const uint8_t *end)
{
	bool sized = **at >= SIZED, put = **at % 2 == 0;
	enum table table = *(*at)++ % SIZED / 2;
	uint64_t size;

	if (sized) {
		if (!read_varint(at, end, &size) || size > (uint64_t)(end - *at))
			return false;
		end = *at + size;
	}

	bool known = table >= TABLE_COUNTER &&
		     (sized ? table <= TABLE_LAST_JOURNALED : table < ARRAY_SIZE(format_1_columns));
	if (known) {
		if (!decode(at, end, table, &meta->scratch, put, sized))
			return false;
		statement_write(meta, table, &meta->scratch, put);
		if (table == TABLE_FEATURE && put)
			features_note(meta, &meta->scratch.feature);
		if (table == TABLE_JOURNALED_DAMAGE)
			observe_damage(meta, meta->scratch.damage, put);
	}
	if (!sized)
		return known;

	bool whole = known && *at == end;
	*at = end;
	return whole || meta_unknown_feature(meta);
}

static int execute(struct meta *meta, const uint8_t *at, const uint8_t *end)
{
	while (at < end && !meta_error(meta))
		if (!execute_one(meta, &at, end))
			return meta_fail(meta, "the journal holds a malformed change");
	return meta_error(meta);
}

void changes_undo(struct meta *meta)
{
	for (const struct undo *undo = meta->undo; undo; undo = undo->next)
		execute(meta, undo->change, undo->change + undo->size);
}

void changes_redo(struct meta *meta)
{
	bool unsaved = meta->unsaved;

	if (meta->undo)
		execute(meta, meta->changes + meta->logged, meta->changes + meta->size);
	meta->unsaved = unsaved;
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
