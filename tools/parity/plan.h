/* The choices that the format leaves to a writer: block sizes, groups, and shares of the file. */
#ifndef LACUNA_TOOLS_PARITY_PLAN_H
#define LACUNA_TOOLS_PARITY_PLAN_H

#include "tools/parity/fileset.h"
#include "tools/parity/parity.h"

/* Lays out the file set, and fills in and seals the header. Says why if it fails. */
bool plan_parity(struct header *header, struct fileset *fileset,
		 const struct protection *protection, size_t slab_memory);

#endif
