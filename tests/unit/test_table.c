/* The rescue's table, built with batches so small that sorting takes several rounds. */
#include "tests/unit/unit.h"
#include "tools/rescue/table.h"

#include <stdlib.h>
#include <string.h>

#define ROWS 3000

struct row {
	char *key;
	char value[8];
};

static int by_row(const void *left, const void *right)
{
	const struct row *a = left, *b = right;
	int order = strcmp(a->key, b->key);

	return order ? order : strcmp(a->value, b->value);
}

static void fill(struct table *table, struct row rows[])
{
	uint64_t state = unit_seed();

	for (size_t i = 0; i < ROWS; i++) {
		size_t length = i % 500 ? 1 + unit_below(&state, 6) : TABLE_MAX_LENGTH - 4;

		rows[i].key = unit_alloc(length + 1);
		for (size_t at = 0; at < length; at++)
			rows[i].key[at] = "\1a\xff"[unit_below(&state, 3)];
		snprintf(rows[i].value, sizeof(rows[i].value), "%04zu", i);
		REQUIRE(table_add(table, rows[i].key, rows[i].value) == 0);
	}
}

static void rows_come_in_order_from_any_key(void)
{
	static struct row rows[ROWS];
	static struct cursor all, one;
	struct table table = { 0 };

	fill(&table, rows);
	REQUIRE(table.batches > 64);
	REQUIRE(table_sort(&table) == 0 && table_seek(&table, &all, "") == 0);
	qsort(rows, ROWS, sizeof(*rows), by_row);
	for (size_t i = 0; i < ROWS; i++) {
		REQUIRE(all.key && !strcmp(all.key, rows[i].key) &&
			!strcmp(all.value, rows[i].value));
		REQUIRE(cursor_next(&all) == 0 && table_seek(&table, &one, rows[i].key) == 0 &&
			one.key);
		if (i == 0 || strcmp(rows[i - 1].key, rows[i].key) != 0)
			CHECK(strcmp(one.value, rows[i].value) == 0);
	}
	CHECK(!all.key);
	for (size_t i = 0; i < ROWS; i++)
		free(rows[i].key);
	table_free(&table);
}

static void an_empty_table_has_no_rows(void)
{
	static struct cursor cursor;
	struct table table = { 0 };

	CHECK(table_add(&table, "", "value") < 0);
	CHECK(table_sort(&table) == 0 && table_seek(&table, &cursor, "key") == 0 && !cursor.key);
	table_free(&table);
}

const struct unit_test unit_tests[] = {
	TEST(rows_come_in_order_from_any_key),
	TEST(an_empty_table_has_no_rows),
	{ 0 },
};
