/*
 * Builds a parity check matrix. Both ends must draw the same numbers in the same order, so every
 * call of ldpc_random() here is part of the format, the rejected draws too.
 */
#include "plugin/ldpc/matrix.h"

#include "plugin/common/cost.h"

#include <errno.h>
#include <float.h>
#include <stdlib.h>

#if FLT_EVAL_METHOD == 2 || defined(__FAST_MATH__)
#error "RFC 5170 needs IEEE doubles: drop -ffast-math, and on i386 use -msse2 -mfpmath=sse"
#endif

#define MODULUS 0x7fffffffU

struct entry {
	uint32_t row, column;
};

struct row_state {
	uint32_t sources; /* how many it has */
	uint32_t latest;  /* the last of them */
};

struct builder {
	uint32_t k, row_count;
	uint32_t generator;
	struct row_state *rows;
	struct entry *entries;
	size_t count, capacity;
	bool out_of_memory;
};

uint32_t ldpc_random(uint32_t *state, uint32_t limit)
{
	uint64_t product = (uint64_t)*state * 16807;
	uint32_t folded = (uint32_t)(product & MODULUS) + (uint32_t)(product >> 31);

	*state = folded > MODULUS ? folded - MODULUS : folded;
	/* Exact integer arithmetic would differ from this for some limits above 2^22. */
	return (uint32_t)((double)*state * (double)limit / (double)MODULUS);
}

static void add_entry(struct builder *builder, uint32_t row, uint32_t column)
{
	if (builder->count == builder->capacity) {
		size_t capacity = builder->capacity + builder->capacity / 2;
		struct entry *entries = reallocarray(builder->entries, capacity, sizeof(*entries));

		if (!entries) {
			builder->out_of_memory = true;
			return;
		}
		builder->entries = entries;
		builder->capacity = capacity;
	}
	builder->entries[builder->count++] = (struct entry){ row, column };
}

static void add_source(struct builder *builder, uint32_t row, uint32_t column)
{
	builder->rows[row].sources++;
	builder->rows[row].latest = column;
	add_entry(builder, row, column);
}

/* Only asked of the column being filled, or of a row with one source. */
static bool has_source(const struct builder *builder, uint32_t row, uint32_t column)
{
	return builder->rows[row].sources > 0 && builder->rows[row].latest == column;
}

/* Rows to deal out, each about equally often. Those before `next` are used up. */
struct deck {
	uint32_t *rows;
	uint32_t next, size;
};

/* A row that the column is not in yet: from the deck if it still has one. */
static uint32_t draw_row(struct builder *builder, struct deck *deck, uint32_t column)
{
	uint32_t at = deck->next, row;

	while (at < deck->size && has_source(builder, deck->rows[at], column))
		at++;
	if (at == deck->size) {
		do
			row = ldpc_random(&builder->generator, builder->row_count);
		while (has_source(builder, row, column));
		return row;
	}

	do
		at = deck->next + ldpc_random(&builder->generator, deck->size - deck->next);
	while (has_source(builder, deck->rows[at], column));
	row = deck->rows[at];
	deck->rows[at] = deck->rows[deck->next++];
	return row;
}

/* Section 6.2: each source goes into n1 rows. */
static void deal_sources(struct builder *builder, unsigned n1)
{
	struct deck deck = { .size = n1 * builder->k };

	deck.rows = calloc(deck.size, sizeof(*deck.rows));
	if (!deck.rows) {
		builder->out_of_memory = true;
		return;
	}
	for (uint32_t at = 0; at < deck.size; at++)
		deck.rows[at] = at % builder->row_count;
	for (uint32_t column = 0; column < builder->k; column++)
		for (unsigned i = 0; i < n1; i++)
			add_source(builder, draw_row(builder, &deck, column), column);
	free(deck.rows);
}

/* Section 6.2: each row gets two sources at least, if the block has two. */
static void top_up_rows(struct builder *builder)
{
	uint32_t least = builder->k > 1 ? 2 : 1;

	for (uint32_t row = 0; row < builder->row_count; row++) {
		while (builder->rows[row].sources < least) {
			uint32_t column = ldpc_random(&builder->generator, builder->k);

			if (!has_source(builder, row, column))
				add_source(builder, row, column);
		}
	}
}

/* Sections 6.2 and 7.2. The triangle's bound shrinks with each entry that it adds. */
static void add_repair_symbols(struct builder *builder, bool triangle)
{
	add_entry(builder, 0, builder->k);
	for (uint32_t row = 1; row < builder->row_count; row++) {
		uint32_t earlier = row - 1;

		add_entry(builder, row, builder->k + row);
		add_entry(builder, row, builder->k + earlier);
		for (uint32_t added = 0; triangle && added < earlier; added++) {
			earlier = ldpc_random(&builder->generator, earlier);
			add_entry(builder, row, builder->k + earlier);
		}
	}
}

/* A counting sort of the entries into `count` lists. */
static bool sort_entries(const struct builder *builder, bool by_row, uint32_t count,
			 struct ldpc_lists *lists)
{
	const struct entry *first = builder->entries, *end = first + builder->count;

	lists->starts = calloc(count + 1, sizeof(uint32_t));
	lists->items = calloc(builder->count + 1, sizeof(uint32_t));
	if (!lists->starts || !lists->items)
		return false;

	for (const struct entry *entry = first; entry < end; entry++)
		lists->starts[by_row ? entry->row : entry->column]++;
	for (uint32_t i = 0; i < count; i++)
		lists->starts[i + 1] += lists->starts[i];
	for (const struct entry *entry = end; entry > first;) {
		entry--;
		lists->items[--lists->starts[by_row ? entry->row : entry->column]] =
			by_row ? entry->column : entry->row;
	}
	return true;
}

/*
 * Dealing is even but for the last n1 rows of the deck, which bounds the topping up. Row r of a
 * triangle adds fewer than ln r entries on average, and at most r / 2. The margin from there to
 * log2 of the rows is beyond the luck of 2^31 seeds.
 */
uint64_t ldpc_most_entries(const struct ldpc_shape *shape)
{
	uint64_t rows = shape->n - shape->k;

	if (rows == 0)
		return 0;

	uint64_t sources = max_u64((uint64_t)shape->n1 * shape->k, 2 * rows) + 2 * shape->n1;
	return sources + rows * (2 + (shape->triangle ? 64 - __builtin_clzll(rows) : 0));
}

uint64_t ldpc_matrix_memory(const struct ldpc_shape *shape)
{
	return 2 * heap_size((ldpc_most_entries(shape) + 1) * sizeof(uint32_t)) +
	       heap_size((shape->n - shape->k + 1) * sizeof(uint32_t)) +
	       heap_size((shape->n + 1) * sizeof(uint32_t));
}

/* The deck is gone before the matrix, which is larger, is allocated. */
uint64_t ldpc_builder_memory(const struct ldpc_shape *shape)
{
	return heap_size((ldpc_most_entries(shape) + 2) * sizeof(struct entry)) +
	       heap_size((shape->n - shape->k + 1) * sizeof(struct row_state));
}

int ldpc_matrix_init(struct ldpc_matrix *matrix, const struct ldpc_shape *shape)
{
	struct builder builder = { shape->k, shape->n - shape->k, .generator = shape->seed };

	builder.capacity = ldpc_most_entries(shape) + 2;
	builder.entries = reallocarray(NULL, builder.capacity, sizeof(*builder.entries));
	builder.rows = calloc(builder.row_count + 1, sizeof(*builder.rows));

	bool made = builder.entries && builder.rows;
	if (made && builder.row_count > 0) {
		deal_sources(&builder, shape->n1);
		top_up_rows(&builder);
		add_repair_symbols(&builder, shape->triangle);
	}

	*matrix = (struct ldpc_matrix){ shape->k, shape->n, .generator = builder.generator };
	made = made && !builder.out_of_memory &&
	       sort_entries(&builder, true, builder.row_count, &matrix->rows) &&
	       sort_entries(&builder, false, shape->n, &matrix->columns);
	free(builder.entries);
	free(builder.rows);
	if (!made)
		ldpc_matrix_release(matrix);
	return made ? 0 : -ENOMEM;
}

void ldpc_matrix_release(struct ldpc_matrix *matrix)
{
	free(matrix->rows.starts);
	free(matrix->rows.items);
	free(matrix->columns.starts);
	free(matrix->columns.items);
	*matrix = (struct ldpc_matrix){ 0 };
}

void ldpc_group_places(const struct ldpc_matrix *matrix, uint32_t *places)
{
	uint32_t count = matrix->n - matrix->k, generator = matrix->generator;

	for (uint32_t i = 0; i < count; i++)
		places[i] = i;
	for (uint32_t i = 0; i < count; i++) {
		uint32_t other = ldpc_random(&generator, count), place = places[i];

		places[i] = places[other];
		places[other] = place;
	}
}
