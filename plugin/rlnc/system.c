#include "plugin/rlnc/system.h"

#include "plugin/common/cost.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int rlnc_system_init(struct rlnc_system *system, const struct gf_field *field, uint32_t width,
		     size_t symbol_size)
{
	*system = (struct rlnc_system){ field,
					width,
					symbol_size,
					.rows = calloc(width, sizeof(struct rlnc_row)),
					.vector = calloc(width, 1),
					.weights = calloc(width, sizeof(gf_element)),
					.slots = calloc(width, sizeof(uint32_t)),
					.terms = calloc(width, sizeof(uint8_t *)) };
	if (system->rows && system->vector && system->weights && system->slots && system->terms)
		return 0;
	rlnc_system_release(system);
	return -ENOMEM;
}

void rlnc_system_release(struct rlnc_system *system)
{
	for (uint32_t slot = 0; system->rows && slot < system->width; slot++) {
		free(system->rows[slot].data);
		free(system->rows[slot].rest);
	}
	free(system->rows);
	free(system->vector);
	free(system->weights);
	free(system->slots);
	free(system->terms);
	*system = (struct rlnc_system){ 0 };
}

/* A new row has a rest for a moment, even if it turns out to be solved. */
uint64_t rlnc_system_memory(uint32_t width, size_t symbol_size, uint32_t unsolved)
{
	uint64_t arrays = heap_size(width * sizeof(struct rlnc_row)) + heap_size(width) +
			  heap_size(width * sizeof(gf_element)) +
			  heap_size(width * sizeof(uint32_t)) +
			  heap_size(width * sizeof(uint8_t *));

	return arrays + width * heap_size(symbol_size) + (unsolved + 1) * heap_size(width);
}

/* A choice of rows with a weight each, in `slots` and `weights`. Those with a rest come first. */
struct choice {
	uint32_t count, unsolved;
};

static void choose(struct rlnc_system *system, struct choice *choice, uint32_t slot,
		   gf_element weight)
{
	uint32_t at = choice->count++;

	if (system->rows[slot].rest) {
		system->slots[at] = system->slots[choice->unsolved];
		system->weights[at] = system->weights[choice->unsolved];
		at = choice->unsolved++;
	}
	system->slots[at] = slot;
	system->weights[at] = weight;
}

enum part {
	DATA,
	REST
};

/* Points `terms` at that part of the chosen rows, and returns how many have it. */
static uint32_t gather(struct rlnc_system *system, struct choice choice, enum part part)
{
	uint32_t count = part == DATA ? choice.count : choice.unsolved;

	for (uint32_t i = 0; i < count; i++) {
		const struct rlnc_row *row = &system->rows[system->slots[i]];

		system->terms[i] = part == DATA ? row->data : row->rest;
	}
	return count;
}

static size_t size_of(const struct rlnc_system *system, enum part part)
{
	return part == DATA ? system->symbol_size : system->width;
}

static void add_from_chosen(struct rlnc_system *system, struct choice choice, enum part part,
			    uint8_t *sum)
{
	struct gf_matrix row = { system->weights, 1, gather(system, choice, part) };

	if (row.columns > 0)
		gf_multiply(system->field, row, (const uint8_t *const *)system->terms, &sum,
			    size_of(system, part), GF_ADD);
}

static void add_to_chosen(struct rlnc_system *system, struct choice choice, enum part part,
			  const uint8_t *term)
{
	struct gf_matrix column = { system->weights, gather(system, choice, part), 1 };

	gf_multiply(system->field, column, &term, system->terms, size_of(system, part), GF_ADD);
}

static void scale(const struct rlnc_system *system, enum part part, uint8_t *bytes,
		  gf_element factor)
{
	if (factor != 1)
		gf_multiply(system->field, (struct gf_matrix){ &factor, 1, 1 },
			    (const uint8_t *const *)&bytes, &bytes, size_of(system, part), GF_SET);
}

/* Returns the rest, or frees it and returns NULL if it is all zeros. */
static uint8_t *unless_solved(struct rlnc_system *system, uint8_t *rest)
{
	if (!rest || !all_zero(rest, system->width))
		return rest;
	free(rest);
	system->unsolved--;
	return NULL;
}

/* Takes a new row's leading source out of the other rows, and puts the row in. */
static void insert(struct rlnc_system *system, uint32_t lead, struct rlnc_row row)
{
	struct choice holders = { 0 };

	for (uint32_t slot = 0; slot < system->width; slot++) {
		uint8_t *rest = system->rows[slot].rest;

		if (rest && rest[lead]) {
			choose(system, &holders, slot, rest[lead]);
			rest[lead] = 0;
		}
	}
	add_to_chosen(system, holders, DATA, row.data);
	add_to_chosen(system, holders, REST, row.rest);
	for (uint32_t i = 0; i < holders.count; i++) {
		struct rlnc_row *holder = &system->rows[system->slots[i]];

		holder->rest = unless_solved(system, holder->rest);
	}

	system->rank++;
	system->unsolved++;
	system->rows[lead] = (struct rlnc_row){ row.data, unless_solved(system, row.rest) };
}

int rlnc_system_add(struct rlnc_system *system, const uint8_t *data)
{
	uint8_t *vector = system->vector;
	struct choice leaders = { 0 };

	for (uint32_t slot = 0; slot < system->width; slot++) {
		if (vector[slot] && system->rows[slot].data) {
			choose(system, &leaders, slot, vector[slot]);
			vector[slot] = 0;
		}
	}
	add_from_chosen(system, leaders, REST, vector);
	if (all_zero(vector, system->width))
		return 0;

	struct rlnc_row row = { malloc(system->symbol_size), malloc(system->width) };
	if (!row.data || !row.rest) {
		free(row.data);
		free(row.rest);
		return -ENOMEM;
	}
	memcpy(row.data, data, system->symbol_size);
	memcpy(row.rest, vector, system->width);
	add_from_chosen(system, leaders, DATA, row.data);

	uint32_t position = 0;
	while (!vector[rlnc_slot(system, position)])
		position++;

	uint32_t lead = rlnc_slot(system, position);
	gf_element inverse = gf_inverse(system->field, vector[lead]);
	row.rest[lead] = 0;
	scale(system, DATA, row.data, inverse);
	scale(system, REST, row.rest, inverse);
	insert(system, lead, row);
	return 0;
}

int rlnc_system_add_source(struct rlnc_system *system, uint32_t position, const uint8_t *data)
{
	uint32_t slot = rlnc_slot(system, position);
	struct rlnc_row *row = &system->rows[slot];

	if (rlnc_system_source(system, position))
		return 0;
	if (system->unsolved > 0) {
		memset(system->vector, 0, system->width);
		system->vector[slot] = 1;
		return rlnc_system_add(system, data);
	}

	row->data = malloc(system->symbol_size);
	if (!row->data)
		return -ENOMEM;
	memcpy(row->data, data, system->symbol_size);
	system->rank++;
	return 0;
}

void rlnc_system_slide(struct rlnc_system *system)
{
	struct rlnc_row *row = &system->rows[system->oldest];

	system->rank -= row->data != NULL;
	system->unsolved -= row->rest != NULL;
	free(row->data);
	free(row->rest);
	*row = (struct rlnc_row){ 0 };
	system->oldest = rlnc_slot(system, 1);
}

bool rlnc_system_combine(struct rlnc_system *system, uint32_t count, struct tinymt *generator,
			 unsigned field_bits, uint8_t *data)
{
	struct choice terms = { 0 };

	memset(system->vector, 0, system->width);
	for (uint32_t position = 0; position < count; position++) {
		uint32_t slot = rlnc_slot(system, position);

		if (system->rows[slot].data)
			system->vector[slot] = rlnc_draw(generator, field_bits);
		if (system->vector[slot])
			choose(system, &terms, slot, system->vector[slot]);
	}
	memset(data, 0, system->symbol_size);
	add_from_chosen(system, terms, DATA, data);
	add_from_chosen(system, terms, REST, system->vector);
	return terms.count > 0;
}
