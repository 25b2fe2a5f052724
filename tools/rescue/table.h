/*
 * A table of any number of keys and values, which is filled, sorted once, and then read in order
 * from any key. It lives in $TMPDIR and takes a few MiB of memory.
 *
 * Keys and values are strings that are not empty. Errors are negative errno values.
 */
#ifndef LACUNA_TOOLS_TABLE_H
#define LACUNA_TOOLS_TABLE_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

/* Of a key and a value together. */
#define TABLE_MAX_LENGTH 16000

/* One that is all zeros is empty. */
struct table {
	FILE *file;     /* sorted batches of rows, end to end; each row is KEY \0 VALUE \0 \0 */
	uint64_t *ends; /* of the batches */
	size_t batches;
	char *buffer; /* the batch that is being filled */
	size_t used, rows;
};

struct cursor {
	const char *key, *value; /* of the row in hand; NULL after the last */
	int fd;
	uint64_t offset, end; /* of what is not yet in the buffer */
	size_t at, size;
	char buffer[TABLE_MAX_LENGTH + 3];
};

int table_add(struct table *table, const char *key, const char *value);

/* Ends the filling. Rows come in the order of strcmp(), by key and then by value. */
int table_sort(struct table *table);
void table_free(struct table *table);

/* Moves to the first row whose key is not less than this. */
int table_seek(const struct table *table, struct cursor *cursor, const char *key);
int cursor_next(struct cursor *cursor);

static inline bool cursor_is_at(const struct cursor *cursor, const char *key)
{
	return cursor->key && strcmp(cursor->key, key) == 0;
}

#endif
