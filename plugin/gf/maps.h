/* Where a field keeps the linear maps that multiply by each of its elements. */
#ifndef LACUNA_GF_MAPS_H
#define LACUNA_GF_MAPS_H

#include "plugin/gf/kernels.h"

/* If so, maps[weight] multiplies each element in a byte. */
static inline bool gf_tiles_bytes(const struct gf_field *field)
{
	return field->bits == 8 || field->bits == 4 || field->bits == 2;
}

/* Otherwise this gives the maps that multiply an element held in a word. */
void gf_word_maps(const struct gf_field *field, gf_element weight,
		  struct gf_map maps[GF_WORD_MAPS]);

#endif
