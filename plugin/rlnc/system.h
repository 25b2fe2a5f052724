/*
 * Linear equations in a window of source symbols, solved as they arrive.
 *
 * The system is always in reduced echelon form: each row leads with its oldest source, whose
 * coefficient is 1, and no other row holds that source. So a row with nothing else in it is a
 * decoded symbol, and the oldest source of all is in one row at most and can be dropped with it.
 *
 * Coefficients take a byte each in both fields. GF(2) is the subfield {0, 1} of GF(2^8), so
 * equations over it stay over it.
 */
#ifndef LACUNA_RLNC_SYSTEM_H
#define LACUNA_RLNC_SYSTEM_H

#include "plugin/gf/gf.h"
#include "plugin/rlnc/coefficients.h"

struct rlnc_row {
	uint8_t *data; /* NULL if no row leads with this source */
	uint8_t *rest; /* the coefficients of the other sources, or NULL if all are zero */
};

/* Rows and coefficients are kept by slot, in a ring, so that sliding moves nothing. */
struct rlnc_system {
	const struct gf_field *field; /* GF(2^8) */
	uint32_t width;
	size_t symbol_size;
	uint32_t oldest; /* the slot of position 0 */
	uint32_t rank;
	uint32_t unsolved; /* rows with a rest */
	struct rlnc_row *rows;
	uint8_t *vector; /* by slot: what rlnc_system_add() takes, or rlnc_system_combine() gives */

	/* The terms of one product, and the rows that they stand for. */
	gf_element *weights;
	uint32_t *slots;
	uint8_t **terms;
};

/* Returns 0 or -ENOMEM. Releasing a system of zeros, or one that failed, is harmless. */
int rlnc_system_init(struct rlnc_system *system, const struct gf_field *field, uint32_t width,
		     size_t symbol_size);
void rlnc_system_release(struct rlnc_system *system);

/* The most that a system holds, if no more than `unsolved` of its rows have a rest. */
uint64_t rlnc_system_memory(uint32_t width, size_t symbol_size, uint32_t unsolved);

static inline uint32_t rlnc_slot(const struct rlnc_system *system, uint32_t position)
{
	uint32_t slot = system->oldest + position;

	return slot < system->width ? slot : slot - system->width;
}

/* The source at a position, or NULL while it is unknown. */
static inline const uint8_t *rlnc_system_source(const struct rlnc_system *system, uint32_t position)
{
	const struct rlnc_row *row = &system->rows[rlnc_slot(system, position)];

	return row->rest ? NULL : row->data;
}

/* These return 0, whether or not the equation was news, or -ENOMEM with the rows unchanged. */
int rlnc_system_add(struct rlnc_system *system, const uint8_t *data);
int rlnc_system_add_source(struct rlnc_system *system, uint32_t position, const uint8_t *data);

/* Forgets the oldest source, and makes room for a new one. */
void rlnc_system_slide(struct rlnc_system *system);

/*
 * Sums the rows that lead with the first `count` sources, drawing a coefficient for each in turn.
 * Returns false if all those came out zero.
 */
bool rlnc_system_combine(struct rlnc_system *system, uint32_t count, struct tinymt *generator,
			 unsigned field_bits, uint8_t *data);

#endif
