/* What the tests of objects share. */
#ifndef LACUNA_TESTS_UNIT_OBJECTS_H
#define LACUNA_TESTS_UNIT_OBJECTS_H

#include "plugin/common/bytes.h"
#include "plugin/wire/scheme.h"
#include "tests/unit/unit.h"

#include <lacuna/object.h>

/* A valid OTI of up to `length` bytes, in blocks of up to `max_k`. The IDs take turns by round. */
static inline struct lacuna_oti random_oti(uint64_t *state, unsigned round, uint64_t length,
					   uint32_t max_k)
{
	static const enum lacuna_encoding_id ids[] = { 2,
						       3,
						       4,
						       5,
						       129,
						       255,
						       LACUNA_ID_NORM_RS,
						       LACUNA_ID_NORM_RS_8,
						       LACUNA_ID_NORM_RS_SMALL_BLOCK };
	enum lacuna_encoding_id id = ids[round % ARRAY_SIZE(ids)];
	struct lacuna_oti oti = { id, .group_size = 1 };

	while (lacuna_oti_refusal(&oti)) {
		oti.length = unit_below(state, unit_below(state, 4) ? length : 4);
		oti.symbol_size = 1 + unit_below(state, 60);
		oti.max_k = 1 + unit_below(state, max_k);
		if (scheme_is_ldpc(id)) {
			oti.n1 = 3 + unit_below(state, 8);
			oti.seed = 1 + unit_below(state, 1000);
		} else {
			oti.field_bits = 1 + unit_below(state, 16);
			oti.rizzo = unit_below(state, 2);
			oti.seed = id == LACUNA_ID_RLNC ? (uint32_t)unit_random(state) : 0;
		}
		oti.group_size = unit_below(state, 2) ? 1 : 1 + unit_below(state, 31);
		if (lacuna_oti_set_rate(&oti, 2, 2 + unit_below(state, 6)) < 0)
			oti.max_n = 0;
	}
	return oti;
}

/* The numbers below `count` in a random order, to be freed. */
static inline uint32_t *new_shuffle(uint64_t *state, uint32_t count)
{
	uint32_t *items = unit_alloc((count + 1) * sizeof(*items));

	for (uint32_t i = 0; i < count; i++) {
		uint32_t other = unit_below(state, i + 1);

		items[i] = items[other];
		items[other] = i;
	}
	return items;
}

#endif
